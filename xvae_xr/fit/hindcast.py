"""Fitting the early years of a record, and judging the ensembles on the years that follow."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xvae_xr._util import Array, checks
from xvae_xr._util.interrupts import no_partial_fits
from xvae_xr.diagnostics.skill import crps
from xvae_xr.domain import DIFFERENCE, Field, axis, described, with_history
from xvae_xr.domain.labels import dimensionless
from xvae_xr.dynamics.clock import months_of
from xvae_xr.emulator import Emulator
from xvae_xr.fit import outlook_skill
from xvae_xr.kinds.days import sampled_days
from xvae_xr.margins.new_data import observe
from xvae_xr.margins.reference import near_the_sites

_METHODS = {"projected": "project", "simulated": "simulate"}
_BINS = 20
_CHANCES = np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])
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
    if (
        timeline.pooled
        or options.get("replicates")
        or not (timeline.dated or timeline.counts_years)
    ):
        raise ValueError(
            f"a hindcast needs one run of dated steps, and takes no `replicates`; "
            f"the field has {timeline.describe()}"
        )
    year = months_of(timeline) // 12
    horizon = checks.whole("horizon", horizon, 1)
    origins = range(
        year.min() + checks.whole("first", first, 3),
        year.max() + (horizon == 1),
        checks.whole("stride", stride, 1),
    )
    if not origins:
        raise ValueError(
            f"{timeline.describe()} leave too few years after the first {first}; lower `first`"
        )
    outcomes = []
    skill = []
    other = options.get("reference")
    other = None if other is None else near_the_sites(other, field)
    for origin in tqdm(origins, "Hindcast", unit="fit", disable=not progress):
        if other is not None:  # its later years would give the answer away
            known = {other.timeline.name: months_of(other.timeline) // 12 < origin}
            options = options | {"reference": other.data.isel(known)}
        with no_partial_fits():
            model = fit(field.data.isel({timeline.name: year < origin}), options)
        later = field.data.isel({timeline.name: (year >= origin) & (year < origin + horizon)})
        outcomes.append(_judged(model, replace(field, data=later), n, seed))
        skill.append(outlook_skill.sums(model.stages, field, origin, origin + horizon))
    ranks, errors = np.concatenate(outcomes, axis=-1)
    source = axis("source", list(_METHODS))
    share = ranks / n
    centres = axis("rank", (np.arange(_BINS) + 0.5) / _BINS, long_name="rank of the observation")
    # Each rank is spread over the bins that it overlaps, so an honest ensemble is flat.
    below = [np.r_[0, np.bincount(x.astype(int), minlength=n + 1).cumsum()] / len(x) for x in ranks]
    heights = [
        np.diff(np.interp(np.linspace(0, n + 1, _BINS + 1), np.arange(n + 2), x)) for x in below
    ]
    chance = axis("probability", _CHANCES, long_name="stated chance of passing a level")

    def mean(values: Array, *more: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(values.mean(axis=-1), [source, *more])

    result = dimensionless(
        above_99=(mean(share > 0.99), "share of values above the ensemble's 99% level"),
        above_all=(mean(share == 1), "share of values above every member"),
        central_90=(mean((share >= 0.05) & (share <= 0.95)), "share of values in the central 90%"),
        rank_histogram=(xr.DataArray(np.array(heights), [source, centres]), "share of values"),
        reliability=(
            mean(share[:, None] > 1 - _CHANCES[:, None], chance),
            "share of values that passed it",
        ),
    )
    result["crps"] = described(mean(errors), "CRPS", field.units, **DIFFERENCE)
    result.update(outlook_skill.labelled(np.sum(skill, axis=0), model.stages.clock, field.units))
    result = result.assign_attrs(members=n, origins=list(origins), count=ranks.shape[-1])
    return with_history(
        result, field.data.attrs, "hindcast", first=first, horizon=horizon, stride=stride
    )


def _judged(model: Emulator, later: Field, n: int, seed: int) -> Array:
    """Return each later value's count of members below it, and its CRPS, as (2, source, value)."""
    record = model.stages.record
    truth = observe(model.stages.margins[0], later, {}, "the later years")
    batches = []
    if record.daily:  # days so near each other say little more than a few of each month
        truth = truth.take(sampled_days(truth.timeline, len(record.sites)))
    batch = max(1, _VALUES_AT_ONCE // (n * record.sites.grid.size))
    for start in range(0, len(truth.timeline), batch):
        part = truth.take(slice(start, start + batch))
        known = np.isfinite(part.raw)
        scored = []
        sign = record.support.sign
        values = sign * record.support.restored(part.raw[known]).astype(np.float32)
        # A value at a bound ties with members, and takes a rank among them at random.
        share = np.random.default_rng([seed, start]).random(len(values))
        for method in _METHODS.values():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "simulate extrapolates")
                drawn = getattr(model, method)(
                    n, time=part.timeline.labels.values, seed=seed + start
                )
            members = drawn.values.reshape(n, len(known), -1)[..., record.sites.cells][:, known]
            members *= sign
            ties = (members == values).sum(axis=0)
            ranks = (members < values).sum(axis=0) + np.floor(share * (ties + 1))
            scored.append([ranks, crps(members, values)])
        batches.append(np.swapaxes(scored, 0, 1))
    return np.concatenate(batches, axis=-1)
