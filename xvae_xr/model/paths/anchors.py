"""Keeping a known index in step with each posterior draw of the margins.

A record whose index happened to run high has sites that ran high too. So a draw that lowers the
sites' climate must lower the index's, or a known index would leave the sites as uncertain as their
climate is. The field that the index implies is scored again under the draw, and the index moves by
its regression on that change.
"""

from dataclasses import dataclass

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.scores import from_normal
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.margins.stage import Margins
from xvae_xr.model.paths.given import Series
from xvae_xr.model.paths.part import drawn_laws
from xvae_xr.model.stages import Model

_SITES = 32  # of each variable, which are enough to follow its few coupled patterns
_LARGEST_SCORE = 3.0  # that is scored again, so that it stays within every draw's end points


@dataclass(frozen=True)
class Anchors:
    """A sample of each variable's sites."""

    margins: list[Margins]
    loadings: Array  # (series, site) correlations with each of the coupled series
    weights: Array  # (series, site) of those series' regressions on the sites
    splits: Array  # at which the sites of the further variables start
    scales: list[str]  # of the scores that each variable's margins take

    @classmethod
    def of(cls, model: Model) -> "Anchors":
        """Take them from a model with indices."""
        coupling = model.dynamics.coupling
        assert coupling is not None
        samples = [even_sample(x.record.sites.points, _SITES) for x in model.parts]
        sites = np.concatenate([x + k.start for x, k in zip(samples, model.columns, strict=True)])
        maps = model.dependence(0).at(sites).eofs.maps(slice(coupling.patterns))
        correlation = coupling.driving.variances().mean(axis=0)[:, : coupling.patterns]
        loadings = correlation @ maps.T
        explained = np.sum(correlation**2, axis=1, keepdims=True)
        weights = explained * loadings / (np.sum(loadings**2, axis=1, keepdims=True) + 1e-9)
        margins = [x.margins.take(some) for x, some in zip(model.parts, samples, strict=True)]
        splits = np.cumsum([len(x) for x in samples[:-1]], dtype=int)
        return cls(margins, loadings, weights, splits, [x.record.scale for x in model.parts])

    def rescored(self, index: Series, scores: Array, count: int, draws: Array) -> Array:
        """Give an index's (step, member) scores under the members' `draws`, of so many in all."""
        implied = scores[..., None] * self.loadings[index.series[0]]
        implied = implied.clip(-_LARGEST_SCORE, _LARGEST_SCORE).astype(np.float32)
        changes = []
        every = (
            self.margins,
            self.scales,
            drawn_laws(self.margins, count, draws),
            np.split(implied, self.splits, 2),
        )
        for margins, scale, laws, field in zip(*every, strict=True):
            estimate = margins.draw(None)(index.predictors)
            values = estimate.values(from_normal(field, scale))
            changes.append(laws(index.predictors).normal_scores(values) - field)
        change = np.nan_to_num(np.concatenate(changes, axis=2)) @ self.weights[index.series[0]]
        return np.asarray(scores + change, np.float32)
