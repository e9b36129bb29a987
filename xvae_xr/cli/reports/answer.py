"""What `xvae project` found and how far to trust it, in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util.console import printable
from xvae_xr.cli.folder import Folder, prefix_of
from xvae_xr.cli.question import LEVEL, RARE, Question
from xvae_xr.cli.reports.page import SIDES, Note, Row, Table, amount, percent, typical, write_page
from xvae_xr.domain.labels import ENDS
from xvae_xr.domain.space.grid import DRAWN, spacing
from xvae_xr.dynamics.clock import months_of, years_spanned
from xvae_xr.margins.record import Record
from xvae_xr.model.paths.places import OFFSET

_FRESH = 3  # months, after which observations tell little of the weather to come


def write_answer(
    folder: Folder,
    question: Question,
    extremes: list[tuple[Record, xr.Dataset]],
    chances: xr.Dataset,
    hits: int,
    explorer: dict[str, Any],
    hotspots: list[str],
) -> None:
    """Write the page, and print its leading sentences.

    `extremes` are the spread of each variable's extreme, by place. `hits` counts the sites that
    have the event in the storyline.
    """
    model = question.model
    event = question.event
    subject = " and ".join(x.title for x in model.records)
    title = f"The chance of {event.words}" if event else subject
    figures = {"risk": f"{title}, at each place."}
    of_extremes = [_extreme_in_words(question, *x) for x in extremes]
    findings = []
    tables = []
    if not event:
        record, spread = extremes[0]
        headline = _amounts(record, spread)[1]
        answer = of_extremes
        figures["risk"] = "The middle estimate of each place's most extreme value."
        if question.named:
            tables = [_level_table(*x) for x in extremes]
    elif question.named:
        headline, answer = _at_sites(question, chances)
        tables = list(_chance_tables(question, chances))
        figures |= _captions(question, hits)
    else:
        headline, answer = _at_a_typical_place(question, chances.probability)
        findings = of_extremes
    findings += hotspots
    series = {
        prefix_of(x.name if model.joint else None) + "series": f"The {x.title} that is "
        "possible, averaged over the places. The darker the band, the likelier."
        for x in model.records
    }
    if until := question.last and question.last.in_words(question.last):
        answer.append(f"This outlook starts from observations up to {until}.")
        name = next(iter(series))
        caption = f"{series.pop(name)} The black line was observed, up to {until}."
        figures = {name: caption} | figures
    write_page(
        model,
        folder,
        figures,
        series,
        _notes(question),
        title=f"{title[0].upper()}{title[1:]}, {question.when}",
        source=f"a model of {subject}, fitted to",
        headline=headline,
        answer=answer,
        found=findings,
        explorer=explorer | {"during": question.during, "until": until},
        tables=tables,
    )
    print(printable("\n".join(answer + findings)))


def _amounts(record: Record, spread: xr.Dataset) -> list[str]:
    """Write the 5%, 50% and 95% levels of a variable's extreme, each as its median over places."""
    return [amount(level.median(), record.units) for level in spread.values()]


def _extreme_in_words(question: Question, record: Record, spread: xr.Dataset) -> str:
    """Say how extreme a variable gets at a typical place."""
    low, middle, high = _amounts(record, spread)
    return (
        f"{typical(question.field.grid.size)} {record.support.extreme} {record.title} "
        f"{question.during} is about {middle}. Nine times in ten it is between {low} and {high}."
    )


def _at_a_typical_place(question: Question, chance: xr.DataArray) -> tuple[str, list[str]]:
    """Return the headline and the sentences for the median chance over all places."""
    median = percent(chance.median())
    answer = [
        f"{typical(chance.size)} chance of {question.event.words} {question.during} is {median}."
    ]
    if " to " in (spread := _range(chance.min(), chance.max())):
        answer.append(f"From place to place it runs from {spread}.")
    return median, answer


def _at_sites(question: Question, chances: xr.Dataset) -> tuple[str, list[str]]:
    """Return the headline and the sentences for the chance at --at-least named sites."""
    k = question.args.at_least
    names = chances.site.values
    chance, low, high = (percent(chances[f"at_least_probability{x}"][k - 1]) for x in ENDS)
    who = f"at least {k} of the {len(names)} sites" if len(names) > 1 else names[0]
    verb = "has" if k == 1 else "have"
    answer = [
        f"The chance that {who} {verb} {question.event.words} {question.during} is {chance}."
        + " It need not be on the same dates." * (k > 1)
    ]
    if low != high:
        answer.append(
            "That is the best estimate. Past data are too few to pin it down, so the true "
            f"chance could be anywhere from {low} to {high}."
        )
    return chance, answer


def _chance_tables(question: Question, results: xr.Dataset) -> Iterator[Table]:
    """Tabulate the chance at each named site, with the likeliest first, and at k sites or more."""

    def row(name: str, chances: xr.Dataset, prefix: str, *more: str, asked: bool = False) -> Row:
        chance, low, high = (float(chances[f"{prefix}probability{x}"]) for x in ENDS)
        bar = [round(100 * x, 1) for x in (chance, low, high)]
        return Row(name, [percent(chance), _range(low, high), *more], bar, asked)

    event = question.event
    headings = ["Chance", "Range of that chance"]
    note = (
        f"We are {LEVEL:.0%} sure that the true chance lies in its range. The doubt is mostly "
        "shared: if one site's true chance is near the top of its range, so are its neighbours'."
    )
    periods = {}
    if event.alone:
        periods = {2: "Usual year", RARE: f"1 year in {RARE}"}
        note += (
            f" The last two columns give the value that the site stays {SIDES[event.tail]} for "
            f"{event.lasting(event.duration)}, at the worst time of a usual year and of one year "
            f"in {RARE}."
        )
    rows = []
    for k in np.argsort(-results.probability.values, kind="stable"):
        site = results.isel(site=k)
        levels = (amount(site.return_level.sel(period=x), site.return_level.units) for x in periods)
        rows.append(row(str(site.site.item()), site, "", *levels))
    yield Table(f"Each site, for {event.words}", ["Site", *headings, *periods.values()], rows, note)
    if (count := results.sizes["site"]) > 1:
        rows = [
            row(
                f"At least {k}" if k < count else f"All {k}",
                results.sel(at_least=k),
                "at_least_",
                asked=k == question.args.at_least,
            )
            for k in range(1, count + 1)
        ]
        note = "The sites need not have it on the same dates. The shaded row is the headline's."
        yield Table(
            f"Several sites, for {event.words}", ["Sites that have it", *headings], rows, note
        )


def _level_table(record: Record, spread: xr.Dataset) -> Table:
    """Tabulate how extreme a variable gets at each named site."""
    rows = []
    for name in spread.site.values:
        low, middle, high = _amounts(record, spread.sel(site=name))
        rows.append(Row(str(name), [middle, f"{low} to {high}"]))
    return Table(
        f"The {record.support.extreme} {record.title}",
        ["Site", "Middle estimate", "Nine times in ten"],
        rows,
        "These are each site's most extreme values within these dates.",
    )


def _captions(question: Question, hits: int) -> dict[str, str]:
    """Caption the storyline, in which `hits` sites have the event, and the risk curve."""
    count = question.field.grid.size
    years = years_spanned(question.field.timeline)
    span = "year" if years == 1 else f"run of {years} years"
    return {
        "storyline": f"One way that a {span} as bad as one year in {RARE} could go. It is an "
        f"example, not a forecast. Shading marks {question.event.words}, which {hits} of {count} "
        f"{'site has' if count == 1 else 'sites have'} here. The dotted line is the threshold.",
        "curve": "How extreme it gets, from ordinary years on the left to rare ones on the right. "
        "This is no trend over time: a return period of 100 years means a chance of 1% in any one "
        "year. The band shows the doubt.",
    }


def _notes(question: Question) -> Iterator[Note]:
    """List what else bears on the answer, beside the model's verdicts."""
    record = question.model.record
    grid = record.sites.grid
    paths = question.field.data
    months = months_of(question.field.timeline)
    if (ahead := (months.max() - months_of(record.timeline).max()) / 12) > 1:
        yield (
            "How far ahead",
            f"These dates end {ahead:.1f} years after the record does. The answer supposes that "
            "its trend goes on, which grows less sure with every year.",
        )
    start = (
        "The answer is for any year in that climate, not a forecast from today. Add --after "
        "with the latest observations to start from them."
    )
    if last := question.last:
        start = f"The paths go on from observations that end with {last.in_words(last)}."
        if (age := months[0] - months_of(last)[0]) > _FRESH:
            start += f" That is {age} months before these dates, so they may tell little."
    yield "This year's weather", start
    if not question.named:
        return
    if len(grid.dims) == 2:
        size = float(grid.arc(spacing(record.sites.points)))
        far = float(paths[OFFSET].max())
        yield (
            "Your sites",
            f"Each stands for a cell of the data, about {size:.0f} {grid.length_units} across, "
            f"whose middle is up to {far:.0f} {grid.length_units} away. A bay or a valley can "
            "differ from its cell. Compare with measurements there before you rely on a threshold.",
        )
    elif DRAWN + grid.names.x not in paths.coords:
        covariates = "".join(f" and from its {x}" for x in record.site_covariates or ())
        yield (
            "Your sites",
            "Where there is no station, a site's climate is estimated from the stations around it"
            f"{covariates}. The ranges allow for that, but a place with a climate of its own can "
            "fall outside them.",
        )
    if question.event:
        yield (
            "What the ranges leave out",
            "They hold the doubt about each place's climate and trend, and about how closely "
            "places move together. How long spells last is taken as known.",
        )


def _range(low: float | xr.DataArray, high: float | xr.DataArray) -> str:
    """Write two chances as a range, or as one if they read the same."""
    return " to ".join(dict.fromkeys(map(percent, (low, high))))
