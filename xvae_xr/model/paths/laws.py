"""Each member's margins at the steps of a path. Their parts are (step, refit or 1, site)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.laws import skewed
from xvae_xr.dependence.sample.recipe import GevScale, OwnScale, SkewedScale
from xvae_xr.dependence.state import Fitted
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.days import Days
from xvae_xr.kinds.maxima import Maxima
from xvae_xr.kinds.observations import Conditions, Designs
from xvae_xr.margins.gev.law import shape_of_skewness
from xvae_xr.model.paths.swings import Seen, slow_terms, unseen

LARGEST_SCORE = 4.0  # normal; an observation past an end point counts as this
_LEAST_SHAPE = 1e-3
_MOST_SKEW_ERROR = 0.25


class Gev(NamedTuple):
    """Values offset + width × exp(ξg) of Gumbel scores g."""

    offset: Array
    width: Array
    shape: Array

    def values(self, scores: Array) -> Array:
        """In place of (round, step, refit, site) scores."""
        scores *= self.shape
        np.exp(scores, out=scores)
        scores *= self.width
        scores += self.offset
        return scores

    def normal_scores(self, values: Array) -> Array:
        """Of (step, 1, site) values under each refit."""
        scores = np.log(np.maximum((values - self.offset) / self.width, 1e-30)) / self.shape
        return np.clip(gumbel_to_normal(np.clip(scores, -5, 30)), -LARGEST_SCORE, LARGEST_SCORE)


class Skewed(NamedTuple):
    """Values offset + width × `skewed.bend` of normal scores."""

    offset: Array
    width: Array
    skew: Array
    tail: Array

    def values(self, scores: Array) -> Array:
        """In place of (round, step, refit, site) scores."""
        scores = skewed.bend(scores, self.skew, self.tail)
        scores *= self.width
        scores += self.offset
        return scores

    def normal_scores(self, values: Array) -> Array:
        """Of (step, 1, site) values under each refit."""
        return skewed.unbend((values - self.offset) / self.width, self.skew, self.tail)


Law = Gev | Skewed | OwnScale | None  # None is the uniform scale


@dataclass(frozen=True)
class Refits:
    """A maximum is mean + exp(log spread) × (offset + width × exp(ξg)) above the baseline."""

    mean: Array  # (term, refit, site)
    log_spread: Array  # (term, refit, site), of the L-scale
    offset: Array  # (refit, site)
    width: Array
    shape: Array
    seen: Seen | None

    @classmethod
    def of(cls, draws: Array, designs: Designs, seen: Seen) -> "Refits":
        """From those of `refit`."""
        shape, means = _not_zero(shape_of_skewness(draws[-1])), -1 - designs.spread.shape[1]
        law = -1 / (2**shape - 1), 1 / ((2**shape - 1) * gamma(1 - shape)), shape
        offset, width, shape = (x.astype(np.float32) for x in law)
        return cls(draws[:means], draws[means:-1], offset, width, shape, seen)


@dataclass(frozen=True)
class Errors:
    """What each refit adds to a daily law. That was fitted to every day, and they to a sample."""

    mean: Array  # (term, refit, site)
    log_spread: Array
    skew: Array  # (refit, site)
    seen: Seen | None

    @classmethod
    def of(cls, draws: Array, designs: Designs, seen: Seen, slope: Array) -> "Errors":
        """From those of `refit`, whose pooled trend in log spread replaces each site's `slope`."""
        errors, means = draws - draws.mean(axis=1, keepdims=True), -1 - designs.spread.shape[1]
        if designs.slow_in_spread:
            errors[-2] = draws[-2] - slope
        skew = np.clip(errors[-1] / skewed.L_SKEWNESS, -_MOST_SKEW_ERROR, _MOST_SKEW_ERROR)
        return cls(errors[:means], errors[means:-1], skew, seen)


class Laws:
    """The way from scores to `scale` at some steps, under the refits or else the estimates."""

    def __init__(
        self,
        kind: Kind,
        fitted: Fitted,
        refits: Refits | Errors | None,
        conditions: Conditions,
        scale: str,
    ) -> None:
        self._anomaly, self._refits, self._output = scale == "anomaly", None, None
        if scale == "uniform":
            return
        if refits is not None and isinstance(kind, Maxima | Days):
            designs = kind.designs(conditions)
            slow = unseen(slow_terms(designs), conditions.steps.years, refits.seen)
            self._refits = refits
            self._designs = designs._replace(mean=np.column_stack([designs.mean, slow]))
            shape = len(conditions.steps), refits.mean.shape[-1]
            self._taken_out = [
                np.broadcast_to(np.asarray(x, np.float32), shape)
                for x in kind.standardisation(conditions, None)
            ]
        if not isinstance(self._refits, Refits):
            self._output = kind.output(fitted, conditions, scale, None)

    def at(self, steps: Array, refits: slice) -> Law:
        """Of these rows of the conditions."""
        output, own = self._output, self._refits
        if own is not None:
            mean = _combined(self._designs.mean[steps], own.mean[:, refits])
            factor = _combined(self._designs.spread[steps], own.log_spread[:, refits])
            np.exp(factor, out=factor)
            baseline, spread = (x[steps, None] for x in self._taken_out)
        if isinstance(own, Refits):
            offset, width = mean + factor * own.offset[refits], factor * own.width[refits]
            if self._anomaly:
                return Gev(offset / spread, width / spread, own.shape[refits])
            return Gev(offset + baseline, width, own.shape[refits])
        if isinstance(output, GevScale):
            shape = _not_zero(output.shape).astype(np.float32)
            width = output.scale[steps, None] / shape
            return Gev(output.location[steps, None] - width, width, shape)
        if not isinstance(output, SkewedScale):
            return output
        location, width, skew = (
            x[steps, None] for x in (output.location, output.scale, output.skew)
        )
        if own is not None:
            if self._anomaly:
                mean /= spread
            mean += location + skewed.MEAN_R * width * skew  # the mean, which a skew does not move
            factor *= width
            skew = skew + own.skew[refits]
            shift = factor * skew
            shift *= skewed.MEAN_R
            mean -= shift
            location, width = mean, factor
        return Skewed(location, width, skew, output.tail)


def _combined(design: Array, terms: Array) -> Array:
    """(step, term) and (term, refit, site) as (step, refit, site)."""
    sums = design.astype(np.float32) @ terms.reshape(len(terms), -1)
    return np.asarray(sums.reshape(len(design), *terms.shape[1:]))


def _not_zero(shape: Array) -> Array:
    """ξ, far enough from zero for exp(ξg) / ξ to keep its digits in float32."""
    return np.where(np.abs(shape) < _LEAST_SHAPE, np.copysign(_LEAST_SHAPE, shape), shape)
