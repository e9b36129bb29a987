"""The report of a fit, as one HTML file that needs no other."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2

import xvae_xr
from xvae_xr.cli import findings
from xvae_xr.cli.folder import Folder
from xvae_xr.cli.report import Results
from xvae_xr.emulator import Emulator
from xvae_xr.model import summary

_CAPTIONS = {
    "year": "The last year as it was observed, within the range of years that the model draws. It "
    "should leave the palest band about one time in twenty.",
    "exceedance": "The chance of passing the threshold. Where there are several maps, “emulated” "
    "redraws what happened and the others are new weather; use “projected” for decisions.",
    "fields": "What was observed, and two of the model's redrawings. They should share its large "
    "patterns, and differ in detail.",
    "dependence": "How often two places are extreme together, for ever rarer levels from left to "
    "right. The coloured bars should lie in or near the record's grey band.",
    "memory": "How long an anomaly lasts. The projected curve should follow the observed one.",
    "wet_and_dry": "Wet days and dry spells in the model's paths. The dots should lie near 1.",
    "dynamics": "The largest patterns, and how they fade. A curve that dips below zero swings "
    "back, as El Niño does.",
    "outlook_skill": "How well outlooks followed the years that the model had not seen. They "
    "should do at least as well as damped persistence, which lets today's anomaly fade.",
    "hindcast": "The model on years that it had not seen. An honest one is flat on the left, and "
    "on the diagonal on the right.",
}


def write_page(
    model: Emulator,
    results: Results,
    folder: Folder,
    sources: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """Every text is escaped, and the figures that `folder` has written are embedded."""
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    names = [Path(source).name for source in sources]
    text = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=model._record.title,
        sources=", ".join(names)
        if len(names) < 4
        else f"{names[0]} and {len(names) - 1} more files",
        found=list(findings.found(model, results)),
        checks=list(findings.checks(model, results)),
        facts=summary.rows(model._model),
        lower=model._record.support.sign < 0,
        monthly=model._record.kind.name == "series"
        and getattr(model._record.kind.seasons, "submonthly", False),
        figures={
            caption: base64.b64encode(image).decode()
            for name, caption in _CAPTIONS.items()
            if (image := folder.read(f"{name}.png"))
        },
        warnings=warnings,
        version=xvae_xr.__version__,
    )
    folder.write("report.html", lambda draft: draft.write_text(text, "utf-8", "replace"))
