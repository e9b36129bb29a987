"""A report as one HTML file that needs no other, and the words that all reports share."""

import base64
import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

import xvae_xr
from xvae_xr.cli.folder import Folder
from xvae_xr.domain import units
from xvae_xr.model import summary
from xvae_xr.model.stages import Model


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
    leading: Mapping[str, str],
    figures: Mapping[str, str],
    warnings: Sequence[str],
    **words: Any,
) -> None:
    """Escape every text, and embed those of the captioned figures that `folder` has written."""
    record = model.record
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    shown = {
        part: {
            caption: base64.b64encode(image).decode()
            for name, caption in captions.items()
            if (image := folder.read(f"{name}.png"))
        }
        for part, captions in (("leading", leading), ("figures", figures))
    }
    text = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        facts=summary.rows(model),
        lower=record.support.sign < 0,
        monthly=record.kind.name == "series"
        and getattr(model.margins[0].seasons, "submonthly", False),
        warnings=warnings,
        version=xvae_xr.__version__,
        **shown,
        **words,
    )
    folder.write("report.html", lambda draft: draft.write_text(text, "utf-8", "replace"))


def percent(chance: Any) -> str:
    """Write a chance no more precisely than it is known."""
    return (
        "under 1%" if chance < 0.005 else "over 99%" if chance > 0.995 else f"{float(chance):.0%}"
    )


def amount(value: Any, unit: str) -> str:
    """Write a value with its units."""
    digits = 4 if units.temperature_scale(unit) == "k" else 3
    size = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    number = f"{float(value):,.{max(0, digits - 1 - size)}f}"
    return number if unit == "1" else f"{number} {units.symbol(unit)}"
