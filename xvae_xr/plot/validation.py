"""Figures of the result of `Emulator.validate`. `ModelPlots` describes each."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xvae_xr.diagnostics.occurrence import STATISTICS
from xvae_xr.domain.units import is_anomaly
from xvae_xr.plot.curves import draw_band, with_ends
from xvae_xr.plot.style import GUIDE, PALETTE, SOURCE_COLOURS, chart, label, legend, value_text


def plot_qq(scores: xr.Dataset, ax: Axes) -> Axes:
    """Draw generated against observed quantiles, in the record's band."""
    seen = scores.sel(source="observed")
    observed = seen.qq
    band = f"observed, {100 * scores.level:g}% band"
    ax.fill_between(observed, seen.qq_lower, seen.qq_upper, color="0.85", linewidth=0, label=band)
    ax.plot(observed, observed, **GUIDE)
    for source, marker in (("emulated", "o"), ("simulated", "+")):
        generated = scores.qq.sel(source=source)
        colour = SOURCE_COLOURS[source]
        ax.plot(observed, generated, marker, color=colour, ms=4, mfc="none", label=source)
    if observed.min() > 0 and observed.max() > 30 * observed.median():
        ax.loglog()
    what = "quantile of the anomaly" if is_anomaly(observed) else "quantile"
    ax.set_xlabel(label(observed.assign_attrs(long_name=f"observed {what}")))
    ax.set_ylabel(label(observed.assign_attrs(long_name=f"generated {what}")))
    legend(ax)
    return ax


def plot_chi(scores: xr.Dataset, ax: Axes) -> Axes:
    """Draw χ(u) at the first, the middle and the last distance, each named at its right end."""
    if "chi" not in scores:
        raise ValueError("χ needs pairs of sites, and this model has one site")
    height = np.inf
    count = len(scores.distance)
    for index in sorted({0, count // 2, count - 1}):
        part = scores.isel(distance=index)
        _draw_sources(ax, part, "chi")
        end = part.chi.isel(u=-1).sel(source="observed")
        text = value_text(part.distance).replace("distance = ", "")
        height = float(np.fmin(end.clip(0.03, 0.97), height - 0.05))  # never overprinted
        ax.text(float(end.u), height, f"    {text}", va="center", fontsize="small")
    low = float(scores.u.min())
    span = np.ptp(scores.u.values)
    ax.set(ylim=(0, 1), xlim=(low - 0.03 * span, low + 1.26 * span + 1e-3))
    ax.set_xticks([tick for tick in ax.get_xticks() if low <= tick <= 1])
    ax.spines["bottom"].set_bounds(low, min(1.0, ax.get_xlim()[1]))
    legend(ax, loc="lower left", ncols=3, columnspacing=0.8, handletextpad=0.4)
    return ax


def plot_are(scores: xr.Dataset, ax: Axes) -> Axes:
    """Draw the averaged radius of exceedances against u."""
    _draw_sources(ax, scores, "are")
    legend(ax, loc="lower left")
    ax.set_ylim(bottom=0)
    return ax


def plot_memory(scores: xr.Dataset, ax: Axes) -> Axes:
    """Draw the autocorrelation of the record, of paths and of independent simulations."""
    if "autocorrelation" not in scores:
        raise ValueError("memory needs dated steps, and this model has undated replicates")
    lag = scores.lag
    styles = ("black", "o-"), (PALETTE[2], "s--"), (PALETTE[0], "^:")
    for curve, (colour, line) in zip(scores.autocorrelation, styles, strict=False):
        ax.plot(lag, curve, line, color=colour, markersize=4, label=curve.series.item())
    if lag[-1] > 10 * len(lag):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=label(lag), ylabel=label(scores.autocorrelation))
    legend(ax)
    return ax


def plot_occurrence(scores: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the paths' wet and dry statistics over the record's."""
    if "wet_days" not in scores:
        raise ValueError("wet and dry spells need a daily model whose values pile up at a bound")
    ax = chart(ax)
    ratios = {}
    for name, (title, unit) in STATISTICS.items():
        observed, simulated = scores[name].values
        if observed > 0:
            amount = f"{observed:.0%}" if unit == "1" else f"{observed:.3g} days"
            ratios[f"{title.capitalize()}\n({amount} in the record)"] = simulated / observed
    x = np.array(list(ratios.values()))
    ax.axvline(1, **GUIDE)
    ax.hlines(list(ratios), 1, x, PALETTE[0])
    ax.plot(x, list(ratios), "o", color=PALETTE[0])
    ax.tick_params("y", labelsize="small")
    reach = max(0.25, 1.15 * np.abs(x - 1).max())
    ax.set(xlabel="Paths over the record", xlim=(1 - reach, 1 + reach))
    ax.invert_yaxis()
    return ax


def _draw_sources(ax: Axes, scores: xr.Dataset, name: str) -> None:
    """Draw the observed, emulated and simulated curves of one statistic against u.

    Only the record's band is filled. The others are bars side by side, so that none is hidden.
    """
    curves = with_ends(scores, name)
    ax.set(xlabel=label(scores.u), ylabel=label(scores[name], 30))
    ax.set_title(f"{100 * scores.level:g}% bands", fontsize="small", loc="right")
    draw_band(ax, scores.u, curves.sel(source="observed"), "black").set_label("observed")
    apart = 0.008 * (np.ptp(scores.u.values) or 0.1)
    for source, line, side in (("emulated", "o--", -1), ("simulated", "s:", 1)):
        estimate, lower, upper = curves.sel(source=source)
        x = scores.u + side * apart
        colour = SOURCE_COLOURS[source]
        ax.vlines(x, lower, upper, colour, linewidth=1)
        ax.plot(x, estimate, line, color=colour, linewidth=1, markersize=3, label=source)
