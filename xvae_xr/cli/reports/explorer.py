"""The questions that the page of `xvae project` can be asked, with every answer worked out.

The page holds no paths. For each question, threshold and place it holds whole percentages, which
are those of `Emulator.risk` at named sites, and the share of the paths elsewhere.
"""

import argparse
import base64
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from xvae_xr._util import Array
from xvae_xr.cli import inputs
from xvae_xr.cli.event import LEVEL, Event, held_for, lasting, longest_run
from xvae_xr.cli.reports.page import amount
from xvae_xr.domain import Field, units
from xvae_xr.domain.space.geometry import unwrap
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.heatwaves.outlooks import KEPT_DAYS, OBSERVED_UNTIL
from xvae_xr.io.archive import open_archive
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.margins.record import Record
from xvae_xr.model.decisions.risk import Study
from xvae_xr.model.paths.projection import project
from xvae_xr.model.request import Request
from xvae_xr.risk.curves import Curve

_DURATIONS = 1, 2, 3, 5, 7, 10, 14, 21, 30  # steps in a row that the page offers
_STOPS = 50  # of a slider, at which the answers for 1,000 sites take at most 3.5 MB
_MOST_CELLS = 3000  # of a map, for the same reason; a wider one is thinned
_LONG_ENOUGH = 3650  # days of --after, below which the model's record gives a steadier normal

Topic = tuple[xr.DataArray, dict[str, Any]]  # lazy (member, place, ...) values, and their words


def levels(record: Record, paths: Any, event: Event) -> Topic:
    """Ask how extreme a level each place holds, for several durations."""
    paths = Field.of(paths, record.name).data
    tail = event.tails.get(record.name, record.support.tail)
    longest = longest_run(record, paths)
    durations = sorted({event.duration, *(x for x in _DURATIONS if x <= longest)})
    return held_for(record, paths, sign_of(tail), durations), {
        "kind": tail,
        "title": record.title,
        "units": record.units,
        "asked": event.thresholds.get(record.name),
        "durations": [lasting(record, x) for x in durations],
        "duration": durations.index(event.duration),
    }


def heat(
    args: argparse.Namespace, study: Study, paths: Any, draw: Callable[..., Any], seen: Any
) -> Iterator[Topic]:
    """Ask a daily model of temperature about heatwave days, and at sea about heat stress.

    Unless the `paths` follow on from what was `seen`, `draw` gives others that start earlier.
    """
    record = study.model.record
    field = Field.of(paths, record.name)
    steps = field.timeline
    if not (record.daily and record.clock and units.is_temperature(field.data)):
        if args.climatology or args.baseline or args.mmm:
            raise ValueError(
                "--climatology, --baseline and --mmm need a model of temperature, with its units, "
                "that was fitted with --kind daily"
            )
        return
    first = day_numbers(steps)[:1]
    if seen is None or day_numbers(Field.of(seen).timeline)[-1] + 1 != first:
        start = record.clock.steps(first - KEPT_DAYS, record.all_steps).text(0)
        field = Field.of(draw(time=slice(start, study.time.stop)), record.name)
        field.data.attrs.pop(OBSERVED_UNTIL, None)
    source = "the observations"
    if args.climatology and args.baseline:
        raise ValueError("--climatology has its own baseline; drop --baseline")
    if args.climatology:
        normal = open_archive([str(args.climatology)]).load()
        source = args.climatology.name
    else:
        if seen is None or len(seen) < _LONG_ENOUGH:
            source = "the model's redrawing of its record"
            request = Request.checked(1, "data", 0)
            seen = project(
                study.model, request, None, uncertainty=False, sites=study.keywords["sites"]
            )
            seen = Field.of(seen.squeeze("member", drop=True), record.name).data
        with warnings.catch_warnings(action="ignore"):  # the page gives the baseline's dates
            normal = seen.xvae.climatology(args.baseline)
    words = {"source": f"{source} ({normal.attrs.get('baseline', 'dates not given')})"}
    period = {steps.name: slice(-len(steps), None)}
    days = field.data.xvae.heatwaves(normal).event.isel(period).sum(steps.name)
    yield days, words | {"kind": "days", "asked": 10}
    mmm: Any = normal.get("mmm")
    if args.mmm:
        mmm = inputs.threshold(field, "--mmm", args.mmm)
        words = {"source": f"--mmm {args.mmm}"}
    elif "mmm" in (after := study.keywords["after"] or {}) and not (
        args.climatology or args.baseline
    ):
        mmm = after["mmm"]
        words = {"source": "the value (mmm) that came with the observations"}
    if args.mmm or (mmm is not None and units.is_sea(field.data)):
        stress = field.data.xvae.degree_heating_weeks(mmm).dhw.isel(period)
        yield stress.max(steps.name, skipna=False), words | {"kind": "stress", "asked": 4}


def answered(topics: list[Topic], field: Field, seen: Any, *, named: bool) -> dict[str, Any]:
    """Return the data of the page's script, from computed topics on the places of `field`."""
    grid = field.grid
    known = topics[0][0][0, ..., 0].notnull().values
    stride = 1 if named else int((known.sum() / _MOST_CELLS) ** (1 / max(1, known.ndim))) + 1
    every = (slice(None, None, stride),) * known.ndim
    cells = np.arange(known.size).reshape(known.shape)[every][known[every]]
    page: dict[str, Any] = {"stride": stride, "mesh": field.has_grid and grid.rectilinear}
    page["questions"] = [words | _answers(x, cells, words, named) for x, words in topics]
    if known.ndim == 1:
        page["names"] = list(map(str, field.data[grid.dims[0]].values[cells]))
    if field.has_grid:
        x, y = grid.xy[cells].T
        page["degrees"] = grid.names.geographic
        page["xy"] = np.c_[unwrap(x) if page["degrees"] else x, y].round(4).tolist()
    if seen is not None:
        page["last"] = [amount(x, field.units) for x in seen[-1].values.ravel()[cells]]
    return page


def _answers(array: xr.DataArray, cells: Array, words: dict[str, Any], named: bool) -> Any:
    """Choose the slider's stops, and give per cent as bytes by (duration, place, figure, stop).

    The figures are the chance and, at `named` sites, its two ends and the share of posterior draws
    in which the place has the highest.
    """
    draws = len(np.unique(array.refit)) if named and "refit" in array.coords else 1
    sign = -1 if words["kind"] == "lower" else 1
    values = array.values.reshape(len(array), -1, len(words.get("durations", [1])))[:, cells]
    places = np.flatnonzero(~np.isnan(values).any(axis=(0, 2)))
    if not len(places):
        return {"places": []}
    values = values[:, places]
    ends = np.quantile(values, [0.001, 0.999])
    whole = "units" not in words
    shown, unit = units.for_readers(ends, words.get("units", "1"))
    zero = round(ends[0] - shown[0], 2)
    locator = MaxNLocator(_STOPS, steps=[1, 2, 5, 10], integer=whole)
    stops = locator.tick_values(*([0, max(20, ends[1])] if whole else shown)) + zero
    usual = stops[np.abs(stops - np.median(values[..., 0])).argmin()]
    asked = usual if words["asked"] is None else words["asked"]
    stops = np.unique(np.append(stops, asked).round(12).astype("f4"))
    limits = np.nextafter(sign * stops, np.inf)
    tables = []
    for held in np.reshape(sign * values.T, (*values.shape[:0:-1], -1, draws)):
        table = np.array([Curve(x, LEVEL).probability(limits) for x in held])
        if draws > 1:
            chances = np.stack([(held >= x).mean(axis=1) for x in limits], axis=1)
            leads = chances == chances.max(axis=0)
            table = np.hstack([table, (leads / leads.sum(axis=0)).mean(axis=2)[:, None]])
        tables.append(table if draws > 1 else table[:, :1])
    return {
        "places": places.tolist(),
        "stops": [f"{round(float(str(x)) - zero, 12):g}{unit}" for x in stops],
        "stop": int(stops.searchsorted(np.float32(asked))),
        "members": len(array),
        "bytes": base64.b64encode(np.rint(100 * np.array(tables)).astype("u1").tobytes()).decode(),
    }
