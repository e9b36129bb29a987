"""How much likelier an event is in one climate than in another."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import DIFFERENCE, axis, described
from xvae_xr.domain.arguments import Statistic
from xvae_xr.model.decisions.outcomes import SAME_PERIOD, SPANS, Outcomes, period_axis
from xvae_xr.model.decisions.risk import Study, checked_periods
from xvae_xr.model.scenarios import checked_covariates
from xvae_xr.risk.curves import around

CLIMATES = ("factual", "counterfactual")
_ENOUGH_HITS = 20  # in a draw, which tell its chance to within a quarter
_CHANCES = np.array([0.8, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005])  # of the return levels


def attribute(
    study: Study,
    statistic: Statistic,
    value: Any,
    period: Any,
    factual: Any,
    counterfactual: Any,
    level: float,
) -> xr.Dataset:
    """Compare an event's probability in two climates that share weather and posterior draws."""
    margins = study.model.margins[0]
    if (value is None) == (period is None):
        raise ValueError("give the event either as a `value` or by its return `period`")
    changes = checked_covariates(margins, counterfactual)
    if not changes.keys() & margins.movers:
        raise ValueError(
            f"`counterfactual` must name a covariate that moves the margins; this model has "
            f"{sorted(margins.movers) or 'none'}. Fit with a warming index as `trend`."
        )
    if period is not None:
        period = checked_periods("period", period).item()
        study = replace(study, most=int(min(10 * _ENOUGH_HITS * period, 20_000)))
    changes = checked_covariates(margins, factual) | changes
    now = study.outcomes(statistic, covariates=factual)
    study = replace(study, tail="upper" if now.sign > 0 else "lower")
    climates = [now.data, study.outcomes(statistic, covariates=changes, scenario=False).data]
    if period is None:
        limit = now.limits(value, "`value`")
        climates = [x.broadcast_like(limit).transpose("member", ..., SPANS) for x in climates]
    now, then = (replace(now, data=x).computed() for x in dask.compute(*climates))
    then = replace(then, counted=now.counted)
    if period is not None:
        limit = _at_period(now, period)
    if now.counted == (0,):
        return _compared(now, then, limit, period, level)
    # Probabilities are then those of all the years together, and periods those of single years.
    result = _compared(now, then, limit, None, level)
    periodic = [name for name in map(str, result) if name.startswith("return_")]
    result = result.drop_vars([*periodic, "period"])
    if now.of_one_year:
        result.update(_compared(now.annual, then.annual, limit, period, level)[periodic])
    return result


def _at_period(now: Outcomes, period: float) -> xr.DataArray:
    """Return the value of the statistic that has this return `period` in the factual climate."""
    if not now.of_one_year:
        raise ValueError(
            f"the statistic is of {now.years} years together, as a total is, and so has no return "
            "`period`. Give the event as a `value`, or let `time` be one year."
        )
    values = now.annual.values
    if len(values) < period:
        raise ValueError(
            f"each posterior draw has {len(values)} years, too few to show a {period:g}-year event."
            f" Raise `n` to {int(_ENOUGH_HITS * 256 * period):,}, or ask of a milder one."
        )
    pooled = np.sort(values.reshape(-1, *now.like.shape), axis=0)
    event = _event(pooled, 1 / period)
    reached = np.sum(~np.isnan(pooled), axis=0) / np.sum(pooled >= event, axis=0).clip(1)
    tied = now.known & ((reached > SAME_PERIOD * period) | (period > SAME_PERIOD * reached))
    if tied.any():
        raise ValueError(
            f"so many members tie that no value has a `period` of {period:g} years. The nearest is "
            f"{now.sign * event[tied][0]:.6g}, with {reached[tied][0]:.3g}. Give a `value`."
        )
    return now.like.copy(data=now.sign * event)


def _event(ordered: Array, chance: float) -> Array:
    """Return the one of sorted (member, ...) values whose exceedance rate is nearest `chance`.

    Where members tie at the quantile, the next value up may be the nearer one.
    """
    value = _level(ordered, chance)
    beyond = ordered > value
    wanted = chance * np.sum(~np.isnan(ordered), axis=0)
    nearer = np.sum(ordered >= value, axis=0) - wanted > wanted - beyond.sum(axis=0)
    following = ordered.min(axis=0, where=beyond, initial=np.inf)
    return np.where(nearer & beyond.any(axis=0), following, value)


def _compared(
    now: Outcomes, then: Outcomes, limit: xr.DataArray, period: float | None, level: float
) -> xr.Dataset:
    """Return the probabilities, their ratio, the change and the return levels, with intervals."""
    like = now.like
    limits = limit.broadcast_like(like).transpose(*like.dims).values
    known = now.known & then.known & np.isfinite(limits)
    chances = _CHANCES[_CHANCES * len(now.values) >= 1]
    curves = np.stack([x.curves(level, limits[..., None], chances) for x in (now, then)], axis=1)
    probability = curves[:, :, 0]  # (estimate or end, climate, ...)
    levels = curves[:, :, 1:-1]

    # (climate, member within its draw, draw, ...)
    draws = np.sort([now.values, then.values], axis=1)
    events = now.least_reaching(limits)
    if period is not None:  # each draw has its own event of that period
        events = _event(draws[0], 1 / period)
    hits = (draws >= events).sum(axis=1)
    count = np.isfinite(draws).sum(axis=1)
    if not hits.sum(axis=(0, 1))[known].any():
        raise ValueError(
            "no member reaches `value` in either climate; the "
            f"{'greatest' if now.sign > 0 else 'least'} is {now.sign * np.nanmax(draws):.6g}. "
            "Raise `n`, or ask of a milder event."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = hits.sum(axis=1) / count.sum(axis=1)
        each = hits[0] / count[0]
        greatest = 1 / _least_ratio(draws[::-1], hits[::-1])
        ratio = _with_ends(chance[0] / chance[1], _least_ratio(draws, hits), greatest, level)
        # Where no member reaches the event, a milder one still gives the end nearer to one.
        unknown = np.isnan(ratio[0]) & [~(ratio[1] > 1), ~(ratio[2] < 1)]
        ratio[1:] = np.where(unknown, np.nan, ratio[1:])
        if period is not None:
            probability[:, 0] = probability[0, 0]
            probability[:, 1] = np.minimum(probability[0, 0] / ratio[[0, 2, 1]], 1)
        periods = 1 / probability[[0, 2, 1]]
    pooled = np.sort(draws.reshape(2, -1, *like.shape), axis=1)
    overall = _level(pooled[0], chance[0]) - _level(pooled[1], chance[0])
    by_draw = _level(draws[0], each) - _level(draws[1], each)
    change = now.signed(_with_ends(overall, by_draw, by_draw, level))

    name = now.data.long_name
    units = now.data.units
    climate = axis("climate", list(CLIMATES))
    result: dict[str, xr.DataArray] = {}

    def add(key: str, title: str, unit: str, values: Array, *along: Any, **attrs: Any) -> None:
        values = np.where(known, values, np.nan)
        result.update(now.banded(key, title, unit, values, level, *along, **attrs))

    add("probability", "probability of the event", "1", probability, climate)
    add("return_period", "return period of the event", "years", periods, climate)
    add("probability_ratio", "probability ratio", "1", ratio)
    add("change", f"change in {name}", units, change, **DIFFERENCE)
    add("return_level", name, units, levels, climate, period_axis(1 / chances))
    return now.finished(result | {"value": described(limit, name, units)}, "attribute", level)


def _least_ratio(ordered: Array, hits: Array) -> Array:
    """Bound from below each posterior draw's probability ratio, first climate over second.

    The (climate, member, draw, ...) values are sorted, and so many `hits` reach the event. A draw
    with few hits cannot resolve its ratio. That of a milder event, which lies nearer to one, then
    bounds it.
    """
    enough = min(_ENOUGH_HITS, ordered.shape[1] // 2)
    milder = (ordered > ordered[:, -enough - 1].max(axis=0)).sum(axis=1)
    ratio, mild_ratio = (
        np.where(x.any(axis=0), x[0] / np.maximum(x[1], 0.5), np.nan) for x in (hits, milder)
    )
    bound = np.where(mild_ratio > 1, mild_ratio, np.fmin(ratio, mild_ratio))
    return np.where(hits.max(axis=0) < milder.max(axis=0), bound, ratio)


def _level(ordered: Array, chance: Array | float) -> Array:
    """Return the value that this share of sorted (member, ...) values reach, leaving out NaN."""
    count = np.sum(~np.isnan(ordered), axis=0)
    rank = np.round(count * (1 - np.nan_to_num(chance)))
    return _at_rank(ordered, np.minimum(rank, count - 1))


def _with_ends(estimate: Array, low: Array, high: Array, level: float) -> Array:
    """Stack an estimate with its interval: quantiles of the (draw, ...) `low` and `high` values."""

    @np.errstate(invalid="ignore")
    def lower_end(values: Array) -> Array:
        # The draws are stratified, so each stands for the middle of its share: Hazen's quantile.
        rank = np.maximum(np.sum(~np.isnan(values), axis=0) * (1 - level) / 2 - 0.5, 0)
        below, above = (_at_rank(np.sort(values, axis=0), x) for x in (rank, np.ceil(rank)))
        return np.where(np.isfinite(above - below), below + rank % 1 * (above - below), below)

    return around(estimate, lower_end(low), -lower_end(-high))


def _at_rank(ordered: Array, rank: Array) -> Array:
    """Pick from sorted (member, ...) values at each (...) rank, rounded down."""
    return np.take_along_axis(ordered, rank.astype(int)[None], axis=0)[0]
