"""A report as one HTML file that needs no other, and the words that all reports share."""

import base64
import hashlib
import math
from collections.abc import Iterable
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

import xvae_xr
from xvae_xr.cli.folder import Folder
from xvae_xr.domain import Timeline
from xvae_xr.domain.units import for_readers
from xvae_xr.margins.status import summarise
from xvae_xr.model import summary
from xvae_xr.model.results.verdicts import headline, verdicts
from xvae_xr.model.stages import Model

SIDES = {"upper": "above", "lower": "below"}
_FEWEST_MEMBERS = 19  # with which a region can hold with 95% confidence
_HOTSPOTS = (
    "Hotspots. We are 95% sure that every place of the inner region will have it, all of them in "
    "the same period. We are as sure that no place outside both regions will."
)

Note = tuple[str, str]  # a topic and its text, which bear on how far to trust a report


class Row(NamedTuple):
    """A row of a table. Its `bar` is a chance and its two ends, in per cent."""

    name: str
    cells: list[str]
    bar: list[float] | None = None
    asked: bool = False


class Table(NamedTuple):
    """A table, whose first heading is that of the rows' names."""

    title: str
    headings: list[str]
    rows: list[Row]
    note: str


def write_page(
    model: Model,
    folder: Folder,
    leading: dict[str, str],
    figures: dict[str, str],
    notes: Iterable[Note],
    **words: Any,
) -> None:
    """Write report.html with every text escaped.

    `leading` and `figures` give captions by file name, for before and after the verdicts. Only the
    figures that `folder` has written are shown. The `words` are the template's other variables.
    """

    def embedded(captions: dict[str, str]) -> dict[str, str]:
        return {
            caption: base64.b64encode(image).decode()
            for name, caption in captions.items()
            if (image := folder.read(f"{name}.png"))
        }

    record = model.record
    seasons = model.margins[0].seasons
    checks = verdicts(model)
    template, script = (
        files(__package__).joinpath(x).read_text("utf-8") for x in ("page.html", "explorer.js")
    )
    text = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        verdict=headline(checks),
        checks=checks.itertuples(),
        facts=summary.rows(model),
        notes=_with_cautions(model.variables[0], notes),
        lower=record.support.sign < 0,
        papers_months=seasons and seasons.submonthly and not (seasons.true_maxima or record.daily),
        warnings=folder.args.warnings,
        version=xvae_xr.__version__,
        leading=embedded(leading | {"hotspots": _HOTSPOTS}),
        figures=embedded(figures),
        **words,
    )
    folder.write("report.html", lambda draft: draft.write_text(text, "utf-8", "replace"))


def _with_cautions(model: Model, notes: Iterable[Note]) -> Iterable[Note]:
    """Put a page's `notes` between the length of the record and what the fit found amiss."""
    steps = model.record.timeline
    years = years_in(steps)
    noun = "years" if steps.dated or steps.counts_years else "replicates"
    yield (
        "Length of the record",
        f"It has {years} {noun}; 30 or more are best. Levels rarer than one in {2 * years} rest on "
        "the fitted curve far more than on the data.",
    )
    yield from notes
    for caution in model.margins[0].cautions():
        yield "The record", f"{caution[0].upper()}{caution[1:]}"
    if left_out := summarise(model.record.status):
        yield "Places left out", f"These have data but no result: {left_out}."
    if not model.dependence.fitted.progress.converged:
        yield "Training", "It was stopped before it had settled. Allow more steps."


def years_in(steps: Timeline) -> int:
    """Count the calendar years that hold any step."""
    return len(np.unique(np.floor(steps.years)))


def write_hotspots(
    folder: Folder, held: xr.DataArray, threshold: float, tail: str, event: str, when: str
) -> list[str]:
    """Write and map the hotspots of (member, place) levels, and say what they are in a sentence."""
    if len(held) < _FEWEST_MEMBERS:
        return []
    spots = held.xvae.hotspots(threshold, tail=tail)
    spots.attrs["title"] = f"hotspots of {event}, with 95% confidence"
    folder.netcdf("hotspots", spots)
    folder.figure("hotspots", lambda: spots.xvae.plot_map(title=when))
    count = int(spots.probability.count())
    inner = int(spots.inner.sum())
    spared = count - int(spots.outer.sum())
    hit = "none is 95% sure to"
    if inner:
        hit = f"we are 95% sure that a group of {inner:,} will all"
    safe = "None is 95% sure to"
    if spared:
        safe = f"We are 95% sure that a group of {spared:,} will all"
    return [f"Hotspots: of the {count:,} places, {hit} have {event}. {safe} be spared."]


def typical(places: int) -> str:
    """Begin a sentence about the median of so many places."""
    return "At a typical place, the" if places > 1 else "The"


def percent(chance: Any) -> str:
    """Write a chance no more precisely than it is known."""
    text = f"{float(chance):.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text)


def stated(threshold: float, unit: str) -> str:
    """Write a threshold as it was given, but with kelvin as degrees Celsius, as in "22 °C"."""
    value, symbol = for_readers(threshold, unit)
    return f"{round(value, 10):g}{symbol}"


def amount(value: Any, unit: str) -> str:
    """Write a value to three digits, with its units."""
    value, symbol = for_readers(float(value), unit)
    size = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    return f"{value:,.{max(0, 2 - size)}f}{symbol}"
