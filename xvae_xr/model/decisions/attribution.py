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
    if not set(margins.movers) & set(checked_covariates(margins, counterfactual)):
        raise ValueError(
            f"`counterfactual` must name a covariate that moves the margins; this model has "
            f"{sorted(margins.movers) or 'none'}. Fit with a warming index as `trend`."
        )
    if period is not None:
        period = checked_periods("period", period).item()
        study = replace(study, most=int(min(10 * _ENOUGH_HITS * period, 20_000)))
    other = checked_covariates(margins, factual) | checked_covariates(margins, counterfactual)
    now = study.outcomes(statistic, covariates=factual)
    study = replace(study, tail="upper" if now.sign > 0 else "lower")
    both = [now, study.outcomes(statistic, covariates=other, scenario=False)]
    if period is None:
        limit = now.limits(value, "`value`")
        both = [
            replace(x, data=x.data.broadcast_like(limit).transpose("member", ..., SPANS))
            for x in both
        ]
    arrays = dask.compute(*(x.data for x in both))
    now, then = (replace(x, data=data).computed() for x, data in zip(both, arrays, strict=True))
    then = replace(then, counted=now.counted)
    if period is not None:
        limit = _at_period(now, period)
    if now.counted == (0,):
        return _compared(now, then, limit, period, level)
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
    ordered = np.sort(values.reshape(-1, 1, *now.like.shape), axis=0)
    event = _event(ordered, 1 / period)[0]
    reached = np.sum(~np.isnan(values), (0, 1)) / np.sum(values >= event, (0, 1)).clip(1)
    tied = now.known & ((reached > SAME_PERIOD * period) | (period > SAME_PERIOD * reached))
    if tied.any():
        raise ValueError(
            f"so many members tie that no value has a `period` of {period:g} years. The nearest is "
            f"{now.sign * event[tied][0]:.6g}, with {reached[tied][0]:.3g}. Give a `value`."
        )
    return now.like.copy(data=now.sign * event)


def _event(ordered: Array, chance: float) -> Array:
    """Return the value in each draw whose share of sorted (member, draw, ...) is nearest `chance`.

    Where members tie at the quantile, the next value up may be the nearer one.
    """
    value = _level(ordered[None], np.full(ordered.shape[1:], chance))[0]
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
    sign = now.sign
    limits = limit.broadcast_like(like).transpose(*like.dims).values
    known = now.known & then.known & np.isfinite(limits)
    chances = _CHANCES[_CHANCES * len(now.values) >= 1]
    curves = (x.curves(level, limits[None], chances) for x in (now, then))
    probability, levels, _ = (np.stack(x, axis=1) for x in zip(*curves, strict=True))
    probability = probability[:, :, 0]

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
            f"{'greatest' if sign > 0 else 'least'} is {sign * np.nanmax(draws):.6g}. "
            "Raise `n`, or ask of a milder event."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = hits.sum(axis=1) / count.sum(axis=1)
        each = hits / count
        ratio = _with_ends(chance[0] / chance[1], *_ratios(draws, hits), level)
        # Where no member reaches the event, a milder one still gives the end nearer to one.
        unknown = np.isnan(ratio[0]) & [~(ratio[1] > 1), ~(ratio[2] < 1)]
        ratio[1:] = np.where(unknown, np.nan, ratio[1:])
        if period is not None:
            probability[:, 0] = probability[0, 0]
            probability[:, 1] = np.minimum(probability[0, 0] / ratio[[0, 2, 1]], 1)
    whole = np.sort(draws.reshape(2, -1, 1, *like.shape), axis=1)
    overall, by_draw = (
        -np.diff(_level(x, p), axis=0)[0] for x, p in ((whole, chance[:1]), (draws, each[0]))
    )
    change = now.signed(_with_ends(overall[0], by_draw, by_draw, level))

    name = now.data.long_name
    units = now.data.units
    climate = axis("climate", list(CLIMATES))
    result: dict[str, xr.DataArray] = {}

    def add(key: str, title: str, unit: str, values: Array, *along: Any, **attrs: Any) -> None:
        values = np.where(known, values, np.nan)
        result.update(now.banded(key, title, unit, values, level, *along, **attrs))

    with np.errstate(divide="ignore"):
        periods = 1 / probability[[0, 2, 1]]
    add("probability", "probability of the event", "1", probability, climate)
    add("return_period", "return period of the event", "years", periods, climate)
    add("probability_ratio", "probability ratio", "1", ratio)
    add("change", f"change in {name}", units, change, **DIFFERENCE)
    add("return_level", name, units, levels, climate, period_axis(1 / chances))
    return now.finished(result | {"value": described(limit, name, units)}, "attribute", level)


def _ratios(ordered: Array, hits: Array) -> tuple[Array, Array]:
    """Bound each posterior draw's probability ratio, from its `hits` in both climates.

    A draw with few hits cannot resolve its ratio. That of a milder event, which lies nearer to
    one, then bounds it.
    """

    def bounds(counts: Array) -> Array:
        ends = counts[0] / np.maximum(counts[1], 0.5), np.maximum(counts[0], 0.5) / counts[1]
        return np.where(counts.any(axis=0), ends, np.nan)

    enough = min(_ENOUGH_HITS, ordered.shape[1] // 2)
    milder = (ordered > ordered[:, -enough - 1].max(axis=0)).sum(axis=1)
    low, high = bounds(hits)
    mild_low, mild_high = bounds(milder)
    few = hits.max(axis=0) < milder.max(axis=0)
    return (
        np.where(few, np.where(mild_low > 1, mild_low, np.fmin(low, mild_low)), low),
        np.where(few, np.where(mild_high < 1, mild_high, np.fmax(high, mild_high)), high),
    )


def _level(ordered: Array, chance: Array) -> Array:
    """Return the value that a (draw, ...) share of sorted (climate, member, draw, ...) reach."""
    count = (~np.isnan(ordered)).sum(axis=1)
    rank = np.round(count * (1 - np.nan_to_num(chance))).astype(int).clip(max=count - 1)
    return np.take_along_axis(ordered, rank[:, None], axis=1)[:, 0]


def _with_ends(estimate: Array, low: Array, high: Array, level: float) -> Array:
    """Stack an estimate with its interval: quantiles of the (draw, ...) `low` and `high` values."""
    ends = []
    for values, sign in ((low, 1), (high, -1)):
        ordered = np.sort(sign * values, axis=0)
        count = (~np.isnan(ordered)).sum(axis=0, keepdims=True)
        # The draws are stratified, so each stands for the middle of its share.
        rank = np.clip(count * (1 - level) / 2 - 0.5, 0, None)
        below, above = (
            np.take_along_axis(ordered, f(rank).astype(int), 0) for f in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            between = np.where(
                np.isfinite(above - below), below + rank % 1 * (above - below), below
            )
        ends.append(sign * between[0])
    return np.stack([estimate, np.fmin(ends[0], estimate), np.fmax(ends[1], estimate)])
