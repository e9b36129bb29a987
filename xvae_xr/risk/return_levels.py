"""Return levels with profile-likelihood intervals."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri

from xvae_xr._util import Array, checks, warn
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.diagnostics.autocorrelation import of_sum
from xvae_xr.diagnostics.blocks import interchangeable
from xvae_xr.domain import Field, Timeline, axis, banded, described, with_history
from xvae_xr.domain.time.covariates import TIME, as_mapping
from xvae_xr.domain.time.dates import month_span
from xvae_xr.domain.time.timeline import SPAN
from xvae_xr.margins.gev import likelihood as gev
from xvae_xr.margins.gev.fitting import Terms, fit_sites
from xvae_xr.margins.gev.labelled import Specification, is_auto, over_sites, possible_harmonics
from xvae_xr.margins.gev.profile import level_at, level_gradient, profile
from xvae_xr.margins.maxima.labelled import block_maxima
from xvae_xr.margins.status import ice_scales, warn_of_unfitted

_EVIDENT = 0.95  # the chance of positive autocorrelation from which annual maxima allow for it
_SITES_AT_ONCE = 256
_COVERAGE = 0.8  # of a year, behind its maximum
_AMPLE_YEARS = 20  # from which annual maxima tell a shape by themselves


def return_level(
    field: Field, period: Any, level: float, harmonics: Any, covariates: Any, at: Any
) -> xr.Dataset:
    """See `XvaeAccessor.return_level`."""
    level = checks.probability("level", level)
    periods = checks.between("period", period, 1, np.inf)
    if is_auto(covariates) and at is not None:
        covariates = TIME
    if field.timeline.submonthly:
        field = Field.of(block_maxima(field, "YS", min_coverage=_COVERAGE)).with_names_aside()
    steps = field.timeline
    levels = partial(_levels, periods=periods, level=level, covariates=covariates, at=at)
    if is_auto(harmonics) and steps.dated and not steps.annual:
        (alike,) = over_sites(field, lambda x: (interchangeable(x, steps.months % 12),), [{}])
        plain, other = (replace(field, data=field.data.where(alike == x)) for x in (1, 0))
        in_years = not steps.pooled and (covariates is None or is_auto(covariates))
        if in_years and len(np.unique(steps.months // 12)) >= _AMPLE_YEARS:
            other = _annual(other)
        first = levels(plain, 0)
        second = levels(other, possible_harmonics(other), evident=0.0)
        result = first.assign({k: first[k].fillna(x) for k, x in second.items() if k in first})
        result.attrs["fitted"] += f" where `alike`, and elsewhere {second.fitted}"
        result["alike"] = described(alike == 1, "whether blocks show no season or memory", "1")
    else:
        result = levels(field, harmonics)
    return with_history(result, field.data.attrs, "return_level", level=level, harmonics=harmonics)


def _annual(field: Field) -> Field:
    """Take the maxima of the years that have enough of the blocks that a site's year can have."""
    name = field.timeline.name
    years, year = np.unique(field.timeline.months // 12, return_inverse=True)
    starts = np.flatnonzero(np.diff(year, prepend=-1))

    def maxima(values: Array) -> tuple[Array]:
        counts = np.add.reduceat(np.isfinite(values), starts, axis=1, dtype=int)
        enough = counts >= _COVERAGE * counts.max(axis=1, keepdims=True)
        return (np.where(enough, np.fmax.reduceat(values, starts, axis=1), np.nan),)

    (data,) = over_sites(field, maxima, [{"<year>": len(years)}])
    data = data.rename({"<year>": name}).assign_coords({name: years})
    return replace(field, data=data.rename(field.data.name).assign_attrs(field.data.attrs))


def _levels(
    field: Field, harmonics: Any, periods: Array, level: float, covariates: Any, at: Any,
    evident: float = _EVIDENT,
) -> xr.Dataset:  # fmt: skip
    """Fit one form of GEV to all the sites. See `_inflation` for what is `evident`."""
    field, terms, drift = specification = Specification.of(field, harmonics, covariates)
    timeline = field.timeline
    harmonics = terms.harmonics
    design = terms.matrix(timeline)
    rates = -np.log1p(-1 / np.atleast_1d(periods))
    covariates = _covariates_at(timeline, terms, at)
    ice = ice_scales(field.data)
    months = (
        timeline.months % 12
        if timeline.dated and not timeline.annual
        else np.zeros(len(timeline), int)
    )
    slots, rows = np.unique(months, return_index=True)
    whole_year = terms.matrix(timeline.take(rows), np.tile(covariates, (len(rows), 1)))
    most = _most_blocks_a_year(timeline)

    def levels(values: Array) -> tuple[Array]:
        fit = fit_sites(values, design, ice=ice)
        result = np.full((len(values), len(rates), 3), np.nan)
        usable = np.flatnonzero(np.isfinite(fit.log_likelihood))
        # A site's year is made of the calendar months in which it ever has a maximum.
        held = np.stack([np.isfinite(values[:, months == slot]).any(axis=1) for slot in slots], 1)
        for pattern in np.unique(held[usable], axis=0):
            year = whole_year[pattern] if harmonics else whole_year[:1]
            blocks = min(pattern.sum(), most)
            alike = usable[(held[usable] == pattern).all(axis=1)]
            for sites in np.array_split(alike, -(-len(alike) // _SITES_AT_ONCE)):
                likelihood = gev.Likelihood(values[sites].astype(float), design)
                for index, rate in enumerate(rates * len(year) / blocks):
                    factor = _inflation(
                        likelihood, fit.theta[sites], year, rate, timeline, level, evident
                    )
                    allowed = factor * chdtri(1, 1 - level) / 2
                    result[sites, index] = profile(
                        likelihood, fit.theta[sites], year, rate, allowed
                    )
        if not field.lazy:
            warn_of_unfitted(fit.status)
        return (result,)

    (found,) = over_sites(field, levels, [{"return_period": len(rates), "bound": 3}])
    labels = axis("return_period", periods, long_name="return period", units="years")
    found = found.assign_coords(return_period=labels).transpose("return_period", ...)
    result = banded(found, f"return level of {field.title}", field.units, level)
    if drift is not None:
        added = ndtri((1 + level) / 2) * drift.error_of(result.estimate)
        for name, sign in (("lower", -1), ("upper", 1)):
            end = result.estimate + sign * xr.ufuncs.hypot(result[name] - result.estimate, added)
            result[name] = result[name].where(added == 0, end)
    result = specification.attached(result, result.estimate.isel(return_period=0, drop=True))
    for name, value in zip(terms.covariates.names, covariates, strict=True):
        result.attrs["fitted"] += f"; at {name} = {value:.6g}"
        result.attrs |= {"year": int(value)} if name == TIME else {}
    return result


def _most_blocks_a_year(timeline: Timeline) -> float:
    """Below one for blocks of several years. An undated step counts as a year."""
    if not timeline.dated:
        return 1
    if SPAN in timeline.labels.attrs and timeline.labels.attrs[SPAN][1] >= 12:
        return float(12 / timeline.labels.attrs[SPAN][1])
    if not timeline.annual:
        return int(np.bincount(np.unique(timeline.months) // 12).max())
    years = 1 if SPAN in timeline.labels.attrs else round(timeline.step / 365.25)
    if years > 1:
        warn(
            f"the maxima are {years} years apart, and each is taken as that of {years} years. If "
            "they are some of the annual maxima, label them with plain years instead."
        )
    return 1 / years


def _inflation(
    likelihood: gev.Likelihood,
    theta: Array,
    year: Array,
    rate: float,
    timeline: Timeline,
    level: float,
    evident: float,
) -> Array:
    """By how much autocorrelation multiplies the variance of each site's level.

    It narrows no interval. Annual maxima count as independent unless the chance that they are
    not is above `evident`.
    """
    factor = np.ones(len(theta))
    units = timeline.units()
    if not (timeline.dated or timeline.counts_years):
        return factor
    with np.errstate(all="ignore"):
        inverse = gev.invert(likelihood.derivatives(theta)[1])
        gradient = level_gradient(theta, year, level_at(theta, year, rate))
        influence = np.einsum(
            "sti,si->st", likelihood.gradients(theta), (inverse @ gradient[..., None])[..., 0]
        )
    scores = np.nan_to_num(
        gumbel_to_normal(gev.Parameters.of(theta, likelihood.design).score(likelihood.values))
    )
    for site, (own, normal) in enumerate(zip(influence, scores, strict=True)):
        if units.max() + 1 < len(units) or of_sum(normal, units, level).chance > evident:
            plain = ndtri((1 + level) / 2) * np.linalg.norm(own)
            factor[site] = (of_sum(own, units, level).half / plain) ** 2
    return np.fmax(factor, 1)


def _covariates_at(timeline: Timeline, terms: Terms, at: Any) -> Array:
    """The chosen values, or else the last step's."""
    known = terms.covariates
    given = {} if at is None else as_mapping(at, "at")
    if unknown := sorted(set(given) - set(known.names)):
        raise ValueError(f"`at` names {unknown[0]!r}, but the covariates are {list(known.names)}")
    if timeline.dated and not isinstance(given.get(TIME, 0), numbers.Real):
        given[TIME] = month_span(given[TIME])[0] / 12
    values = [
        float(checks.between(f"at[{name!r}]", given.get(name, last), -np.inf, np.inf))
        for name, last in zip(
            known.names,
            known.values[timeline.years.argmax() if timeline.pooled else -1],
            strict=True,
        )
    ]
    return np.array(values)
