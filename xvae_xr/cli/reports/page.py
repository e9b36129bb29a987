"""A report as one HTML file that needs no other, and the words that all reports share."""

import base64
import hashlib
import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import xarray as xr

import xvae_xr
from xvae_xr.cli.folder import Folder
from xvae_xr.domain.units import for_readers
from xvae_xr.model import summary
from xvae_xr.model.results.verdicts import headline, verdicts
from xvae_xr.model.stages import Model

_FEWEST_MEMBERS = 19  # with which a region can hold with 95% confidence
HOTSPOTS_CAPTION = (
    "Hotspots. We are 95% sure that every place of the inner region will have it, all of them in "
    "the same period. We are as sure that no place outside both regions will."
)


class Row(NamedTuple):
    """A row of a table. Its `bar` is a chance and its two ends, in per cent."""

    name: str
    cells: list[str]
    bar: list[float] | None = None
    asked: bool = False


class Note(NamedTuple):
    """Something that bears on how far to trust a report, and that has no grade."""

    topic: str
    text: str


class Table(NamedTuple):
    """A table, whose first heading is that of the rows' names."""

    title: str
    headings: list[str]
    rows: list[Row]
    note: str


def write_page(
    model: Model,
    folder: Folder,
    leading: Mapping[str, str],
    figures: Mapping[str, str],
    warnings: Sequence[str],
    **words: Any,
) -> None:
    """Escape every text, and embed those of the captioned figures that `folder` has written."""
    record = model.record
    seasons = model.margins[0].seasons
    checks = verdicts(model)
    template, script = (
        files(__package__).joinpath(x).read_text("utf-8") for x in ("page.html", "explorer.js")
    )
    shown = {
        part: {
            caption: base64.b64encode(image).decode()
            for name, caption in captions.items()
            if (image := folder.read(f"{name}.png"))
        }
        for part, captions in (("leading", leading), ("figures", figures))
    }
    text = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        verdict=headline(checks),
        checks=list(checks.itertuples()),
        facts=summary.rows(model),
        lower=record.support.sign < 0,
        papers_months=seasons and seasons.submonthly and not (seasons.true_maxima or record.daily),
        warnings=warnings,
        version=xvae_xr.__version__,
        **shown,
        **words,
    )
    folder.write("report.html", lambda draft: draft.write_text(text, "utf-8", "replace"))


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
    return [
        f"Hotspots: of the {count:,} places, "
        + (
            f"we are 95% sure that a group of {inner:,} will all have "
            if inner
            else "none is 95% sure to have "
        )
        + f"{event}. "
        + (
            f"We are 95% sure that a group of {spared:,} will all be spared."
            if spared
            else "None is 95% sure to be spared."
        )
    ]


def percent(chance: Any) -> str:
    """Write a chance no more precisely than it is known."""
    text = f"{float(chance):.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text)


def passing(threshold: float, unit: str, tail: str) -> str:
    """Describe the passing of a threshold, as in "above 22 °C"."""
    value, symbol = for_readers(threshold, unit)
    return f"{'above' if tail == 'upper' else 'below'} {round(value, 10):g}{symbol}"


def amount(value: Any, unit: str) -> str:
    """Write a value to three digits, with its units."""
    value, symbol = for_readers(float(value), unit)
    size = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    return f"{value:,.{max(0, 2 - size)}f}{symbol}"
