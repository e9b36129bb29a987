"""All that paths are conditioned on: the past in `after`, and the fields and indices in `given`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.space import patches
from xvae_xr.dynamics.base import Known
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.conditioning.smoothing import MOST_POINTS, WHOLE
from xvae_xr.model.output import Output
from xvae_xr.model.paths.forecasts import read_forecast
from xvae_xr.model.paths.indices import KnownIndex, known_indices
from xvae_xr.model.paths.means import Means
from xvae_xr.model.paths.month_so_far import MonthSoFar
from xvae_xr.model.paths.reading import Values, check_steps, last_with_values
from xvae_xr.model.paths.sources import fields_and_indices, observed_fields
from xvae_xr.model.stages import Model


@dataclass(frozen=True)
class Given:
    """What is known. Path m takes member m // `run` of each source, modulo their count."""

    shown: tuple[Values, ...]  # at the wanted steps
    used: tuple[Values, ...]  # that the paths are conditioned on
    indices: tuple[KnownIndex, ...]
    encoded: dict[int, Array]  # the (pattern, member) amplitudes of whole fields, by step
    drawn: Array  # the wanted steps that are not known at every site
    present: int | None  # the last step before those that has a whole field
    members: int
    extent: tuple[int, int]  # the first and the last step that a free path must run through
    reached: tuple[Values, ...] = ()  # the maxima so far of an unfinished month
    unfinished: tuple[int, float] | None = None  # that month, and the error of its `used` scores
    means: tuple[Means, ...] = ()  # over months of days, or over coarse cells
    few: bool = False  # whether only some chosen sites are drawn
    by_draw: bool = False  # whether the columns of `encoded` are those of the posterior draws
    run: int = 1  # paths in a row that take the same member

    @classmethod
    def of(
        cls,
        model: Model,
        after: Any,
        given: Any,
        steps: Timeline,
        covariates: dict[str, Any],
        scale: str,
    ) -> "Given":
        """Read as much of `after` and `given` as bears on the wanted `steps`."""
        clock = model.clock
        wanted = np.unique(clock.number(steps))
        sites = model.site_count
        fields, indices = fields_and_indices(model, given)
        past = []
        begun: list[MonthSoFar] = []
        for k, field in observed_fields(model, after).items():
            field = _past(model, field, wanted)
            values = Values.read(model, k, field, "`after`", covariates, scale)
            if so_far := MonthSoFar.of(model, field, values, covariates, scale):
                begun.append(so_far)
                values = values.between(values.steps[0], so_far.month)
            past.append(values)
        supposed = []
        means: tuple[Means, ...] = ()
        observed = np.unique(np.concatenate([wanted[:0], *(x.steps for x in past)]))
        for k, field in fields.items():
            forecast = read_forecast(model, k, field, wanted, observed, covariates)
            if isinstance(forecast, Means):
                means += (forecast,)
                continue
            field = _supposed(model, forecast, wanted)
            supposed.append(Values.read(model, k, field, "`given`", covariates, scale))
            _check_none_dropped(clock, field, supposed[-1], wanted)
        # Where both have a value, the supposed one holds.
        taken = np.concatenate([wanted[:0], *(x.steps * sites + x.sites for x in supposed)])

        def not_taken(values: Values) -> Values:
            return values.take(~np.isin(values.steps * sites + values.sites, taken))

        sources = [*map(not_taken, past), *supposed]
        numbers, counts = np.unique(taken // sites, return_counts=True)
        end = min((x.steps[-1] for x in past), default=-np.inf)
        drawn = np.setdiff1d(wanted[wanted > end], numbers[counts == sites])
        shown = tuple(x.take(np.isin(x.steps, wanted)) for x in sources)
        if lost := np.sum(wanted <= end) * sites - sum(np.sum(x.steps <= end) for x in shown):
            warn(
                f"`after` has gaps within `time`, so {lost} values are NaN in every member. Start "
                "`time` after them, or pass it as `given`, which draws them."
            )
        if not len(drawn) and all(x.shown.shape[1] == 1 for x in supposed):
            what = "`given`" if supposed else "`after`"
            warn(f"{what} covers every step of `time`, so all members are the observations")

        first = int(drawn[0] if len(drawn) else wanted[-1] + 1)
        recent = [_recent(clock, x, first) for x in sources]
        # A month that is also supposed is known exactly, and needs no prediction.
        predicted = [x for x in begun if np.setdiff1d(x.predicted.steps, numbers).size]
        used = tuple(x for x in (*recent, *(x.predicted for x in predicted)) if len(x.steps))
        whole = numbers[(counts >= WHOLE * sites) & (numbers < first)]
        present = int(end) if past else int(whole[-1]) if len(whole) else None
        series = known_indices(model, indices, after, steps, covariates, first, present)
        sizes = {x.scores.shape[1] for x in sources} | {x.scores.shape[1] for x in series}
        sizes |= {x.anomalies.shape[1] for x in means}
        if len(sizes := sizes - {1}) > 1:
            raise ValueError(
                f"the parts of `given` have {sorted(sizes)} members. Each path takes one member of "
                "them all, so give the same number of each."
            )
        # Patches that each encoded a field would disagree at their edges.
        encoded = _encoded(model, used) if patches.Patches.needed(model.record.sites) else {}
        known: tuple[Any, ...] = *used, *series, *means
        every_step = np.concatenate([[first], *(x.steps for x in known)])
        extent = int(every_step.min()), int(every_step.max())
        members = max(sizes, default=1)
        reached = tuple(not_taken(x.reached.take(np.isin(x.reached.steps, drawn))) for x in begun)
        unfinished = None
        if predicted:
            unfinished = predicted[0].month, max(x.spread for x in predicted)
        return cls(
            shown,
            used,
            series,
            encoded,
            drawn,
            present,
            members,
            extent,
            reached,
            unfinished,
            means,
        )

    def replaced(self, steps: Array | int) -> Array:
        """Return the share of a free path's scores at these steps that conditioning takes away.

        It is one, but for an unfinished month: there the rest stands for the prediction's error.
        """
        month, spread = self.unfinished or (0, 0.0)
        return np.asarray(1 - spread * np.equal(steps, month), np.float32)

    def at(self, sites: Array) -> "Given":
        """Return what is known at these sites alone."""
        sources = self.shown, self.used, self.reached
        shown, used, reached = (tuple(x.at(sites) for x in values) for values in sources)
        means = tuple(x.at(sites) for x in self.means if np.isin(x.sites, sites).any())
        return replace(self, shown=shown, used=used, reached=reached, means=means)

    def for_few(self, model: Model, outputs: list[Output]) -> tuple["Given", Array]:
        """Encode the whole fields, and list the other known sites, which must be drawn too.

        They are scored under each posterior draw, since a draw with a warmer climate sees a smaller
        anomaly. Fields with members of their own, or too many lone values, need every site.
        """
        known = self.known
        # A site that has means of its own needs no others.
        averaged = [x.sites for x in self.means if len(np.unique(x.cells)) < model.site_count]
        if patches.Patches.needed(model.record.sites):
            scattered = known.sites[~np.isin(known.steps, known.encoded)]
            averaged = [x for x in averaged if len(x) <= MOST_POINTS]
            return replace(self, few=True), np.concatenate([scattered, *averaged])
        whole = _whole_steps(known.steps, model.site_count)
        scattered = known.sites[~np.isin(known.steps, whole)]
        varied = any(x.scores.shape[1] > 1 and np.isin(x.steps, whole).any() for x in self.used)
        if varied or len(scattered) > MOST_POINTS:
            return self, np.arange(model.site_count)
        every = np.arange(len(outputs[0].draws) or 1)
        laws = cache(lambda variable: outputs[variable].laws(every))
        encoded = _encoded(
            model, self.used, lambda x: x.scores_under(outputs[x.variable], laws(x.variable), every)
        )
        drawn = np.concatenate([scattered, *averaged])
        return replace(self, encoded=encoded, few=True, by_draw=True), drawn

    @cached_property
    def known(self) -> Known:
        """List where the values lie that paths are conditioned on, one source after another."""

        def joined(sources: tuple[Any, ...], name: str) -> Array:
            return np.concatenate([np.empty(0, int), *(getattr(x, name) for x in sources)])

        return Known(
            joined(self.used, "steps"),
            joined(self.used, "sites"),
            joined(self.indices, "steps"),
            joined(self.indices, "series"),
            np.array(list(self.encoded), int),
            self.few,
        )


def _past(model: Model, after: Field, wanted: Array) -> Field:
    """Select the steps of `after` that are `wanted`, or that the forecast needs."""
    if after.member is not None and after.data.sizes[after.member] > 1:
        raise ValueError("`after` is what was observed, and has no members; use `given` for those")
    if not (end := last_with_values(after, len(after.timeline))):
        raise ValueError("`after` holds no value")
    after = after.during(slice(end))
    check_steps(model, after.timeline, "`after`")
    numbers = model.clock.number(after.timeline)
    if wanted[0] < numbers[0]:
        raise ValueError(
            f"`time` starts before `after`, which has {after.timeline.describe()}. Start later, or "
            "give a longer `after`."
        )
    return after.during(numbers >= min(wanted[0], _first_read(model.clock, numbers[-1])))


def _supposed(model: Model, field: Field, wanted: Array) -> Field:
    """Select the steps of a given field that are near enough to the `wanted` ones to matter."""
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
    start = np.searchsorted(numbers, _first_read(model.clock, numbers[before - 1])) if before else 0
    return field.during(slice(start, end))


def _check_none_dropped(clock: Clock, field: Field, values: Values, wanted: Array) -> None:
    """Refuse a given field with too few days to count in a month that is wanted, or just before."""
    numbers = clock.number(field.timeline)
    unused = np.isin(numbers, [wanted[0] - 1, *wanted]) & ~np.isin(numbers, values.steps)
    if clock.months and unused.any() and field.during(unused).data.notnull().any():
        raise ValueError(
            f"`given` has too few days in {field.timeline.text(int(unused.argmax()))[:7]} to make "
            "a whole month. Pass observed days as `after`, or give the month's own maximum."
        )


def _first_read(clock: Clock, last: int) -> int:
    """Return the first step of the history before step `last`, with a span to spare.

    The last month of a daily file may not be whole, and the history then ends a month earlier.
    """
    return int(last - clock.scales.history - clock.scales.span)


def _recent(clock: Clock, values: Values, first: int) -> Values:
    """Keep the values in the history before the `first` step that is drawn, and all later ones."""
    scales = clock.scales
    before = values.steps[values.steps < first]
    end = before[-1] + 1 if len(before) else first
    if first - end > scales.reach and len(before) < len(values.steps):
        end = first
    return values.take(values.steps >= (end - scales.history) // scales.span * scales.span)


def _whole_steps(steps: Array, sites: int) -> Array:
    """Return those of the values' `steps` at which enough sites are known to make a field."""
    steps, counts = np.unique(steps, return_counts=True)
    return steps[counts >= WHOLE * sites]


def _encoded(
    model: Model, used: tuple[Values, ...], scores: Callable[[Values], Array] = lambda x: x.scores
) -> dict[int, Array]:
    """Return the (pattern, member) amplitudes of the whole fields among the values, by step."""
    if not used:
        return {}
    sampler = model.path_sampler()
    sites = even_sample(sampler.recipe.points, patches.WIDE)
    eofs = sampler.eofs if len(sites) == model.site_count else sampler.at(sites).eofs
    sources = [x.at(sites) for x in used]
    amplitudes = {}
    for step in _whole_steps(np.concatenate([x.steps for x in sources]), len(sites)).tolist():
        at_step = (x.between(step, step + 1) for x in sources)
        known = [(x.sites, scores(x)) for x in at_step if len(x.steps)]
        fields = np.full((len(sites), max(x.shape[1] for _, x in known)), np.nan, np.float32)
        for rows, values in known:
            fields[rows] = values
        amplitudes[step] = eofs.encode(fields)[0]
    return amplitudes
