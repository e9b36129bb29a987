"""The first stage: each site's law at any step, and the way between values and scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from xvae_xr._util import SITES_AT_ONCE, Array, checks, in_threads, warn
from xvae_xr._util.deferred import deferred
from xvae_xr._util.pieces import in_pieces, slices
from xvae_xr._util.scores import as_normal, normal_to_gumbel, uniform_to_gumbel
from xvae_xr.dependence.state import Scale, Scores, Spells
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.space.patches import Patches
from xvae_xr.dynamics.stage import RecordScores
from xvae_xr.heatwaves.warm_spells import spells
from xvae_xr.kinds.observations import Observations, Sample
from xvae_xr.margins import cautions
from xvae_xr.margins.indices import Indices
from xvae_xr.margins.laws.base import LARGEST_SCORE, LocationScale
from xvae_xr.margins.laws.gev import GEV
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.pooling import SiteValues, fit_predictive, repeated
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.sitewise import Conditions, SitewiseMargins, fit_sitewise
from xvae_xr.margins.sources.climate_models import model_prior
from xvae_xr.margins.sources.reference import beside_reference, on_one_map
from xvae_xr.margins.status import warn_of_unfitted

_LARGEST_DAY = 2 * LARGEST_SCORE  # normal score, whose chance a float64 still tells from one
_DAYS_AT_ONCE = 256  # whose laws at the followed sites then take a few MB


class SeasonalLaw(Protocol):
    """Each site's own law of its daily anomalies, which files before version 10 hold."""

    def take(self, sites: Array) -> "SeasonalLaw":
        """Return the law of these sites alone."""

    def at(self, phase: Array) -> LocationScale:
        """Return the (day, site) law at these shares of the year."""


@dataclass(frozen=True)
class Margins(SitewiseMargins):
    """One variable's margins: the sitewise ones, and the predictive ones that pool the sites.

    The XVAE is trained on the scores under the sitewise margins. All else takes the predictive
    ones, which input on a standard scale does not have.
    """

    sitewise_events: bool  # whether `simulate` takes the sitewise margins, as in the paper
    predictive: PredictiveMargins | None = None
    indices: Indices | None = None  # that join the state; their values are in the record's series
    daily_law: SeasonalLaw | None = None
    daily_spells: Spells | None = None  # the warm spells of the record
    daily_scores: Array | None = None  # (day, run, followed site), held only during a fit

    @classmethod
    def fit(cls, field: Field, options: MarginOptions, progress: bool = False) -> "Margins":
        """Read a field and any reference, and fit the sitewise and then the predictive margins."""
        sitewise, sample = fit_sitewise(field, options, progress)
        record = sitewise.record
        warn_of_unfitted(record.status)
        data = SiteValues.of(sitewise, sample)
        if options.reference is not None:
            data, words = _with_reference(sitewise, data, field, options, progress)
            record = replace(record, reference=words)
        if options.response != "auto" and not sitewise.movers:
            warn("`response` has no effect, since the fit has no trend. Give an index as `trend`.")

        margins = cls(record, sitewise.seasons, sitewise.gev, sitewise.line, options.paper)
        read_models = options.models and partial(model_prior, options.models, record, data.points)
        margins = margins.with_predictive(data, options.response, options.seed, read_models)
        if options.indices is not None and record.clock:
            steps = record.clock.steps(record.clock.spanned(record.all_steps), record.all_steps)
            steps = steps.repeated(len(record.runs or [0]))
            series = {name: record.series[name] for name in options.indices}
            indices = Indices.fit(series, steps, margins.trend_values(steps, {}))
            margins = replace(margins, indices=indices)
        return margins._with_daily_scores(sample)

    def scores(self) -> RecordScores:
        """Return the record on standard scales, which is all that the other stages see of it."""
        record = self.record
        if self.gev and Patches.needed(record.sites):  # they are cheaper to redo than to hold
            fields = self._on_demand(lambda sites: self.take(sites).training_input())
        else:
            fields = self.training_input()
        sitewise = None
        if self.sitewise_events or self.predictive is None:
            sitewise = as_normal(fields, "gumbel").astype(np.float32)
        normal = self._predictive_scores(self.predictive) if self.predictive else sitewise
        every_site = np.arange(len(record.sites))
        steps = record.timeline
        in_time = _scores(every_site, normal, steps)
        sampled = in_time if sitewise is None else _scores(every_site, sitewise, steps)
        days = None
        if record.daily and record.clock and self.daily_scores is not None:
            steps = record.daily.days.repeated(self.daily_scores.shape[1])
            numbers = record.clock.number(steps)
            values = self.daily_scores[numbers - numbers.min(), steps.runs].astype(np.float32)
            days = in_time = _scores(record.daily.followed, values, steps)
        indices = np.empty(0)
        if record.clock:
            indices = self.index_scores(record.clock.spanned(steps), steps.runs.max() + 1)
        return RecordScores(
            record.sites.points,
            record.sites.grid.geographic,
            fields,
            record.kind.own_scale,
            record.covariates.standardise(),
            sampled,
            days,
            in_time,
            steps.keys,
            steps,
            record.clock,
            indices,
            record.daily.seen if record.daily else None,
        )

    def with_predictive(self, data: SiteValues, *options: Any) -> "Margins":
        """Fit the predictive margins, unless neither `simulate` nor `project` would use them."""
        if not self.record.kind.has_margins or (self.sitewise_events and not self.record.clock):
            return self
        return replace(self, predictive=fit_predictive(self, data, *options))

    def take(self, sites: Any) -> "Margins":
        """Return the margins and the record of these sites alone. A slice stands for all."""
        if isinstance(sites, slice):
            return self
        parts = ("record", "seasons", "gev", "predictive", "daily_law")
        return replace(self, **{k: x.take(sites) for k in parts if (x := getattr(self, k))})

    @property
    def scale(self) -> Scale:
        """Name the scale of the scores that the predictive margins turn into values."""
        return self.predictive.family.scale if self.predictive else "gumbel"

    @property
    def index_names(self) -> tuple[str, ...]:
        """Name the indices that join the state."""
        return self.indices.names if self.indices else ()

    def cautions(self, *, short_sites: bool = True) -> list[str]:
        """Say in sentences what to distrust: jumps, heavy tails and, if wanted, `short_sites`."""
        if self.predictive is None:
            return []
        sentences = cautions.of_the_fit(self.record, self.predictive, indices=bool(self.indices))
        return sentences + cautions.of_short_sites(self.record, self.predictive) * short_sites

    def index_scores(self, numbers: Array, runs: int = 1) -> Array:
        """Return the (step, run, index) normal scores of the indices at these numbered steps."""
        record = self.record
        scores = np.empty((len(numbers), runs, len(self.index_names)), np.float32)
        if self.indices and record.clock:
            steps = record.clock.steps(numbers, record.all_steps).repeated(runs)
            movers = self.trend_values(steps, {})
            for number, name in enumerate(self.index_names):
                index = self.indices.scores(name, record.series[name], steps, movers)
                scores[..., number] = index.reshape(runs, -1).T
        return scores

    def new_predictand(self, seen: Observations, conditions: Conditions) -> Array:
        """Return the `predictand` of new data, in which values at a bound stay where they are."""
        values = self.predictand(seen, conditions)
        support = self.record.support
        return np.where(support.sides(seen.raw), seen.raw, values) if support.censors else values

    def anomaly_law(self, conditions: Conditions) -> LocationScale | None:
        """Return the law of (step, site) anomalies under which the XVAE takes its scores.

        It is each site's own where one is fitted, and else the predictive estimate. It is NaN in
        the calendar months that a site of a daily record never has.
        """
        if self.gev:
            return GEV.of(self.gev.theta, conditions.design)
        if not self.record.daily:
            return None
        steps = conditions.steps
        law = self.daily_law.at(steps.years % 1) if self.daily_law else self._pooled_law(conditions)
        return law.rescaled(
            np.where(self.record.daily.seen[steps.months % 12], 0, np.nan).astype("f4")
        )

    def emulation_law(
        self, conditions: Conditions, seen: Observations | None, longest: int
    ) -> LocationScale | None:
        """Return the `anomaly_law`, but the predictive estimate where a short site was not `seen`.

        A short site's own trend and shape mean little beyond its own values. It is one with a
        reference, or with under half as many values as the `longest`.
        """
        record = self.record
        law = self.anomaly_law(conditions)
        counts = np.isfinite(record.observations.raw).sum(axis=0)
        short = np.flatnonzero((2 * counts < longest) | bool(record.reference))
        if not (law and len(short) and record.clock and self.predictive):
            return law
        pooled = self.take(short)._pooled_law(conditions)
        where = np.isfinite(law.location[:, short]) & (law.family.name == pooled.family.name)
        if seen is not None:
            where &= np.isnan(seen.values[:, short])
        shape = law.location.shape
        law = law.mapped(lambda x: np.array(np.broadcast_to(x, shape)))
        for whole, part in zip(law.parameters.values(), pooled.parameters.values(), strict=False):
            whole[:, short] = np.where(where, part, whole[:, short])
        return law

    @cached_property
    def longest(self) -> int:
        """Count the values of the site that has most, reading only one site of a wide model."""
        raw = self.record.observations.raw
        if Patches.needed(self.record.sites) and self.predictive:
            raw = raw[:, [self.predictive.years.argmax()]]
        return int(np.isfinite(raw).sum(axis=0).max())

    def gumbel_scores(self, values: Array, conditions: Conditions) -> tuple[Array, int]:
        """Return the Gumbel scores of (step, site) anomalies, and how many lay past an end point.

        Values on the max-id model's own scale get their logarithms instead.
        """
        if self.gev:
            return self.gev.scores(values, conditions.design)
        if self.record.kind.own_scale:
            return np.log(values).astype(np.float32), 0
        if not self.record.daily:
            edge = 0.25 / len(self.record.timeline)  # exact zeros and ones come from ranks
            inside = np.where(values == 0, edge, np.where(values == 1, 1 - edge, values))
            return uniform_to_gumbel(inside.astype(float)).astype(np.float32), 0

        def of_batch(sites: Array) -> Array:
            law = self.take(sites).anomaly_law(conditions)
            assert law is not None
            normal = law.normal_scores(values[:, sites]).clip(-_LARGEST_DAY, _LARGEST_DAY)
            return normal_to_gumbel(normal.astype(float))

        return _by_batches(of_batch, values.shape), 0

    def training_scores(self) -> Array:
        """Return the `gumbel_scores` of the training fields."""
        return self.gumbel_scores(self.record.observations.values, self.training)[0]

    def training_input(self) -> Array:
        """Return the training fields as the XVAE sees them."""
        return self.quantile_mapped(self.training_scores())

    def quantile_mapped(self, scores: Array, *, back: bool = False) -> Array:
        """Map Gumbel scores' quantiles to take the GEV's pooled misfit out, or to put it `back`.

        A misfit would otherwise pass for a feature of the dependence.
        """
        if self.gev is None or self.gev.misfit is None:
            return scores
        source, target = self.gev.misfit[:: -1 if back else 1]
        return (scores + np.interp(scores, source, target - source)).astype(np.float32)

    def _pooled_law(self, conditions: Conditions) -> LocationScale:
        """Return the predictive estimate of the anomalies' law, as a GEV if the sites' own are."""
        assert self.predictive is not None
        if self.gev:
            mean, spread, *ratios = self.predictive.l_moments(conditions.predictors)
            law = GEV.standard(ratios).rescaled(mean, spread)
        else:
            law = self.predictive.draw(None)(conditions.predictors).mapped(lambda x: x[:, 0])
        baseline, spread = self.standardisation(conditions)
        return law.rescaled(-baseline / spread, 1 / spread)

    def _predictive_scores(self, predictive: PredictiveMargins) -> Array:
        """Return the (step, site) normal scores of the record under the predictive estimates.

        A wide domain's are worked out on demand, since the other stages read only samples of them.
        """
        values = self.predictand(self.record.observations, self.training)
        repeats = repeated(self.record, self.record.timeline)

        def of_batch(sites: Array) -> Array:
            law = predictive.take(sites).draw(None)(self.training.predictors)
            scores = law.normal_scores(values[:, sites][:, None])[:, 0]
            scores[repeats] = np.nan
            return scores.clip(-LARGEST_SCORE, LARGEST_SCORE)

        wide = Patches.needed(self.record.sites)
        return self._on_demand(of_batch) if wide else _by_batches(of_batch, values.shape)

    def _on_demand(self, of_batch: Callable[[Array], Array]) -> Array:
        """Return the record's (step, site) scores, worked out only at the sites that are read."""
        shape = self.record.observations.raw.shape
        return deferred(shape, np.float32, 1, partial(_by_batches, of_batch, shape))

    def _with_daily_scores(self, sample: Sample) -> "Margins":
        """Add the normal scores and the warm spells of every day at the followed sites, if any."""
        record = self.record
        values = sample.every_day
        if values is None:
            return self
        assert record.daily and record.clock and self.predictive
        days = record.daily.days.repeated(len(record.runs)) if record.runs else record.daily.days
        laws = self.predictive.take(record.daily.followed).draw(None)
        predictors = self.conditions(days, {}).predictors
        scores = np.empty(values.shape, np.float32)
        for rows in in_pieces(np.arange(len(days)), _DAYS_AT_ONCE):
            scores[rows] = laws(predictors.take(rows)).normal_scores(values[rows, None])[:, 0]
        scores[repeated(record, days)] = np.nan
        scores = record.clock.evenly(days, scores.clip(-_LARGEST_DAY, _LARGEST_DAY))
        return replace(self, daily_spells=spells(scores), daily_scores=scores.astype(np.float16))


def _by_batches(
    function: Callable[[Array], Array], shape: tuple[int, ...], sites: Array | None = None
) -> Array:
    """Gather the (step, site) scores that a function gives for batches of these or of all sites."""
    chosen = np.arange(shape[1]) if sites is None else sites
    scores = np.empty((shape[0], len(chosen)), np.float32)

    def fill(columns: slice) -> None:
        scores[:, columns] = function(chosen[columns])

    in_threads(fill, slices(len(chosen), SITES_AT_ONCE))
    return scores


def _scores(sites: Array, values: Any, steps: Timeline) -> Scores:
    """Attach each step's calendar month and year to the (step, site) normal scores."""
    return Scores(sites, values, steps.months % 12 if steps.subannual else None, steps.units())


def _with_reference(
    margins: SitewiseMargins, data: SiteValues, field: Field, options: MarginOptions, progress: bool
) -> tuple[SiteValues, str]:
    """Read the reference. Return its values beside the record's `data`, and its description."""
    with checks.within("`reference`"):
        alike = replace(options, covariates=None, indices=None, site_covariates=())
        longer, sample = fit_sitewise(options.reference, alike, progress, margins.record.support)
    values = SiteValues.of(longer, sample)
    placed = on_one_map(field, options.reference)
    data = beside_reference(margins.record, data, longer.record, values, placed=placed)
    steps = longer.record.timeline
    count = len(sample.sites)
    words = f"{count} site{'s' * (count > 1)} from {steps.text(0)[:4]} to {steps.text(-1)[:4]}"
    for caution in cautions.of_the_fit(longer.record, fit_predictive(longer, values)):
        warn(f"in `reference`, {caution}")
        words += f"; there, {caution.split('. ')[0]}"
    return data, words
