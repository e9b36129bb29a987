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
from xvae_xr.diagnostics.ratios import ratio
from xvae_xr.domain import Field, Sites, axis, banded, described, with_history
from xvae_xr.domain.chunks import like_input, live_values
from xvae_xr.domain.space.areas import areas_or_shares, counted_once, repeated_cells

_FEWEST_EXCEEDANCES = 4  # at a site, below which a warning calls the band unreliable
_FEWEST_STEPS = 5  # below which the members of an ensemble are the units of a band
PLOTTED_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975)


def chi(field: Field, reference: Any, u: Any) -> xr.DataArray:
    """Map the tail dependence χ(u) with a reference point. See `XvaeAccessor.chi`."""
    grid = field.grid
    levels = _levels(field, u)
    xy = _reference(field, reference)

    def estimate(sites: Sites, fields: Array) -> Array:
        events = Exceedances(fields, levels.values)
        by_site = estimators.chi_with_site(events, grid.nearest(xy, sites.cells))
        return sites.label(by_site, levels).values

    values = grid.label(_pooled(field, estimate, (levels.size, *grid.shape)), levels)
    x, y = xy[0].tolist()
    values = described(values, "tail dependence χ(u)", "1", reference_x=x, reference_y=y)
    values = _squeezed(values.rename("chi"), u=u)
    return with_history(values, field.data.attrs, "chi", reference=reference, u=u)


def chi_by_distance(
    field: Field, distance: Any, u: Any, tolerance: float, band: str, level: float
) -> xr.Dataset:
    """Estimate χ(u) over the pairs at each distance. See `XvaeAccessor.chi_by_distance`."""
    checks.one_of("band", band, ("bootstrap", "binomial"))
    levels = _levels(field, u)
    lags, rings = _rings(field, distance, tolerance)

    def estimate(sites: Sites, fields: Array, bands: Bands) -> Array:
        joint, single, influence = estimators.chi_by_ring(
            fields, sites.points, rings, levels.values
        )
        _require_pairs(single.sum(axis=1) > 0, lags)
        if band == "binomial":
            return estimators.binomial_band(joint, single, level)
        return bands.of_share(ratio(joint, single), influence)

    curve = _banded(field, estimate, [lags, levels], "tail dependence χ(u)", "1", level)
    curve = _squeezed(curve, distance=distance, u=u)
    return with_history(curve, field.data.attrs, "chi_by_distance", band=band, tolerance=tolerance)


def are(field: Field, reference: Any, u: Any, weights: Any, level: float) -> xr.Dataset:
    """Estimate the averaged radius of exceedances around a point. See `XvaeAccessor.are`."""
    grid = field.grid
    levels = _levels(field, u)
    xy = _reference(field, reference)
    cell_areas = areas_or_shares(grid, weights)

    def estimate(sites: Sites, fields: Array, bands: Bands) -> Array:
        site = grid.nearest(xy, sites.cells)
        areas = counted_once(cell_areas, sites.cells, repeated_cells(grid))
        return estimators.averaged_radius(fields, site, areas, levels.values, bands)

    title = "averaged radius of exceedances"
    curve = _banded(field, estimate, [levels], title, grid.length_units, level)
    return with_history(_squeezed(curve, u=u), field.data.attrs, "are", reference=reference)


def extremal_coefficient(field: Field, distance: Any, tolerance: float, level: float) -> xr.Dataset:
    """Estimate the extremal coefficient by distance. See `XvaeAccessor.extremal_coefficient`."""
    _levels(field, 0.5)  # which refuses a single replicate
    lags, rings = _rings(field, distance, tolerance)

    def estimate(sites: Sites, fields: Array, bands: Bands) -> Array:
        theta = estimators.extremal_coefficient(fields, sites.points, rings, bands)
        _require_pairs(np.isfinite(theta[0]), lags)
        return theta

    curve = _banded(field, estimate, [lags], "extremal coefficient θ", "1", level)
    curve = _squeezed(curve, distance=distance)
    return with_history(curve, field.data.attrs, "extremal_coefficient", tolerance=tolerance)


def pooled_quantiles(field: Field, probability: Array, level: float) -> xr.Dataset:
    """Estimate the quantiles of all sites and replicates together, with a band, for a QQ plot."""

    def estimate(_: Sites, fields: Array, bands: Bands) -> Array:
        return estimators.pooled_quantiles(fields, probability, bands)

    axes = [axis("probability", probability)]
    return _banded(field, estimate, axes, f"quantile of {field.title}", field.units, level)


def warn_if_few(field: Field, u: Any) -> None:
    """Warn if too few replicates pass the highest level `u` for a band to mean much."""
    level = float(_levels(field, u).max())
    if (count := (1 - level) * _replicates(field).size / field.grid.size) < _FEWEST_EXCEEDANCES:
        warn(
            f"the record is too short for a reliable band at u = {level:g}: a site passes it about "
            f"{count:.0f} times. Lower `u`, or use more steps or members."
        )


def _replicates(field: Field) -> xr.DataArray:
    """Return the values with members and steps first, or refuse a field that has neither."""
    if field.time is None and field.member is None:
        raise ValueError(
            f"dependence needs replicates, but {field.data.dims} has no time or member dimension"
        )
    return field.arranged(field.member, field.time)


def _pooled(
    field: Field, estimate: Callable[..., Array], shape: tuple[int, ...], *arguments: Any
) -> Any:
    """Call `estimate` on the sites with data, their (replicate, site) values and the `arguments`.

    Its result has this `shape`, and is lazy if the field is.
    """
    data = _replicates(field)
    grid = field.grid

    def run(live: tuple[Array, Array]) -> Array:
        cells, fields = live
        if len(cells) > 1 and not any(np.isfinite(row).sum() > 1 for row in fields):
            raise ValueError(
                "no two sites have a value at the same step. If each has its own stamps, put "
                "them on shared steps first, for example with block_maxima('1D')."
            )
        return estimate(Sites(grid, cells), fields, *arguments).astype(float)

    task = dask.delayed(run, pure=False)(live_values(data, data.ndim - len(grid.dims)))
    return like_input(da.from_delayed(task, shape, float), field.lazy)


def _banded(
    field: Field,
    estimate: Callable[[Sites, Array, Bands], Array],
    axes: list[xr.DataArray],
    long_name: str,
    units: str,
    level: float,
) -> xr.Dataset:
    """Compute a statistic that `estimate` stacks with its band as (3, *axes), and label the three.

    The units of the band are years or runs of steps, with all their members. An ensemble with few
    steps has its members as units.
    """
    members = field.data.sizes.get(field.member, 1)
    steps = field.timeline.units() if field.time else np.zeros(1, int)
    groups = np.tile(steps, members)
    if members > 1 and (not field.time or len(np.unique(field.timeline.years)) < _FEWEST_STEPS):
        groups = np.repeat(np.arange(members), len(steps))
    bands = Bands(groups, checks.probability("level", level))
    values = _pooled(field, estimate, (3, *map(len, axes)), bands)
    coords = {labels.name: labels for labels in axes}
    return banded(xr.DataArray(values, coords, ("bound", *coords)), long_name, units, level)


def _levels(field: Field, u: Any) -> xr.DataArray:
    """Label the quantile levels `u`, and refuse one that no replicate's rank would exceed."""
    checks.short_list("`u`", u)
    levels = checks.between("u", u, 0, 1)
    count = _replicates(field).size // field.grid.size
    if count < 2 or levels.max() >= count / (count + 1):
        raise ValueError(
            f"{count} replicates are too few for u = {levels.max():g}: none would exceed it. "
            "Lower `u`, or use more steps or members."
        )
    return axis("u", levels, long_name="quantile level u", units="1")


def _reference(field: Field, reference: Any) -> Array:
    """Check that the `reference` is one point within the domain, and return its (1, 2) position."""
    xy = field.grid.position("`reference`", reference)
    if len(xy) != 1:
        raise ValueError(f"`reference` must be one point; got {len(xy)}")
    field.grid.nearest(xy, field.grid.placed)  # refuses a far point before anything is read
    return xy


def _rings(field: Field, distance: Any, tolerance: float) -> tuple[xr.DataArray, Array]:
    """Label the distances, and return the (distance, 2) chords within a `tolerance` of each."""
    checks.short_list("`distance`", distance)
    lags = checks.between("distance", distance, 0, np.inf)
    # Pairs that lie on a ring's edge, as on a regular grid, stay outside whatever the rounding.
    width = checks.probability("tolerance", tolerance) * (1 - 1e-9)
    labels = axis("distance", lags, long_name="distance", units=field.grid.length_units)
    return labels, field.grid.chord(np.outer(lags, [1 - width, 1 + width]))


def _require_pairs(has_pairs: Array, lags: xr.DataArray) -> None:
    """Warn of the distances at which no pair of sites lies, and raise if that is all of them."""
    empty = lags.values[~has_pairs].tolist()
    problem = f"no pair of sites lies near the distance {empty} {lags.units}"
    if not has_pairs.any():
        raise ValueError(f"{problem}. Choose another `distance`, or raise `tolerance`.")
    if empty:
        warn(f"{problem}; the result there is NaN")


def _squeezed(data: Any, **arguments: Any) -> Any:
    """Drop the dimension of each argument that the user gave as a single number."""
    return data.squeeze([dim for dim, values in arguments.items() if np.ndim(values) == 0])
