"""A record's dependence, memory and return levels beside those of its model's ensembles."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import ndtr

from xvae_xr._util import Array, checks, in_threads
from xvae_xr._util.pieces import thinned
from xvae_xr.diagnostics import dependence
from xvae_xr.diagnostics.occurrence import STATISTICS, occurrence
from xvae_xr.diagnostics.persistence import HOT, persistence
from xvae_xr.domain import Field, Grid, Sites, axis, banded, described, with_history
from xvae_xr.domain.chunks import live_columns, live_values
from xvae_xr.domain.space.areas import areas_or_shares
from xvae_xr.domain.space.patches import Patches, around
from xvae_xr.dynamics.filters import LAGS
from xvae_xr.model.ensembles import emulate_variable, simulate
from xvae_xr.model.holdout import held_out_skill
from xvae_xr.model.paths.projection import project
from xvae_xr.model.predictive_checks import checks_of
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model
from xvae_xr.model.training_fields import observed
from xvae_xr.risk.tails import oriented

_FIELDS = 2000  # in an ensemble by default,
_USUAL_VALUES = 20_000_000  # unless they would have more values than this
_MOST_VALUES = 2_000_000_000  # of any ensemble, which is held in memory
_SMALL = 16  # members, below which whole blocks would be a waste
_PROBABILITIES = ndtr(np.linspace(-3.1, 3.1, 63))  # of the pooled quantiles
_SPAN = 24  # months that are drawn at once
_LAGS = 12  # steps of autocorrelation
_MOST_SITES = 256  # behind the autocorrelation
_DAYS = 20_000  # of paths behind their wet and dry spells
_DAILY_VALUES = 50_000_000  # in one such path

# Long names and units, in the order of the results of `persistence` and of the fields of `Spells`.
_AUTOCORRELATION = {"autocorrelation": ("autocorrelation of normal scores", "1")}
_PERSISTENCE = _AUTOCORRELATION | {
    "three_hot_steps": (f"chance of three steps in a row above {HOT}", "1"),
    "year_with_one": (f"chance of a year with a step above {HOT}", "1"),
}
_SPELLS = _AUTOCORRELATION | {
    "spells_a_year": ("warm spells at a site", "year-1"),
    "mean_duration": ("mean duration of warm spells", "day"),
    "long_duration": ("95th percentile of their duration", "day"),
    "wide_share": ("95th percentile of the share of sites in one", "1"),
}


def validate(
    model: Model,
    holdout: Any,
    n: int | None,
    reference: Any,
    log: bool,
    seed: int,
    options: dict[str, Any],
) -> xr.Dataset:
    """Compare one variable's record with its ensembles. See `Emulator.validate`.

    `options` are the `distance`, `u`, `band` and `level` of the statistics of dependence.
    """
    model = model.first_run()
    record = model.record
    steps = record.timeline
    reference, window, sites = _focus(record.sites, reference)
    usual = round(min(_FIELDS, _USUAL_VALUES / len(record.sites)) / len(steps))
    request = Request.checked(max(1, usual) if n is None else n, "anomaly", seed)
    members = request.members
    checks.size(_MOST_VALUES, "Lower `n`.", members=members, steps=len(steps), sites=len(sites))
    # The record is set beside the estimated margins, with no posterior draws.
    request = replace(request, draws=0, block=members if members < _SMALL else None)
    sources = {
        "observed": observed(model, "anomaly"),
        "emulated": emulate_variable(model, request),
        "simulated": simulate(model, request, steps.labels.values if record.daily else None),
    }
    fields = {
        source: oriented(_at_sites(x.isel(window), sites.grid), record.support.tail)
        for source, x in sources.items()
    }
    result = _compared(
        fields, sites, reference, partial(_memory, model, request, window), **options
    )
    if record.support.sign < 0:
        ends = {"qq": "qq", "qq_lower": "qq_upper", "qq_upper": "qq_lower"}
        result.update({k: result[k].copy(data=-result[x].values[:, ::-1]) for k, x in ends.items()})
    result.update(_return_levels(model, options["level"]))
    if holdout is not None:
        request = Request.checked(n or 100, "data", seed)
        result.update(held_out_skill(model, record.field(holdout), request, log))
    return with_history(result.assign_attrs(members=members), record.attrs, "validate", seed=seed)


def _focus(sites: Sites, reference: Any) -> tuple[Any, dict[str, slice], Sites]:
    """Return the reference point, and the window of the grid to judge with its sites in order.

    The reference is by default the middle. The window is everything, or on a wide domain the cells
    around the reference.
    """
    grid = sites.grid
    cells = np.sort(sites.cells)
    if reference is None:
        middle = np.linalg.norm(grid.points[cells] - sites.points.mean(axis=0), axis=1).argmin()
        reference = dict(zip(grid.xy_names, grid.xy[cells[middle]].tolist(), strict=True))
    if not Patches.needed(sites):
        return reference, {}, Sites(grid, cells)
    window = around(sites, grid.nearest(grid.position("`reference`", reference), sites.cells))
    mask = sites.label(np.ones(len(sites))).isel(window)
    return reference, window, Sites(Grid.of(mask), np.flatnonzero(mask.notnull()))


def _compared(
    sources: dict[str, Field],
    sites: Sites,
    reference: Any,
    memory: Callable[[], xr.Dataset],
    distance: Any,
    u: Any,
    band: str,
    level: float,
) -> xr.Dataset:
    """Return the ARE, the quantiles, χ and the extremal coefficient of each source's fields.

    The variables of `memory` are worked out in a thread beside them, and added.
    """
    steps = len(sources["observed"].data)
    distance = _distances(sites) if distance is None else np.atleast_1d(distance)
    u = np.atleast_1d(u)
    if len(u) > 1:
        u = u[u < steps / (steps + 1)]
    shares = areas_or_shares(sites.grid)[sites.cells]
    weights = shares if shares.any() else None  # sites in a line have no area

    statistics = {
        "are": partial(dependence.are, reference=reference, u=u, weights=weights),
        "qq": partial(dependence.pooled_quantiles, probability=_PROBABILITIES),
    }
    if len(distance):
        rings: dict[str, Any] = {"distance": distance, "tolerance": 0.2}
        statistics["chi"] = partial(dependence.chi_by_distance, u=u, band=band, **rings)
        statistics["extremal_coefficient"] = partial(dependence.extremal_coefficient, **rings)
    calls: list[Callable[[], xr.Dataset]] = [
        partial(statistic, field, level=level)
        for statistic in statistics.values()
        for field in sources.values()
    ]
    further, *curves = in_threads(lambda call: call(), [memory, *calls[::-1]])  # the longest first
    result = xr.Dataset(attrs={f"reference_{name}": x for name, x in reference.items()})
    for name in statistics:
        by_source = xr.concat([curves.pop() for _ in sources], axis("source", list(sources)))
        result.update(_prefixed(name, by_source))
    return result.assign(further).assign_attrs(level=level)


def _at_sites(fields: xr.DataArray, grid: Grid) -> Field:
    """Compute the fields at the cells that hold data, as a list of sites with their positions."""
    leading = [dim for dim in fields.dims if dim not in grid.dims]
    cells, values = live_values(fields, len(leading)).compute()
    coords: dict[Any, Any] = {dim: fields[dim].variable for dim in leading}
    for name, position in zip(grid.xy_names, grid.xy[cells].T, strict=True):
        coords[name] = ("<site>", position, grid.position_attrs(name))
    values = values.reshape(*fields.shape[: len(leading)], -1)
    return Field.of(xr.DataArray(values, coords, (*leading, "<site>"), attrs=fields.attrs))


def _distances(sites: Sites) -> Array:
    """Return up to five round distances between sites, from neighbours to half the domain."""
    if len(sites) < 2:
        return np.empty(0)
    points = sites.points
    ranks = np.unique(np.geomspace(1, len(points) // 2, 5).round().astype(int)) + 1
    gaps = KDTree(points).query(points[:: -(-len(points) // 200)], k=ranks)[0]
    lags = sites.grid.arc(np.quantile(gaps, 0.5, axis=0, method="lower"))
    return np.unique([float(f"{lag:.2g}") for lag in lags if lag > 0])


def _return_levels(model: Model, level: float) -> dict[str, xr.DataArray]:
    """Label the return levels of the record and of its paths. The source "emulated" has none."""
    record = model.record
    if (measured := checks_of(model)) is None:
        return {}
    of_record, *of_paths = record.support.sign * measured.levels
    bands = np.full((3, 3, *of_record.shape), np.nan, np.float32)
    bands[0, 0] = of_record
    bands[2] = np.quantile(of_paths, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    years = max(1, record.clock.months / 12) if record.clock else 1
    noun = record.all_steps.noun
    coords = {
        "extent": ["site", "area"][: len(of_record)],
        "duration": axis("duration", measured.durations, units="1" if noun == "step" else noun),
        "period": axis("period", years * measured.periods, long_name="return period", units="year"),
    }
    levels = xr.DataArray(bands, coords, ("source", "bound", *coords))
    band = banded(levels, f"return level of {record.title}", record.units, level)
    return _prefixed("return_level", band)


def _memory(model: Model, request: Request, window: dict[str, slice]) -> xr.Dataset:
    """Compare the memory of paths with the record's: spells for days, and else autocorrelation."""
    if model.dynamics is None:
        return xr.Dataset()
    record = model.record
    daily = record.daily
    in_record = model.margins[0].daily_spells
    in_paths = model.dynamics.memories[0].spells
    if daily and in_record and in_paths:
        lag = axis("lag", LAGS, long_name="lag", units="day")
        result = _by_series(_SPELLS, lag, observed=astuple(in_record), projected=astuple(in_paths))
        if daily.occurrence is not None:
            drawn = _occurrence(model, request, daily.followed)
            result.update(_by_series(STATISTICS, lag, observed=daily.occurrence, projected=drawn))
        return result

    uniform = replace(request, scale="uniform")
    series = {
        "observed": observed(model, "uniform"),
        "projected": project(model, uniform, None, uncertainty=False, span_length=_SPAN),
        "simulated": simulate(model, uniform, None),
    }
    steps = record.timeline
    lags = min(_LAGS, len(steps) // 3)
    seen = series["observed"].isel(window).values.reshape(len(steps), -1)
    cells = thinned(live_columns(seen), _MOST_SITES)
    statistics = {}
    for name, fields in series.items():
        values = fields.isel(window).data.reshape(-1, *seen.shape)[..., cells]
        values = np.asarray(values if record.support.sign > 0 else 1 - values) + 0 * seen[:, cells]
        even = model.clock.evenly(steps, np.hstack(values))[:, 0]
        statistics[name] = persistence(even, lags, max(1, 12 // model.clock.months))
    lag = axis("lag", 1 + np.arange(lags), long_name="lag in steps")
    return _by_series(_PERSISTENCE, lag, **statistics)


def _occurrence(model: Model, request: Request, sites: Array) -> Array:
    """Return the statistics of wet and dry days in paths through the record, at these sites."""
    record = model.record
    days = record.all_steps.labels.values[-int(_DAILY_VALUES / record.sites.grid.size) - 365 :]
    members = -(-_DAYS // len(record.all_steps))
    request = replace(request, members=members, scale="data", block=None)
    paths = project(model, request, days, uncertainty=False).data
    values = np.asarray(paths.reshape(*paths.shape[:2], -1)[..., record.sites.cells[sites]])
    wet = (values > record.support.low) & (values < record.support.high)
    return occurrence(np.where(np.isnan(values), np.nan, wet).swapaxes(0, 1))


def _by_series(
    labels: dict[str, tuple[str, str]], lag: xr.DataArray, **series: Sequence[Any] | Array
) -> xr.Dataset:
    """Give each series' statistics these long names and units. Any curve runs along `lag`."""
    axes = axis("series", list(series)), lag
    result = xr.Dataset()
    for name, *values in zip(labels, *series.values(), strict=True):
        result[name] = described(xr.DataArray(values, axes[: np.ndim(values)]), *labels[name])
    return result


def _prefixed(name: str, band: xr.Dataset) -> dict[str, xr.DataArray]:
    """Key an estimate as `name`, and its ends as `name` with "_lower" and "_upper"."""
    return {f"{name}_{x}".removesuffix("_estimate"): band[x] for x in band}
