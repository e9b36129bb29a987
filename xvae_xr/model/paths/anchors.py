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
from xvae_xr.model.output import MarginPosterior, drawn_laws, posterior_of
from xvae_xr.model.paths.indices import KnownIndex
from xvae_xr.model.stages import Model

_SITES = 32  # of each variable, which are enough to follow its few coupled patterns
_LARGEST_SCORE = 3  # that is scored again, so that it stays within every draw's end points


@dataclass(frozen=True)
class Anchors:
    """A sample of each variable's sites, and how they go with the coupled series."""

    posteriors: list[MarginPosterior]
    scales: list[str]  # of the scores that each variable's margins take
    splits: Array  # at which the sites of the further variables start
    loadings: Array  # (series, site) correlations with each of the coupled series
    weights: Array  # (series, site) of those series' regressions on the sites

    @classmethod
    def of(cls, model: Model) -> "Anchors":
        """Choose the sample of sites of a model with indices, and regress the series on it."""
        coupling = model.require_dynamics().process.coupling
        assert coupling is not None
        samples = [even_sample(x.sites.points, _SITES) for x in model.records]
        sites = [x + k.start for x, k in zip(samples, model.dependence.columns, strict=True)]
        maps = model.path_sampler().at(np.concatenate(sites)).eofs.maps(slice(coupling.patterns))
        correlation = coupling.driving.variances().mean(axis=0)[:, : coupling.patterns]
        loadings = correlation @ maps.T
        explained = np.sum(correlation**2, axis=1, keepdims=True)
        return cls(
            [posterior_of(model, variable, sample) for variable, sample in enumerate(samples)],
            [x.scale for x in model.margins],
            np.cumsum([len(x) for x in samples[:-1]], dtype=int),
            loadings,
            explained * loadings / (np.sum(loadings**2, axis=1, keepdims=True) + 1e-9),
        )

    def rescored(self, index: KnownIndex, scores: Array, count: int, draws: Array) -> Array:
        """Return an index's (step, member) scores under the members' `draws`, of `count` in all."""
        implied = scores[..., None] * self.loadings[index.series[0]]
        implied = implied.clip(-_LARGEST_SCORE, _LARGEST_SCORE).astype(np.float32)
        drawn = drawn_laws(self.posteriors, count, draws)
        changes = []
        for variable, field in enumerate(np.split(implied, self.splits, 2)):
            estimate = self.posteriors[variable].draw(None)(index.predictors)
            values = estimate.values(from_normal(field, self.scales[variable]))
            changes.append(drawn[variable](index.predictors).normal_scores(values) - field)
        change = np.nan_to_num(np.concatenate(changes, axis=2)) @ self.weights[index.series[0]]
        return np.asarray(scores + change, np.float32)
