"""Observed beside generated statistics, and skill at held-out sites."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import ndtr

from xvae_xr._util import Array, in_threads
from xvae_xr.dependence.state import Spells
from xvae_xr.diagnostics import dependence, skill
from xvae_xr.diagnostics.occurrence import STATISTICS
from xvae_xr.diagnostics.persistence import HOT, persistence
from xvae_xr.domain import DIFFERENCE, Field, Grid, Sites, Timeline, axis, described, units
from xvae_xr.domain.chunks import live_values
from xvae_xr.domain.labels import dimensionless
from xvae_xr.domain.space.areas import areas_or_shares
from xvae_xr.domain.space.patches import Patches, around
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.filters import LAGS
from xvae_xr.margins.record import Record

_LAGS = 12  # steps of autocorrelation
_MOST_SITES = 256  # behind the memory
_PROBABILITIES = ndtr(np.linspace(-3.1, 3.1, 63))


def focus(sites: Sites, reference: Any) -> tuple[Any, dict[str, slice], Sites]:
    """Return the reference point, by default the middle, and the selection to judge with its sites.

    That is everything, or on a wide domain the cells around the reference.
    """
    grid = sites.grid
    cells = np.sort(sites.cells)
    if reference is None:
        middle = np.linalg.norm(grid.points[cells] - sites.points.mean(axis=0), axis=1).argmin()
        reference = dict(zip(grid.names[:2], grid.xy[cells[middle]].tolist(), strict=True))
    if not Patches.needed(sites):
        return reference, {}, sites
    window = around(sites, grid.nearest(grid.position("`reference`", reference), sites.cells))
    mask = sites.label(np.ones(len(sites))).isel(window)
    return reference, window, Sites(Grid.of(mask), np.flatnonzero(mask.notnull().values))


def compare(
    sources: dict[str, xr.DataArray],
    sites: Sites,
    distance: Any,
    u: Any,
    reference: Any,
    band: str,
    more: Callable[[], xr.Dataset],
    level: float,
) -> xr.Dataset:
    """Return χ, the ARE, the extremal coefficient and the quantiles of each source's fields.

    The variables of `more` are worked out beside them, and added.
    """
    steps = len(sources["observed"])
    grid = sites.grid
    sites = Sites(grid, np.sort(sites.cells))
    distance = _distances(sites) if distance is None else np.atleast_1d(distance)
    u = np.atleast_1d(u)
    if len(u) > 1:
        u = u[u < steps / (steps + 1)]
    shares = areas_or_shares(grid)[sites.cells]
    weights = shares if shares.any() else None  # sites in a line have no area

    statistics = {
        "are": partial(dependence.are, reference=reference, u=u, weights=weights),
        "qq": partial(dependence.pooled_quantiles, probability=_PROBABILITIES),
    }
    if len(distance):
        rings: dict[str, Any] = {"distance": distance, "tolerance": 0.2}
        statistics["chi"] = partial(dependence.chi_by_distance, u=u, band=band, **rings)
        statistics["extremal_coefficient"] = partial(dependence.extremal_coefficient, **rings)
    fields = {source: _at_sites(values, sites) for source, values in sources.items()}
    jobs = list(itertools.product(statistics, sources))[::-1]  # the longest first
    calls = [more]
    calls += [partial(statistics[name], fields[source], level=level) for name, source in jobs]
    further, *curves = in_threads(lambda call: call(), calls)
    parts = {source: xr.Dataset() for source in sources}
    for (name, source), curve in zip(jobs[::-1], curves[::-1], strict=True):
        parts[source].update({f"{name}_{x}".removesuffix("_estimate"): curve[x] for x in curve})
    result = xr.concat(parts.values(), axis("source", list(sources)), combine_attrs="override")
    place = {f"reference_{name}": value for name, value in reference.items()}
    return result.assign(further).assign_attrs(level=level, **place)


def memory(sources: dict[str, xr.DataArray], clock: Clock) -> xr.Dataset:
    """Return the persistence of each source's uniform scores, where the first has values."""
    observed = next(iter(sources.values()))
    statistics = []
    numbers = clock.number(Timeline(observed[observed.dims[0]]))
    lags = min(_LAGS, len(observed) // 3)
    gaps = 0 * observed.values.reshape(len(observed), 1, -1)
    cells = np.flatnonzero(np.isfinite(gaps).any(axis=0))
    cells = cells[:: -(-len(cells) // _MOST_SITES)]
    for fields in sources.values():
        values = fields.data.reshape(-1, len(observed), gaps.shape[-1])[..., cells]
        even = np.full((numbers.max() + 1, len(values), len(cells)), np.nan, np.float32)
        even[numbers] = np.asarray(values).swapaxes(0, 1) + gaps[..., cells]
        statistics.append(
            persistence(even.reshape(len(even), -1), lags, max(1, 12 // clock.months))
        )
    series = axis("series", list(sources))
    lag = axis("lag", 1 + np.arange(lags), long_name="lag in steps")
    correlation, three, one = map(np.array, zip(*statistics, strict=True))
    return dimensionless(
        autocorrelation=(
            xr.DataArray(correlation, [series, lag]),
            "autocorrelation of normal scores",
        ),
        three_hot_steps=(
            xr.DataArray(three, [series]),
            f"chance of three steps in a row above {HOT}",
        ),
        year_with_one=(xr.DataArray(one, [series]), f"chance of a year with a step above {HOT}"),
    )


def spells(observed: Spells, projected: Spells) -> xr.Dataset:
    """Label the autocorrelation and the warm spells of a daily record, and of its model's paths."""
    series = axis("series", ["observed", "projected"])
    lag = axis("lag", LAGS, long_name="lag", units="day")

    def both(name: str, long_name: str, unit: str, *more: xr.DataArray) -> xr.DataArray:
        values = xr.DataArray([getattr(x, name) for x in (observed, projected)], [series, *more])
        return described(values, long_name, unit)

    return xr.Dataset(
        {
            "autocorrelation": both(
                "autocorrelation", "autocorrelation of normal scores", "1", lag
            ),
            "spells_a_year": both("per_year", "warm spells at a site", "year-1"),
            "mean_duration": both("mean_duration", "mean duration of warm spells", "day"),
            "long_duration": both("long_duration", "95th percentile of their duration", "day"),
            "wide_share": both("wide_share", "95th percentile of the share of sites in one", "1"),
        }
    )


def wet_and_dry(observed: Array, projected: Array) -> xr.Dataset:
    """Set the wet days and the spells of a daily record beside those of its model's paths."""
    series = axis("series", ["observed", "projected"])
    both = zip(STATISTICS.items(), np.transpose([observed, projected]), strict=True)
    return xr.Dataset(
        {name: described(xr.DataArray(x, [series]), *words) for (name, words), x in both}
    )


def held_out_steps(record: Record, holdout: Field) -> xr.DataArray:
    """Return the labels of the training steps for which `holdout` has fields."""
    timeline = record.timeline
    held = holdout.timeline
    rows = pd.Index(record.step_keys(timeline)).get_indexer(record.step_keys(held))
    if (rows < 0).any() or len(np.unique(rows)) < len(rows):
        raise ValueError(
            f"`holdout` must hold one field for each of some training steps "
            f"({timeline.describe()}), "
            f"but it has {held.describe()}"
        )
    return timeline.take(rows).labels


def held_out_skill(ensemble: xr.DataArray, holdout: Field, log: bool) -> dict[str, xr.DataArray]:
    """Score an ensemble at held-out sites: the MSPE by step, the CRPS and twCRPS by site."""
    time = ensemble.dims[1]
    unit = "1" if log else ensemble.units
    data = holdout.screened(np.inf).arranged(holdout.timeline.name)
    data = units.converted(data, ensemble, "`holdout`", daily=holdout.daily)
    truth = data.values.reshape(len(data), -1).astype(float)
    members = (
        ensemble.transpose(..., *holdout.grid.dims).values.astype(float).reshape(-1, *truth.shape)
    )
    if log:
        if np.nanmin(truth) <= 0:
            raise ValueError("log=True needs positive values")
        truth = np.log(truth)
        members = np.log(np.maximum(members, 1e-30))
    live = np.flatnonzero(np.isfinite(truth + members[0]).any(axis=0))
    truth = truth[:, live]
    members = members[..., live]
    threshold = np.nanquantile(truth, HOT, axis=0)
    places = {
        f"site_{name}": ("site", values)
        for name, values in zip(holdout.grid.names[:2], holdout.grid.xy[live].T, strict=True)
    }

    def by_site(values: Array, long_name: str) -> xr.DataArray:
        return described(
            xr.DataArray(np.nanmean(values, axis=0), places, "site"), long_name, unit, **DIFFERENCE
        )

    error = xr.DataArray(skill.squared_error(members, truth), dims=(time, "site"))
    mspe = error.mean("site").assign_coords({time: ensemble[time].variable})
    return {
        "mspe": described(
            mspe,
            "mean squared prediction error",
            "1" if unit == "1" else f"({unit})2",
            **DIFFERENCE,
        ),
        "crps": by_site(skill.crps(members, truth), "CRPS"),
        "twcrps": by_site(
            skill.tail_weighted_crps(members, truth, threshold), "tail-weighted CRPS"
        ),
    }


def _at_sites(fields: xr.DataArray, sites: Sites) -> Field:
    """Compute the fields at the cells that hold data, as a list of sites with their positions."""
    leading = fields.dims[: fields.ndim - len(sites.grid.dims)]
    cells, values = live_values(fields, len(leading)).compute()
    grid = sites.grid
    coords: dict[Any, Any] = {dim: fields[dim].variable for dim in leading}
    for name, position in zip(grid.names[:2], grid.xy[cells].T, strict=True):
        coords[name] = ("<site>", position, grid.position_attrs(name))
    values = values.reshape(*fields.shape[: len(leading)], -1)
    return Field.of(xr.DataArray(values, coords, (*leading, "<site>"), attrs=fields.attrs))


def _distances(sites: Sites) -> Array:
    """Return up to five round distances between sites, from neighbours to half the domain."""
    if len(sites) < 2:
        return np.empty(0)
    points = sites.points
    ranks = np.unique(np.geomspace(1, max(1, len(points) // 2), 5).round().astype(int)) + 1
    gaps = KDTree(points).query(points[:: -(-len(points) // 200)], k=ranks)[0]
    lags = sites.grid.arc(np.quantile(gaps, 0.5, axis=0, method="lower"))
    return np.unique([float(f"{lag:.2g}") for lag in lags if lag > 0])
