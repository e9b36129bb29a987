"""Lazy, labelled paths."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import TIME, check_length
from xvae_xr.model.ensembles import Request, in_patches, labelled, warn_of_no_effect
from xvae_xr.model.paths.climate import Climate
from xvae_xr.model.paths.outlook import Past
from xvae_xr.model.paths.refits import COUNT
from xvae_xr.model.paths.walk import Walk
from xvae_xr.model.record import Record

_CHUNK_BYTES = 30 * 2**20
_CHAINS = 8  # of tasks, at least, so that the cores have work
_FAR = 1.0  # ranges of the record


def project(
    climate: Climate,
    request: Request,
    time: Any,
    after: Field | None,
    covariates: Any,
    uncertainty: bool,
    *,
    timeless: bool = False,
) -> xr.DataArray:
    """See `Emulator.project`. `timeless` paths have the doubt of slow swings at every date."""
    record, clock = climate.record, climate.clock
    given, timeline = record.given(covariates), record.steps(time)
    numbers, first, place = np.unique(
        clock.number(timeline), return_index=True, return_inverse=True
    )
    past = None if after is None else Past.of(climate, after, numbers, given)
    drawn = np.flatnonzero(numbers > (-np.inf if past is None else past.numbers.max()))
    if past is not None and not len(drawn):
        warn("`after` covers every step of `time`, so all members are the observations")
        drawn = np.array([len(numbers) - 1])
    # Observed steps need no covariates, so they borrow the first drawn step's.
    rows = first[np.maximum(np.arange(len(numbers)), drawn[0])]
    steps, given = timeline.take(rows), {k: _at(x, timeline, rows) for k, x in given.items()}
    conditions = record.conditions(steps, given)
    for name, values in given.items():
        check_length(name, values, steps)
    warn_of_no_effect(record, given, request.scale, copula=True)
    _warn_if_far(record, steps, given)

    refitted, span = uncertainty and climate.has_refits, clock.scales.span
    whole = climate.sampler(request.seed, block=request.block)

    def share(patches: Patches, number: int) -> Walk:
        own, sampler, seen = climate, whole, past
        if patches.several:
            sites = patches.sites[number]
            own, sampler = climate.part(sites), whole.patch(sites, number)
            seen = past and past.at(sites)
        kind, shifts = own.record.kind, None
        if request.scale == "data":
            shifts = kind.shifts(own.record.observations, climate.conditions, steps)
        refits, placer = own.refits if refitted else None, patches.placers[number]
        if timeless and refits is not None:
            refits = replace(refits, seen=None)
        return Walk(
            sampler, clock, kind, refits, conditions, numbers, request.scale, shifts, seen, placer
        )

    def draw(patches: Patches, sources: list[Source | None]) -> da.Array:
        block, fields = whole.block, max(1, _CHUNK_BYTES // (4 * patches.size))
        members = block * max(
            1, min(fields // (block * len(numbers)), request.members // (block * _CHAINS))
        )
        # Chunks end with spans, since those are drawn whole.
        starts = np.unique(numbers // span, return_index=True)[1][
            :: max(1, fields // members // span)
        ]
        sizes = tuple(np.diff(starts, append=len(numbers)).tolist())
        chunks = da.core.normalize_chunks((members, sizes), (request.members, len(numbers)))
        return generated(Walk.run, sources, chunks, patches.chunks, "project", Walk.advance)

    values = in_patches(record.sites, share, draw)
    if not np.array_equal(place, np.arange(len(place))):
        values = values[:, place]
    result = labelled(values, record, request, record.sites, timeline, "project")
    if refitted:
        about = {"long_name": "refit of the margins"}
        result = result.assign_coords(refit=("member", np.arange(request.members) % COUNT, about))
    return result


def _at(values: Any, timeline: Timeline, rows: Any) -> Any:
    """A plain list has a value for each step asked for; a labelled series lines itself up."""
    plain = isinstance(values, list | tuple | np.ndarray) and np.shape(values) == (len(timeline),)
    return np.asarray(values)[rows] if plain else values


def _warn_if_far(record: Record, steps: Timeline, given: dict[str, Any]) -> None:
    matter = {*record.margin_names, *[TIME] * record.kind.has_line}
    for name, excess in record.beyond(steps, given, dependence=False).items():
        if name in matter and excess > _FAR:
            warn(
                f"project extrapolates far: {name!r} goes beyond its range in the record by "
                f"{excess:.1f} times that range. The mean is taken to respond linearly, which the "
                "record cannot confirm."
            )
