"""What the margins stage offers to the others."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from xvae_xr._util import Array
from xvae_xr.margins.laws.base import Law
from xvae_xr.margins.predictive.design import Predictors

Laws = Callable[[Predictors], Law]  # of (step, draw, site) values at any steps


class Margins(Protocol):
    """Each site's law at any step, with the uncertainty of its parameters."""

    def draw(self, numbers: Array | None) -> Laws:
        """Take the posterior draws of these numbers, or else the estimates."""

    def take(self, sites: Array) -> "Margins":
        """Keep these sites alone. Their draws stay as they were."""


class KnownMargins(NamedTuple):
    """The margins of input that comes on a standard scale, so that nothing is estimated."""

    law_at: Callable[[Array], Law]  # of some sites
    sites: Array

    def draw(self, numbers: Array | None) -> Laws:
        law = self.law_at(self.sites)
        return lambda steps: law

    def take(self, sites: Array) -> "KnownMargins":
        return self._replace(sites=self.sites[sites])
