"""What `xvae project` found and how far to trust it, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr.cli.event import LEVEL, RARE, AtSites, Event
from xvae_xr.cli.folder import Folder, prefix_of
from xvae_xr.cli.reports.findings import cautions_of, length_of
from xvae_xr.cli.reports.page import HOTSPOTS_CAPTION, Note, Row, Table, amount, percent, write_page
from xvae_xr.domain import Field
from xvae_xr.domain.labels import ENDS
from xvae_xr.domain.space.grid import DRAWN, spacing
from xvae_xr.dynamics.clock import months_of, years_spanned
from xvae_xr.emulator import Emulator
from xvae_xr.margins.record import Record
from xvae_xr.model import summary
from xvae_xr.model.paths.places import OFFSET
from xvae_xr.model.paths.reading import last_with_values

_FRESH = 3  # months, after which observations tell little of the weather to come


class Question(NamedTuple):
    """What the command was asked."""

    model: Emulator
    paths: Field
    when: str
    event: Event | None
    at_least: int
    named: bool  # whether the places are a user's own sites
    observed: Field | None  # what an outlook goes on from
    seen: xr.DataArray | None  # the same at the places of the paths, up to its last values

    @property
    def during(self) -> str:
        """Give the dates with their preposition."""
        word = "from" if " to " in self.when else "on" if self.when.count(" ") > 1 else "in"
        return f"{word} {self.when}"


def write_answer(
    question: Question,
    risks: dict[str, xr.Dataset],
    chances: xr.Dataset,
    sites: AtSites | None,
    folder: Folder,
    warnings: Sequence[str],
    explorer: dict[str, Any],
    hotspots: list[str],
) -> list[str]:
    """Write the page, and give its leading sentences. `risks` are those of each variable."""
    model = question.model
    event = question.event
    records = model.stages.records
    worst = [_worst(question, x, risks[x.name]) for x in records]
    headline, _ = worst[0]
    answer = [x[1] for x in worst]
    findings = []
    tables = []
    title = f"{' and '.join(x.title for x in records)}, {question.when}"
    figures = {"risk": "The middle estimate of each place's most extreme value."}
    if event is not None:
        title = f"The chance of {event.in_words()}, {question.when}"
        findings = answer
        figures["risk"] = f"The chance of {event.in_words()}, at each place."
        headline, answer = _at_a_typical_place(question, event, chances.probability)
    if event is not None and sites is not None:
        headline, answer = _at_sites(question, event, sites)
        findings = []
        tables = list(_chance_tables(question, event, sites.chances))
        figures |= _captions(question, event, sites)
    elif question.named:
        tables = [_level_table(x, risks[x.name]) for x in records]
    series = {
        prefix_of(x.name if model.stages.joint else None) + "series": f"The {x.title} that is "
        "possible, averaged over the places. The darker the band, the likelier."
        for x in records
    }
    figures["hotspots"] = HOTSPOTS_CAPTION
    until = None
    if question.seen is not None:
        last = Field.of(question.seen).timeline.take([-1])
        until = last.in_words(last)
        answer = [*answer, f"This outlook starts from observations up to {until}."]
        name = next(iter(series))
        figures = {
            name: f"{series.pop(name)} The black line was observed, up to {until}."
        } | figures
    write_page(
        model.stages,
        folder,
        figures,
        series,
        warnings,
        title=title[0].upper() + title[1:],
        basis=f"From a model of {' and '.join(x.title for x in records)}, fitted to "
        f"{summary.rows(model.stages)['Record']}.",
        headline=headline,
        answer=answer,
        found=findings + hotspots,
        explorer=explorer | {"during": question.during, "until": until},
        tables=tables,
        notes=list(_notes(question, sites)),
    )
    return [*answer, *findings, *hotspots]


def _worst(question: Question, record: Record, risk: xr.Dataset) -> tuple[str, str]:
    word = record.support.extreme
    low, middle, high = (
        amount(risk[f"{word}_{x}"].median(), record.units) for x in ("lower", "median", "upper")
    )
    where = "At a typical place, the" if risk[f"{word}_median"].size > 1 else "The"
    return middle, (
        f"{where} {word} {record.title} {question.during} is about {middle}. Nine times in ten it "
        f"is between {low} and {high}."
    )


def _at_a_typical_place(
    question: Question, event: Event, chance: xr.DataArray
) -> tuple[str, list[str]]:
    where = "At a typical place, the" if chance.size > 1 else "The"
    text = f"{where} chance of {event.in_words()} {question.during} is {percent(chance.median())}."
    spread = _range(chance.min(), chance.max())
    more = [f"From place to place it runs from {spread}."] * (" to " in spread)
    return percent(chance.median()), [text, *more]


def _at_sites(question: Question, event: Event, sites: AtSites) -> tuple[str, list[str]]:
    chances = sites.chances
    k = question.at_least
    count = chances.sizes["site"]
    names = chances.site.values
    chance, low, high = (chances[f"at_least_probability{x}"].sel(at_least=k) for x in ENDS)
    who = f"at least {k} of the {count} sites {'has' if k == 1 else 'have'}"
    answer = [
        f"The chance that {who if count > 1 else f'{names[0]} has'} {event.in_words()} "
        f"{question.during} is {percent(chance)}." + " It need not be on the same dates." * (k > 1)
    ]
    if percent(low) != percent(high):
        answer.append(
            f"That is the best estimate. Past data are too few to pin it down, so the true "
            f"chance could be anywhere from {percent(low)} to {percent(high)}."
        )
    return percent(chance), answer


def _chance_tables(question: Question, event: Event, results: xr.Dataset) -> Iterator[Table]:
    def row(name: str, chances: xr.Dataset, prefix: str, *more: str, asked: bool = False) -> Row:
        chance, low, high = (float(chances[f"{prefix}probability{x}"]) for x in ENDS)
        bar = [round(100 * x, 1) for x in (chance, low, high)]
        return Row(name, [percent(chance), _range(low, high), *more], bar, asked)

    headings = ["Chance", "Range of that chance"]
    note = (
        f"We are {LEVEL:.0%} sure that the true chance lies in its range. The doubt is mostly "
        "shared: if one site's true chance is near the top of its range, so are its neighbours'."
    )
    periods = {2: "Usual year", RARE: f"1 year in {RARE}"} if event.alone else {}
    if event.alone:
        side = "above" if event.tail == "upper" else "below"
        note += (
            f" The last two columns give the value that the site stays {side} for {event.lasting}, "
            f"at the worst time of a usual year and of one year in {RARE}."
        )
    rows = []
    for k in np.argsort(-results.probability.values, kind="stable"):
        site = results.isel(site=k)
        levels = (amount(site.return_level.sel(period=x), site.return_level.units) for x in periods)
        rows.append(row(str(site.site.item()), site, "", *levels))
    yield Table(
        f"Each site, for {event.in_words()}", ["Site", *headings, *periods.values()], rows, note
    )
    if (count := results.sizes["site"]) > 1:
        rows = [
            row(
                f"At least {k}" if k < count else f"All {k}",
                results.sel(at_least=k),
                "at_least_",
                asked=k == question.at_least,
            )
            for k in range(1, count + 1)
        ]
        note = "The sites need not have it on the same dates. The shaded row is the headline's."
        yield Table(
            f"Several sites, for {event.in_words()}", ["Sites that have it", *headings], rows, note
        )


def _level_table(record: Record, risk: xr.Dataset) -> Table:
    word = record.support.extreme
    rows = []
    for name in risk.site.values:
        low, middle, high = (
            amount(risk[f"{word}_{x}"].sel(site=name), record.units)
            for x in ("lower", "median", "upper")
        )
        rows.append(Row(str(name), [middle, f"{low} to {high}"]))
    note = "These are each site's most extreme values within these dates."
    return Table(
        f"The {word} {record.title}", ["Site", "Middle estimate", "Nine times in ten"], rows, note
    )


def _captions(question: Question, event: Event, sites: AtSites) -> dict[str, str]:
    count = sites.hit.size
    hit = int(sites.hit.sum())
    years = years_spanned(question.paths.timeline)
    span = "year" if years == 1 else f"run of {years} years"
    return {
        "storyline": f"One way that a {span} as bad as one year in {RARE} could go. It is an "
        f"example, not a forecast. Shading marks {event.in_words()}, which {hit} of {count} "
        f"{'site has' if count == 1 else 'sites have'} here. The dotted line is the threshold.",
        "curve": "How extreme it gets, from ordinary years on the left to rare ones on the right. "
        "This is no trend over time: a return period of 100 years means a chance of 1% in any one "
        "year. The band shows the doubt.",
    }


def _notes(question: Question, sites: AtSites | None) -> Iterator[Note]:
    """List what else bears on the answer, beside the model's verdicts."""
    record = question.model.stages.record
    field = question.paths
    yield length_of(record)
    known = months_of(record.timeline)
    if (ahead := (months_of(field.timeline).max() - known.max()) / 12) > 1:
        yield Note(
            "How far ahead",
            f"These dates end {ahead:.1f} years after the record does. The answer supposes that "
            "its trend goes on, which grows less sure with every year.",
        )
    yield Note("This year's weather", _start(question.observed, field))
    if question.named and len(record.sites.grid.dims) == 2:
        grid = record.sites.grid
        size = float(grid.arc(spacing(record.sites.points)))
        far = float(field.data[OFFSET].max())
        yield Note(
            "Your sites",
            f"Each stands for a cell of the data, about {size:.0f} {grid.length_units} across, "
            f"whose middle is up to {far:.0f} {grid.length_units} away. A bay or a valley can "
            "differ from its cell. Compare with measurements there before you rely on a threshold.",
        )
    elif question.named and DRAWN + record.sites.grid.names.x not in field.data.coords:
        yield Note(
            "Your sites",
            "Where there is no station, a site's climate is estimated from the stations around it"
            f"{''.join(f' and from its {x}' for x in record.site_covariates or ())}. The ranges "
            "allow for that, but a place with a climate of its own can fall outside them.",
        )
    if sites is not None:
        yield Note(
            "What the ranges leave out",
            "They hold the doubt about each place's climate and trend, and about how closely "
            "places move together. How long spells last is taken as known.",
        )
    yield from cautions_of(question.model.stages.variables[0])


def _start(observed: Field | None, paths: Field) -> str:
    """Say how old the observations are that the paths go on from."""
    if observed is None:
        return (
            "The answer is for any year in that climate, not a forecast from today. Add --after "
            "with the latest observations to start from them."
        )
    last = observed.timeline.take([last_with_values(observed, len(observed.timeline)) - 1])
    text = f"The paths go on from observations that end with {last.in_words(last)}."
    if (age := months_of(paths.timeline)[0] - months_of(last)[0]) <= _FRESH:
        return text
    return f"{text} That is {age} months before these dates, so they may tell little."


def _range(low: float | xr.DataArray, high: float | xr.DataArray) -> str:
    return " to ".join(dict.fromkeys(map(percent, (low, high))))
