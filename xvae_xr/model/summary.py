"""A fitted model in a few lines of text or HTML."""

from html import escape

import numpy as np
from numpy.typing import ArrayLike

from xvae_xr._util.console import printable
from xvae_xr.dependence.state import Fitted
from xvae_xr.margins.status import summarise
from xvae_xr.model.record import Record


def rows(record: Record, fitted: Fitted) -> dict[str, str]:
    """Headings and their facts."""
    grid, course, noise = record.sites.grid, fitted.progress, fitted.noise
    length = f" {grid.length_units}" if grid.length_units != "1" else ""
    sizes = f" of {' × '.join(map(str, grid.shape))}" if len(record.sites) < grid.size else ""
    unfitted = summarise(record.status)
    margins = f"none fitted (kind {record.kind.name})"
    if record.kind.margins is not None:
        terms = record.kind.margins.terms
        parts = [f"{terms.harmonics} harmonics"] * bool(terms.harmonics) + [*terms.covariates.names]
        margins = f"GEV with {', '.join(parts)}" if parts else "GEV"
        margins += " (widely rejected)" if record.kind.margins.misfit is not None else ""
        margins += f"; median ξ {np.median(record.kind.margins.theta[:, -1]):.2f}"
    steps, daily, spells = record.timeline.describe(), record.kind.daily, {}
    if daily is not None and fitted.spells is not None:
        steps, margins = daily.days.describe(), "seasonal mean, spread and skewness"
        both = {"in the record": daily.spells, "in paths": fitted.spells}
        forms = {
            "Heatwaves": "{0.per_year:.2g} a year of {0.mean_duration:.1f} days",
            "Longest 5%": "over {0.long_duration:.0f} days",
            **({"Widest 5%": "over {0.wide_share:.0%} of sites"} if len(record.sites) > 1 else {}),
        }
        spells = {
            name: "; ".join(f"{form.format(x)} {where}" for where, x in both.items())
            for name, form in forms.items()
        }
        spells["Heatwaves"] += " (trend removed)"
    alpha = dict.fromkeys(
        f"{value:.2f}" for value in (fitted.steps.alpha.min(), fitted.steps.alpha.max())
    )
    driven = ", ".join(record.covariates.names) or (
        "the latents" if fitted.architecture.dense_slots else ""
    )
    named = set(record.covariates.names) - {"time"}
    ignored = ", but not under the copula" if named and not fitted.independent_suffices else ""
    smooth = f"correlated, reach {_round(grid.arc(noise.reach))}{length}, {noise.nugget:.0%} white"
    copula = "Gaussian" if np.isinf(fitted.copula.dof) else f"Student-t, {fitted.copula.dof:g} dof"
    copula += " of the sites themselves" * fitted.copula.of_sites
    smooth += " on average" * (noise.seas is not None)
    return {
        "Field": f"{record.name} [{record.units}], kind {record.kind.name}",
        "Record": steps,
        "Sites": f"{len(record.sites):,}{sizes}"
        + f" along {', '.join(grid.dims)}" * bool(grid.dims)
        + (f"; left out: {unfitted}" if unfitted else ""),
        **({"Trend": f"follows {', '.join(record.kind.indices)}"} if record.kind.indices else {}),
        "Margins": margins,
        "Knots": f"{len(fitted.knots)}, median radius {_round(np.median(grid.arc(fitted.radius)))}"
        + length,
        "Alpha": " to ".join(alpha)
        + " from sea to sea" * (fitted.steps.alpha.shape[1] > 1)
        + (f"; α and γ vary with {driven}{ignored}" if driven else ""),
        "Noise": (smooth if len(noise.centres) else "white")
        + ("; margins fitted to the residuals" if len(noise.quantiles) else "; Fréchet margins"),
        "New events": (
            f"independent prior (largest χ gap {fitted.independent_gap:.3f})"
            if fitted.independent_suffices
            else f"copula, {copula} (largest χ gap {fitted.copula_gap:.3f}, against "
            f"{fitted.independent_gap:.3f} under the paper's prior)"
        ),
        **spells,
        "Training": f"{len(course.elbo)} steps, {'' if course.converged else 'NOT '}converged",
    }


def _round(length: ArrayLike) -> str:
    return f"{float(f'{np.asarray(length):.3g}'):,g}"


def as_text(record: Record, fitted: Fitted) -> str:
    """For a terminal."""
    lines = [f"  {name + ':':<12}{value}" for name, value in rows(record, fitted).items()]
    return printable("\n".join(["<xvae_xr.Emulator>", *lines]))


def as_html(record: Record, fitted: Fitted) -> str:
    """For Jupyter."""
    cell = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in rows(record, fitted).items()
    )
    return f"<div><strong>xvae_xr.Emulator</strong><table>{body}</table></div>"
