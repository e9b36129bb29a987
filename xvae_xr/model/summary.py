"""A fitted model in a few lines of text or HTML: its verdict, what was fitted, and each stage."""

from html import escape

import numpy as np

from xvae_xr._util.console import printable
from xvae_xr.dependence.state import Fitted
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.margins.cautions import range_in_words
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD
from xvae_xr.margins.record import Record
from xvae_xr.margins.stage import Margins
from xvae_xr.margins.status import summarise
from xvae_xr.model.results.verdicts import headline, response_units, verdicts
from xvae_xr.model.stages import Model

# The rows that a joint model gives for each of its variables.
_OF_EACH = (
    "Record", "Sites", "Reference", "Caution", "Bounds", "Tail", "Margins", "Trend", "Models",
    "New events", "Log score", "Dry spells", "Training",
)  # fmt: skip


def as_text(model: Model) -> str:
    """Write the summary for a terminal."""
    facts = {"Verdict": headline(verdicts(model))} | rows(model)
    lines = [f"  {name + ':':<11} {value}" for name, value in facts.items()]
    return printable("\n".join(["<xvae_xr.Emulator>", *lines]))


def as_html(model: Model) -> str:
    """Write the summary for Jupyter: the verdict, with the checks and the fit folded below it."""
    table = verdicts(model)
    grades = zip(table.index, table.passed, table.sentence, strict=True)
    checks = {name: f"{'Passed' if passed else 'FAILED'}. {text}" for name, passed, text in grades}
    facts = rows(model)
    field = facts.get("Field") or facts["Fields"]
    return (
        f"<div><strong>xvae_xr.Emulator</strong> of {escape(field)}"
        f"<p>{escape(headline(table))}</p><p>{escape(facts.get('Caution', ''))}</p>"
        f"{_folded('Each check', checks)}{_folded('What was fitted', facts)}</div>"
    )


def _folded(title: str, facts: dict[str, str]) -> str:
    """Write texts by heading as a table of HTML, which opens on a click."""
    cell = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(text)}</td></tr>"
        for name, text in facts.items()
    )
    return f"<details><summary>{title}</summary><table>{body}</table></details>"


def rows(model: Model) -> dict[str, str]:
    """Return the summary's text by heading. That of a joint model names each variable."""
    if len(model.margins) == 1:
        return _of_one_variable(model)
    each = {x.record.name: _of_one_variable(x) for x in model.variables}
    names = list(each)
    facts = {"Fields": f"{', '.join(names)}, kind {model.record.kind.name}"}
    for heading in _OF_EACH:
        texts = {name: one[heading] for name, one in each.items() if heading in one}
        facts[heading] = " ".join(f"{name}: {text.rstrip('.')}." for name, text in texts.items())
        if heading in ("Record", "Sites") and len({*texts.values()}) == 1:
            facts[heading] = texts[names[0]]
    facts["Order"] = ", ".join(f"{names[a]} stays below {names[b]}" for a, b in model.order)
    return {heading: text for heading, text in (facts | _dynamics(model)).items() if text}


def spells_name(record: Record) -> str:
    """Name the runs of five days or more in a site's most extreme tenth."""
    if record.support.amount:
        return "Long spells"
    return "Heatwaves" if record.support.sign > 0 else "Cold spells"


def _of_one_variable(model: Model) -> dict[str, str]:
    """Return the rows of a model of one variable."""
    margins = model.margins[0]
    record = margins.record
    fitted = model.dependence.fitted
    course = fitted.progress
    grid = record.sites.grid
    steps = record.all_steps.describe()
    if runs := record.runs:
        steps += f", in each of {len(runs)} runs along {runs.name}"
        if any(x.ndim > 1 for x in record.series.values()):
            steps += f"; paths follow the series of {runs.text(0)}"
    sites = f"{len(record.sites):,}"
    if len(record.sites) < grid.size:
        sites += f" of {' × '.join(map(str, grid.shape))}"
    if grid.dims:
        sites += f" along {', '.join(grid.dims)}"
    if unfitted := summarise(record.status):
        sites += f"; left out: {unfitted}"
    cautions = margins.cautions()
    if not course.converged:
        cautions.append("training stopped before it had converged.")
    facts = {
        "Field": f"{record.name} [{record.units}], kind {record.kind.name}",
        "Record": steps,
        "Sites": sites,
        "Reference": record.reference,
        "Caution": " ".join(text[0].upper() + text[1:] for text in cautions),
        "Bounds": _bounds(record),
        "Tail": "lower, so the extremes are minima" * (record.support.sign < 0),
        **_margins(margins),
        **_new_events(record, fitted),
        **_dynamics(model),
        **_spells(model),
        **_xvae(margins, fitted),
        "Training": f"{len(course.elbo)} steps, {'' if course.converged else 'NOT '}converged",
    }
    return {heading: text for heading, text in facts.items() if text}


def _bounds(record: Record) -> str:
    """Describe the floor and the ceiling, with the share of the values at each."""
    support = record.support
    unit = f" {record.units}" * (record.units != "1")
    raw = record.observations.raw
    if Patches.needed(record.sites):  # runs of sites, so that little of a file is read
        raw = raw[:, np.flatnonzero(np.arange(len(record.sites)) // 128 % 16 == 0)]
    sides = support.sign * support.sides(raw)
    phrases = []
    for name, bound, side in (("a floor", support.low, -1), ("a ceiling", support.high, 1)):
        if np.isfinite(bound):
            share = np.count_nonzero(sides == side) / np.isfinite(raw).sum()
            censored = f", with {100 * share:.2g}% of the values" if share else ""
            phrases.append(f"{name} at {bound:.6g}{unit}{censored}")
    return "; ".join(phrases)


def _margins(margins: Margins) -> dict[str, str]:
    """Describe the predictive margins' law, and the median site's trends."""
    if (predictive := margins.predictive) is None:
        return {}
    record = margins.record
    support = record.support
    count = len(record.sites)
    typical = predictive.take(np.arange(0, count, 1 + count // 1000))
    unit = f" {record.latent_units}" * (record.units != "1")
    trends = []
    for part, what in ((MEAN, ""), (FACTOR, "mean and spread"), (SPREAD, "the spread")):
        slopes, errors = typical.trends(part) or ((), ())
        for name, *both in zip(predictive.design.names, slopes, errors, strict=False):
            per = "a decade" if name == TIME else f"for a unit of {name}"
            factor = (10 if name == TIME else 1) / (support.power if part == FACTOR else 1)
            size, error = factor * np.median(both, axis=1)
            if part == MEAN:
                trends.append(f"a shift of {support.sign * size:+.2g} ± {error:.2g}{unit} {per}")
            elif part == FACTOR or abs(size) > error:
                trends.append(f"{100 * size:+.2g} ± {100 * error:.2g}% in {what} {per}")
    trend = f"follows {', '.join(margins.forcings)}; " if margins.forcings else ""
    if trends:
        trend += f"{'; '.join(trends)} (± a standard error{'; median site' * (count > 1)})"
    law = predictive.family.name + " by season" * (predictive.design.seasons.shape[1] > 1)
    if support.power != 1:
        law += f" of the values to the power {support.power:.3g}"
    noun = "years" if record.timeline.has_years else "replicates"
    length = f"{range_in_words(predictive.years, '.0f')} {noun}{' a site, pooled' * (count > 1)}"
    if record.site_covariates:
        length += f" and regressed on {' and '.join(record.site_covariates)}"
    return {"Margins": f"{law}, from {length}", "Trend": trend, "Models": _sources(margins)}


def _sources(margins: Margins) -> str:
    """Say how much of each response rests on the climate models, and how much on the record."""
    if not (constraint := margins.predictive and margins.predictive.constraint):
        return ""
    count = len(constraint.models)
    factor, unit = response_units(margins)
    sentences = []
    for number, name in enumerate(constraint.covariates):
        of_models, of_record = (
            f"{factor * x[0, number]:+.2g} ± {abs(factor) * x[1, number]:.2g}{unit}"
            for x in (constraint.of_models, constraint.of_record)
        )
        weight = round(constraint.weight[number], 2)
        sentences.append(
            f"the response to {name} rests {1 - weight:.0%} on {count} climate "
            f"model{'s' * (count > 1)} ({of_models}) and {weight:.0%} on the record ({of_record})"
        )
    return "; ".join(sentences)


def _new_events(record: Record, fitted: Fitted) -> dict[str, str]:
    """Describe the law of new events, and its log score beside its rivals'."""
    copula = fitted.copula
    if len(record.sites) == 1:
        return {"New events": "of one site, so they owe next to nothing to the XVAE"}
    law = "a shrunk Gaussian copula"
    if (departure := copula.departure) is not None:
        law += f" that follows the level{' and the season' * (len(departure.scales) > 1)},"
    law += " of the sites themselves" if copula.of_sites else " of the XVAE's latents"
    law = "the XVAE's independent prior" if fitted.independent else law
    facts = {"New events": f"{law}, from as much as {copula.sample_size:,.0f} independent fields"}
    if (skill := fitted.skill) is not None:
        scores = {
            "a plain Gaussian copula": skill.gaussian,
            "the shrunk copula": skill.copula,
            "the paper's prior": skill.prior,
        }
        taken = scores.pop("the paper's prior" if fitted.independent else "the shrunk copula")
        rivals = " and ".join(f"{x:.4f} for {name}" for name, x in scores.items() if np.isfinite(x))
        facts["Log score"] = (
            f"{taken:.4f} for pairs on years left out, against {rivals} (higher is better; "
            "independent sites have 0)"
        )
    return facts


def _dynamics(model: Model) -> dict[str, str]:
    """Describe how the patterns fade, and any coupling between them and the indices."""
    if (dynamics := model.dynamics) is None:
        return {}
    years = len(np.unique(np.floor(model.record.timeline.years)))
    *rates, last = dynamics.process.describe() + ["season"] * bool(model.record.daily)
    fading = f"fade at rates set by {', '.join(rates)}{' and ' * bool(rates)}{last}"
    fading += ", and by level" * dynamics.persists
    if (coupling := dynamics.process.coupling) is None:
        return {"Dynamics": f"patterns {fading}, with no coupling, from {years} years"}
    return {
        "Dynamics": f"{coupling.patterns} coupled pattern{'s' * (coupling.patterns > 1)}, from "
        f"{years} years; on years left out their squared error is {abs(coupling.gain):.0%} "
        f"{'below' if coupling.gain >= 0 else 'above'} that of fading alone. Others {fading}",
        "Indices": ", ".join(model.margins[0].index_names),
    }


def _spells(model: Model) -> dict[str, str]:
    """Describe a daily record's dry spells, or else its warm spells beside those of paths."""
    record = model.record
    if record.daily and record.daily.occurrence is not None and record.support.amount:
        _, mean, long, *_ = record.daily.occurrence
        return {"Dry spells": f"{mean:.1f} days on average in the record; 1% last over {long:.0f}"}
    seen = model.margins[0].daily_spells
    drawn = model.dynamics and model.dynamics.memories[0].spells
    if not (seen and drawn):
        return {}
    return {
        spells_name(record): f"{seen.per_year:.2g} a year of {seen.mean_duration:.1f} days in the "
        f"record; {drawn.per_year:.2g} a year of {drawn.mean_duration:.1f} days in paths "
        "(trend removed)",
        "Longest 5%": f"over {seen.long_duration:.0f} days in the record; "
        f"over {drawn.long_duration:.0f} days in paths",
        "Widest 5%": f"over {seen.wide_share:.0%} of sites in the record; "
        f"over {drawn.wide_share:.0%} of sites in paths" * (len(record.sites) > 1),
    }


def _xvae(margins: Margins, fitted: Fitted) -> dict[str, str]:
    """Describe the paper's model: the sitewise GEV, the knots, α and the noise."""
    grid = margins.record.sites.grid
    sitewise = ""
    if gev := margins.gev:
        terms = [f"{gev.terms.harmonics} harmonics"] * bool(gev.terms.harmonics)
        terms += margins.gev_covariates
        sitewise = f"GEV with {', '.join(terms)}" if terms else "GEV"
        sitewise += " (widely rejected)" * (gev.misfit is not None)
        sitewise += f"; median ξ {np.median(gev.theta[:, -1]):.2f}"

    alpha = range_in_words(fitted.steps.alpha, ".2f")
    alpha += " from sea to sea" * (fitted.steps.alpha.shape[1] > 1)
    covariates = margins.record.covariates.names
    if covariates or fitted.architecture.dense_slots:
        alpha += f"; α and γ vary with {', '.join(covariates) or 'the latents'}"
    if set(covariates) - {TIME} and not fitted.independent:
        alpha += ", but not under the copula"

    def length(value: np.ndarray | float) -> str:
        unit = f" {grid.length_units}" * (grid.length_units != "1")
        return f"{float(f'{np.median(grid.arc(value)):.3g}'):,g}{unit}"

    noise = fitted.noise
    form = "white"
    if len(noise.centres):
        form = f"correlated, reach {length(noise.reach)}, {noise.nugget:.0%} white"
        form += " on average" * (noise.seas is not None)
    form += "; margins fitted to the residuals" if len(noise.quantiles) else "; Fréchet margins"
    knots = f"{len(fitted.knots)}, median radius {length(fitted.radius)}"
    return {"Sitewise": sitewise, "Knots": knots, "Alpha": alpha, "Noise": form}
