"""Fitting the copula of new events and its departure, at the sites or at the XVAE's knots.

`laws.copula` describes the law, and `polynomials` the estimator of the departure's coefficients.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import normal_ranks, normal_to_gumbel
from xvae_xr.dependence.calibrate.correlation import aligned, root, shrunk_correlation
from xvae_xr.dependence.polynomials import LEVELS, Cubics, faded_means
from xvae_xr.dependence.runtime import array, stream
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.zones import Zone
from xvae_xr.dependence.state import NORMAL_GRID, TINY, Copula, Departure, Scores
from xvae_xr.dependence.vae.reconstruction import Reconstruction

STREAM = 4  # the key of the random streams that fit and score the law of new events
_LARGEST_SCORE = 4.0  # so that a value at an end point of its margin does not swamp the others
_BENT = 4  # leading amplitudes that have a mean; the smaller ones' means are lost in their noise
_LEAST_STEPS = 20  # to fit a departure, with its four polynomials and as many control variates
_LEAST_VARIANCE = 0.05  # that an amplitude keeps, after its mean or its season is taken out


def copula_of_sites(points: Array, record: Scores, days: Scores | None = None) -> Copula:
    """Fit the copula to the sites' normal scores. A daily record also gives those of its `days`.

    The correlation is of the fitted margins' scores, since that of ranks is too low in a short
    record. The departure is of ranks, or a misfit of the margins would pass for one.
    """
    if days is not None and len(days.sites) == len(points):
        record = days
    scores = record.values.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    scores -= np.nansum(scores, axis=0) / np.isfinite(scores).sum(axis=0).clip(1)
    return with_departure(_shrunk_gaussian(scores, points, record.units), days or record)


def levels_at_knots(fit: Reconstruction, record: Scores, seed: int) -> Scores:
    """Return the record with the decoded field log S at each of a zone's knots as its values.

    A posterior draw of w itself makes a poor copula, since a knot that its neighbours dominate is
    barely determined. The level of the field at the knot is always well determined.
    """
    basis = Basis.at(fit.knots, fit.knots, fit.radius, fit.device)
    mixture = Mixture(basis, fit.prior.alpha)
    latents = fit.draw(np.arange(len(fit.fields)), stream(fit.device, seed, STREAM, 1))
    levels = mixture.log_sum(latents) - mixture.log_sum(torch.zeros_like(latents[..., :1]))
    values = array(basis.cover.tiles.unpack(levels[0]))
    return replace(record, sites=np.arange(len(fit.knots)), values=values)


def copula_of_knots(knots: Array, levels: Scores) -> Copula:
    """Fit the copula and its margins to the `levels_at_knots` of one zone."""
    copula = _shrunk_gaussian(normal_ranks(levels.values), knots, levels.units)
    return with_departure(replace(copula, levels=_quantiles(levels.values)), levels)


def copula_of_zones(knots: Array, zones: list[Zone], levels: list[Scores]) -> Copula:
    """Fit one copula of all the knots, from the `levels_at_knots` of each zone.

    Each zone's factor is fitted apart and then `aligned`. That bounds the rank of the whole, so
    the cost is linear in the number of knots.
    """
    if len(zones) == 1:
        return copula_of_knots(knots, levels[0])
    rank = max(max(x.values.shape) for x in levels)
    factor = np.empty((len(knots), rank), np.float32)
    values = np.empty((len(levels[0].values), len(knots)), np.float32)

    def fit_zone(number: int) -> float:
        """Fill in the rows of the knots that a zone owns, and return its effective sample size."""
        zone = zones[number]
        scores = normal_ranks(levels[number].values)
        copula = _shrunk_gaussian(scores, knots[zone.knots], levels[number].units)
        rows = np.searchsorted(zone.knots, zone.own)
        factor[zone.own] = aligned(copula.factor, scores, rank, np.random.default_rng(number))[rows]
        values[:, zone.own] = levels[number].values[:, rows]
        return copula.sample_size

    sample_size = float(np.median(in_threads(fit_zone, range(len(zones)))))
    if rank > len(knots):
        factor = root(factor @ factor.T)
    copula = replace(Copula.gaussian(factor, sample_size), levels=_quantiles(values))
    return with_departure(copula, replace(levels[0], sites=np.arange(len(knots)), values=values))


def _shrunk_gaussian(scores: Array, points: Array, years: Array) -> Copula:
    """Fit a Gaussian copula to (step, point) normal scores, with the shrunk correlation."""
    matrix, sample_size = shrunk_correlation(scores, points, years)
    return Copula.gaussian(root(matrix), sample_size)


def _quantiles(levels: Array) -> Array:
    """Return the (knot, node) quantiles of (step, knot) levels at `NORMAL_GRID`.

    Beyond the record they go on in a straight line, against Gumbel scores above and normal scores
    below, at the slope of the outer tenth.
    """
    count = len(levels)
    ordered = np.sort(levels, axis=0).astype(np.float64)
    scores = ndtri(np.arange(1, count + 1) / (count + 1))
    tail = max(2, count // 10)
    gumbel = normal_to_gumbel(scores)
    upper = np.polyfit(gumbel[-tail:], ordered[-tail:], 1)[0]
    lower = np.polyfit(scores[:tail], ordered[:tail], 1)[0]
    inside = np.array([np.interp(NORMAL_GRID, scores, column) for column in ordered.T])
    above = np.maximum(normal_to_gumbel(NORMAL_GRID) - gumbel[-1], 0)
    below = np.minimum(NORMAL_GRID - scores[0], 0)
    return inside + np.outer(upper, above) + np.outer(lower, below)


def with_departure(copula: Copula, record: Scores) -> Copula:
    """Add to a Gaussian copula the departure that a record of some or all of its rows shows.

    The normal scores of the record's ranks are projected on the copula's EOFs. Steps with no more
    than half the usual count of values are left out.
    """
    record = replace(record, values=normal_ranks(record.values))
    counts = np.isfinite(record.values).sum(axis=1)
    record = record.during(counts > np.median(counts[counts > 0]) / 2)
    present = np.isfinite(record.values)
    scores = np.nan_to_num(record.values)
    loadings = copula.factor @ copula.axes
    patterns, triangle = np.linalg.qr(loadings[record.sites, : len(record.sites)])
    patterns *= np.where(np.diag(triangle) < 0, -1, 1)

    first = patterns[:, 0]
    level = scores @ first / (present @ first**2 + TINY)
    rest = (scores - np.outer(level, first)) * present / np.sqrt(present.mean(axis=1))[:, None]
    others = rest @ patterns[:, 1:]
    remainder = ((rest - others @ patterns[:, 1:].T) ** 2).sum(axis=1)

    # The first group has the larger patterns, which hold half of the variance beside the level's.
    sizes = np.sum(loadings**2, axis=0)
    before = np.cumsum(sizes[1:]) - sizes[1:]
    groups = 1 * (before >= (len(loadings) - sizes[0]) / 2)
    departure = fit_departure(np.c_[level, others], remainder, groups, record, first**2)
    return replace(copula, departure=departure)


def fit_departure(
    amplitudes: Array, remainder: Array, groups: Array, record: Scores, shares: Array
) -> Departure | None:
    """Estimate the means m(ℓ) and variances v(ℓ) of (step, axis) amplitudes, given the first, ℓ.

    `remainder` is each step's sum of squares in all smaller patterns, and `groups` puts each axis
    after the first in group 0 or 1. The `record` has the normal scores behind the amplitudes, and
    `shares` each site's share in the level. The result is None if no term is significant.
    """
    if len(amplitudes) < _LEAST_STEPS or amplitudes.shape[1] < 2:
        return None
    cubics = Cubics(len(amplitudes))
    # Ranks fix the moments of each site, which therefore serve as control variates.
    held = np.nan_to_num(record.values).clip(-cubics.held, cubics.held)
    controls = np.column_stack([x @ shares for x in accumulate([held] * 4, np.multiply)])
    group_of_axis = np.r_[0, 1 + groups]  # the level is a group too
    members = np.eye(3)[group_of_axis[: amplitudes.shape[1]]]

    def energies(amplitudes: Array, remainder: Array) -> Array:
        """Return each group's sum of squares over its mean, less one: (step, group)."""
        sums = amplitudes**2 @ members + np.outer(remainder, [0, 0, 1]) + 1e-4
        return sums / sums.mean(axis=0) - 1

    def by_step(by_month: Array) -> Array:
        """Pick each step's row from values for the twelve months, or for the whole year."""
        return by_month[np.zeros(len(held), int) if len(by_month) == 1 else record.months]

    def coefficients(terms: Array, lowest_degree: int) -> Array:
        """Average (step, series, degree) terms by month, with zeros below the lowest degree."""
        terms[..., :lowest_degree] = 0
        return faded_means(terms, record.units, record.months, controls)

    seasonal = 1 + faded_means(energies(amplitudes, remainder), record.units, record.months)
    seasonal = seasonal.clip(_LEAST_VARIANCE)
    amplitudes = amplitudes / np.sqrt(by_step(seasonal) @ members.T)
    remainder = remainder / by_step(seasonal)[:, 2]
    spreads = amplitudes[:, :_BENT].std(axis=0) + TINY
    level = normal_ranks(amplitudes[:, :1])[:, 0].astype(float)
    level /= level.std() + TINY
    basis = cubics(level)

    targets = amplitudes[:, :_BENT] / spreads
    targets[:, 0] -= level
    terms = targets[:, :, None] * basis[:, None]
    # The level's law comes from its ranks, through which a step has this further influence.
    integrals = cumulative_trapezoid(cubics(LEVELS), LEVELS, axis=0, initial=0)
    influence = np.column_stack([np.interp(level, LEVELS, x) for x in integrals.T])
    terms[:, 0] += influence - influence.mean(axis=0)
    means = coefficients(terms, 2)

    amplitudes[:, :_BENT] -= spreads * np.einsum("tap,tp->ta", by_step(means), basis)
    variances = coefficients(energies(amplitudes, remainder)[:, 1:, None] * basis[:, None], 1)
    if not (means.any() or variances.any() or len(seasonal) > 1):
        return None

    # Pass from orthonormal cubics to powers, with scales c that keep each amplitude's variance.
    months = max(len(means), len(variances), len(seasonal))
    seasonal = seasonal.repeat(months // len(seasonal), axis=0)[..., None]
    scales = np.ones((months, len(group_of_axis)))
    scales[:, : len(spreads)] = np.sqrt((1 - np.sum(means**2, axis=2)).clip(_LEAST_VARIANCE))
    scales[:, :1] *= np.sqrt(seasonal[:, 0])
    means = means @ cubics.coefficients * np.sqrt(seasonal[:, group_of_axis[: len(spreads)]])
    variances = (variances @ cubics.coefficients + cubics.coefficients[0]) * seasonal[:, 1:]
    return Departure(groups, scales, means, variances, cubics.held)
