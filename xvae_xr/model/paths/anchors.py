"""Keeping a known index in step with each posterior draw of the margins.

A record whose index happened to run high has sites that ran high too. So a draw that lowers the
sites' climate must lower the index's, or a known index would leave the sites as uncertain as their
climate is. The field that the index implies is scored again under the draw, and the index moves by
its regression on that change.
"""

from collections.abc import Callable

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.scores import from_normal
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.model.output import Output
from xvae_xr.model.paths.indices import KnownIndex
from xvae_xr.model.stages import Model

_SITES = 32  # of each variable, which are enough to follow its few coupled patterns
_LARGEST_SCORE = 3  # that is scored again, so that it stays within every draw's end points


class Anchors:
    """A sample of each variable's sites, and the coupled series' regressions on them."""

    def __init__(self, model: Model, outputs_at: Callable[[Array], list[Output]]) -> None:
        coupling = model.require_dynamics().process.coupling
        assert coupling is not None
        samples = zip(model.records, model.dependence.columns, strict=True)
        sites = np.concatenate([k.start + even_sample(x.sites.points, _SITES) for x, k in samples])
        maps = model.path_sampler().at(sites).eofs.maps(slice(coupling.patterns))
        correlation = coupling.driving.variances().mean(axis=0)[:, : coupling.patterns]
        explained = np.sum(correlation**2, axis=1, keepdims=True)
        self._outputs = outputs_at(sites)
        self._loadings = loadings = correlation @ maps.T  # (series, site) correlations
        self._weights = explained * loadings / (np.sum(loadings**2, axis=1, keepdims=True) + 1e-9)

    def rescored(self, index: KnownIndex, scores: Array, members: Array) -> Array:
        """Return an index's (step, member) scores under the posterior draws of these members."""
        implied = scores[..., None] * self._loadings[index.series[0]]
        implied = implied.clip(-_LARGEST_SCORE, _LARGEST_SCORE).astype(np.float32)
        changes = []
        for output in self._outputs:
            field = implied[..., output.columns]
            estimate = output.posterior.draw(None)(index.predictors)
            values = estimate.values(from_normal(field, output.takes))
            changes.append(output.laws(members)(index.predictors).normal_scores(values) - field)
        change = np.nan_to_num(np.concatenate(changes, axis=2)) @ self._weights[index.series[0]]
        return np.asarray(scores + change, np.float32)
