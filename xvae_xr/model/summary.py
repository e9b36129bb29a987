"""A fitted model in a few lines of text or HTML: what was fitted, what to distrust, each stage."""

from html import escape

import numpy as np
from numpy.typing import ArrayLike

from xvae_xr._util.console import printable
from xvae_xr.dependence.state import Fitted
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.status import summarise
from xvae_xr.model import cautions
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model

_OF_EACH = (
    "Record", "Sites", "Reference", "Caution", "Bounds", "Tail", "Margins", "Trend", "New events",
    "Log score", "Dry spells", "Training",
)  # fmt: skip


def rows(model: Model) -> dict[str, str]:
    """Give the headings and their facts. Those of a joint model have their variables' names."""
    if len(model.parts) == 1:
        return _of_one(model)
    each = {x.record.name: _of_one(x) for x in model.parts}
    found = {"Fields": ", ".join(each) + f", kind {model.record.kind.name}"}
    for heading in dict.fromkeys(x for own in each.values() for x in own):
        texts = {name: own[heading] for name, own in each.items() if heading in own}
        if heading in ("Record", "Sites") and len({*texts.values()}) == 1:
            found[heading] = texts[model.record.name]
        elif heading in _OF_EACH:
            found[heading] = " ".join(f"{name}: {x.rstrip('.')}." for name, x in texts.items())
    names = list(each)
    found["Order"] = ", ".join(f"{names[a]} stays below {names[b]}" for a, b in model.order)
    found |= _coupling(model) if model.has_paths else {}
    return {name: text for name, text in found.items() if text}


def _of_one(model: Model) -> dict[str, str]:
    margins = model.predictive
    record = model.record
    fitted = model.fitted
    grid = record.sites.grid
    course = fitted.progress
    daily = record.kind.daily
    sizes = f" of {' × '.join(map(str, grid.shape))}" if len(record.sites) < grid.size else ""
    unfitted = summarise(record.status)
    runs = record.runs
    differ = any(x.ndim > 1 for x in record.series.values())
    careful = cautions.of_the_margins(record) + cautions.of_the_sites(record)
    careful += ["training stopped before it had converged."] * (not course.converged)
    found = {
        "Field": f"{record.name} [{record.units}], kind {record.kind.name}",
        "Record": (daily.days if daily else record.timeline).describe()
        + (f", in each of {len(runs)} runs along {runs.name}" if runs else "")
        + (f"; paths follow the series of {runs.text(0)}" if runs and differ else ""),
        "Sites": f"{len(record.sites):,}{sizes}"
        + f" along {', '.join(grid.dims)}" * bool(grid.dims)
        + (f"; left out: {unfitted}" if unfitted else ""),
        "Reference": record.reference,
        "Caution": " ".join(text[0].upper() + text[1:] for text in careful),
        "Bounds": _bounds(record),
        "Tail": "lower, so the extremes are minima" * (record.support.sign < 0),
        **(_margins(record, margins) if margins else {}),
        **_new_events(record, fitted),
        **(_dynamics(model) if model.has_paths else {}),
        **_xvae(record, fitted),
        "Training": f"{len(course.elbo)} steps, {'' if course.converged else 'NOT '}converged",
    }
    return {name: text for name, text in found.items() if text}


def _bounds(record: Record) -> str:
    support = record.support
    unit = f" {record.units}" * (record.units != "1")
    raw = record.observations.raw
    if Patches.needed(record.sites):  # runs of sites, so that little of a file is read
        raw = raw[:, np.flatnonzero(np.arange(len(record.sites)) // 128 % 16 == 0)]
    sides = support.sign * support.sides(raw)
    count = np.isfinite(raw).sum()
    found = []
    for name, bound, side in (("a floor", support.low, -1), ("a ceiling", support.high, 1)):
        if np.isfinite(bound):
            share = np.count_nonzero(sides == side) / count
            found.append(
                f"{name} at {bound:.6g}{unit}"
                + f", with {100 * share:.2g}% of the values" * bool(share)
            )
    return "; ".join(found)


def _margins(record: Record, margins: PredictiveMargins) -> dict[str, str]:
    design = margins.design
    trends = []
    years = " to ".join(
        dict.fromkeys(f"{x:.0f}" for x in (margins.years.min(), margins.years.max()))
    )
    typical = margins.take(np.arange(0, len(margins.years), 1 + len(margins.years) // 1000))
    unit = f" {record.latent_units}" * (record.units != "1")
    for part, what in ((MEAN, ""), (FACTOR, "mean and spread"), (SPREAD, "the spread")):
        for name, *both in zip(design.names, *typical.trends(part) or ((), ()), strict=False):
            size, error = np.median(both, axis=1) * (10 if name == TIME else 1)
            size *= record.support.sign if part == MEAN else 1
            size, error = np.array([size, error]) / (record.support.power if part == FACTOR else 1)
            per = "a decade" if name == TIME else f"for a unit of {name}"
            if part == MEAN:
                trends.append(f"a shift of {size:+.2g} ± {error:.2g}{unit} {per}")
            elif part == FACTOR or abs(size) > error:
                trends.append(f"{100 * size:+.2g} ± {100 * error:.2g}% in {what} {per}")
    follows = f"follows {', '.join(record.kind.forcings)}; " * bool(record.kind.forcings)
    noun = "years" if record.timeline.dated or record.timeline.counts_years else "replicates"
    law = margins.family.name + " by season" * (design.seasons.shape[1] > 1)
    law += f" of the values to the power {record.support.power:.3g}" * (record.support.power != 1)
    return {
        "Margins": f"{law}, from {years} {noun}{' a site, pooled' * (len(margins.years) > 1)}",
        "Trend": follows
        + "; ".join(trends)
        + f" (± a standard error{'; median site' * (len(margins.years) > 1)})" * bool(trends),
    }


def _new_events(record: Record, fitted: Fitted) -> dict[str, str]:
    copula = fitted.copula
    if len(record.sites) == 1:
        return {"New events": "of one site, so they owe next to nothing to the XVAE"}
    law = "a shrunk Gaussian copula"
    if (departure := copula.departure) is not None:
        law += f" that follows the level{' and the season' * (len(departure.scales) > 1)},"
    law += " of the sites themselves" if copula.of_sites else " of the XVAE's latents"
    law = "the XVAE's independent prior" if fitted.independent else law
    rows = {"New events": f"{law}, from as much as {copula.sample_size:,.0f} independent fields"}
    if (skill := fitted.skill) is not None:
        scores = {"the shrunk copula": skill.copula, "the paper's prior": skill.prior}
        taken = scores.pop("the paper's prior" if fitted.independent else "the shrunk copula")
        rivals = {"a plain Gaussian copula": skill.gaussian} | scores
        rows["Log score"] = (
            f"{taken:.4f} for pairs on years left out, against "
            + " and ".join(f"{x:.4f} for {name}" for name, x in rivals.items() if np.isfinite(x))
            + " (higher is better; independent sites have 0)"
        )
    return rows


def _coupling(model: Model) -> dict[str, str]:
    daily = model.record.kind.daily
    found = {}
    years = len(np.unique(np.floor(model.record.timeline.years)))
    coupling = model.dynamics.coupling
    patterns = model.dynamics.patterns
    rates = ["size", *["sea"] * bool(patterns and patterns.seas), *["season"] * bool(daily)]
    fading = f"fade at rates set by {' and '.join(rates).replace(' and', ',', len(rates) // 3)}"
    if any(x.dynamics.persistence for x in model.parts):
        fading += ", and by level"
    found["Dynamics"] = f"patterns {fading}, with no coupling, from {years} years"
    if coupling is not None:
        count = coupling.patterns
        found["Dynamics"] = (
            f"{count} coupled pattern{'s' * (count > 1)}, from {years} years; on years left out "
            f"their squared error is {abs(coupling.gain):.0%} "
            f"{'below' if coupling.gain >= 0 else 'above'} that of fading alone. Others {fading}"
        )
        found["Indices"] = ", ".join(model.record.index_names)
    return found


def _dynamics(model: Model) -> dict[str, str]:
    daily = model.record.kind.daily
    drawn = model.fitted.spells
    found = _coupling(model)
    support = model.record.support
    if daily is not None and daily.occurrence is not None and support.amount:
        _, mean, long, *_ = daily.occurrence
        found["Dry spells"] = f"{mean:.1f} days on average in the record; 1% last over {long:.0f}"
    elif daily is not None and drawn is not None:
        name = spells_name(model.record)
        forms = {
            name: "{0.per_year:.2g} a year of {0.mean_duration:.1f} days",
            "Longest 5%": "over {0.long_duration:.0f} days",
            "Widest 5%": "over {0.wide_share:.0%} of sites",
        }
        for heading, form in list(forms.items())[: 2 + (len(model.record.sites) > 1)]:
            found[heading] = (
                f"{form.format(daily.spells)} in the record; {form.format(drawn)} in paths"
            )
        found[name] += " (trend removed)"
    return found


def spells_name(record: Record) -> str:
    """Name the runs of five days or more in a site's most extreme tenth."""
    if record.support.amount:
        return "Long spells"
    return "Heatwaves" if record.support.sign > 0 else "Cold spells"


def _xvae(record: Record, fitted: Fitted) -> dict[str, str]:
    grid = record.sites.grid
    noise = fitted.noise
    gev = record.kind.margins
    length = f" {grid.length_units}" if grid.length_units != "1" else ""
    sitewise = ""
    if gev is not None:
        parts = [f"{gev.terms.harmonics} harmonics"] * bool(gev.terms.harmonics)
        parts += gev.terms.covariates.names
        sitewise = f"GEV with {', '.join(parts)}" if parts else "GEV"
        sitewise += " (widely rejected)" * (gev.misfit is not None)
        sitewise += f"; median ξ {np.median(gev.theta[:, -1]):.2f}"
    alpha = dict.fromkeys(f"{x:.2f}" for x in (fitted.steps.alpha.min(), fitted.steps.alpha.max()))
    driven = ", ".join(record.covariates.names) or "the latents" * bool(
        fitted.architecture.dense_slots
    )
    named = set(record.covariates.names) - {"time"}
    ignored = ", but not under the copula" if named and not fitted.independent else ""
    smooth = f"correlated, reach {_round(grid.arc(noise.reach))}{length}, {noise.nugget:.0%} white"
    smooth += " on average" * (noise.seas is not None)
    return {
        "Sitewise": sitewise,
        "Knots": f"{len(fitted.knots)}, median radius {_round(np.median(grid.arc(fitted.radius)))}"
        + length,
        "Alpha": " to ".join(alpha)
        + " from sea to sea" * (fitted.steps.alpha.shape[1] > 1)
        + (f"; α and γ vary with {driven}{ignored}" if driven else ""),
        "Noise": (smooth if len(noise.centres) else "white")
        + ("; margins fitted to the residuals" if len(noise.quantiles) else "; Fréchet margins"),
    }


def _round(length: ArrayLike) -> str:
    return f"{float(f'{np.asarray(length):.3g}'):,g}"


def as_text(model: Model) -> str:
    """Write the summary for a terminal."""
    lines = [f"  {name + ':':<11} {value}" for name, value in rows(model).items()]
    return printable("\n".join(["<xvae_xr.Emulator>", *lines]))


def as_html(model: Model) -> str:
    """Write the summary for Jupyter."""
    cell = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in rows(model).items()
    )
    return f"<div><strong>xvae_xr.Emulator</strong><table>{body}</table></div>"
