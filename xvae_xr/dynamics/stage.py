"""What the dynamics stage offers to the others. New dynamics are one more class of this form."""

from typing import TYPE_CHECKING, Protocol

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs

if TYPE_CHECKING:
    from torch import Tensor

    from xvae_xr.dependence.sample.patches import Streams
    from xvae_xr.dependence.stage import Dependence


class Simulator(Protocol):
    """Draws the normals that the dependence stage decodes, a span of steps at a time."""

    def start(self, members: int, streams: "Streams") -> "Tensor":
        """Draw the state from its stationary law."""

    def run(
        self, state: "Tensor", phases: Array | None, streams: "Streams"
    ) -> tuple["Tensor", "Tensor | None"]:
        """Give the next state and, at these shares of the year, (input, step, member) normals."""


class Forecast(Protocol):
    """The expected future of normal scores, given those that have been observed."""

    def observe(self, fields: Array, phases: Array) -> None:
        """Move on through (site, step, member) scores. NaN tells nothing."""

    def expected(self, ahead: Array, phases: Array) -> Array:
        """Give the (step, member, site) scores so many steps after the next one."""


class Dynamics(Protocol):
    """How the latent state moves. Each normal keeps its law, so a single step keeps the others'."""

    def simulator(self, dependence: "Dependence", span: int) -> Simulator:
        """Prepare to draw so many steps at a time."""

    def forecast(self, eofs: Eofs, sites: int, members: int) -> Forecast:
        """Start a forecast that has seen nothing."""
