"""How much likelier an event is in one climate than in another."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import DIFFERENCE, Field, Timeline, axis, described, with_history
from xvae_xr.domain.arguments import Fields
from xvae_xr.domain.names import aside, set_aside
from xvae_xr.dynamics.clock import months_of
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.risk.thresholds import in_the_fields_units

CLIMATES = ("factual", "counterfactual")
_VALUES, _MEMBERS_A_DRAW = 2e8, (200, 400)  # by default, which takes seconds
_FEWEST_DRAWS = 64  # a power of two with which a 95% interval still ends within the draws
_ENOUGH_HITS = 20
_CHANCES = np.array([0.8, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005])  # of the return levels


def sizes(n: int | None, values_a_member: int) -> tuple[int, int]:
    """Count the members, and the posterior draws that share them equally.

    A draw needs many members to tell a chance, so a small ensemble has fewer draws.
    """
    least, most = _MEMBERS_A_DRAW
    if n is None:
        n = int(np.clip(_VALUES / values_a_member, least * _FEWEST_DRAWS, most * DRAWS))
    n = checks.whole("n", n, 2 * _FEWEST_DRAWS, 10**7)
    draws = int(np.clip(2 ** (np.log2(n / least) // 1), _FEWEST_DRAWS, DRAWS))
    return draws * -(-n // draws), draws


def attribute(
    paths: list[Fields],
    statistic: Callable[[xr.DataArray], xr.DataArray],
    value: Any,
    level: float,
    sign: int,
) -> xr.Dataset:
    """From lazy `paths` in both climates, whose members share their weather and posterior draws."""
    first = next(iter(paths[0].values())) if isinstance(paths[0], xr.Dataset) else paths[0]
    time = str(first.dims[1])
    both = xr.concat(
        [set_aside(_reduced(statistic(each), each, time)) for each in paths], "climate"
    ).compute()
    limit, time = set_aside(xr.DataArray(value)), aside(time)
    if not np.issubdtype(limit.dtype, np.number) or limit.isnull().all():
        raise ValueError(f"`value` must be a number, or a DataArray of them; got {value!r}")
    limit = in_the_fields_units(Field(both, None, "member"), limit, "`value`")
    both, limit = xr.align(
        both,
        limit.drop_vars(time, errors="ignore") if time not in limit.dims else limit,
        join="exact",
    )
    if time in limit.dims and time not in both.dims:
        limit = limit.squeeze(time, drop=True)
    both = both.broadcast_like(limit).transpose("climate", "member", ...)
    like = both.isel(climate=0, member=0, drop=True)
    limits = sign * limit.broadcast_like(like).transpose(*like.dims).values
    # (climate, member within its draw, draw, ...)
    draws = sign * both.values.astype(float).reshape(
        2, -1, int(paths[0].refit.max()) + 1, *like.shape
    )
    count = np.isfinite(draws).sum(axis=1)
    known = (2 * count.sum(axis=1) > both.sizes["member"]).all(axis=0) & np.isfinite(limits)
    if (missing := 1 - count[:, :, known].mean() / draws.shape[1] if known.any() else 0) > 0:
        warn(f"`statistic` is NaN for {missing:.2%} of the members, which are left out")
    months = months_of(Timeline(first[first.dims[1]]))
    years = 1 if time in like.dims else len(np.unique((months - months.min()) // 12))
    hits = (draws >= limits).sum(axis=1)
    if not hits.sum(axis=(0, 1))[known].any():
        warn(
            "no member reaches `value` in either climate; the "
            f"{'greatest' if sign > 0 else 'least'} is {sign * np.nanmax(draws):.6g}. "
            "Raise `n`, or ask of a milder event."
        )
    draws.sort(axis=1)
    whole = np.sort(draws.reshape(2, -1, 1, *like.shape), axis=1)
    with np.errstate(invalid="ignore"):
        chance = hits.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
        each = hits / count
    climate, chances = axis("climate", list(CLIMATES)), _CHANCES[_CHANCES * draws.shape[1] >= 1]
    period = axis("period", _period(chances, years), long_name="return period", units="years")
    name, units = (
        str(both.attrs.get("long_name", both.name or "the statistic")),
        str(both.attrs.get("units", "1")),
    )
    result = xr.Dataset(attrs={"level": level, "members": whole.shape[1]})

    def add(key: str, title: str, unit: str, found: Array, *leading: xr.DataArray) -> None:
        if sign < 0 and key in ("change", "return_level"):
            found = -found[[0, 2, 1]]
        coords = {**like.coords.variables, **{x.name: x.variable for x in leading}}
        for suffix, values in zip(
            ("", "_lower", "_upper"), np.where(known, found, np.nan), strict=True
        ):
            end = f"{suffix[1:]} end of the {100 * level:g}% interval of " * bool(suffix)
            array = xr.DataArray(values, coords, (*(x.name for x in leading), *like.dims))
            result[key + suffix] = described(
                array, end + title, unit, **(DIFFERENCE if key == "change" else {})
            )

    with np.errstate(divide="ignore", invalid="ignore"):
        probability = _with_ends(chance[:, 0], each, each, level, 1)
        add("probability", "probability of the event", "1", probability, climate)
        add(
            "return_period",
            "return period of the event",
            "years",
            _period(probability[[0, 2, 1]], years),
            climate,
        )
        ratio = _with_ends(chance[0, 0] / chance[1, 0], *_ratios(draws, hits), level, 0)
        # Where no member reaches the event, a milder one still gives the end nearer to one.
        ratio[1:] = np.where(
            np.isnan(ratio[0]) & [~(ratio[1] > 1), ~(ratio[2] < 1)], np.nan, ratio[1:]
        )
        add(
            "probability_ratio",
            "probability ratio",
            "1",
            ratio,
        )
    overall, by_draw = (
        -np.diff(_level(x, p[0]), axis=0)[0] for x, p in ((whole, chance), (draws, each))
    )
    add("change", f"change in {name}", units, _with_ends(overall[0], by_draw, by_draw, level, 0))
    curves = (
        np.stack([_level(x, np.full(x.shape[2:], p)) for p in chances], 1) for x in (whole, draws)
    )
    middle, spread = curves
    add(
        "return_level",
        name,
        units,
        _with_ends(middle[:, :, 0], spread, spread, level, 2),
        climate,
        period,
    )
    result["value"] = described(limit, name, units)
    source = {key: x for key, x in both.attrs.items() if key in ("units", "units_metadata")}
    return with_history(result, source | {"history": paths[0].history}, "attribute", level=level)


def _reduced(found: Any, paths: xr.DataArray, time: str) -> xr.DataArray:
    if not isinstance(found, xr.DataArray) or found.sizes.get("member") != paths.sizes["member"]:
        shape = dict(found.sizes) if isinstance(found, xr.DataArray) else type(found).__name__
        raise ValueError(
            f"`statistic` must give a DataArray that keeps every `member`; got {shape}"
        )
    found = found.drop_vars(
        [name for name, coord in found.coords.items() if "member" in coord.dims]
    )
    return found.squeeze(time) if found.sizes.get(time) == 1 else found


def _ratios(ordered: Array, hits: Array) -> tuple[Array, Array]:
    """The least and the greatest probability ratio of each draw, from its hits in both climates.

    A draw with few hits cannot resolve its ratio. That of a milder event, which lies nearer to
    one, then bounds it.
    """

    def bounds(counts: Array) -> Array:
        ends = counts[0] / np.maximum(counts[1], 0.5), np.maximum(counts[0], 0.5) / counts[1]
        return np.where(counts.any(axis=0), ends, np.nan)

    enough = min(_ENOUGH_HITS, ordered.shape[1] // 2)
    milder = (ordered > ordered[:, -enough - 1].max(axis=0)).sum(axis=1)
    (low, high), (mild_low, mild_high) = bounds(hits), bounds(milder)
    few = hits.max(axis=0) < milder.max(axis=0)
    return (
        np.where(few, np.where(mild_low > 1, mild_low, np.fmin(low, mild_low)), low),
        np.where(few, np.where(mild_high < 1, mild_high, np.fmax(high, mild_high)), high),
    )


def _period(chance: Array, years: int) -> Array:
    """In years, of an event that has this chance of coming at least once in so many."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.abs(np.expm1(np.log1p(-chance) / years)))


def _level(ordered: Array, chance: Array) -> Array:
    """The value that this (draw, ...) share of (climate, member, draw, ...) reaches."""
    count = (~np.isnan(ordered)).sum(axis=1)
    rank = np.round(count * (1 - np.nan_to_num(chance))).astype(int).clip(max=count - 1)
    return np.take_along_axis(ordered, rank[:, None], axis=1)[:, 0]


def _with_ends(estimate: Array, low: Array, high: Array, level: float, along: int) -> Array:
    """(3, ...): the estimate, and quantiles of the draws that are not NaN, `along` an axis."""
    ends = []
    for values, sign in ((low, 1), (high, -1)):
        ordered = np.sort(sign * values, axis=along)
        count = (~np.isnan(ordered)).sum(axis=along, keepdims=True)
        # The draws are stratified, so each stands for the middle of its share.
        rank = np.clip(count * (1 - level) / 2 - 0.5, 0, None)
        below, above = (
            np.take_along_axis(ordered, f(rank).astype(int), along) for f in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            between = np.where(
                np.isfinite(above - below), below + rank % 1 * (above - below), below
            )
        ends.append(sign * between.squeeze(along))
    return np.stack([estimate, np.fmin(ends[0], estimate), np.fmax(ends[1], estimate)])
