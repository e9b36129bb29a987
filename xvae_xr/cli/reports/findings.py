"""What a fit found and how far to trust it, in plain words."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr.cli.folder import Folder
from xvae_xr.cli.report import Results
from xvae_xr.cli.reports.contest import contest_table
from xvae_xr.cli.reports.page import Note, amount, percent, typical, write_page
from xvae_xr.domain import Field
from xvae_xr.domain.units import for_readers
from xvae_xr.dynamics.clock import months_of
from xvae_xr.emulator import Emulator
from xvae_xr.model.summary import spells_name
from xvae_xr.model.training_fields import TrainingFields

_MEMBERS = 1024
_MOST_VALUES = 2**29
_CAPTIONS = {
    "return_levels": "How extreme it gets, from ordinary years on the left to rare ones on the "
    "right. The record's dots should lie in or near the band of the model's paths.",
    "year": "The last year as it was observed, within the range of years that the model draws. It "
    "should leave the palest band about one time in twenty.",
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


def write_report(
    model: Emulator,
    results: Results,
    hindcast: xr.Dataset | None,
    folder: Folder,
    sources: list[str],
) -> None:
    """Write the page of a fit, which leads with the chance that new weather passes a threshold."""
    record = model.stages.record
    chance = results.chance
    headline = percent(chance.median())
    names = [Path(x).name for x in sources]
    files = ", ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more files"
    verb = "passing" if record.support.sign > 0 else "falling below"
    event = f"{verb} {results.threshold}"
    places = len(record.sites)
    spread = f" (from {percent(chance.min())} to {percent(chance.max())} by place)" * (places > 1)
    write_page(
        model.stages,
        folder,
        {"exceedance": f"The chance of {event} at each place, in new weather."},
        _CAPTIONS,
        [_on_later_years(hindcast)],
        title=f"Extremes of {record.title}",
        source=f"{files}:",
        headline=headline,
        answer=[
            f"{typical(places)} chance of {event}, in new weather with the season and climate of "
            f"{results.period}, is {headline}{spread}.",
            "To ask of another level, date or place, use xvae project.",
        ],
        found=[*results.hotspots, *_findings(model, results.checked)],
        tables=[contest_table(hindcast)] if hindcast else [],
    )


def _findings(model: Emulator, checked: xr.Dataset) -> Iterator[str]:
    """Describe in sentences what the fit found: levels, the trend, dependence and spells."""
    from xvae_xr.plot.style import value_text

    record = model.stages.record
    if model.stages.dynamics:
        yield from _levels(model)
        yield _trend(TrainingFields(model.stages).observed(), for_readers(0, record.units)[1])
    if "chi" in checked:
        chi = checked.chi.sel(source="observed").sel(u=0.9, method="nearest").dropna("distance")
        ends = dict.fromkeys(
            f"{percent(x)} of the time at {value_text(x.distance)}" for x in (chi[0], chi[-1])
        )
        yield (
            f"When one place is among its {record.support.extreme} {1 - float(chi.u):.0%} of "
            f"values, so is another {', and '.join(ends)}. By chance alone it would be "
            f"{1 - float(chi.u):.0%}."
        )
    if "wet_days" in checked and record.support.amount:
        seen = checked.sel(series="observed")
        yield (
            f"A place is dry on {1 - float(seen.wet_days):.0%} of days. Dry spells last "
            f"{float(seen.dry_spell):.1f} days on average, and one in a hundred lasts over "
            f"{float(seen.long_dry_spell):.0f}."
        )
    elif "mean_duration" in checked:
        seen = checked.sel(series="observed")
        yield (
            f"Once the trend is taken out, a place has {float(seen.spells_a_year):.1f} "
            f"{spells_name(record).lower()} a year. "
            f"They last {float(seen.mean_duration):.0f} days on average, and one in twenty "
            f"lasts over {float(seen.long_duration):.0f}."
        )


def _on_later_years(hindcast: xr.Dataset | None) -> Note:
    """Say how the model did on years that it had not seen."""
    topic = "Years that it has not seen"
    if hindcast is None:
        return (
            topic,
            "The checks use the years that the model was fitted to, which flatters it. Add "
            "--hindcast to judge it on later years.",
        )
    scores = hindcast.sel(source="projected")
    return (
        topic,
        f"After fits to the early years, {float(scores.above_99):.1%} of later values passed the "
        f"level stated as 1%, and {float(scores.central_90):.0%} fell in the range stated as 90%.",
    )


def _trend(observed: xr.DataArray, unit: str) -> str:
    """Describe the trend in the mean anomaly from each place's and calendar month's mean."""
    time = observed[observed.dims[0]]
    month = time.dt.month if Field.of(observed).timeline.dated else (0 * time).rename("month")
    anomaly = observed.groupby(month) - observed.groupby(month).mean()
    series = anomaly.mean(observed.dims[1:]).reset_coords(drop=True)
    middle, low, high = (10 * float(x) for x in series.xvae.trend().values())
    unsure = "" if low > 0 or high < 0 else ", which cannot be told from no change"
    return (
        f"Over the record, values {'rose' if middle > 0 else 'fell'} by {abs(middle):.2g}{unit} a "
        f"decade{unsure}. The 95% range of the trend is {low:+.2g} to {high:+.2g}."
    )


def _levels(model: Emulator) -> Iterator[str]:
    """State a typical place's 2-, 10- and 50-year levels in the last year, if that is cheap."""
    record = model.stages.record
    year = int(months_of(record.timeline).max() // 12)
    try:
        paths = model.project(_MEMBERS, time=str(year) if record.timeline.dated else year, seed=0)
    except ValueError:  # an index that ends within the year
        return
    if paths.size > _MOST_VALUES:
        return
    sign = record.support.sign
    highest = (sign * paths).max(str(paths.dims[1]), skipna=False).values.reshape(_MEMBERS, -1)
    levels = sign * np.quantile(highest[:, np.isfinite(highest[0])], [0.5, 0.9, 0.98], axis=0)
    if levels.size:
        usual, ten, fifty = (amount(np.median(x), record.units) for x in levels)
        passes = "passes" if sign > 0 else "falls below"
        yield (
            f"{typical(len(record.sites))} {record.support.extreme} value in a year like {year} is "
            f"about {usual}. It {passes} {ten} in one such year in ten, and {fifty} in one in "
            "fifty."
        )
