"""Fitting the early years of a record, and judging the ensembles on the years that follow."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xvae_xr._util import Array, checks
from xvae_xr._util.interrupts import no_partial_fits
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.diagnostics.autocorrelation import of_sum
from xvae_xr.diagnostics.skill import crps, squared_error
from xvae_xr.domain import DIFFERENCE, Field, axis, described, with_history
from xvae_xr.domain.labels import dimensionless
from xvae_xr.dynamics.clock import months_of
from xvae_xr.emulator import Emulator
from xvae_xr.fit import outlook_skill
from xvae_xr.fit.outlook_skill import in_years
from xvae_xr.fit.rivals import Rivals
from xvae_xr.kinds.days import sampled_days
from xvae_xr.margins.new_data import observe
from xvae_xr.margins.sources.reference import near_the_sites

_SOURCES = ["projected", "simulated", "GEV", "Gaussian copula", "damped persistence"]
_DRAWN = [0, 1, 2, 2]  # the ensemble of each source: at a site, the copula has the GEV's law
_GEV = _SOURCES.index("GEV")
_TARGETS = ["sites", "regions", "pairs", "next step"]
_CONTEST = {
    "score": "mean score, of which lower is better",
    "gap": "score less that of `project`",
    "gap_se": "standard error of the gap",
    "gap_95": "half-width of the gap's 95% interval",
}
_LEVELS = 0.6827, 0.95  # the first interval is one standard error wide on each side
_MOST_SITES = 1024  # that are judged, since the rival's copula is a dense matrix
_BINS = 20
_CHANCES = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5]
_VALUES_AT_ONCE = 2**25


def hindcast(
    field: Field,
    fit: Callable[[xr.DataArray, dict[str, Any]], Emulator],
    options: dict[str, Any],
    first: int,
    horizon: int,
    stride: int,
    n: int,
    seed: int,
    progress: bool,
) -> xr.Dataset:
    """Fit ever more early years, and score ensembles of the later ones. See `.xvae.hindcast`."""
    timeline = field.timeline
    n = checks.whole("n", n, 20, 10**6)
    if timeline.pooled or options.get("replicates") or not timeline.has_years:
        raise ValueError(
            f"a hindcast needs one run of dated steps, and takes no `replicates`; "
            f"the field has {timeline.describe()}"
        )
    year = months_of(timeline) // 12
    horizon = checks.whole("horizon", horizon, 1)
    candidates = range(
        year.min() + checks.whole("first", first, 3),
        year.max() + (horizon == 1),
        checks.whole("stride", stride, 1),
    )
    origins = [x for x in candidates if in_years(field, x, x + horizon).data.count()]
    if not origins:
        raise ValueError(
            f"{timeline.describe()} leave too few years after the first {first}; lower `first`"
        )
    ranked: list[Array] = []
    skill = []
    tally = np.zeros((2, len(_SOURCES), len(_TARGETS), np.ptp(year) + 1))  # sums and counts

    def add(sources: Any, target: int, when: int, scores: Array) -> None:
        """Add a year's (source, case) scores, which are NaN in the gaps, to the tally."""
        terms = np.nansum([scores, np.isfinite(scores)], axis=-1)
        tally[:, sources, target, when - year.min()] += terms

    if (other := options.get("reference")) is not None:
        other = near_the_sites(other, field)
    for origin in tqdm(origins, "Hindcast", unit="fit", disable=not progress):
        if other is not None:  # its later years would give the answer away
            options = options | {"reference": in_years(other, -np.inf, origin).data}
        end = origin + horizon
        early = in_years(field, -np.inf, origin)
        with no_partial_fits():
            model = fit(early.data, options)
        ranked += _judged(model, early, in_years(field, origin, end), n, seed, add)
        skill.append(
            outlook_skill.sums(model.stages, field, origin, end, partial(add, [0, -1], -1))
        )
    ranks = xr.DataArray(np.hstack(ranked), {"source": _SOURCES[:-1]}, ("source", "case"))
    share = ranks / n
    centres = axis("rank", (np.arange(_BINS) + 0.5) / _BINS, long_name="rank of the observation")
    # Each rank is spread over the bins that it overlaps, so an honest ensemble is flat.
    below = [(x - ranks).clip(0, 1).mean("case") for x in np.linspace(0, n + 1, _BINS + 1)]
    histogram = xr.DataArray(np.diff(below, axis=0).T, [ranks.source, centres])
    chance = axis("probability", _CHANCES, long_name="stated chance of passing a level")
    result = dimensionless(
        above_99=(share > 0.99, "share of values above the ensemble's 99% level"),
        above_all=(share == 1, "share of values above every member"),
        central_90=((share >= 0.05) & (share <= 0.95), "share of values in the central 90%"),
        rank_histogram=(histogram, "share of values"),
        reliability=(share > 1 - chance, "share of values that passed it"),
    )
    result = result.mean("case", keep_attrs=True).reindex(source=_SOURCES)
    result.update(_gaps(tally[0], tally[1], field.units))
    result["crps"] = result.score.sel(target="sites", drop=True).assign_attrs(long_name="CRPS")
    result.update(outlook_skill.labelled(np.sum(skill, axis=0), model.stages.clock, field.units))
    result = result.assign_attrs(members=n, origins=origins, count=ranks.shape[-1])
    return with_history(
        result, field.data.attrs, "hindcast", first=first, horizon=horizon, stride=stride
    )


def _judged(
    model: Emulator, early: Field, later: Field, n: int, seed: int, add: Callable[..., None]
) -> Iterator[Array]:
    """Yield each later step's (source, site) counts of members below a value, and `add` scores."""
    every_site = model.stages.record.sites
    sites = even_sample(every_site.points, _MOST_SITES)
    margins = model.stages.margins[0].take(sites)
    support = margins.record.support
    truth = observe(margins, later, {}, "the later years")
    if margins.record.daily:  # days so near each other say little more than a few of each month
        truth = truth.take(sampled_days(truth.timeline, len(every_site)))
    rng = np.random.default_rng(seed)
    rivals = Rivals(margins, observe(margins, early, {}), truth.timeline, rng)
    observed = support.restored(truth.raw).astype(np.float32)

    def members(method: Callable[..., Any]) -> Iterator[Array]:
        batch = max(1, _VALUES_AT_ONCE // (n * every_site.grid.size))
        for start in range(0, len(observed), batch):
            time = truth.timeline.labels.values[start : start + batch]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "simulate extrapolates")
                drawn = method(n, time=time, seed=seed + start).values.reshape(n, len(time), -1)
            yield from drawn[..., every_site.cells[sites]].swapaxes(0, 1)

    years = months_of(truth.timeline) // 12
    steps = zip(years, observed, members(model.project), members(model.simulate), strict=True)
    for step, (year, values, *ours) in enumerate(steps, -len(years)):
        drawn = np.stack(
            [*ours, rivals.of_sites.quantiles(step, rng.choice(rivals.pool, n))], axis=1
        )
        known = np.isfinite(values + drawn[0, 0])
        values[~known] = drawn[..., ~known] = np.nan
        # A value at a bound ties with members, and takes a rank among them at random.
        ties = np.floor(rng.random(len(values)) * ((drawn == values).sum(axis=0) + 1))
        ranks = (support.sign * drawn < support.sign * values).sum(axis=0) + ties
        scores = [crps(drawn, values)[_DRAWN]]
        if len(sites) > 1:
            means = rivals.region_means(step, drawn)[:, _DRAWN]
            means[:, _GEV] = rivals.of_regions.quantiles(step, rng.random(means[:, _GEV].shape))
            pairs = squared_error(*(rivals.contrasts(step, x) for x in (drawn, values)))[_DRAWN]
            pairs[_GEV] = np.nan
            scores += [
                crps(means, rivals.region_means(step, values)),
                pairs.reshape(len(pairs), -1),
            ]
        for target, cases in enumerate(scores):
            add(slice(-1), target, year, cases)
        yield ranks[_DRAWN][:, known]


def _gaps(totals: Array, counts: Array, units: str) -> xr.Dataset:
    """Compare each source with the first, given (source, target, year) sums and counts of scores.

    A year is one unit, whatever the sites, steps and fits that it holds.
    """
    table = np.full((4, *totals.shape[:2]), np.nan)
    for source, target in np.argwhere(counts.any(axis=-1)):
        years = np.flatnonzero(counts[source, target])
        count = counts[source, target, years]
        score, ours = totals[[source, 0], target][:, years] / count.sum()
        gap = score - ours
        influence = gap - gap.sum() * count / count.sum()
        errors = [of_sum(influence, years - years[0], x).half for x in _LEVELS]
        table[:, source, target] = score.sum(), gap.sum(), *errors
    labels = {"source": _SOURCES, "target": _TARGETS}
    return xr.Dataset(
        {
            name: described(xr.DataArray(values, labels), long_name, units, **DIFFERENCE)
            for (name, long_name), values in zip(_CONTEST.items(), table, strict=True)
        }
    ).dropna("target", how="all")
