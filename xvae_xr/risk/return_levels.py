"""Return levels with profile-likelihood intervals."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri

from xvae_xr._util import Array, checks
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.diagnostics.autocorrelation import of_sum
from xvae_xr.diagnostics.blocks import interchangeable
from xvae_xr.domain import Field, Timeline, axis, banded, described, with_history
from xvae_xr.domain.time.covariates import TIME, as_mapping
from xvae_xr.domain.time.dates import decimal_year
from xvae_xr.domain.time.timeline import SPAN
from xvae_xr.margins.gev import likelihood as gev
from xvae_xr.margins.gev.fitting import Terms, fit_sites
from xvae_xr.margins.gev.labelled import Specification, is_auto, over_sites, possible_harmonics
from xvae_xr.margins.gev.profile import level_at, level_gradient, profile
from xvae_xr.margins.maxima.labelled import block_maxima
from xvae_xr.margins.status import ice_scales, warn_of_unfitted

_EVIDENT = 0.95  # the chance of positive autocorrelation from which annual maxima allow for it
_SITES_AT_ONCE = 256
_COVERAGE = 0.8  # the share of a year that must have data for its maximum to count
_AMPLE_YEARS = 20  # from which annual maxima tell a shape by themselves


def return_level(
    field: Field, period: Any, level: float, harmonics: Any, covariates: Any, at: Any
) -> xr.Dataset:
    """Fit a GEV at each site, and return its return levels. See `XvaeAccessor.return_level`."""
    level = checks.probability("level", level)
    checks.short_list("`period`", period)
    periods = checks.between("period", period, 1)
    if is_auto(covariates) and at is not None:
        covariates = TIME
    if field.timeline.submonthly:
        field = Field.of(block_maxima(field, "YS", min_coverage=_COVERAGE)).with_names_aside()
    steps = field.timeline
    fit_levels = partial(_levels, periods=periods, level=level, covariates=covariates, at=at)
    if is_auto(harmonics) and steps.dated and not steps.annual:
        # Sites whose blocks are alike share one GEV for all blocks. The rest need annual maxima,
        # or else harmonics.
        (alike,) = over_sites(field, lambda x: (interchangeable(x, steps.months % 12),), [{}])
        plain, seasonal = (replace(field, data=field.data.where(alike == x)) for x in (1, 0))
        by_year = not steps.pooled and (covariates is None or is_auto(covariates))
        if by_year and len(np.unique(steps.months // 12)) >= _AMPLE_YEARS:
            seasonal = _annual_maxima(seasonal)
        levels = fit_levels(plain, 0)
        rest = fit_levels(seasonal, possible_harmonics(seasonal), evident=0)
        levels.update({name: levels[name].fillna(x) for name, x in rest.items() if name in levels})
        levels.attrs["fitted"] += f" where `alike`, and elsewhere {rest.fitted}"
        levels["alike"] = described(alike == 1, "whether blocks show no season or memory", "1")
    else:
        levels = fit_levels(field, harmonics)
    return with_history(levels, field.data.attrs, "return_level", level=level, harmonics=harmonics)


def _annual_maxima(field: Field) -> Field:
    """Reduce block maxima to annual ones, with NaN for a year that lacks too many blocks."""
    name = field.timeline.name
    years, starts = np.unique(field.timeline.months // 12, return_index=True)

    def maxima(values: Array) -> tuple[Array]:
        counts = np.add.reduceat(np.isfinite(values), starts, axis=1, dtype=int)
        enough = counts >= _COVERAGE * counts.max(axis=1, keepdims=True)
        return (np.where(enough, np.fmax.reduceat(values, starts, axis=1), np.nan),)

    (data,) = over_sites(field, maxima, [{"<year>": len(years)}])
    data = data.rename({"<year>": name}).assign_coords({name: years})
    return replace(field, data=data.rename(field.data.name).assign_attrs(field.data.attrs))


def _levels(
    field: Field,
    harmonics: Any,
    periods: Array,
    level: float,
    covariates: Any,
    at: Any,
    evident: float = _EVIDENT,
) -> xr.Dataset:
    """Fit a GEV with the same terms at every site, and return its levels with their intervals.

    The level z of a period T solves ∏ F_b(z) = 1 − 1/T over a year's blocks b. Its interval is
    that of the profile likelihood (Coles 2001, section 3.3), widened by `_inflation`.
    """
    field, terms, drift = specification = Specification.of(field, harmonics, covariates)
    timeline = field.timeline
    design = terms.matrix(timeline)
    rates = -np.log1p(-1 / np.atleast_1d(periods))
    covariates = _covariates_at(timeline, terms, at)
    ice = ice_scales(field.data)
    seasonal = timeline.dated and not timeline.annual
    months = timeline.months % 12 if seasonal else np.zeros(len(timeline), int)
    slots, rows = np.unique(months, return_index=True)
    whole_year = terms.matrix(timeline.take(rows), np.tile(covariates, (len(rows), 1)))
    most_blocks = _most_blocks_a_year(timeline)

    def of_sites(values: Array) -> tuple[Array]:
        fit = fit_sites(values, design, ice=ice)
        bounds = np.full((len(values), len(rates), 3), np.nan)
        usable = np.flatnonzero(np.isfinite(fit.log_likelihood))
        # A site's year is made of the calendar months in which it ever has a maximum.
        has_month = np.isfinite(values[usable]) @ (months[:, None] == slots)
        for pattern in np.unique(has_month, axis=0):
            year = whole_year[pattern] if terms.harmonics else whole_year[:1]
            blocks = min(pattern.sum(), most_blocks)
            alike = usable[(has_month == pattern).all(axis=1)]
            for sites in np.array_split(alike, -(-len(alike) // _SITES_AT_ONCE)):
                likelihood = gev.Likelihood(values[sites].astype(float), design)
                theta = fit.theta[sites]
                for index, rate in enumerate(rates * len(year) / blocks):
                    factor = _inflation(likelihood, theta, year, rate, timeline, level, evident)
                    drop = factor * chdtri(1, 1 - level) / 2
                    bounds[sites, index] = profile(likelihood, theta, year, rate, drop)
        if not field.lazy:
            warn_of_unfitted(fit.status)
        return (bounds,)

    (bounds,) = over_sites(field, of_sites, [{"return_period": len(rates), "bound": 3}])
    labels = axis("return_period", periods, long_name="return period", units="years")
    bounds = bounds.assign_coords(return_period=labels).transpose("return_period", ...)
    levels = banded(bounds, f"return level of {field.title}", field.units, level)
    estimate = levels.estimate
    if drift is not None:
        added = ndtri((1 + level) / 2) * drift.error_of(estimate)
        for name, sign in (("lower", -1), ("upper", 1)):
            end = estimate + sign * xr.ufuncs.hypot(levels[name] - estimate, added)
            levels[name] = levels[name].where(added == 0, end)
    levels = specification.attached(levels, estimate.isel(return_period=0, drop=True))
    for name, value in zip(terms.covariates.names, covariates, strict=True):
        levels.attrs["fitted"] += f"; at {name} = {value:.6g}"
        if name == TIME:
            levels.attrs["year"] = int(value)
    return levels


def _most_blocks_a_year(timeline: Timeline) -> float:
    """Count the blocks of a full year: under one if they span years, and one if undated."""
    if not timeline.dated:
        return 1
    span = timeline.labels.attrs.get(SPAN)
    if span is not None and span[1] >= 12:
        return 12 / span[1]
    if not timeline.annual:
        return np.bincount(np.unique(timeline.months) // 12).max()
    if span is None and (years := round(timeline.step / 365.25)) > 1:
        raise ValueError(
            f"the maxima are {years} years apart. If each is that of {years} years, make them with "
            f"block_maxima('{years}YS'). If they are some of the annual maxima, label them with "
            "plain years."
        )
    return 1


def _inflation(
    likelihood: gev.Likelihood,
    theta: Array,
    year: Array,
    rate: float,
    timeline: Timeline,
    level: float,
    evident: float,
) -> Array:
    """Return the factor, at least 1, by which autocorrelation multiplies each level's variance.

    A step's influence on the level is gᵀ H⁻¹ s, for the level's gradient g, the Hessian H and the
    step's score s. Annual maxima count as independent unless the probability of positive
    autocorrelation is above `evident`.
    """
    factor = np.ones(len(theta))
    units = timeline.units()
    if not timeline.has_years:
        return factor
    with np.errstate(all="ignore"):
        inverse = gev.invert(likelihood.derivatives(theta)[1])
        gradient = level_gradient(theta, year, level_at(theta, year, rate))
        influences = (likelihood.gradients(theta) @ (inverse @ gradient[..., None]))[..., 0]
    scores = np.nan_to_num(
        gumbel_to_normal(gev.Parameters.of(theta, likelihood.design).score(likelihood.values))
    )
    for site, influence in enumerate(influences):
        if units.max() + 1 < len(units) or of_sum(scores[site], units, level).chance > evident:
            independent = ndtri((1 + level) / 2) * np.linalg.norm(influence)
            factor[site] = (of_sum(influence, units, level).half / independent) ** 2
    return np.fmax(factor, 1)


def _covariates_at(timeline: Timeline, terms: Terms, at: Any) -> Array:
    """Return the covariates' values for the level: those in `at`, and else the last step's."""
    names = terms.covariates.names
    chosen = {} if at is None else as_mapping(at, "at")
    if unknown := sorted(set(chosen) - set(names)):
        raise ValueError(f"`at` names {unknown[0]!r}, but the covariates are {list(names)}")
    if timeline.dated and not isinstance(chosen.get(TIME, 0), numbers.Real):
        chosen[TIME] = decimal_year(chosen[TIME])
    latest = terms.covariates.values[timeline.years.argmax() if timeline.pooled else -1]
    values = [
        float(checks.between(f"at[{name!r}]", chosen.get(name, last)))
        for name, last in zip(names, latest, strict=True)
    ]
    return np.array(values)
