"""Fitting how dependence changes with the level and the season, by χ in both tails.

This is the method of simulated moments. The moments are the mean χ of classes of like pairs, and
the ridge penalties are those that best predict them in blocks of years left out.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri, owens_t
from scipy.stats import qmc

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import uniform_ranks
from xvae_xr.dependence.state import ByLevel, Copula, Scores

# Levels of χ, where those under a half are of the lower tail, and the weight of each. The
# upper tail is the one that users ask about.
_LEVELS = {0.8: 1.0, 0.95: 1.0, 0.99: 1.0, 0.5: 0.5, 0.2: 0.5, 0.05: 0.2}
_LEAST_EVENTS = 8, 50  # at a site, for the usual levels and for the rarest
_CLASSES = (
    0.2,
    0.4,
    0.6,
    0.8,
    0.97,
)  # quantiles of the pairs' correlation; the last are neighbours
_PAIRS = 8192  # that are counted; more would only repeat them
_DRAWS, _QUASI_RANDOM = 2**13, 16  # fields, and their inputs that matter enough to be stratified
_GROUPS = 3  # of patterns, with equal shares of the variance: large, middling and small
_FOLDS = 5  # blocks of years
_STEP = 0.2  # in a coefficient, which moves χ well beyond the noise of the draws
_PENALTIES = np.r_[np.geomspace(3e-4, 1, 8), 1e9]  # from next to none, to no change at all
_STEEPEST = 1.2  # coefficient, at which a standard deviation of the level triples the spread
_MOST_STEPS, _SETTLED = (
    8,
    0.03,
)  # of Gauss and Newton, and the share of the misfit that is worth one
_CLEARLY = 2.0  # standard errors
_BEYOND_CHANCE = 2.0  # times the sampling variance, which the paper's prior must miss χ by


def fit_by_level(
    copula: Copula, record: Scores, decode: Callable[[Copula, Array], Array],
    rival: Copula | Array | None,
) -> Copula | None:  # fmt: skip
    """Give the copula a dependence that follows the level, or None where that gains nothing.

    `decode` gives the (field, site) values that (input, field) normals make. With no `rival`, years
    left out must show a gain over the copula itself. A rival is a copula that was tuned to the same
    years, or the fields of the paper's prior, which is kept unless it misses by more than chance.
    """
    if (
        min(record.values.shape[1], copula.factor.shape[1]) < 3
        or record.units.max() < 2 * _FOLDS - 1
    ):
        return None
    moments = _Moments(record)
    if not moments.size:
        return None
    (axes, groups), normals, size = _axes(copula), _normals(copula, len(record.values)), 3 * _GROUPS

    def drawn(coefficients: Array) -> Array:
        law = ByLevel(axes, groups, coefficients.reshape(-1, _GROUPS, 3))
        return moments.of(decode(replace(copula, by_level=law), normals))

    def slopes_at(coefficients: Array) -> Array:
        own, *moved = in_threads(drawn, coefficients + _STEP * np.eye(size + 1, size, -1)[:, None])
        return np.asarray((np.array(moved) - own).T / _STEP)

    plain, slopes, waves = drawn(np.zeros(size)), slopes_at(np.zeros(size)), moments.waves
    penalties, gains = _chosen(slopes, waves, moments.by_block - plain)
    if rival is None and not gains:
        return None
    found = _solver(slopes, waves, *penalties)(moments.by_block.mean(axis=0) - plain)
    found, seasonal = found.clip(-_STEEPEST / 2, _STEEPEST / 2), np.abs(found[1:]).sum() > 1e-3
    seasons = _waves(np.arange(12))[:, 1:] @ found[1:] if seasonal else np.zeros((1, size))

    # χ is not linear in the coefficients, so the year's mean moves on while that gains much.
    root = np.sqrt(penalties[0])

    def misfit(annual: Array) -> Array:
        return np.r_[drawn(seasons + annual) - moments.observed, root * annual]

    def jacobian(annual: Array) -> Array:
        own = slopes_at(seasons + annual) if np.abs(annual).max() > 3 * _STEP else slopes
        return np.r_[own, root * np.eye(size)]

    limits = {"bounds": (-_STEEPEST, _STEEPEST), "ftol": _SETTLED, "max_nfev": _MOST_STEPS}
    solution = least_squares(misfit, found[0], jacobian, x_scale=1.0, **limits)
    coefficients, missed, least = seasons + solution.x, solution.fun[:-size], 0.0
    if isinstance(rival, Copula):
        plain = moments.of(decode(rival, _normals(rival, len(record.values))))
    elif rival is not None:
        plain, least = moments.of(rival), _BEYOND_CHANCE * moments.variance
    theirs = np.mean((moments.observed - plain - waves[:, 1:] @ found[1:] @ slopes.T * gains) ** 2)
    if theirs < max(np.mean(missed**2), least):
        return None
    return replace(copula, by_level=ByLevel(axes, groups, coefficients.reshape(-1, _GROUPS, 3)))


def _chosen(slopes: Array, waves: Array, gaps: Array) -> tuple[tuple[float, float], bool]:
    """Choose the penalties by (block, season, moment) gaps, and tell whether any change gains.

    The season's is the best. The year's is the least that is not clearly worse, so the
    law keeps the record's own χ unless the blocks show that to be noise.
    """
    others, count = (gaps.sum(axis=0) - gaps) / (_FOLDS - 1), len(_PENALTIES)
    tried = list(itertools.product(_PENALTIES.tolist(), repeat=2))
    solvers = [_solver(slopes, waves, *x) for x in tried]
    errors = np.array(
        [np.mean((gaps - waves @ x(others) @ slopes.T) ** 2, (1, 2)) for x in solvers]
    )
    best = int(errors.mean(axis=1).argmin())
    losses = errors - errors[best]
    near = losses.mean(axis=1) <= _CLEARLY * losses.std(axis=1, ddof=1) / np.sqrt(_FOLDS)
    return tried[best % count + count * int(near[best % count :: count].argmax())], not near[-1]


class _Moments:
    """The weighted χ of each level and class, in the record and in any fields."""

    def __init__(self, record: Scores) -> None:
        ranks, steps = uniform_ranks(record.values), len(record.values)
        levels = np.array(list(_LEVELS))
        least = np.where(levels == levels.max(), *_LEAST_EVENTS[::-1])
        kept = steps * np.minimum(levels, 1 - levels) >= least
        self._levels, self._weights = levels[kept], np.array(list(_LEVELS.values()))[kept]
        pairs = np.array(np.triu_indices(ranks.shape[1], 1))
        pairs = pairs[:, np.random.default_rng(0).permutation(pairs.shape[1])[:_PAIRS]]
        scores, present = np.nan_to_num(ndtri(ranks)), np.isfinite(ranks)
        seen = _packed(present)
        self._pairs = pairs.compress(2 * _both(seen, seen, pairs) > steps / 2, axis=1)
        self.size = len(self._levels) * self._pairs.shape[1]
        if not self.size:
            return
        correlation = self._correlation(scores, present)
        classes = np.searchsorted(np.quantile(correlation, _CLASSES), correlation)
        self._classes = 1.0 * (classes[:, None] == np.unique(classes))

        events, block = self._events(ranks), record.units * _FOLDS // (record.units.max() + 1)
        self.observed, whole = self._chi(events, present), self._gaussian(correlation)
        seasonal = record.months is not None and len(np.unique(record.months)) == 12
        season = np.asarray(record.months) // 2 if seasonal else np.zeros(steps, int)
        self.waves = _waves(np.arange(0.5, 12, 2)) if seasonal else np.ones((1, 1))
        found, plain, either = [], [], self._counts(events, present)[1]

        def among(rows: Array, share: float) -> Array:
            """Give the χ of some rows to first order, since a ratio of a few counts is biased."""
            joint, own = self._counts(events[:, rows], present[rows])
            return np.asarray(self.observed + (joint - self.observed * own) / (share * either))

        for rows in (block == k for k in range(_FOLDS)):
            share = 1 / (_FOLDS * len(self.waves))
            own = np.array([among(rows & (season == k), share) for k in range(len(self.waves))])
            plain.append(own.mean(axis=0))
            # The copula has the correlation of all the years, so a block's own is allowed for.
            other = self._gaussian(self._correlation(scores[rows], present[rows]))
            found.append(own + whole - other)
        # (block, season, moment), about the χ of the whole record
        self.by_block = np.array(found) - np.mean(found, axis=(0, 1)) + self.observed
        self.variance = float(np.var(plain, axis=0, ddof=1).mean() / _FOLDS)

    def of(self, fields: Array) -> Array:
        """Measure (field, site) values that have no gaps."""
        series = np.ascontiguousarray(fields.T)
        cuts = np.sort(series)[:, (self._levels * len(fields)).astype(int)].T[..., None]
        events = [
            series >= x if u >= 0.5 else series < x for u, x in zip(self._levels, cuts, strict=True)
        ]
        return self._chi(np.array(events).mT, np.ones(series.shape, bool).T)

    def _events(self, ranks: Array) -> Array:
        return np.array([ranks > u if u >= 0.5 else ranks < u for u in self._levels])

    def _chi(self, events: Array, present: Array) -> Array:
        return np.asarray(np.divide(*self._counts(events, present)))

    def _counts(self, events: Array, present: Array) -> tuple[Array, Array]:
        """Give the weighted numerator and the denominator of each moment."""
        pairs, seen, flags = self._pairs, _packed(present), _packed(events)
        joint = np.array([2 * _both(x, x, pairs) for x in flags]) * self._weights[:, None]
        if present.all():
            either = np.bitwise_count(flags).sum(axis=2)[:, pairs].sum(axis=1)
        else:
            either = [_both(x, seen, pairs) + _both(seen, x, pairs) for x in flags]
        return np.ravel(joint @ self._classes), np.ravel(either @ self._classes) + 1e-9

    def _correlation(self, scores: Array, present: Array) -> Array:
        power = (scores**2).T @ present
        matrix = scores.T @ scores / np.sqrt(power * power.T + 1e-6)
        return np.asarray(matrix[*self._pairs].clip(-0.9999, 0.9999))

    def _gaussian(self, correlation: Array) -> Array:
        """Give the moments of a Gaussian copula, by Owen's T function."""
        chance = np.minimum(self._levels, 1 - self._levels)[:, None]
        chi = (
            1 - 2 * owens_t(ndtri(chance), np.sqrt((1 - correlation) / (1 + correlation))) / chance
        )
        return np.ravel(self._weights[:, None] * (chi @ self._classes) / self._classes.sum(axis=0))


def _packed(flags: Array) -> Array:
    """Turn (..., step, site) flags into each site's words of 64 steps."""
    packed = np.packbits(np.ascontiguousarray(flags.mT), -1)
    words = np.zeros((*packed.shape[:-1], -(-packed.shape[-1] // 8) * 8), np.uint8)
    words[..., : packed.shape[-1]] = packed
    return words.view(np.uint64)


def _both(one: Array, other: Array, pairs: Array) -> Array:
    """Count the steps at which the first of each pair has `one`, and the second the `other`."""
    both = one.take(pairs[0], axis=0)
    both &= other.take(pairs[1], axis=0)
    return np.asarray(np.bitwise_count(both).sum(axis=1, dtype=np.uint32))


def _solver(
    slopes: Array, waves: Array, annual: float, seasonal: float
) -> Callable[[Array], Array]:
    """Make the ridge regression from (..., season, moment) gaps to (..., wave, coefficient)."""
    gram, power = slopes.T @ slopes, np.mean(waves**2, axis=0)
    inverses = np.array(
        [
            np.linalg.inv(x * gram + (seasonal if k else annual) * np.eye(len(gram)))
            for k, x in enumerate(power)
        ]
    )
    return lambda gaps: np.einsum(
        "wij,...wj->...wi", inverses, waves.T @ gaps @ slopes / len(waves)
    )


def _waves(months: Array) -> Array:
    angle = 2 * np.pi * months / 12
    return np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)])


def _axes(copula: Copula) -> tuple[Array, Array]:
    """Find the first EOF, signed as the field is, and those of all groups but the last."""
    variance, vectors = np.linalg.eigh((copula.factor.T @ copula.factor).astype(float))
    variance, vectors = variance[-2::-1].clip(1e-9), vectors[:, ::-1]
    groups = (_GROUPS * (np.cumsum(variance) - variance) / variance.sum()).astype(int)
    groups = groups[groups < _GROUPS - 1]
    axes = vectors[:, : 1 + len(groups)] * math.copysign(1, np.sum(copula.factor @ vectors[:, 0]))
    return axes.astype(np.float32), groups


def _normals(copula: Copula, steps: int) -> Array:
    """Draw the copula's inputs, stratified along its leading EOFs, and more for a long record."""
    count, axes = _DRAWS * (1 + (steps > _DRAWS / 2)), _axes(copula)[0][:, :_QUASI_RANDOM]
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((sum(copula.inputs), count), np.float32)
    # They are shuffled, since the fields take the months in turn and the sequence has a period too.
    even = ndtri(rng.permutation(qmc.Sobol(axes.shape[1], rng=0).random(count)).T.clip(1e-9))
    normals[: len(axes)] += axes @ (even - axes.T @ normals[: len(axes)])
    return normals
