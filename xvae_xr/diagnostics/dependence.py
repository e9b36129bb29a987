"""Dependence statistics of labelled fields, lazily. Members and steps are pooled."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.diagnostics import estimators
from xvae_xr.diagnostics.estimators import Bands
from xvae_xr.domain import Field, Sites, axis, banded, described, with_history
from xvae_xr.domain.chunks import like_input, live_values
from xvae_xr.domain.space.areas import areas_or_shares, counted_once, repeated_cells

_FEWEST_EXCEEDANCES = 4
PLOTTED_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975)


def chi(field: Field, reference: Any, u: Any) -> xr.DataArray:
    """See `XvaeAccessor.chi`."""
    grid = field.grid
    levels = _levels(field, u)
    xy = _reference(field, reference)

    def raster(sites: Sites, fields: Array) -> Array:
        found = estimators.chi_raster(
            Exceedances(fields, levels.values), grid.nearest(xy, sites.cells)
        )
        return sites.label(found, levels).values

    values = grid.label(_pooled(field, raster, (levels.size, *grid.shape)), levels)
    result = described(values, "tail dependence χ(u)", "1", **_marks(xy)).rename("chi")
    return with_history(_as_given(result, u=u), field.data.attrs, "chi", reference=reference, u=u)


def chi_by_distance(
    field: Field, distance: Any, u: Any, tolerance: float, band: str, level: float, seed: int
) -> xr.Dataset:
    """See `XvaeAccessor.chi_by_distance`."""
    checks.one_of("band", band, ("bootstrap", "binomial"))
    levels = _levels(field, u)
    bands = _bands(field, level, seed)
    lags, rings = _rings(field, distance, tolerance)

    def curve(sites: Sites, fields: Array) -> Array:
        joint, total, influence = estimators.chi_by_ring(fields, sites.points, rings, levels.values)
        _require_pairs(total.sum(axis=1) > 0, lags)
        if band == "binomial":
            return estimators.binomial_band(joint, total, level)
        return bands.of_share(joint / np.where(total > 0, total, np.nan), influence)

    result = _banded(field, curve, [lags, levels], "tail dependence χ(u)", "1", level)
    result = _as_given(result, distance=distance, u=u)
    return with_history(result, field.data.attrs, "chi_by_distance", band=band, tolerance=tolerance)


def are(field: Field, reference: Any, u: Any, weights: Any, level: float, seed: int) -> xr.Dataset:
    """See `XvaeAccessor.are`."""
    grid = field.grid
    levels = _levels(field, u)
    xy = _reference(field, reference)
    areas = areas_or_shares(grid, weights)
    bands = _bands(field, level, seed)

    def curve(sites: Sites, fields: Array) -> Array:
        site = grid.nearest(xy, sites.cells)
        return estimators.averaged_radius(
            fields,
            site,
            counted_once(areas, sites.cells, repeated_cells(grid)),
            levels.values,
            bands,
        )

    result = _banded(
        field, curve, [levels], "averaged radius of exceedances", grid.length_units, level
    )
    return with_history(_as_given(result, u=u), field.data.attrs, "are", reference=reference)


def extremal_coefficient(
    field: Field, distance: Any, tolerance: float, level: float, seed: int
) -> xr.Dataset:
    """See `XvaeAccessor.extremal_coefficient`."""
    _levels(field, 0.5)
    lags, rings = _rings(field, distance, tolerance)
    bands = _bands(field, level, seed)

    def curve(sites: Sites, fields: Array) -> Array:
        found = estimators.extremal_coefficient(fields, sites.points, rings, bands)
        _require_pairs(np.isfinite(found[0]), lags)
        return found

    result = _as_given(
        _banded(field, curve, [lags], "extremal coefficient θ", "1", level), distance=distance
    )
    return with_history(result, field.data.attrs, "extremal_coefficient", tolerance=tolerance)


def pooled_quantiles(field: Field, probability: Array, level: float, seed: int) -> xr.Dataset:
    """Quantiles of all sites and replicates together, with a band: the data of a QQ plot."""
    bands = _bands(field, level, seed)

    def curve(sites: Sites, fields: Array) -> Array:
        return estimators.pooled_quantiles(fields, probability, bands)

    labels = axis("probability", probability)
    return _banded(field, curve, [labels], f"quantile of {field.title}", field.units, level)


def _replicates(field: Field) -> xr.DataArray:
    if field.time is None and field.member is None:
        raise ValueError(
            f"dependence needs replicates, but {field.data.dims} has no time or member dimension"
        )
    return field.arranged(field.member, field.time)


def _pooled(field: Field, function: Callable[[Sites, Array], Array], shape: tuple[int, ...]) -> Any:
    """A function of the sites and their (replicate, site) values, as one lazy array."""
    data = _replicates(field)
    grid = field.grid

    def run(live: tuple[Array, Array]) -> Array:
        cells, fields = live
        if len(cells) > 1 and not any(np.isfinite(row).sum() > 1 for row in fields):
            raise ValueError(
                "no two sites have a value at the same step. If each has its own stamps, put "
                "them on shared steps first, for example with block_maxima('1D')."
            )
        return function(Sites(grid, cells), fields).astype(float)

    task = dask.delayed(run, pure=False)(live_values(data, data.ndim - len(grid.dims)))
    return like_input(da.from_delayed(task, shape, float), field.lazy)


def _banded(
    field: Field,
    function: Callable[[Sites, Array], Array],
    axes: list[xr.DataArray],
    long_name: str,
    units: str,
    level: float,
) -> xr.Dataset:
    values = _pooled(field, function, (3, *(labels.size for labels in axes)))
    coords = {labels.dims[0]: labels for labels in axes}
    return banded(xr.DataArray(values, coords, ("bound", *coords)), long_name, units, level)


def _levels(field: Field, u: Any) -> xr.DataArray:
    levels = checks.between("u", u, 0, 1)
    count = _replicates(field).size // field.grid.size
    if count < 2 or levels.max() >= count / (count + 1):
        raise ValueError(
            f"{count} replicates are too few for u = {levels.max():g}: none would exceed it. "
            "Lower `u`, or use more steps or members."
        )
    return axis("u", levels, long_name="quantile level u", units="1")


def warn_if_few(field: Field, u: Any) -> None:
    """Warn of a level that too few replicates pass for a band to mean much."""
    level = float(_levels(field, u).max())
    if (count := (1 - level) * _replicates(field).size / field.grid.size) < _FEWEST_EXCEEDANCES:
        warn(
            f"the record is too short for a reliable band at u = {level:g}: a site passes it about "
            f"{count:.0f} times. Lower `u`, or use more steps or members."
        )


def _reference(field: Field, reference: Any) -> Array:
    xy = field.grid.position("`reference`", reference)
    if len(xy) != 1:
        raise ValueError(f"`reference` must be one point; got {len(xy)}")
    field.grid.nearest(xy, field.grid.placed)  # refuses a far point before anything is read
    return xy


def _marks(xy: Array) -> dict[str, float]:
    return {"reference_x": float(xy[0, 0]), "reference_y": float(xy[0, 1])}


def _rings(field: Field, distance: Any, tolerance: float) -> tuple[xr.DataArray, Array]:
    lags = np.atleast_1d(checks.between("distance", distance, 0, np.inf))
    width = checks.probability("tolerance", tolerance) * (1 - 1e-9)
    labels = axis("distance", lags, long_name="distance", units=field.grid.length_units)
    return labels, field.grid.chord(np.outer(lags, [1 - width, 1 + width]))


def _require_pairs(found: Array, lags: xr.DataArray) -> None:
    empty = f"no pair of sites lies near the distance {lags.values[~found].tolist()} {lags.units}"
    if not found.any():
        raise ValueError(f"{empty}. Choose another `distance`, or raise `tolerance`.")
    if not found.all():
        warn(f"{empty}; the result there is NaN")


def _bands(field: Field, level: float, seed: int) -> Bands:
    """Whole years or runs of steps with all their members; members alone if there are few steps."""
    checks.whole("seed", seed, 0)
    members = field.data.sizes[field.member] if field.member else 1
    steps = field.timeline.units() if field.time else np.zeros(1, int)
    units = np.tile(steps, members)
    if len(np.unique(field.timeline.years) if field.time else steps) < 5 and members > 1:
        units = np.repeat(np.arange(members), len(steps))
    return Bands(units, checks.probability("level", level))


def _as_given(result: Any, **given: Any) -> Any:
    """A single number adds no dimension."""
    return result.squeeze([dim for dim, values in given.items() if np.ndim(values) == 0])
