"""Figures of risks, attributions and their synthesis."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from xvae_xr.domain.labels import ENDS
from xvae_xr.plot.curves import each_curve
from xvae_xr.plot.forecasts import PLAIN, holding
from xvae_xr.plot.style import PALETTE, chart, label, legend, plain
from xvae_xr.risk.synthesis import WITH_OUTER

_CLIMATE_COLOURS = {"factual": PALETTE[1], "counterfactual": PALETTE[0]}
_GROUP_COLOURS = {"observations": PALETTE[0], "models": PALETTE[1], "synthesis": PALETTE[3]}


def plot_risk(result: xr.Dataset | xr.DataArray, ax: Axes | None) -> Axes:
    """See `XvaeAccessor.plot_risk`."""
    result = holding(result, "return_level", "risk")
    ax = chart(ax)
    spare = [str(x) for x in result.return_level.dims if x != "period"]
    entries = {
        name: _levels(ax, own, colour, line, marker="o", markersize=3)
        for name, colour, line, own in each_curve(result.sortby("period"), spare)
    }
    _period_axes(ax, result)
    if "probability" in result and not spare:
        years = result.attrs.get("years", 1)
        left, right = ax.get_xlim()
        with np.errstate(divide="ignore"):
            periods = -1 / np.expm1(np.log1p(-result.probability) / years)
        shown = np.flatnonzero((periods >= left) & (periods <= right))
        if 0 < len(shown) <= 4:
            for own in (result.isel(value=k) for k in shown):
                chance, low, high = (own[f"probability{x}"].item() for x in ENDS)
                ax.axhline(own.value.item(), color="black", linewidth=0.8, linestyle=":")
                ax.annotate(
                    f"chance {_percent(chance)} "
                    f"({_percent(low)} to {_percent(high)})",
                    (0.99, own.value.item()), (0, -3), ax.get_yaxis_transform(), "offset points",
                    ha="right", va="top", fontsize="small",
                )  # fmt: skip
    ax.set_title(f"Return levels, with {100 * result.level:g}% intervals", fontsize="medium")
    legend(ax, entries)
    return ax


def plot_attribution(result: xr.Dataset | xr.DataArray, ax: Axes | None) -> Axes:
    """See `XvaeAccessor.plot_attribution`."""
    result = holding(result, "probability_ratio", "attribute").squeeze()
    if spare := [
        x for x in result.probability_ratio.dims if x != "source" or "group" not in result.coords
    ]:
        raise ValueError(f"the result runs along {tuple(spare)}; select one first")
    if "group" in result.coords:
        return _synthesis(result, ax)
    ax = chart(ax)
    entries = {
        name: _levels(ax, result.sel(climate=name), colour, line)
        for (name, colour), line in zip(_CLIMATE_COLOURS.items(), ("-", "--"), strict=True)
    }
    entries["the event"] = ax.axhline(
        float(result.value), color="black", linewidth=0.8, linestyle=":"
    )
    _period_axes(ax, result)
    ratio, low, high = (_short(result[f"probability_ratio{end}"]) for end in ENDS)
    ax.set_title(
        f"Probability ratio {ratio} ({100 * result.level:g}% interval {low} to {high})",
        fontsize="medium",
    )
    legend(ax, entries, loc="lower right")
    return ax


def _synthesis(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the ratios in `ax`, or else the ratios and the changes side by side."""
    groups = result.group.values
    rows = np.arange(len(groups)) + 0.5 * np.cumsum(np.r_[False, groups[1:] != groups[:-1]])
    axes = [ax]
    if ax is None:
        figure: Figure = plt.figure(figsize=(9, 1.3 + 0.36 * rows[-1]), layout="constrained")
        axes = list(np.ravel(figure.subplots(1, 2, sharey=True)))  # type: ignore[arg-type]
    for own, key in zip(map(chart, axes), ("probability_ratio", "change"), strict=False):
        _bars(own, result, key, rows)
    first = chart(axes[0])
    first.set_yticks(rows, [plain(x) for x in result.source.values])
    for text, total in zip(first.get_yticklabels(), result.source == result.group, strict=True):
        text.set_fontweight("bold" if total else "normal")
    first.set_ylim(rows[-1] + 0.7, -0.7)
    return first


def _bars(ax: Axes, result: xr.Dataset, key: str, rows: np.ndarray) -> None:
    """An infinite end runs off the axis, as an arrow."""
    ratio = key == "probability_ratio"
    ends = WITH_OUTER
    values = np.array([result[key + x].values for x in ends])
    shown = values[np.isfinite(values) & ((values > 0) | (not ratio))]
    ax.set(xscale="log" if ratio else "linear", xlabel=label(result[key]))
    ax.axvline(float(ratio), color="black", linewidth=0.8, linestyle="--")
    ax.update_datalim([(x, 0) for x in (*shown, float(ratio))])
    ax.autoscale_view()
    ax.set_xlim(limits := ax.get_xlim())
    middle, low, high, outer_low, outer_high = values.clip(*limits)
    colours = [
        (_GROUP_COLOURS[group], 1 if name == group else 0.45)
        for name, group in zip(result.source.values, result.group.values, strict=True)
    ]
    ax.barh(rows, high - low, 0.62, low, color=colours)
    ax.barh(rows, outer_high - outer_low, 0.62, outer_low, fill=False, linewidth=0.7)
    ax.vlines(middle, rows - 0.31, rows + 0.31, "black", linewidth=2)
    for beyond, edge, marker in ((values[1] < low, low, "<"), (values[2] > high, high, ">")):
        ax.plot(edge[beyond], rows[beyond], marker, color="black", clip_on=False, in_layout=False)
    ax.yaxis.grid(False)
    if ratio:
        steps = (1, 2, 5) if limits[1] / limits[0] < 300 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=steps, numticks=6))
        ax.xaxis.set(major_formatter=PLAIN, minor_formatter=NullFormatter())


def _levels(ax: Axes, own: xr.Dataset, colour: str, line: str, **style: object) -> object:
    low = own.return_level_lower
    high = own.return_level_upper
    ax.fill_between(own.period, low, high, color=colour, alpha=0.16, linewidth=0)
    return ax.plot(own.period, own.return_level, color=colour, linestyle=line, **style)[0]  # type: ignore[arg-type]


def _period_axes(ax: Axes, result: xr.Dataset) -> None:
    ax.set(xscale="log", xlabel="Return period [years]", ylabel=label(result.return_level, 36))
    ticks = np.outer(10 ** np.arange(6), [1, 2, 5]).ravel()
    ax.set_xticks(
        ticks[(ticks >= result.period.min().item()) & (ticks <= 1.01 * result.period.max().item())]
    )
    ax.xaxis.set(major_formatter=PLAIN, minor_formatter=NullFormatter())
    ax.yaxis.set_major_formatter(PLAIN)
    if (result.return_level % 1 == 0).all():
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def _percent(chance: float) -> str:
    return f"{float(f'{100 * chance:.2g}'):g}%" if chance >= 0.001 else "under 0.1%"


def _short(value: xr.DataArray) -> str:
    return "∞" if np.isinf(value) else f"{float(f'{float(value):.2g}'):,g}"
