"""Reading a given field that differs from the model's own: anomalies, months or coarse cells."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import softmax

from xvae_xr._util import Array, checks
from xvae_xr.domain import Field, Timeline, axis, units
from xvae_xr.domain.space.coarse import containing
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.timeline import MONTH, SPAN
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.record import Record
from xvae_xr.margins.sources.reference import at_cells
from xvae_xr.margins.stage import Margins
from xvae_xr.model.paths.indices import WILD
from xvae_xr.model.paths.means import Means, averaged, averaging
from xvae_xr.model.paths.reading import check_steps, matched, members_of
from xvae_xr.model.stages import Model

_NODES = np.linspace(-4, 4, 33, dtype=np.float32)  # of a quadrature over normal scores
_FINER = 1.5  # cells of a grid for each site, above which it is finer than the model's
_TOTALS = 10  # times the normal amount, which no forecast has throughout, unless it is of totals
_MOST_HELD = 5e7  # values, each of which takes about 100 bytes while the means are met
_EXTREMES = r"monthly m(ax|in)|block_maxima\(freq='m|fcm(ax|in)"  # in the attributes


def read_forecast(
    model: Model, variable: int, field: Field, wanted: Array, past: Array, covariates: Any
) -> Field | Means:
    """Return a given field as means, or else as values that the model's margins describe.

    `wanted` and `past` number the steps that are asked for, and those that were observed.
    """
    margins = model.margins[variable]
    record = margins.record
    fitted = xr.DataArray(0.0, name=f"{record.name} {record.title}", attrs=record.attrs)
    monthly = _is_monthly(field)
    summed = monthly and _is_summed(field)
    field = _by_length(field, record) if monthly else field
    cells = _coarse_cells(record, field)
    anomalous = units.is_anomaly(field.data) and not units.is_anomaly(fitted)
    anomalous = anomalous and not re.search("standardi[sz]ed", field.title)
    of_days = monthly and record.daily is not None
    changed = of_days or anomalous or cells is not None
    if monthly:
        _check_statistic(margins, field, changed=changed)
    if not changed or margins.predictive is None:
        return field

    if not of_days:
        check_steps(model, field.timeline, "`given`")
    sites = np.arange(len(record.sites))
    if cells is None:
        field = record.placed(field)
        sites, cells = matched(record, field)
    sites = sites[cells >= 0]
    held, cells = np.unique(cells[cells >= 0], return_inverse=True)
    if not len(sites):
        raise ValueError("`given` has no value at any of the model's sites, or within their cells")
    timeline, values = _read_cells(record, field, held, fitted)
    filled = np.asarray(np.isfinite(values).any(axis=(1, 2)))
    rows, steps, periods = _periods(model, timeline, filled, wanted, past, of_days=of_days)
    if not len(rows):
        raise ValueError(
            f"`given` holds no value near `time`, later than `after` and at the model's sites; it "
            f"has {field.timeline.describe()}"
        )
    values = values[rows]
    dates = model.clock.steps(steps, record.all_steps)
    predictors = margins.conditions(dates, covariates).predictors
    expected, spread = _moments(margins.take(sites), predictors)
    normal = averaged(averaging(periods), expected, 0)
    of_cells = averaged(averaging(cells), normal, 1)[:, None]
    # Some names speak of anomalies, though the values are none.
    anomalies = (
        values if anomalous and abs(np.nanmean(values)) < WILD * spread else values - of_cells
    )
    far = min(WILD * spread, _TOTALS * abs(normal.mean()) if record.support.amount else np.inf)
    if abs(offset := np.nanmean(anomalies)) > far:
        raise ValueError(
            f"`given` lies {offset:+.3g} {record.units} from the model's normal. Check that it is "
            f"{record.title} too, that anomalies are named as such, and that amounts are for one "
            "step of the model. `.xvae.calibrate` removes a forecast's bias."
        )
    if of_days and summed and _TOTALS * (normal.mean() + offset) < normal.mean():
        raise ValueError(
            "`given` has under a tenth of the normal amount. If it holds means of days, and no "
            "monthly totals, give it the units 'mm/day' or their like."
        )
    if of_days or len(held) < len(sites):
        remedy = "That is for the steps that `given` spans; ask for a shorter `time`."
        width = max(len(steps), Patches.of(record.sites).size)
        checks.size(_MOST_HELD, remedy, steps=len(steps), sites=width)
        sites = sites + model.dependence.columns[variable].start
        past = past[-model.clock.scales.history :]
        return Means(variable, steps, periods, predictors, past, sites, cells, normal, anomalies)
    values = (anomalies + of_cells)[..., cells].clip(record.support.low, record.support.high)
    labelled = record.take(sites).sites.label(
        values, timeline.take(rows).labels, axis("member", np.arange(values.shape[1]))
    )
    stated = {k: x for k, x in field.data.attrs.items() if k == "cell_methods"}
    return Field(labelled.assign_attrs(record.attrs | stated), timeline.name, "member")


def _is_monthly(field: Field) -> bool:
    """Tell whether each step is a calendar month. A lone date is one only if it is marked so."""
    steps = field.timeline
    if SPAN in steps.labels.attrs:
        return bool(steps.labels.attrs[SPAN][1] == 1)
    stated = getattr(field.data.indexes.get(steps.name), "freqstr", None)
    return steps.dated and (steps.step == MONTH or stated in ("MS", "ME"))


def _is_summed(field: Field) -> bool:
    """Tell whether the values are depths, and are marked as totals over their steps."""
    return units.time_methods(field.data)[-1:] == ["sum"] and bool(units.factor(field.units, "mm"))


def _by_length(field: Field, record: Record) -> Field:
    """Allow for each month's own length, in its total and in rates that make that total."""
    days = field.timeline.labels.dt.days_in_month.variable
    unit = field.units
    factor = MONTH / days if "month" in unit and "month" not in record.units else 1
    if record.daily and _is_summed(field):
        factor = 1 / days
    elif not (record.daily or units.factor(unit, record.units)) and (
        ratio := units.factor(unit, f"{record.units} d-1")
    ):
        factor = factor * ratio * days
        unit = record.units
    if isinstance(factor, int):
        return field
    data = (field.data * factor).rename(field.data.name)
    return replace(field, data=data.assign_attrs(field.data.attrs, units=unit))


def _check_statistic(margins: Margins, field: Field, *, changed: bool) -> None:
    """Refuse monthly maxima for a model of days, and monthly means for a model of maxima."""
    record = margins.record
    extremes = re.search(_EXTREMES, str(field.data.attrs).lower())
    if record.daily:
        if extremes:
            raise ValueError(
                "a daily model takes days or monthly means as `given`, and these are each month's "
                "extremes. For those, fit kind='series'."
            )
        return
    method = units.time_methods(field.data)[-1:]
    means = method == ["mean"] or (changed and method not in (["maximum"], ["minimum"]))
    if (margins.of_extreme_days or "block_maxima" in record.history) and means and not extremes:
        raise ValueError(
            f"the model describes each month's {record.support.extreme} day, and `given` holds "
            "monthly means. Fit kind='daily', whose paths take those as their means, or calibrate "
            "the forecast against the record's block_maxima."
        )


def _coarse_cells(record: Record, field: Field) -> Array | None:
    """Return each site's cell of the field's own grid, or None if the field is at the sites.

    A lone field at some of the model's rows and columns is at the sites, as a selection is.
    """
    if not field.has_grid or (cells := containing(field.grid, record.sites)) is None:
        return None
    grid = field.grid
    points = record.sites.points
    step = spacing(points)
    inside = cells >= 0
    offsets = np.linalg.norm(
        points[inside] - record.sites.grid.embed(grid.xy[cells[inside]]), axis=1
    )
    on_sites = np.count_nonzero(offsets < 0.02 * step)
    lone = field.member is None and SPAN not in field.timeline.labels.attrs
    lone = lone and not (record.daily and _is_monthly(field))
    if on_sites and (on_sites == len(offsets) or lone):
        return None
    finer = len(record.sites.grid.dims) > 1 and len(points) > 1 and inside.any()
    nearby = KDTree(points).query(record.sites.grid.embed(grid.xy))[0] < step / 2
    return None if finer and np.count_nonzero(nearby) > _FINER * len(points) else cells


def _read_cells(
    record: Record, field: Field, cells: Array, fitted: xr.DataArray
) -> tuple[Timeline, Array]:
    """Read the field's steps, and its (step, member, cell) values in the units of `fitted`."""
    arranged = replace(field, data=field.arranged(field.time, field.member))
    members = members_of(at_cells(arranged, cells).screened())
    if field.timeline.submonthly:
        members = [record.kind.arranged(x) for x in members]
    steps = members[0].timeline
    daily = record.daily is not None
    values = [units.converted(x.data, fitted, "`given`", daily=daily).values for x in members]
    return steps, np.stack(values, 1).reshape(len(steps), len(members), -1).astype(np.float32)


def _periods(
    model: Model, timeline: Timeline, held: Array, wanted: Array, past: Array, *, of_days: bool
) -> tuple[Array, Array, Array]:
    """Return the rows that bear on the `wanted` steps, the model's steps in them, and their rows.

    Only the `held` rows count. Observations replace a period of which they cover over a half.
    """
    clock = model.clock
    near = np.arange(wanted[0] - clock.scales.reach, wanted[-1] + clock.scales.history)
    keys = near
    given = clock.number(timeline)
    if of_days:
        keys = clock.steps(near, model.record.all_steps).months
        given = timeline.months
        held = held & (given > keys[0]) & (given < keys[-1])  # whole months alone
        held &= np.isin(given % 12, model.record.all_steps.months % 12)
    elif len(np.unique(given)) < len(given):
        raise ValueError(
            f"`given` has shorter steps than the model ({model.record.timeline.describe()}), and "
            "anomalies or coarse cells do not tell its values. Fit kind='daily'."
        )
    distinct, first, count = np.unique(keys, return_index=True, return_counts=True)
    free = distinct[near[first + count // 2] > past.max(initial=near[0] - 1)]
    rows = np.flatnonzero(held & np.isin(given, free))
    inside = np.isin(keys, given[rows])
    return rows, near[inside], np.searchsorted(given[rows], keys[inside])


def _moments(margins: Margins, predictors: Predictors) -> tuple[Array, float]:
    """Return the (step, site) expected values in the data's units, and their typical spread."""
    assert margins.predictive is not None
    law = margins.predictive.draw(None)(predictors)
    mean: Any = 0
    square: Any = 0
    for node, chance in zip(_NODES, softmax(-(_NODES.astype(float) ** 2) / 2), strict=True):
        scores = np.full(np.broadcast(law.location, law.scale).shape, node)
        values = margins.record.support.outward(law.at_normal_scores(scores))[:, 0].astype(float)
        mean += chance * values
        square += chance * values**2
    return mean, np.sqrt(np.mean(square - mean**2))
