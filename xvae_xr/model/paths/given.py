"""All that paths are conditioned on: the past in `after`, and the fields and indices in `given`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.space.patches import WIDE, Patches
from xvae_xr.dynamics.conditioning.smoothing import MOST_POINTS, WHOLE
from xvae_xr.dynamics.stage import Known
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.model.paths.reading import Values, check_steps, last_with_values
from xvae_xr.model.paths.sources import members, observed_fields, of_each
from xvae_xr.model.stages import Model

_WILD = 6.0  # standard deviations of an index


class Series(NamedTuple):
    """Known values of an index, by its number among the coupled series, for each member."""

    steps: Array
    series: Array
    scores: Array  # (value, column)
    predictors: Predictors  # of the margins at those steps


@dataclass(frozen=True)
class Given:
    """What is known. Path m takes column m // `run` of each source, modulo their count."""

    shown: tuple[Values, ...]  # at the wanted steps
    used: tuple[Values, ...]  # that the paths are conditioned on
    series: tuple[Series, ...]
    encoded: dict[int, Array]  # on a wide domain, the (pattern, column) amplitudes by step
    drawn: Array  # the wanted steps that are not known at every site
    observed_until: str | None  # the last of the whole fields before those
    members: int
    extent: tuple[int, int]  # the first and the last step that a free path must run through
    few: bool = False  # whether only some chosen sites are drawn
    by_draw: bool = False  # whether the columns of `encoded` are those of the posterior draws
    run: int = 1  # paths in a row that take the same column

    @classmethod
    def of(
        cls, model: Model, after: Any, given: Any, steps: Timeline, covariates: dict[str, Any],
        scale: str,
    ) -> "Given":  # fmt: skip
        """Read what bears on the wanted `steps`."""
        record = model.record
        wanted = np.unique(model.clock.number(steps))
        fields, indices = of_each(model, given)
        sites = model.columns[-1].stop
        beside = after if isinstance(after, xr.Dataset) else {}
        observed = {x: beside[x] for x in record.index_names if x in beside and x != record.name}
        request = wanted, covariates, scale
        past, other = (
            [read(model.parts[k], x, *request).among(model, k) for k, x in own.items()]
            for read, own in ((_past, observed_fields(model, after)), (_supposed, fields))
        )
        taken = np.concatenate([wanted[:0], *(x.steps * sites + x.sites for x in other)])
        numbers, counts = np.unique(taken // sites, return_counts=True)
        end = min((x.steps[-1] for x in past), default=-np.inf)
        pieces = [*(x.take(~np.isin(x.steps * sites + x.sites, taken)) for x in past), *other]
        drawn = np.setdiff1d(wanted[wanted > end], numbers[counts == sites])
        shown = tuple(x.take(np.isin(x.steps, wanted)) for x in pieces)
        if past:
            _warn_of_gaps(shown, wanted[wanted <= end], sites)
        if not len(drawn):
            what = "`given`" if other else "`after`"
            warn(f"{what} covers every step of `time`, so all members are the observations")
        first = int(drawn[0] if len(drawn) else wanted[-1] + 1)
        used = tuple(x for x in (_recent(model, x, first) for x in pieces) if len(x.steps))
        whole = numbers[(counts >= WHOLE * sites) & (numbers < first)]
        present = int(end) if past else int(whole[-1]) if len(whole) else None
        series = _indices(model, indices, observed, steps, covariates, first, present)
        sizes = ({x.scores.shape[1] for x in pieces} | {x.scores.shape[1] for x in series}) - {1}
        if len(sizes) > 1:
            raise ValueError(
                f"the parts of `given` have {sorted(sizes)} members. Each path takes one member of "
                "them all, so give the same number of each."
            )
        encoded = _encoded(model, used) if Patches.needed(record.sites) else {}
        until = None
        if present is not None:
            until = model.clock.steps(np.array([present]), record.all_steps).text(0)
        every = np.concatenate([[first], *(x.steps for x in used), *(x.steps for x in series)])
        extent = int(every.min()), int(every.max())
        return cls(shown, used, series, encoded, drawn, until, max(sizes, default=1), extent)

    def at(self, sites: Array) -> "Given":
        """Keep these sites alone."""
        shown, used = (tuple(x.at(sites) for x in own) for own in (self.shown, self.used))
        return replace(self, shown=shown, used=used)

    def for_few(self, model: Model, scores: Callable[[Values], Array]) -> tuple["Given", Array]:
        """Encode the whole fields, and list the other known sites, which must be drawn too.

        `scores` are under each posterior draw, since a draw with a warmer climate sees a smaller
        anomaly. Fields with members of their own, or too many lone values, need every site.
        """
        known = self.known
        count = model.columns[-1].stop
        steps, counts = np.unique(known.steps, return_counts=True)
        whole = steps[counts >= WHOLE * count]
        if Patches.needed(model.record.sites):
            return replace(self, few=True), known.sites[~np.isin(known.steps, known.encoded)]
        scattered = known.sites[~np.isin(known.steps, whole)]
        varied = any(x.scores.shape[1] > 1 and np.isin(x.steps, whole).any() for x in self.used)
        if varied or len(scattered) > MOST_POINTS:
            return self, np.arange(count)
        encoded = _encoded(model, self.used, scores)
        return replace(self, encoded=encoded, few=True, by_draw=True), scattered

    @property
    def known(self) -> Known:
        """List the values that paths are conditioned on, one source after another."""
        parts = [(x.steps for x in self.used), (x.sites for x in self.used)]
        parts += [(x.steps for x in self.series), (x.series for x in self.series)]
        steps, sites, series_steps, series = (np.concatenate([np.empty(0, int), *x]) for x in parts)
        encoded = np.array(list(self.encoded), int)
        return Known(steps, sites, series_steps, series, encoded, self.few)


def _past(
    model: Model, after: Field, wanted: Array, covariates: dict[str, Any], scale: str
) -> Values:
    """Read the steps of `after` that are wanted, or that the forecast needs."""
    if after.member is not None and after.data.sizes[after.member] > 1:
        raise ValueError("`after` is what was observed, and has no members; use `given` for those")
    if not (end := last_with_values(after, len(after.timeline))):
        raise ValueError("`after` holds no value")
    after = replace(after, data=after.data.isel({after.timeline.name: slice(end)}))
    check_steps(model, after.timeline, "`after`")
    numbers = model.clock.number(after.timeline)
    if wanted[0] < numbers[0]:
        raise ValueError(
            f"`time` starts before `after`, which has {after.timeline.describe()}. Start later, or "
            "give a longer `after`."
        )
    rows = numbers >= min(wanted[0], _first_read(model, numbers[-1]))
    after = replace(after, data=after.data.isel({after.timeline.name: rows}))
    return Values.read(model, after, "`after`", covariates, scale)


def _supposed(
    model: Model, field: Field, wanted: Array, covariates: dict[str, Any], scale: str
) -> Values:
    """Read the steps of a given field that are near enough to the wanted ones."""
    check_steps(model, field.timeline, "`given`")
    numbers = model.clock.number(field.timeline)
    history = model.clock.scales.history
    before = last_with_values(field, int(np.searchsorted(numbers, wanted[0])))
    end = last_with_values(field, int(np.searchsorted(numbers, wanted[-1] + history, "right")))
    if not end:
        raise ValueError(
            f"`given` holds no value before the end of `time`, or within {history} steps after "
            f"it; it has {field.timeline.describe()}"
        )
    start = np.searchsorted(numbers, _first_read(model, numbers[before - 1])) if before else 0
    field = replace(field, data=field.data.isel({field.timeline.name: slice(start, end)}))
    return Values.read(model, field, "`given`", covariates, scale)


def _first_read(model: Model, last: int) -> int:
    """Leave a step to spare, since the last month of a daily file may not be whole."""
    return int(last - model.clock.scales.history - model.clock.scales.span)


def _recent(model: Model, values: Values, first: int) -> Values:
    """Keep the history that leads up to the `first` step that is drawn, and all after it."""
    scales = model.clock.scales
    before = values.steps[values.steps < first]
    end = before[-1] + 1 if len(before) else first
    if first - end > scales.reach and len(before) < len(values.steps):
        end = first
    return values.take(values.steps >= (end - scales.history) // scales.span * scales.span)


def _warn_of_gaps(shown: tuple[Values, ...], covered: Array, sites: int) -> None:
    if lost := len(covered) * sites - sum(np.isin(x.steps, covered).sum() for x in shown):
        warn(
            f"`after` has gaps within `time`, so {lost} values are NaN in every member. Start "
            "`time` after them, or pass it as `given`, which draws them."
        )


def _indices(
    model: Model, given: dict[str, Any], observed: dict[str, Any], steps: Timeline,
    covariates: dict[str, Any], first: int, present: int | None,
) -> tuple[Series, ...]:  # fmt: skip
    """Take each index as it is given, and up to the `present` step as `observed` or as fitted.

    A fitted index that differs between the runs tells nothing of the run that was observed.
    """
    record = model.record
    clock = model.clock
    found = []
    if record.indices is None or (coupling := model.dynamics.coupling) is None:
        return ()
    history = clock.scales.history
    last = clock.number(steps).max()
    start = min(first, first if present is None else present + 1) - clock.scales.index_history
    numbers = np.arange(start, max(first, last) + history)
    even = clock.steps(numbers, record.all_steps)
    movers = record.forcing(even, covariates)
    predictors = Predictors(even.years, dict(zip(record.movers, movers.T, strict=True)))
    for number, name in enumerate(record.index_names):
        scores = np.full((len(even), 1), np.nan)
        fitted = record.series[name]
        if name in given:
            parts = members(name, given[name], fitted, steps)
            scores = np.array([record.indices.scores(name, x, even, movers) for x in parts]).T
            _check_index(name, scores, even)
        known = members(name, observed[name], fitted, steps) if name in observed else []
        for series in [*known, *[fitted] * (fitted.ndim == 1)] if present is not None else ():
            past = record.indices.scores(name, series, even, movers)[:, None]
            scores = np.where(np.isnan(scores) & (numbers <= present)[:, None], past, scores)
        if (rows := np.isfinite(scores[:, 0])).any():
            own = np.full(rows.sum(), coupling.patterns + number)
            found.append(
                Series(numbers[rows], own, scores[rows].astype(np.float32), predictors.take(rows))
            )
    return tuple(found)


def _check_index(name: str, scores: Array, steps: Timeline) -> None:
    if (known := np.isfinite(scores)).any(axis=1).sum() != known.all(axis=1).sum():
        raise ValueError(
            f"the members of `given` have {name!r} at different dates; keep those that they share"
        )
    if not known.any():
        raise ValueError(
            f"`given` has no value of {name!r} near `time`, that is from {steps.text(0)} to "
            f"{steps.text(-1)}"
        )
    if (size := np.nanmax(np.abs(scores))) > _WILD:
        warn(
            f"`given` puts {name!r} {size:.0f} standard deviations from its mean in the record. "
            "Is it in the same units, and an anomaly only if the fitted one was?"
        )


def _encoded(
    model: Model, used: tuple[Values, ...], scores: Callable[[Values], Array] = lambda x: x.scores
) -> dict[int, Array]:
    """Encode whole fields. Patches that each did so would disagree at their edges."""
    if not used:
        return {}
    whole = model.dependence(0)
    sites = even_sample(whole.recipe.points, WIDE)
    eofs = whole.eofs if len(sites) == model.columns[-1].stop else whole.at(sites).eofs
    found = {}
    pieces = [x.at(sites) for x in used]
    steps, counts = np.unique(np.concatenate([x.steps for x in pieces]), return_counts=True)
    for step in steps[counts >= WHOLE * len(sites)].tolist():
        own = [x.take(slice(*np.searchsorted(x.steps, [step, step + 1]))) for x in pieces]
        own = [x._replace(scores=scores(x)) for x in own if len(x.steps)]
        fields = np.full((len(sites), max(x.scores.shape[1] for x in own)), np.nan, np.float32)
        for values in own:
            fields[values.sites] = values.scores
        found[step] = eofs.encode(fields)[0]
    return found
