"""Combining attributions from observations and from climate models (Otto and others 2024).

The formulas are those of World Weather Attribution's R package rwwa. Intervals are asymmetric, so
an estimate is carried with its two "arms": the distances to its lower and its upper end.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import ndtri

from xvae_xr._util import Array, warn
from xvae_xr.domain import DIFFERENCE, described, units, with_history
from xvae_xr.domain.labels import ENDS

Attributions: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]
TOTALS = ("observations", "models", "synthesis")
WITH_OUTER = (*ENDS, "_outer_lower", "_outer_upper")
_QUANTITIES = ("probability_ratio", "change")
_OPEN_ARM = 3  # times the other arm: six standard deviations, as Otto and others propose


def synthesize(observed: Attributions, models: Attributions) -> xr.Dataset:
    """Combine results of `Emulator.attribute` as World Weather Attribution does.

    The result holds `probability_ratio` and `change`, with `_lower` and `_upper`, over `source`:
    each record, "observations", each model, "models" and "synthesis". `.xvae.plot_attribution()`
    draws its bars. Ratios are combined as logarithms.

    Records share their weather, so they are averaged, and their scatter is added as an error.
    Models are weighted by inverse variance, with a model error that brings χ² per degree of freedom
    down to one. `_outer_lower` and `_outer_upper` add those errors to each source. The two groups
    are then weighted by inverse variance, and the outer ends of "synthesis" weight them equally.
    Variances are averaged, so more sources that agree give no narrower an interval.

    An unbounded end of a ratio is taken to lie three times as far from the estimate as the other
    end, and an infinite ratio to be the highest finite end in its group. A warning names them. A
    ratio that may be anything from zero to infinity has no weight.

    Args:
        observed: One result or a list of them, or a mapping that names them.
        models: Likewise, usually from `attribute(period=...)` at the observed return period.

    References:
        Otto and others (2024), Adv. Stat. Clim. Meteorol. Oceanogr. 10, 159–171.

    Examples:
        >>> def result(ratio, change):
        ...     ends = {"": 0, "_lower": -1, "_upper": 1}
        ...     ratios = {f"probability_ratio{x}": ratio * 2.0**k for x, k in ends.items()}
        ...     return xr.Dataset(ratios | {f"change{x}": change + k for x, k in ends.items()})
        >>> both = xvae_xr.synthesize(result(2, 1.0), {"MIROC6": result(8, 2.0)})
        >>> total = both.sel(source="synthesis")
        >>> round(float(total.probability_ratio), 6), float(total.change)
        (4.0, 1.5)
    """
    records = _named(observed, "observed", "record")
    runs = _named(models, "models", "model")
    names = [*records, TOTALS[0], *runs, *TOTALS[1:]]
    if not (sources := [*records.values(), *runs.values()]):
        raise ValueError("`observed` and `models` are both empty")
    if len(set(names)) < len(names):
        raise ValueError(f"each source needs a name of its own, and none of {TOTALS}; got {names}")
    if len(levels := {float(x.attrs.get("level", 0.95)) for x in sources}) > 1:
        raise ValueError(f"the intervals have the levels {sorted(levels)}; give them all the same")
    level = levels.pop()
    groups = np.repeat(TOTALS, [len(records) + 1, len(runs) + 1, 1])
    synthesis = xr.Dataset(attrs={"level": level})
    for key in _QUANTITIES:
        like, values = _stacked(sources, key)
        ratio = key == "probability_ratio"
        usable = _logarithms(values, [*records, *runs], len(records)) if ratio else values
        table = np.empty((len(WITH_OUTER), len(names), *like.shape))
        for place in np.ndindex(like.shape):
            table[:, :, *place] = _combined(usable[:, :, *place], len(records), level)
        table = np.exp(table) if ratio else table
        table[:3, ~np.isin(names, TOTALS)] = values
        title = like.attrs.get("long_name", key.replace("_", " "))
        unit = like.attrs.get("units", "1")
        for end, column in zip(WITH_OUTER, table, strict=True):
            array = xr.DataArray(column, like.coords, ("source", *like.dims))
            words = f"{end[1:].replace('_', ' ')} end of the interval of " * bool(end)
            synthesis[key + end] = described(array, words + title, unit, **DIFFERENCE)
    synthesis = synthesis.assign_coords(source=names, group=("source", groups))
    absent = [name for name, group in zip(TOTALS, (records, runs), strict=False) if not group]
    return with_history(synthesis.drop_sel(source=absent), sources[0].attrs, "synthesize")


def _combined(values: Array, records: int, level: float) -> Array:
    """Combine the (3, source) estimates and ends of so many `records`, and then of the models.

    Return the (5, row) table of `synthesize`: estimates, ends and outer ends. NaN takes no part.
    """

    def row(estimate: float, arms: Array, outer_arms: Array) -> Array:
        return estimate + np.r_[0, arms, outer_arms] * [1, -1, 1, -1, 1]

    z = ndtri((1 + level) / 2)
    blank = np.full(len(WITH_OUTER), np.nan)
    rows = []
    totals = []
    for group, combine in zip(np.split(values.T, [records]), (_records, _models), strict=True):
        estimates = group[:, 0]
        arms = np.abs(group[:, 1:] - group[:, :1])
        known = np.isfinite(group).all(axis=1)
        total = blank
        error = 0.0
        if known.any():
            mean, mean_arms, error = combine(estimates[known], arms[known], z)
            mean_arms = np.hypot(mean_arms, z * error)
            total = row(mean, mean_arms, mean_arms)
            totals.append((mean, mean_arms))
        rows += [*map(row, estimates, arms, np.hypot(arms, z * error)), total]
    if not totals:
        return np.transpose([*rows, blank])
    estimates, arms = map(np.array, zip(*totals, strict=True))
    mean, mean_arms = _mean(estimates, arms, arms.sum(axis=1) ** 2)
    even, even_arms = _mean(estimates, arms, np.ones(len(arms)))
    return np.transpose(
        [*rows, row(mean, mean_arms, even_arms + np.array([1, -1]) * (mean - even))]
    )


def _mean(estimates: Array, arms: Array, variances: Array) -> tuple[float, Array]:
    """Return the inverse-variance mean of estimates, and the root mean squares of their arms.

    The sources are not taken as independent. One with no variance outweighs all the others.
    """
    weights = 1 / variances if variances.all() else variances == 0
    weights = weights / weights.sum()
    return weights @ estimates, np.sqrt(weights @ arms**2)


def _records(estimates: Array, arms: Array, z: float) -> tuple[float, Array, float]:
    """Average the estimates and arms of records of the same weather.

    The third result is the representation error, which is the estimates' standard deviation.
    """
    return estimates.mean(), arms.mean(axis=0), estimates.std(ddof=1) if len(estimates) > 1 else 0


def _models(estimates: Array, arms: Array, z: float) -> tuple[float, Array, float]:
    """Return the mean of models with weights 1 / (σ² + σₘ²), its arms, and the model error σₘ.

    σₘ is zero, or else brings χ² per degree of freedom down to one. An arm is `z` times σ.
    """

    def mean(error: float) -> tuple[float, Array]:
        return _mean(estimates, arms, (arms.mean(axis=1) / z) ** 2 + error**2)

    def excess(error: float) -> float:
        gaps = estimates - mean(error)[0]
        facing = np.where(gaps > 0, arms[:, 0], arms[:, 1]) / z
        return np.sum(gaps**2 / (facing**2 + error**2)) - (len(estimates) - 1)

    scatter = np.ptp(estimates)
    least = 1e-9 * scatter
    error = brentq(excess, least, 2 * scatter) if scatter and excess(least) > 0 else 0
    return *mean(error), error


def _named(attributions: Any, argument: str, noun: str) -> dict[str, xr.Dataset]:
    """Check results of `attribute`, and key them by name. Unnamed ones are the `noun`, numbered."""
    if isinstance(attributions, xr.Dataset):
        attributions = [attributions]
    if isinstance(attributions, Sequence):
        attributions = {f"{noun} {k}": x for k, x in enumerate(attributions, 1)}
    if not isinstance(attributions, Mapping):
        raise TypeError(
            f"`{argument}` must be a list of results; got {type(attributions).__name__}"
        )
    needed = [key + end for key in _QUANTITIES for end in ENDS]
    for name, source in attributions.items():
        if not isinstance(source, xr.Dataset) or not set(needed) <= set(source):
            raise ValueError(
                f"{name!r} of `{argument}` is no result of `attribute`, which has {needed}"
            )
    return {str(name): source for name, source in attributions.items()}


def _stacked(sources: list[xr.Dataset], key: str) -> tuple[xr.DataArray, Array]:
    """Return the first source's `key`, and all (3, source, ...) estimates and ends in its units."""
    like = sources[0][key].reset_coords(drop=True)
    arrays = [
        units.converted(source[key + end].assign_attrs(DIFFERENCE), like, f"a source's `{key}`")
        for end in ENDS
        for source in sources
    ]
    if any(set(x.dims) != set(like.dims) for x in arrays):
        raise ValueError(f"the sources run along other dimensions than the first's {like.dims}")
    values = [x.transpose(*like.dims).values for x in xr.align(*arrays, join="exact")]
    return like, np.reshape(values, (3, len(sources), *like.shape)).astype(float)


def _logarithms(ratios: Array, names: list[str], records: int) -> Array:
    """Take the logarithms of (3, source, ...) ratios and their ends, and stand in for infinities.

    The first sources are so many `records`. Ratios of zero mirror infinite ones. A ratio that is
    unbounded at both ends has no weight, and becomes NaN.
    """

    def marked(marks: Any) -> list[str]:
        return [name for name, x in zip(names, marks, strict=True) if x.any()]

    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(ratios)
        logs[:, (ratios[1] == 0) & (ratios[2] == np.inf)] = np.nan
        filled = logs
        for _ in ("upper", "lower"):  # each side in turn, as the upper side of its mirror image
            filled = -_bounded_above(filled, records)[[0, 2, 1]]
    placed = np.isfinite(filled).all(axis=0)
    if unplaced := marked(np.isinf(logs).any(axis=0) & ~placed):
        raise ValueError(
            f"the probability ratio of {unplaced} is unbounded, and neither its other end nor "
            "another source's interval places it. Raise `n` in `attribute`, or ask of a milder "
            "event."
        )
    if inferred := marked(~np.isfinite(logs).all(axis=0) & placed):
        warn(
            f"the probability ratio of {inferred} is unbounded, so finite values stand in for it "
            "in the combined ratios. Raise `n` in `attribute`, or ask of a milder event."
        )
    return filled


def _bounded_above(logs: Array, records: int) -> Array:
    """Replace the estimates and upper ends that are +∞, in (3, source, ...) logarithms.

    An estimate becomes the highest upper end in its group that was stated, or else inferred. If
    that does not lie above its own lower end, the other group is asked too.
    """
    estimate, lower, upper = logs

    def upper_ends(estimate: Array) -> Array:
        return np.where(upper == np.inf, estimate + _OPEN_ARM * (estimate - lower), upper)

    is_model = np.arange(len(estimate)) >= records
    inferred = upper_ends(estimate)
    for peers in (is_model[:, None] == is_model, np.ones((len(estimate),) * 2, bool)):
        for ends in (upper, inferred):
            finite = np.where(np.isfinite(ends), ends, -np.inf)
            highest = np.array([finite[x].max(axis=0) for x in peers])
            estimate = np.where((estimate == np.inf) & (highest > lower), highest, estimate)
    return np.array([estimate, lower, upper_ends(estimate)])
