"""Observed beside generated statistics, and scores at held-out sites."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import ndtr

from xvae_xr._types import Array
from xvae_xr.diagnostics import dependence, scores
from xvae_xr.domain import units
from xvae_xr.domain.areas import areas_or_shares
from xvae_xr.domain.chunks import live_values
from xvae_xr.domain.field import Field
from xvae_xr.domain.grid import Sites
from xvae_xr.domain.labels import axis, described
from xvae_xr.record import Record

if TYPE_CHECKING:
    from xvae_xr.emulator import Emulator

PLOTTED_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975)
_FIELDS, _MOST_VALUES = 2000, 2e7
_TAIL_LEVEL = 0.9
_PROBABILITIES = ndtr(np.linspace(-3.1, 3.1, 63))


def validate(
    model: "Emulator",
    sites: Sites,
    n: int | None,
    distance: Any,
    u: Any,
    reference: Any,
    *,
    band: str,
    level: float,
    seed: int,
) -> xr.Dataset:
    """See `Emulator.validate`."""
    observed, grid = model.observed("anomaly"), sites.grid
    steps = observed.shape[0]
    if n is None:
        n = max(1, round(min(_FIELDS, _MOST_VALUES / len(sites)) / steps))
    sites = Sites(grid, np.sort(sites.cells))
    if reference is None:
        middle = np.linalg.norm(sites.points - sites.points.mean(axis=0), axis=1).argmin()
        reference = dict(zip(grid.names[:2], grid.xy[sites.cells[middle]].tolist(), strict=True))
    distance = _distances(sites) if distance is None else np.atleast_1d(distance)
    u = np.atleast_1d(u)
    if len(u) > 1:
        u = u[u < steps / (steps + 1)]
    weights = areas_or_shares(grid)[sites.cells]
    options: dict[str, Any] = {"level": level, "seed": seed}
    sources = {
        "observed": observed,
        "emulated": model.emulate(n, scale="anomaly", seed=seed),
        "simulated": model.simulate(n, scale="anomaly", seed=seed),
    }
    parts = []
    for fields in sources.values():
        field = _at_sites(fields, sites)
        curves = {"are": dependence.are(field, reference, u, weights=weights, **options)}
        curves["qq"] = dependence.pooled_quantiles(field, _PROBABILITIES, **options)
        if len(distance):
            curves["chi"] = dependence.chi_by_distance(
                field, distance, u, tolerance=0.2, band=band, **options
            )
            curves["extremal_coefficient"] = dependence.extremal_coefficient(
                field, distance, tolerance=0.2, **options
            )
        variables = {
            name if part == "estimate" else f"{name}_{part}": values
            for name, curve in curves.items()
            for part, values in curve.items()
        }
        parts.append(xr.Dataset(variables))
    result = xr.concat(parts, axis("source", list(sources)), combine_attrs="override")
    return result.assign_attrs(
        level=level, members=n, **{f"reference_{k}": v for k, v in reference.items()}
    )


def held_out_scores(
    model: "Emulator", record: Record, holdout: Field, n: int, log: bool, seed: int
) -> dict[str, xr.DataArray]:
    """MSPE by step, and CRPS and its tail-weighted form by held-out site."""
    timeline, own = record.timeline, holdout.timeline
    keys = (
        (timeline.months, own.months)
        if record.kind == "series" and own.dated
        else (timeline.keys, own.keys)
    )
    rows = pd.Index(keys[0]).get_indexer(pd.Index(keys[1]))
    if (rows < 0).any() or len(np.unique(rows)) < len(rows):
        raise ValueError(
            f"`holdout` must hold one field for each of some training steps "
            f"({timeline.describe()}), "
            f"but it has {own.describe()}"
        )
    data = units.convert(holdout.arranged(own.name), holdout.units, record.units)
    truth = data.values.reshape(len(own), -1).astype(float)
    labels = timeline.take(rows).labels
    ensemble = model.emulate(n, time=labels.values, sites=holdout.grid.coords, seed=seed)
    members = (
        ensemble.transpose(..., *holdout.grid.dims).values.reshape(n, *truth.shape).astype(float)
    )
    if log:
        if np.nanmin(truth) <= 0:
            raise ValueError("log=True needs positive values")
        truth, members = np.log(truth), np.log(np.maximum(members, 1e-30))
    live = np.flatnonzero(np.isfinite(truth + members[0]).any(axis=0))
    truth, members = truth[:, live], members[..., live]
    threshold = np.nanquantile(truth, _TAIL_LEVEL, axis=0)
    unit = "1" if log else record.units
    places = {
        f"site_{name}": ("site", values)
        for name, values in zip(holdout.grid.names[:2], holdout.grid.xy[live].T, strict=True)
    }

    def by_site(values: Array, long_name: str) -> xr.DataArray:
        return described(xr.DataArray(values, places, "site"), long_name, unit)

    error = xr.DataArray(scores.squared_error(members, truth), dims=(timeline.name, "site"))
    return {
        "mspe": described(
            error.mean("site").assign_coords({timeline.name: labels}),
            "mean squared prediction error",
            "1" if unit == "1" else f"({unit})2",
        ),
        "crps": by_site(np.nanmean(scores.crps(members, truth), axis=0), "CRPS"),
        "twcrps": by_site(
            np.nanmean(scores.tail_weighted_crps(members, truth, threshold), axis=0),
            "tail-weighted CRPS",
        ),
    }


def _at_sites(fields: xr.DataArray, sites: Sites) -> Field:
    """The fields in memory, without the land."""
    leading = fields.dims[: fields.ndim - len(sites.grid.dims)]
    _, values = live_values(fields, len(leading)).compute()
    grid = sites.grid
    coords: dict[Any, Any] = {dim: fields[dim].variable for dim in leading}
    for name, position in zip(grid.names[:2], grid.xy[sites.cells].T, strict=True):
        coords[name] = ("<site>", position, grid.coords[name].attrs)
    values = values.reshape(*fields.shape[: len(leading)], -1)
    return Field.of(xr.DataArray(values, coords, (*leading, "<site>"), attrs=fields.attrs))


def _distances(sites: Sites) -> Array:
    """Up to five round distances at which there are pairs, from neighbours to half the domain."""
    if len(sites) < 2:
        return np.empty(0)
    points = sites.points
    ranks = np.unique(np.geomspace(1, max(1, len(points) // 2), 5).round().astype(int)) + 1
    gaps = KDTree(points).query(points[:: -(-len(points) // 200)], k=ranks)[0]
    lags = sites.grid.arc(np.quantile(gaps, 0.5, axis=0, method="lower"))
    return np.unique([float(f"{lag:.2g}") for lag in lags if lag > 0])
