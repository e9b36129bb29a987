"""Figures of return levels, risks, attributions and their synthesis."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from xvae_xr._util import Array
from xvae_xr.plot.curves import PART, each_curve, with_ends
from xvae_xr.plot.style import (
    GUIDE,
    NUMBER,
    PALETTE,
    SHADE,
    THIN,
    chart,
    holding,
    label,
    legend,
    new_figure,
    plain,
    plain_ticks,
    set_title,
)
from xvae_xr.risk.synthesis import WITH_OUTER

_CLIMATES = ("factual", PALETTE[1], "-"), ("counterfactual", PALETTE[0], "--")
_GROUP_COLOURS = {"observations": PALETTE[0], "models": PALETTE[1], "synthesis": PALETTE[3]}
_MOST_MARKED = 4  # values whose chances are written on a risk curve
_BAR = 0.6  # the thickness of a bar, in rows


def plot_risk(result: xr.Dataset | xr.DataArray, ax: Axes | None) -> Axes:
    """Draw return levels against their periods. See `XvaeAccessor.plot_risk`."""
    risk = holding(result, "return_level", "risk")
    ax = chart(ax)
    levels = with_ends(risk, "return_level").sortby("period")
    entries = {
        name: _draw_levels(ax, curve, colour, "." + dashes)
        for name, colour, dashes, curve in each_curve(levels, PART, "period")
    }
    _label_period_axes(ax, risk)
    if "probability" in risk and risk.return_level.ndim == 1:
        left, right = ax.get_xlim()
        years = int(risk.attrs.get("years", 1))
        with np.errstate(divide="ignore"):
            periods = -1 / np.expm1(np.log1p(-risk.probability) / years)
        on_curve = np.flatnonzero((periods >= left) & (periods <= right))
        for index in on_curve if len(on_curve) <= _MOST_MARKED else ():
            chance, low, high = map(_percent, with_ends(risk, "probability").values[:, index])
            line = ax.axhline(risk.value.item(index), linestyle=":", **GUIDE)
            text = f"chance {chance} ({low} to {high})" + f" in {years} years" * (years > 1)
            ax.annotate(
                text, (1, 0), (-3, -3), line, "offset points", ha="right", va="top", size="small"
            )
    set_title(ax, f"Return levels, with {100 * risk.level:g}% intervals")
    legend(ax, entries)
    return ax


def plot_checked_levels(scores: xr.Dataset) -> Figure:
    """Draw the paths' return levels and the record's. See `ModelPlots.return_levels`."""
    scores = holding(scores, "return_level", "validate")
    rows = scores.sizes["extent"]
    columns = scores.sizes["duration"]
    figure = new_figure(1.5 + 3.7 * columns, 0.6 + 2.8 * rows)
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for (row, column), ax in np.ndenumerate(panels):
        levels = scores.isel(extent=row, duration=column)
        record = levels.return_level.sel(source="observed")
        paths = with_ends(levels, "return_level").sel(source="simulated")
        line = _draw_levels(chart(ax), paths, PALETTE[0], "-")
        line.set_label(f"paths: median and {100 * scores.level:g}% band")
        ax.plot(record.period, record, "ko", markersize=3.5, label="record")
        _label_period_axes(ax, scores)
        ax.set_ylabel("" if column else label(record, 30))
        ax.set_xlabel(ax.get_xlabel() * (row == rows - 1))
        place = ("A typical site", "The whole area")[row] * (rows > 1)
        step = levels.duration.units
        length = f"mean of {int(levels.duration)} {step}s" if column else f"one {step}"
        set_title(ax, ", ".join(filter(None, [place, length * (columns > 1)])))
    legend(panels[0, 0])
    return figure


def plot_attribution(result: xr.Dataset | xr.DataArray, ax: Axes | None) -> Axes:
    """Draw both climates' return levels, or a synthesis. See `XvaeAccessor.plot_attribution`."""
    attribution = holding(result, "probability_ratio", "attribute").squeeze()
    synthesized = "group" in attribution.coords
    dims = attribution.probability_ratio.dims
    if spare := tuple(dim for dim in dims if dim != "source" or not synthesized):
        raise ValueError(f"the result runs along {spare}; select one first")
    if synthesized:
        return _plot_synthesis(attribution, ax)
    ax = chart(ax)
    levels = with_ends(attribution, "return_level")
    for name, colour, dashes in _CLIMATES:
        _draw_levels(ax, levels.sel(climate=name), colour, dashes).set_label(name)
    ax.axhline(float(attribution.value), linestyle=":", label="the event", **GUIDE)
    _label_period_axes(ax, attribution)
    ratio, low, high = map(_two_digits, with_ends(attribution, "probability_ratio").values)
    interval = f"{100 * attribution.level:g}% interval {low} to {high}"
    set_title(ax, f"Probability ratio {ratio} ({interval})")
    legend(ax, loc="lower right")
    return ax


def _plot_synthesis(synthesis: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the sources' ratios in `ax`, or else their ratios and changes side by side."""
    groups = synthesis.group.values
    rows = np.arange(len(groups)) + 0.5 * np.cumsum(np.r_[False, groups[1:] != groups[:-1]])
    if ax is None:
        ax, right = np.ravel(new_figure(9, 0.36 * (rows[-1] + 4)).subplots(1, 2, sharey=True))
        _draw_bars(right, synthesis, "change", rows)
    _draw_bars(ax, synthesis, "probability_ratio", rows)
    ax.set_yticks(rows, list(map(plain, synthesis.source.values)))
    for text, total in zip(ax.get_yticklabels(), synthesis.source == synthesis.group, strict=True):
        text.set_fontweight("bold" if total else "normal")
    ax.set_ylim(rows[-1] + _BAR, -_BAR)
    return ax


def _draw_bars(ax: Axes, synthesis: xr.Dataset, key: str, rows: Array) -> None:
    """Draw each source's interval of `key` as a bar in its row. An infinite end gets an arrow."""
    ratio = key == "probability_ratio"
    values = np.array([synthesis[key + end] for end in WITH_OUTER])
    drawable = values[np.isfinite(values) & ((values > 0) | (not ratio))]
    chart(ax).set(xscale="log" if ratio else "linear", xlabel=label(synthesis[key]))
    no_effect = float(ratio)
    ax.axvline(no_effect, linestyle="--", **GUIDE)
    ax.update_datalim([(x, 0) for x in (*drawable, no_effect)])
    ax.autoscale_view()
    left, right = ax.set_xlim(ax.get_xlim())
    middle, low, high, outer_low, outer_high = values.clip(left, right)
    colours = [
        (_GROUP_COLOURS[group], 1 if name == group else 0.5)
        for name, group in zip(synthesis.source.values, synthesis.group.values, strict=True)
    ]
    ax.barh(rows, high - low, _BAR, low, color=colours)
    ax.barh(rows, outer_high - outer_low, _BAR, outer_low, fill=False, linewidth=THIN)
    ax.vlines(middle, rows - _BAR / 2, rows + _BAR / 2, "black", linewidth=2)
    for beyond, edge, marker in ((values[1] < low, low, "k<"), (values[2] > high, high, "k>")):
        ax.plot(edge[beyond], rows[beyond], marker, clip_on=False, in_layout=False)
    ax.yaxis.grid(False)
    if ratio:
        steps = (1, 2, 5) if right / left < 300 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=steps, numticks=6))
        plain_ticks(ax.xaxis)


def _draw_levels(ax: Axes, curve: xr.DataArray, colour: str, line_format: str) -> Line2D:
    """Draw one curve of return levels over its band, and return the line."""
    level, low, high = curve
    ax.fill_between(curve.period, low, high, color=colour, **SHADE)
    return ax.plot(curve.period, level, line_format, color=colour)[0]


def _label_period_axes(ax: Axes, curves: xr.Dataset) -> None:
    """Put return periods on a logarithmic x axis, and whole ticks on y if the levels are counts."""
    ax.set(xscale="log", xlabel="Return period [years]", ylabel=label(curves.return_level, 36))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    plain_ticks(ax.xaxis)
    ax.yaxis.set_major_formatter(NUMBER)
    if (curves.return_level % 1 == 0).all():
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def _percent(chance: float) -> str:
    """Write a probability as a percentage with two significant digits."""
    return f"{_two_digits(100 * chance)}%" if chance >= 0.001 else "under 0.1%"


def _two_digits(value: float) -> str:
    """Write a number to two significant digits, with commas between the thousands."""
    return "∞" if np.isinf(value) else f"{float(f'{value:.2g}'):,g}"
