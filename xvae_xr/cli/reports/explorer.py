"""The questions that the page of `xvae project` can be asked, with every answer worked out.

The page holds no paths. For each question, threshold and place it holds whole percentages, which
are those of `Emulator.risk` at named sites, and the share of the paths elsewhere.
"""

import base64
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from xvae_xr._util import Array
from xvae_xr.cli import inputs
from xvae_xr.cli.question import LEVEL, Question
from xvae_xr.cli.reports.page import amount
from xvae_xr.domain import Field, units
from xvae_xr.domain.arguments import Fields
from xvae_xr.domain.space.geometry import unwrap
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.heatwaves.outlooks import KEPT_DAYS, OBSERVED_UNTIL
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.risk.curves import Curve

_DURATIONS = 1, 2, 3, 5, 7, 10, 14, 21, 30  # steps in a row that the page offers
_STOPS = 50  # of a slider, at which the answers for 1,000 sites take at most 3.5 MB
_MOST_CELLS = 3000  # of a map, for the same reason; a wider one is thinned
_LONG_ENOUGH = 3650  # days of --after, below which the model's record gives a steadier normal

Topic = tuple[xr.DataArray, dict[str, Any]]  # lazy (member, place, ...) values, and their words


def topics_of(question: Question, ensemble: Fields) -> tuple[list[Topic], str]:
    """List what the page asks of the `ensemble`, with the reason if a topic of heat is left out.

    Of each variable it asks how extreme a level each place holds, for several durations.
    """
    event = question.event
    topics = []
    for record in question.model.records:
        paths = Field.of(ensemble, record.name).data
        tail = event.tails[record.name]
        longest = event.longest_run(paths)
        durations = sorted({event.duration, *(x for x in _DURATIONS if x <= longest)})
        words = {
            "kind": tail,
            "title": record.title,
            "units": record.units,
            "asked": event.thresholds.get(record.name),
            "durations": [event.lasting(x) for x in durations],
            "duration": durations.index(event.duration),
        }
        topics.append((event.held_for(paths, sign_of(tail), durations), words))
    try:
        topics.extend(_heat(question, ensemble))
    except ValueError as error:
        if question.args.climatology or question.args.baseline or question.args.mmm:
            raise
        return topics, str(error)
    return topics, ""


def _heat(question: Question, ensemble: Fields) -> Iterator[Topic]:
    """Ask a daily model of temperature about heatwave days, and at sea about heat stress.

    Unless the `ensemble` follows on from the observations, another is drawn that starts earlier.
    """
    args = question.args
    record = question.model.record
    keywords = question.study.keywords
    field = Field.of(ensemble, record.name)
    steps = field.timeline
    if not (record.daily and record.clock and units.is_temperature(field.data)):
        if args.climatology or args.baseline or args.mmm:
            raise ValueError(
                "--climatology, --baseline and --mmm need a model of temperature, with its units, "
                "that was fitted with --kind daily"
            )
        return
    first = day_numbers(steps)[:1]
    if not question.last or day_numbers(question.last) + 1 != first:
        start = record.clock.steps(first - KEPT_DAYS, record.all_steps).text(0)
        field = Field.of(question.ensemble(start), record.name)
        field.data.attrs.pop(OBSERVED_UNTIL, None)
    if args.climatology:
        normal = inputs.climatology(args)
        source = args.climatology.name
    else:
        seen = question.seen
        source = "the observations"
        if seen is None or len(seen) < _LONG_ENOUGH:
            source = "the model's redrawing of its record"
            redrawn = question.emulator.project(
                time=None, uncertainty=False, sites=keywords["sites"], seed=0
            )
            seen = Field.of(redrawn.squeeze("member", drop=True), record.name).data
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
    elif "mmm" in (after := keywords["after"] or {}) and not (args.climatology or args.baseline):
        mmm = after["mmm"]
        words = {"source": "the value (mmm) that came with the observations"}
    if args.mmm or (mmm is not None and units.is_sea(field.data)):
        stress = field.data.xvae.degree_heating_weeks(mmm).dhw.isel(period)
        yield stress.max(steps.name, skipna=False), words | {"kind": "stress", "asked": 4}


def answered(question: Question, topics: list[Topic]) -> dict[str, Any]:
    """Return the data of the page's script, from computed topics."""
    field = question.field
    ranges = question.with_ranges
    grid = field.grid
    known = topics[0][0][0, ..., 0].notnull().values
    stride = 1 if ranges else int((known.sum() / _MOST_CELLS) ** (1 / max(1, known.ndim))) + 1
    every = (slice(None, None, stride),) * known.ndim
    cells = np.arange(known.size).reshape(known.shape)[every][known[every]]
    page: dict[str, Any] = {"stride": stride, "mesh": field.has_grid and grid.rectilinear}
    page["questions"] = [words | _answers(x, cells, words, ranges) for x, words in topics]
    if known.ndim == 1:
        page["names"] = list(map(str, field.data[grid.dims[0]].values[cells]))
    if field.has_grid:
        x, y = grid.xy[cells].T
        page["degrees"] = grid.geographic
        page["xy"] = np.c_[unwrap(x) if page["degrees"] else x, y].round(4).tolist()
    if question.seen is not None:
        page["last"] = [amount(x, field.units) for x in question.seen[-1].values.ravel()[cells]]
    return page


def _answers(array: xr.DataArray, cells: Array, words: dict[str, Any], ranges: bool) -> Any:
    """Choose the slider's stops, and give per cent as bytes by (duration, place, figure, stop).

    The figures are the chance and, with `ranges`, its two ends and the share of posterior draws
    in which the place has the highest.
    """
    draws = len(np.unique(array.refit)) if ranges and "refit" in array.coords else 1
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
