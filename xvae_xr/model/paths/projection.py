"""Lazy, labelled paths."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import CHUNK_BYTES, VALUES_IN_CACHE, Array, warn
from xvae_xr.domain import Timeline
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import check_length
from xvae_xr.dynamics.smoothing import check_size
from xvae_xr.heatwaves.events import OBSERVED_UNTIL
from xvae_xr.margins.predictive.design import Design, Predictors
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.model.ensembles import Request, in_patches, labelled, warn_of_no_effect
from xvae_xr.model.paths.given import Given
from xvae_xr.model.paths.part import Part
from xvae_xr.model.paths.walk import Walk
from xvae_xr.model.stages import Model
from xvae_xr.model.variables import together

_CHAINS = 8  # of tasks, at least, so that the cores have work


def project(
    model: Model,
    request: Request,
    time: Any,
    covariates: Any = None,
    uncertainty: bool = True,
    after: Any = None,
    given: Any = None,
    *,
    span: int | None = None,
    scenario: bool = True,
) -> Any:
    """See `Emulator.project`. A `span` of many months at once is quicker for a few long paths.

    Covariates that are no `scenario` may differ from the fitted series without a warning.
    """
    clock, dynamics, record = model.clock, model.dynamics, model.record
    clock = clock._replace(scales=clock.scales._replace(span=span or clock.scales.span))
    covariates, timeline = record.given(covariates), record.steps(time)
    request.check_size(timeline, record.sites)
    numbers, first, place = np.unique(
        clock.number(timeline), return_index=True, return_inverse=True
    )
    known, rows = None, first
    if after is not None or given is not None:
        known = Given.of(model, after, given, timeline, covariates, request.scale)
        # Observed steps need no covariates, so they borrow the first drawn step's.
        start = np.searchsorted(numbers, known.drawn[0]) if len(known.drawn) else len(numbers) - 1
        rows = first[np.maximum(np.arange(len(numbers)), start)]
    steps, own = timeline.take(rows), {k: _at(x, timeline, rows) for k, x in covariates.items()}
    conditions = [x.record.conditions(steps, own) for x in model.parts]
    for name, values in own.items():
        check_length(name, values, steps)
    warn_of_no_effect(record, own, request.scale, copula=True)
    if scenario:
        record.check_scenarios(covariates, timeline)
    if model.predictive is not None:
        _warn_if_far(model.predictive.design, record.predictors(conditions[0]))

    draws = request.draws if uncertainty and model.predictive is not None else 0
    span, count = clock.scales.span, model.columns[-1].stop
    whole = model.dependence(request.seed, request.block or _block(count, span))
    if known is not None and len(known.drawn):
        sites = min(count, len(model.parts) * Patches.of(record.sites).size)
        check_size(known.known.steps, int(known.drawn[0]), sites, whole.block, clock)

    def part(number: int, at: Array | None) -> Part:
        one, sites = model.parts[number], model.columns[number]
        margins, own, shifts = one.margins, one.record, None
        if at is not None:
            margins, own, sites = margins.take(at), own.at(at), slice(0, len(at))
        if request.scale == "data":
            shifts = own.kind.shifts(own.observations, one.record.training, steps)
        wanted = conditions[number], own.predictors(conditions[number]), request.scale
        return Part(
            margins, own.kind, own.support, *wanted, own.outward(request.scale), shifts, sites
        )

    def share(patches: Patches, number: int) -> Walk:
        at, dependence, seen = None, whole, known
        if patches.several:
            at = patches.sites[number]
            dependence, seen = whole.at(at, number), known and known.at(at)
        parts = [part(k, at) for k in range(len(model.parts))]
        order = model.order if request.scale == "data" else model.order[:0]
        return Walk(
            parts, dependence, dynamics, clock, numbers, draws, order, seen, patches.placers[number]
        )

    def draw(patches: Patches, sources: list[Source | None]) -> da.Array:
        block, fields = whole.block, max(1, CHUNK_BYTES // (4 * patches.size))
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

    result = _labelled(model, share, draw, request, timeline, place)
    if known is not None and known.observed_until and not clock.months:
        for field in result.values() if isinstance(result, xr.Dataset) else [result]:
            field.attrs[OBSERVED_UNTIL] = known.observed_until
    if known is not None and known.members > 1:
        about, taken = {"long_name": "member of what is given"}, np.arange(request.members)
        result = result.assign_coords(given_member=("member", taken % known.members, about))
    if draws:
        about = {"long_name": "posterior draw of the margins"}
        result = result.assign_coords(refit=("member", np.arange(request.members) % draws, about))
    return result


def _labelled(
    model: Model, share: Callable[[Patches, int], Walk],
    draw: Callable[[Patches, list[Source | None]], da.Array], request: Request, timeline: Timeline,
    place: Array,
) -> xr.DataArray | xr.Dataset:  # fmt: skip
    """Draw the steps in the order of their `place`, with several variables as layers of a grid."""
    records, grid = [x.record for x in model.parts], model.record.sites.grid
    if not model.joint:
        fields = [in_patches(model.record.sites, share, draw)]
    else:
        cells = np.concatenate([k * grid.size + x.sites.cells for k, x in enumerate(records)])
        layers = Patches.whole(cells, (len(records), *grid.shape))
        values = draw(layers, [Source.of(share(layers, 0))])
        fields = [values[:, :, k] for k in range(len(records))]
    if not np.array_equal(place, np.arange(len(place))):
        fields = [x[:, place] for x in fields]
    found = [
        labelled(values, own, request, own.sites, timeline, "project")
        for values, own in zip(fields, records, strict=True)
    ]
    return together(found) if model.joint else found[0]


def _at(values: Any, timeline: Timeline, rows: Any) -> Any:
    """A plain list has a value for each step asked for; a labelled series lines itself up."""
    plain = isinstance(values, list | tuple | np.ndarray) and np.shape(values) == (len(timeline),)
    return np.asarray(values)[rows] if plain else values


def _block(sites: int, span: int) -> int:
    """Count the members that are drawn together: a power of two, and at most `DRAWS`."""
    fields, least = (
        (VALUES_IN_CACHE / sites, 16) if span == 1 else (4 * VALUES_IN_CACHE / sites / span, 1)
    )
    return int(np.clip(2 ** (np.log2(fields) // 1), least, DRAWS))


def _warn_if_far(design: Design, steps: Predictors) -> None:
    for name, low, high in zip(design.names, *design.summary[2:], strict=True):
        values = steps.covariates[name]
        if (excess := max(low - values.min(), values.max() - high) / (high - low)) > 1:
            warn(
                f"project extrapolates far: {name!r} goes beyond its range in the record by "
                f"{excess:.1f} times that range. The mean is taken to respond as it did within "
                "the record, which that cannot confirm."
            )
