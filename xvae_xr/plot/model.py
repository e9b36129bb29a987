"""The figures of a fitted model, as `Emulator.plot`."""

import textwrap
from typing import Any, Protocol, cast

import numpy as np
import xarray as xr
from cartopy.crs import Projection
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from xvae_xr.diagnostics.dependence import PLOTTED_LEVELS
from xvae_xr.domain import Field, Timeline, axis, described
from xvae_xr.domain.arguments import Numbers, Times
from xvae_xr.plot import validation
from xvae_xr.plot.canvas import Canvas
from xvae_xr.plot.colours import colours
from xvae_xr.plot.curves import draw_band
from xvae_xr.plot.decisions import plot_checked_levels
from xvae_xr.plot.dynamics import plot_patterns
from xvae_xr.plot.maps import Drawn, add_bar, figure_size, new_map, plot_map
from xvae_xr.plot.style import (
    PALETTE,
    SOURCE_COLOURS,
    THIN,
    chart,
    label,
    legend,
    legend_above,
    new_figure,
    plain,
    set_title,
    years_on_x,
)
from xvae_xr.process import tilt_of


class Drawable(Protocol):
    """What the figures ask of a model: labelled data alone, as `Emulator` gives them."""

    @property
    def parameters(self) -> xr.Dataset: ...
    @property
    def margins(self) -> xr.Dataset: ...
    @property
    def history(self) -> xr.Dataset: ...
    @property
    def dynamics(self) -> xr.Dataset: ...
    def validate(self, *, u: Numbers) -> xr.Dataset: ...


class FirstRun(Protocol):
    """The fields of a model's first run, as they were observed and as it emulates them."""

    sign: int  # −1 if the extremes are minima

    def observed(self, scale: str) -> xr.DataArray: ...
    def emulated(self, n: int, scale: str, seed: int, time: Times | None) -> xr.DataArray: ...


class ModelPlots:
    """Figures of an `Emulator`. Each takes `ax` unless it has several panels.

    `qq`, `chi`, `are`, `memory` and `summary` draw the result of `Emulator.validate`. Pass
    one as `scores` to choose its options, or to compute it once for several figures.
    """

    def __init__(self, model: Drawable, training: FirstRun) -> None:
        self._model = model
        self._training = training

    def fields(
        self,
        time: Times | None = None,
        *,
        n: int = 2,
        scale: str = "data",
        seed: int = 0,
        **options: object,
    ) -> Drawn:
        """Draw the observed map beside `n` emulated ones, a row for each of `time`.

        By default it draws the most extreme step. A site with no position is drawn against time.
        `options` are those of `plot_map`, such as `projection` and `censor`.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the Red Sea.

        Examples:
            >>> model.plot.fields("2010-02").axs[0, 0].get_title()
            'observed'
        """
        fields = self._fields(time, n, scale, seed)
        if not self._status.has_grid:
            return _plot_series(fields, chart(None))
        rows = str(fields.dims[1]) if fields.shape[1] > 1 else None
        return plot_map(Field.of(fields), col="source", row=rows, **cast(dict[str, Any], options))

    def qq(self, scores: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw generated against observed quantiles, pooled over sites and steps.

        References:
            Wilk and Gnanadesikan (1968), Biometrika 55, 1–17.

        Examples:
            >>> model.plot.qq(model.validate(n=1)).get_xlabel()
            'Observed quantile of the anomaly'
        """
        return validation.plot_qq(self._scores(scores), chart(ax))

    def chi(self, scores: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw χ(u) with bands, at a short, a middle and a long distance.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on empirical tail dependence.

        Examples:
            >>> model.plot.chi(model.validate(n=1)).get_ylabel()
            'Tail dependence χ(u)'
        """
        return validation.plot_chi(self._scores(scores), chart(ax))

    def are(self, scores: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the averaged radius of exceedances against u, with bands.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the areal radius of exceedance.

        Examples:
            >>> len(model.plot.are(model.validate(n=1)).lines)  # observed, emulated and simulated
            3
        """
        return validation.plot_are(self._scores(scores), chart(ax))

    def memory(self, scores: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the autocorrelation of the record, of paths and of independent simulations.

        References:
            Wilks (2019), Statistical Methods in the Atmospheric Sciences, on time series.

        Examples:
            >>> len(model.plot.memory(model.validate(n=1)).lines)
            3
        """
        return validation.plot_memory(self._scores(scores), chart(ax))

    def return_levels(self, scores: xr.Dataset | None = None) -> Figure:
        """Draw the record's annual maxima as points, in the band of paths that are as long.

        There is a panel for a typical site and for the area's mean, over one step and several.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, section 3.3.5.

        Examples:
            >>> model.plot.return_levels(model.validate(n=1)).axes[0].get_title()
            'A typical site, one month'
        """
        return plot_checked_levels(self._scores(scores))

    def wet_and_dry(self, scores: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the wet days and the dry and wet spells of daily paths, as ratios to the record's.

        References:
            Wilks and Wilby (1999), Prog. Phys. Geogr. 23, 329–357, on weather generators.

        Examples:
            >>> rain = (ds.sst[:1461, 0, :3] - 17).clip(0).rename("pr").assign_attrs(units="mm")
            >>> rain.xvae.fit(kind="daily", progress=False).plot.wet_and_dry().get_xlabel()
            'Paths over the record'
        """
        return validation.plot_occurrence(self._scores(scores), ax)

    def dynamics(self, *, projection: Projection | None = None) -> Figure:
        """Map the four leading patterns with their time scales and periods, and draw their memory.

        References:
            von Storch and Zwiers (1999), Statistical Analysis in Climate Research, chapter 13.

        Examples:
            >>> model.plot.dynamics().axes[-1].get_xlabel()
            'Lag [month]'
        """
        return plot_patterns(self._model.dynamics, projection)

    def knots(
        self, *, ax: Axes | None = None, projection: Projection | None = None
    ) -> PathCollection:
        """Map the knots, coloured by their mean tilting γ^α and sized by their radius.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on data-driven knots.

        Examples:
            >>> len(model.plot.knots().get_offsets()) == model.parameters.sizes["knot"]
            True
        """
        parameters = self._model.parameters
        status = self._status
        canvas = Canvas(status.grid)
        ax = ax or new_map(canvas, projection)
        canvas.draw_sea(ax, np.flatnonzero(status.data == 0))
        canvas.finish(ax)
        names = ("lon", "lat") if "knot_lon" in parameters.coords else ("x", "y")
        positions = np.column_stack([parameters[f"knot_{name}"] for name in names])
        x, y, options = canvas.place(ax, positions)
        tilt = tilt_of(parameters).mean(parameters.alpha.dims[0])
        size = np.clip(5000 / len(x), 6, 90) * parameters.radius / parameters.radius.median()
        # A few heavily tilted knots would leave all the others one colour.
        top = float(min(tilt.quantile(0.95), 3 * tilt.quantile(0.75)))
        options |= {"cmap": "viridis", "edgecolors": "white", "linewidths": THIN / 2, "zorder": 3}
        artist = ax.scatter(x, y, size, tilt, vmin=0, vmax=top, **options)
        set_title(ax, f"Knots ({len(x)}), sized by radius")
        bar = {"label": r"Tilting $\gamma^\alpha$", "extend": "max"}
        add_bar(ax, artist, bar | {"orientation": "horizontal" if canvas.flat else "vertical"})
        return artist

    def tilting(self, *, ax: Axes | None = None) -> Axes:
        """Draw γ^α over time: the median and the central half of the knots.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the tilting parameters over time.

        Examples:
            >>> model.plot.tilting().get_xlabel()
            'Year'
        """
        parameters = self._model.parameters
        ax = chart(ax)
        timeline = Timeline(parameters[parameters.alpha.dims[0]])
        ends = tilt_of(parameters).quantile([0.5, 0.25, 0.75], "knot")
        line = draw_band(ax, timeline.position, ends, PALETTE[2])
        line.set_label("median and quartiles of the knots")
        legend(ax)
        ax.set(
            xlabel="Year" if timeline.dated else plain(timeline.name),
            ylabel=r"Tilting $\gamma^\alpha$",
            ylim=(0, 1.25 * float(ends.max()) + 1e-12),
        )
        return ax

    def margins(self, *, projection: Projection | None = None) -> Figure:
        """Map the GEV's location, scale and shape (means over time), and its p-value.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapter 3.

        Examples:
            >>> len(model.plot.margins().axes)
            4
        """
        margins = self._model.margins
        if "shape" not in margins:
            raise ValueError("this kind of input has no GEV margins to draw")
        canvas = Canvas(self._status.grid)
        rows, columns = (4, 1) if canvas.flat else (2, 2)
        width, height = figure_size(canvas, rows, columns)
        figure = new_figure(width, height + 3) if canvas.flat else new_figure(width + 1.4, height)
        axes = figure.subplots(rows, columns, subplot_kw=canvas.subplot_options(projection))
        for ax, name in zip(axes.flat, ("location", "scale", "shape", "p_value"), strict=True):
            values = margins[name]
            values = values.mean(set(values.dims) - set(margins.status.dims), keep_attrs=True)
            if values.notnull().any():
                plot_map(Field.of(values), ax=ax)
            else:
                ax.set_visible(False)
        figure.suptitle(
            f"GEV fits to the {plain(self._training.observed('anomaly').long_name)}",
            wrap=True,
        )
        set_title(axes.flat[-1], f"{int(margins.rejected.sum())} cells rejected at 5% FDR")
        return figure

    def history(self, *, ax: Axes | None = None) -> Axes:
        """Draw the ELBO of each step's batch, and its running median.

        References:
            Kingma and Welling (2014), arXiv:1312.6114, for the ELBO.

        Examples:
            >>> model.plot.history().get_xlabel()
            'Step (converged)'
        """
        history = self._model.history
        ax = chart(ax)
        elbo = history.elbo
        smooth = elbo.rolling(step=min(25, len(elbo)), min_periods=1, center=True).median()
        ax.plot(history.step, elbo, color="0.75", linewidth=THIN, label="batch")
        ax.plot(history.step, smooth, color=PALETTE[0], label="median of 25")
        state = "converged" if history.converged else "not converged"
        ax.set(xlabel=f"Step ({state})", ylabel="ELBO per value")
        low, high = elbo.quantile([0.01, 1]).values
        ax.set_ylim(low - 0.25 * (high - low) - 1e-6, high + 0.05 * (high - low))
        legend(ax, loc="lower right", ncols=2)
        return ax

    def summary(
        self,
        scores: xr.Dataset | None = None,
        *,
        projection: Projection | None = None,
        seed: int = 0,
    ) -> Figure:
        """Draw one page: an extreme step observed and emulated, the knots, and the diagnostics.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, whose figures the panels follow.

        Examples:
            >>> model.plot.summary(model.validate(n=1)).savefig("summary.png")
        """
        scores = self._scores(scores)
        figure = new_figure(11.7, 14)
        canvas = Canvas(self._status.grid) if self._status.has_grid else None
        height = 0.8 if canvas is None else 2.2 if canvas.flat else 1.1 * max(1, canvas.aspect**0.5)
        heights = height, 2, 0.9
        top, bottom, words = figure.subfigures(3, height_ratios=heights, squeeze=False).flat
        fields = self._fields(None, 1, "data", seed).squeeze()
        if canvas is None:
            maps = [chart(top.subplots())]
            _plot_series(fields, maps[0])
        else:
            shape = (3, 1) if canvas.flat else (1, 3)
            maps = list(top.subplots(*shape, subplot_kw=canvas.subplot_options(projection)))
            style, bar = colours(fields, None, {})
            for index, ax in enumerate(maps[:2]):
                one = Field.of(fields[index])
                plot_map(one, ax=ax, add_colorbar=index == 1, cbar_kwargs=bar, **style)
            self.knots(ax=maps[2])
        charts = list(bottom.subplot_mosaic("abc;dee").values())
        if "chi" in scores:
            self.chi(scores, ax=charts[0])
            self.are(scores, ax=charts[1])
        elif "autocorrelation" in scores:
            self.memory(scores, ax=charts[0])
        self.qq(scores, ax=charts[2])
        self.tilting(ax=charts[3])
        self.history(ax=charts[4])
        for ax in charts:
            ax.set_visible(ax.has_data())
        shown = filter(Axes.get_visible, maps + charts)
        for letter, ax in zip("abcdefgh", shown, strict=False):
            ax.text(0, 1.02, f"({letter})", transform=ax.transAxes, va="bottom", weight="bold")
        ax = words.add_axes((0.05, 0, 0.9, 0.97))
        ax.set_axis_off()
        ax.text(0, 1, _wrapped(repr(self._model)), va="top", fontsize=11)
        return figure

    @property
    def _status(self) -> Field:
        """Return the margins' status, which is 0 at the fitted cells of the model's grid."""
        return Field.of(self._model.margins.status)

    def _scores(self, scores: xr.Dataset | None) -> xr.Dataset:
        return self._model.validate(u=PLOTTED_LEVELS) if scores is None else scores

    def _fields(self, time: Times | None, n: int, scale: str, seed: int) -> xr.DataArray:
        """Stack the observed fields and `n` emulations along `source`.

        By default they are of the most extreme step, or of every step for a site with no position.
        """
        observed = self._training.observed(scale)
        name = observed.dims[0]
        if time is None and self._status.has_grid:
            uniform = self._training.observed("uniform")
            ranks = (self._training.sign * (uniform - 0.5)).fillna(-0.5).mean(uniform.dims[1:])
            time = observed[name].values[[int(ranks.values.argmax())]]
        emulated = self._training.emulated(n, scale, seed, time).drop_vars("member")
        sources = ["observed", *(f"emulated {k + 1}" if n > 1 else "emulated" for k in range(n))]
        seen = observed.sel({name: emulated[name]}).expand_dims("member")
        both = xr.concat([seen, emulated], "member", coords="minimal", compat="override")
        both = both.rename(member="source").assign_coords(source=axis("source", sources))
        return described(both.compute(), observed.long_name, observed.units)


def _plot_series(fields: xr.DataArray, ax: Axes) -> PathCollection:
    """Draw a lone site's (source, step) values: the record as a line, and emulations as dots."""
    steps = Field.of(fields).timeline
    seen, *drawn = fields.values
    ax.plot(steps.years, seen, "k.-", linewidth=THIN, markersize=2, label="observed")
    years = np.tile(steps.years, len(drawn))
    dots = ax.scatter(years, drawn, 5, SOURCE_COLOURS["emulated"], zorder=3, label="emulated")
    ax.set_ylabel(label(fields, 30))
    years_on_x(ax, dated=steps.dated)
    legend_above(ax)
    return dots


def _wrapped(summary: str, room: int = 14) -> str:
    """Wrap as many of the summary's entries as fit in so many lines."""
    lines: list[str] = []
    for entry in summary.splitlines()[1:]:
        more = textwrap.wrap(" ".join(entry.split()), 128, subsequent_indent="    ")
        if len(lines) + len(more) > room:
            lines.append("Print the model for the rest.")
            break
        lines += more
    return plain("\n".join(lines))
