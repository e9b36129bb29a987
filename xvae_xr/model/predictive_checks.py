"""Drawing paths through the record's own steps, and measuring them as the record is measured."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import from_normal
from xvae_xr.dependence.spatial.zones import clustered_sample
from xvae_xr.diagnostics.discrepancies import SEASONS, Checks, Layout, measured
from xvae_xr.domain import Timeline
from xvae_xr.margins.laws.base import Law
from xvae_xr.margins.stage import Margins
from xvae_xr.model.output import posterior_of
from xvae_xr.model.stages import Model

_PATHS = 128  # enough to know a statistic's spread to 6%
_DAILY_PATHS = 24  # which have thirty times the steps
_MOST_SITES = 32  # so that the checks cost no more on a wide grid
_MOST_VALUES = 2**22  # of all the paths, unless that leaves fewer than four sites
_SPAN = 64  # steps that are drawn at once
_SEVERAL = {0: 5, 1: 3}  # steps of a longer event, by the months in a step: five days or a season
_LEAST_YEARS = 5  # for a trend


def checks_of(model: Model) -> Checks | None:
    """Return one variable's checks. An older file's are made now, but for days, which it lacks."""
    if model.checks:
        return model.checks[0]
    return None if model.record.daily else checked(model)


@one_thread()
def checked(model: Model) -> Checks:
    """Measure one variable's record, and paths of the same steps and gaps, at a sample of sites.

    The paths take the estimated margins. Those of posterior draws would scatter about the record
    twice over, and let faults pass.
    """
    margins = model.margins[0]
    record = margins.record
    steps = record.daily.days if record.daily else record.first_run().timeline
    count = _DAILY_PATHS if record.daily else _PATHS
    sites = _sample(margins, count * len(steps))
    law = _law(model, sites, steps)
    rows = np.arange(len(steps))
    if record.clock:
        numbers = record.clock.number(steps)
        rows = numbers - numbers.min()
    values, scores = _observed(margins, sites, steps, rows, law)
    gaps = 0 * values

    def evenly(values: Array) -> Array:
        even = np.full((rows[-1] + 1, *values.shape[1:]), np.nan, np.float32)
        even[rows] = values
        return even

    def as_data(values: Array) -> Array:
        return evenly(record.support.sign * record.support.outward(values + gaps))

    medians = as_data(law.values(from_normal(np.zeros_like(values), margins.scale)))
    layout = _layout(margins, steps, rows, sites, medians)

    drawn = _drawn(model, sites, steps, count)
    values = np.hstack([values, law.values(drawn.copy())])
    checks = measured(as_data(values), evenly(np.hstack([scores, drawn])), layout)
    return checks._replace(
        statistics=checks.statistics.astype(np.float32), levels=checks.levels.astype(np.float32)
    )


def _sample(margins: Margins, fields: int) -> Array:
    """Choose sites for so many `fields`: spread evenly, and each with its nearest neighbour."""
    record = margins.record
    sites = record.daily.followed if record.daily else np.arange(len(record.sites))
    count = int(np.clip(_MOST_VALUES / fields, 4, _MOST_SITES))
    if len(sites) <= count:
        return sites
    return sites[clustered_sample(record.sites.points[sites], count // 2)]


def _law(model: Model, sites: Array, steps: Timeline) -> Law:
    """Return the law of new (step, 1, site) values: the predictive one, or else the paper's."""
    margins = model.margins[0]
    conditions = margins.conditions(steps, {})
    if not margins.predictive and (sitewise := margins.take(sites).anomaly_law(conditions)):
        return sitewise.mapped(lambda x: x[:, None])
    return posterior_of(model, 0, sites).draw(None)(conditions.predictors)


def _observed(
    margins: Margins, sites: Array, steps: Timeline, rows: Array, law: Law
) -> tuple[Array, Array]:
    """Return the (step, 1, site) values of the record's first run, and their normal scores."""
    record = margins.record
    if record.daily and record.clock and margins.daily_scores is not None:
        columns = np.searchsorted(record.daily.followed, sites)
        scores = margins.daily_scores[:, :1, columns][rows].astype(np.float32)
        return law.values(from_normal(scores, margins.scale)), scores
    sample = margins.take(sites)
    seen = sample.record.first_run().observations
    values = np.asarray(sample.predictand(seen, sample.conditions(steps, {})), np.float32)[:, None]
    return values, law.normal_scores(values)


def _drawn(model: Model, sites: Array, steps: Timeline, count: int) -> Array:
    """Draw `count` paths of (step, path, site) scores, on the scale that the margins take."""
    if model.dynamics is None:
        sampler = model.dependence.sampler().at(sites).alone()
        scores = sampler.independent(len(steps) * count).reshape(len(steps), count, -1)
    else:
        sampler = model.path_sampler().at(sites).alone()
        numbers = model.clock.number(steps)
        spans = range(numbers.min() // _SPAN, numbers.max() // _SPAN + 1)
        paths = model.dynamics.with_span(_SPAN).paths(sampler, [slice(None)])
        scores = paths.walk(0, count, spans)[numbers - spans[0] * _SPAN]
    scale = model.margins[0].scale
    return scores if scale == sampler.recipe.scale else from_normal(scores, scale)


def _layout(margins: Margins, steps: Timeline, rows: Array, sites: Array, medians: Array) -> Layout:
    """Describe the steps, which lie in these `rows` of the even axis of the `medians`."""
    seen = np.isfinite(medians[rows]).any(axis=(1, 2))
    record = margins.record
    clock = record.clock
    points = record.sites.points[sites]
    neighbours = KDTree(points).query(points, 2)[1][:, 1]
    years = np.floor(steps.years) if clock and clock.months < 12 else rows
    blocks = rows[np.flatnonzero(np.diff(years, prepend=-np.inf))]
    durations = np.unique([1, _SEVERAL.get(clock.months, 1) if clock else 1])
    trends = {}
    months = steps.months % 12 if steps.subannual else np.zeros(len(steps), int)
    names = [f" in {x}" for x in SEASONS] if steps.subannual else [""]
    decades = pd.Series(np.floor(steps.years) / 10).where(seen)
    centred = (decades - decades.groupby(months).transform("mean")).to_numpy()
    for season, name in enumerate(names if clock else ()):
        inside = seen & ((months + 1) % 12 // 3 == season)
        if len(np.unique(years[inside])) >= _LEAST_YEARS:
            time = np.where(inside, centred, 0)
            trends[name] = np.bincount(rows, time / (time @ time))
    support = record.support
    dry = record.daily and support.amount and support.censors and support.sign > 0
    floor = support.low if dry else None
    return Layout(blocks, durations, trends, neighbours, bool(clock), medians, floor)
