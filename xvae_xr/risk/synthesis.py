"""Combining attributions from observations and from climate models (Otto and others 2024).

Every result is an estimate with the distances to its two ends, since intervals are asymmetric.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import ndtri

from xvae_xr._util import Array, warn
from xvae_xr.domain import DIFFERENCE, axis, described, units, with_history
from xvae_xr.domain.labels import ENDS

Attributions: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]
TOTALS = ("observations", "models", "synthesis")
WITH_OUTER = (*ENDS, "_outer_lower", "_outer_upper")
_QUANTITIES = ("probability_ratio", "change")


def synthesize(observed: Attributions, models: Attributions) -> xr.Dataset:
    """Combine results of `Emulator.attribute` as World Weather Attribution does.

    The result holds `probability_ratio` and `change`, with `_lower` and `_upper`, over `source`:
    each record, "observations", each model, "models" and "synthesis". `.xvae.plot_attribution()`
    draws its bars. Ratios are combined as logarithms.

    Records share their weather, so they are averaged, and their scatter is added as an error.
    Models are weighted by inverse variance, with a model error that brings χ² per degree of freedom
    down to one. `_outer_lower` and `_outer_upper` add those errors to each source. The two groups
    are then weighted by inverse variance, and the outer ends of "synthesis" weight them equally.

    An unbounded end of a ratio is taken to lie as far from the estimate as the other end. A ratio
    that is itself infinite, zero or unknown is left out. Either gives a warning.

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
    if not (every := [*records.values(), *runs.values()]):
        raise ValueError("`observed` and `models` are both empty")
    if len(set(names)) < len(names):
        raise ValueError(f"each source needs a name of its own, and none of {TOTALS}; got {names}")
    if len(levels := {float(x.attrs.get("level", 0.95)) for x in every}) > 1:
        raise ValueError(f"the intervals have the levels {sorted(levels)}; give them all the same")
    level = levels.pop()
    groups = ["observations"] * (len(records) + 1) + ["models"] * (len(runs) + 1) + ["synthesis"]
    result = xr.Dataset(attrs={"level": level})
    for key in _QUANTITIES:
        like, values = _stacked(every, key)
        ratio = key == _QUANTITIES[0]
        found = np.empty((len(WITH_OUTER), len(names), *like.shape))
        usable = _logarithms(values, [*records, *runs]) if ratio else values
        for place in np.ndindex(*like.shape):
            own = _combined(usable[:, :, *place], len(records), float(ndtri((1 + level) / 2)))
            found[:, :, *place] = np.exp(own) if ratio else own
        found[:3, [k for k, x in enumerate(names) if x not in TOTALS]] = values
        title = like.attrs.get("long_name", key.replace("_", " "))
        unit = like.attrs.get("units", "1")
        for end, own in zip(WITH_OUTER, found, strict=True):
            array = xr.DataArray(own, like.coords, ("source", *like.dims))
            words = f"{end[1:].replace('_', ' ')} end of the interval of " * bool(end)
            result[key + end] = described(
                array, words + title, unit, **({} if ratio else DIFFERENCE)
            )
    result = result.assign_coords(source=axis("source", names), group=("source", groups))
    absent = [name for name, own in zip(TOTALS, (records, runs), strict=False) if not own]
    return with_history(result.drop_sel(source=absent), every[0].attrs, "synthesize")


class _Estimate(NamedTuple):
    middle: float
    arms: Array  # the distances to the lower and to the upper end

    def ends(self) -> Array:
        return np.asarray(self.middle + self.arms * [-1, 1])


def _combined(values: Array, records: int, z: float) -> Array:
    """From the (3, source) estimates and ends, give the (5, row) table. NaN takes no part."""
    middle = values[0]
    arms = np.abs(values[1:] - values[0]).T
    known = np.isfinite(values.sum(axis=0))
    rows = []
    totals = []
    for own, rule in zip(
        np.split(np.arange(len(middle)), [records]), (_pooled, _weighed), strict=True
    ):
        total = _Estimate(np.nan, np.full(2, np.nan))
        error = 0.0
        if len(used := own[known[own]]):
            total, error = rule(middle[used], arms[used], z)
            totals.append(total)
        rows += [
            [*values[:, k], *_Estimate(middle[k], np.hypot(arms[k], z * error)).ends()] for k in own
        ]
        rows.append([total.middle, *total.ends(), *total.ends()])
    if not totals:
        return np.array([*rows, [np.nan] * len(WITH_OUTER)]).T
    middle, arms = map(np.array, zip(*totals, strict=True))
    weighted = _mean(middle, arms, arms.sum(axis=1) ** 2)
    even = _mean(middle, arms, np.ones(len(arms)))
    return np.array([*rows, [weighted.middle, *weighted.ends(), *even.ends()]]).T


def _mean(middle: Array, arms: Array, variances: Array) -> _Estimate:
    """Weight independent estimates by inverse variance. An exact one outweighs all the others."""
    weights = 1 / variances if variances.all() else 1.0 * (variances == 0)
    weights = weights / weights.sum()
    return _Estimate(float(weights @ middle), np.sqrt(weights**2 @ arms**2))


def _pooled(middle: Array, arms: Array, z: float) -> tuple[_Estimate, float]:
    """Give the mean of records of the same weather, and their representation error."""
    error = float(middle.std(ddof=1)) if len(middle) > 1 else 0.0
    return _Estimate(float(middle.mean()), np.hypot(arms.mean(axis=0), z * error)), error


def _weighed(middle: Array, arms: Array, z: float) -> tuple[_Estimate, float]:
    """Give the weighted mean of models, and the model error."""

    def mean(error: float) -> _Estimate:
        return _mean(middle, arms, (arms.mean(axis=1) / z) ** 2 + error**2)

    def excess(error: float) -> float:
        gaps = middle - mean(error).middle
        facing = np.where(gaps > 0, arms[:, 0], arms[:, 1]) / z
        return float(np.sum(gaps**2 / (facing**2 + error**2)) - (len(middle) - 1))

    scatter = float(np.ptp(middle))
    error = 0.0
    if scatter and excess(1e-9 * scatter) > 0:
        error = brentq(excess, 1e-9 * scatter, 2 * scatter)
    total = mean(error)
    return total._replace(arms=np.hypot(total.arms, z * error)), error


def _named(given: Attributions, what: str, noun: str) -> dict[str, xr.Dataset]:
    listed = [given] if isinstance(given, xr.Dataset) else given
    if not isinstance(listed, Mapping | Sequence):
        raise TypeError(f"`{what}` must be a list of results; got {type(given).__name__}")
    if not isinstance(listed, Mapping):
        listed = {f"{noun} {k + 1}": x for k, x in enumerate(listed)}
    needed = [key + end for key in _QUANTITIES for end in ENDS]
    for name, own in listed.items():
        if not isinstance(own, xr.Dataset) or not set(needed) <= set(own):
            raise ValueError(
                f"{name!r} of `{what}` is no result of `attribute`, which has {needed}"
            )
    return {str(name): own for name, own in listed.items()}


def _stacked(every: list[xr.Dataset], key: str) -> tuple[xr.DataArray, Array]:
    """Give the first source's estimate, and the (3, source, ...) values of all in its units."""
    like = every[0][key].reset_coords(drop=True)
    arrays = [
        units.converted(x[key + end].assign_attrs(DIFFERENCE), like, f"a source's `{key}`")
        for end in ENDS
        for x in every
    ]
    if any(set(x.dims) != set(like.dims) for x in arrays):
        raise ValueError(f"the sources run along other dimensions than the first's {like.dims}")
    values = [x.transpose(*like.dims).values for x in xr.align(*arrays, join="exact")]
    return like, np.reshape(values, (3, len(every), *like.shape)).astype(float)


def _logarithms(ratios: Array, names: list[str]) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(ratios)
        ends = np.where(np.isfinite(logs[1:]), logs[1:], 2 * logs[0] - logs[:0:-1])
    found = np.concatenate([logs[:1], ends])
    usable = np.isfinite(found).all(axis=0)
    mirrored = ~np.isfinite(logs[1:]).all(axis=0)
    for marks, words in (
        (usable & mirrored, "has an unbounded end, which is taken to lie as far off as the other"),
        (~usable, "is infinite, zero or unknown, so it is left out of the combined ratios"),
    ):
        if own := [name for name, x in zip(names, marks, strict=True) if x.any()]:
            warn(f"the probability ratio of {own} {words}. Raise `n`, or ask of a milder event.")
    return np.where(usable, found, np.nan)
