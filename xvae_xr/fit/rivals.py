"""The simple methods that a hindcast sets the model beside: a GEV, and a Gaussian copula.

They take from the model only its sites, its tail and bounds, and the covariates of its trend.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_uniform, uniform_to_gumbel
from xvae_xr.dependence.calibrate.copula import correlation
from xvae_xr.dependence.polynomials import fourier
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.diagnostics.ratios import ratio
from xvae_xr.domain import Timeline
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.gev.likelihood import l_moment_fit, weighted_gram
from xvae_xr.margins.laws.gev import Parameters
from xvae_xr.margins.stage import Margins

_HARMONICS = 3  # which follow a monsoon's two peaks
_RIDGE = 1  # the weight of one value, for the terms that a site's few seasons leave open
_CENTRES = 24  # of regions and of pairs; more would mostly overlap
_POOL = 4096  # fields of the copula, from which each step's members are picked
_EDGE = 0.003  # the least chance in a correlation, since a value may lie past a GEV's end


class Rivals:
    """GEVs of the sites and of the regions' means, and a Gaussian copula of the sites' GEVs.

    A region is the tenth of the sites around a centre. The pairs join each centre to its 1st, 2nd,
    4th, 8th, ... nearest site.
    """

    def __init__(
        self, margins: Margins, seen: Observations, later: Timeline, rng: np.random.Generator
    ) -> None:
        """Fit what was `seen`. The `later` steps are numbered up to −1."""
        record = margins.record
        assert record.clock
        points = record.sites.points
        distance = cdist(points, points)
        nearest = distance[even_sample(points, _CENTRES)].argsort()
        self.regions = (nearest.argsort() < max(2, len(points) // 10)).T.astype(np.float32)
        self.centres = nearest[:, :1]
        self.partners = nearest[:, 2 ** np.arange((len(points) - 1).bit_length())]

        steps = seen.timeline, later
        years = np.hstack([record.clock.number(x) for x in steps]) / record.clock.year
        season = fourier(years, min(_HARMONICS, record.clock.period // 2))
        trend = np.vstack([margins.trend_values(x, {}) for x in steps])
        trend = (trend - trend.mean(axis=0)) / trend.std(axis=0)
        values = np.pad(
            record.support.restored(seen.raw), [(0, len(later)), (0, 0)], constant_values=np.nan
        )
        self.of_sites = SeasonalGev(values, season, trend, record.support)
        self.medians = self.of_sites.quantiles(slice(None), 0.5)
        means = self.region_means(slice(None), values)
        self.of_regions = SeasonalGev(means, season, trend, record.support)

        root = _correlation_root(ndtri(self.of_sites.chances.clip(_EDGE, 1 - _EDGE)), distance)
        # Ranks make the margins exact. A sampling error would be the same at every step.
        ranks = (root @ rng.standard_normal((len(root), _POOL))).argsort().argsort()
        self.pool = (ranks.T.copy() + 0.5) / _POOL

    def region_means(self, steps: int | slice, values: Array) -> Array:
        """Average (..., site) values by region. A gap takes the mean anomaly of the other sites."""
        medians = self.medians[steps]
        counts = np.isfinite(values) @ self.regions
        anomalies = ratio(np.nan_to_num(values - medians) @ self.regions, counts)
        return anomalies + medians @ self.regions / self.regions.sum(axis=0)

    def contrasts(self, step: int, values: Array) -> Array:
        """Return the root of the gap between each pair's anomalies, as (..., centre, partner)."""
        anomalies = values - self.medians[step]
        return abs(anomalies[..., self.partners] - anomalies[..., self.centres]) ** 0.5


class SeasonalGev:
    """A GEV of each column by L-moments, with a season in its location and scale.

    The location has a trend too, whose slopes are shrunk towards zero and each other. Values at a
    floor, such as dry days, have a seasonal chance, and the GEV describes the rest.
    """

    def __init__(self, values: Array, season: Array, trend: Array, support: Support) -> None:
        """Fit (step, column) values, given the (step, term) designs of the season and the trend."""
        self.support = replace(support, power=1)
        values = support.sign * values
        at_floor = self.support.sides(values) < 0
        floored = _regression(np.where(np.isnan(values), np.nan, at_floor), season)[0]
        self.floored = (season @ floored.T).clip(0, 1 - _EDGE)
        values = np.where(at_floor, np.nan, values)

        both = _regression(values, np.hstack([season, trend]))
        slopes, variances = (x[:, season.shape[1] :] for x in both)
        slopes *= 1 - 1 / np.mean(slopes**2 / variances, axis=0).clip(1)  # James and Stein
        shift = trend @ shrunk(slopes, variances, np.indices(slopes.shape)[1]).T
        shift += season @ _regression(values - shift, season)[0].T
        location, scale, shape = Parameters.of(l_moment_fit((values - shift).T, season), season)
        self.law = Parameters(location.T + shift, scale.T, shape[:, 0])
        chances = self.floored + (1 - self.floored) * gumbel_to_uniform(self.law.score(values))
        self.chances = np.where(at_floor, self.floored / 2, chances)

    def quantiles(self, steps: int | slice, chances: Array | float) -> Array:
        """Return the values, in the data's units, that have these chances at these steps."""
        location, scale, shape = self.law
        shares = (chances - self.floored[steps]) / (1 - self.floored[steps])
        gumbel = uniform_to_gumbel(shares.clip(1e-12, 1 - 1e-12))
        values = Parameters(location[steps], scale[steps], shape).value(gumbel)
        return self.support.outward(np.where(shares < 0, -np.inf, values)).astype(np.float32)


def shrunk(estimates: Array, variances: Array, groups: Array) -> Array:
    """Draw estimates towards their group's mean, as far as their `variances` explain the scatter.

    This is empirical Bayes by the method of moments (Efron and Morris 1975).
    """

    def mean(values: Array) -> Array:
        total, weight = (np.bincount(groups.flat, (x / variances).flat) for x in (values, 1))
        return total[groups] / weight[groups]

    departures = estimates - mean(estimates)
    signal = mean(departures**2 - variances).clip(0)
    return estimates - departures * variances / (signal + variances)


def _regression(values: Array, design: Array) -> tuple[Array, Array]:
    """Return the (column, term) least-squares coefficients, and their variances, despite gaps.

    The design's first term is the constant.
    """
    mean = np.nanmean(values, axis=0, dtype=float)
    gram = weighted_gram(np.isfinite(values).T, design)
    inverse = np.linalg.inv(gram + _RIDGE * np.eye(design.shape[1]))
    coefficients = np.einsum("cij,jc->ci", inverse, design.T @ np.nan_to_num(values - mean))
    coefficients[:, 0] += mean
    noise = np.nanvar(values - design @ coefficients.T, axis=0) + 1e-60
    return coefficients, noise[:, None] * inverse.diagonal(0, 1, 2)


def _correlation_root(scores: Array, distance: Array) -> Array:
    """Return a root of the correlation of (step, site) normal scores, shrunk by distance."""
    known = np.isfinite(scores).astype(np.float32)
    fisher = np.arctanh(correlation(scores.astype(np.float32)).clip(-0.9999, 0.9999))
    rings = (4 * np.log1p(1e30 * distance)).astype(int)  # each 28% wider than the last
    variances = 1 / np.maximum(known.T @ known - 3, 1)
    powers, patterns = np.linalg.eigh(np.tanh(shrunk(fisher, variances, rings)))
    root = patterns * np.sqrt(powers.clip(0))
    return root / np.linalg.norm(root, axis=1, keepdims=True)
