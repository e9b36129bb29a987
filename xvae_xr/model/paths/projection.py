"""Lazy, labelled paths."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np

from xvae_xr._util import CHUNK_BYTES, VALUES_IN_CACHE, Array, warn
from xvae_xr.domain import Timeline
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import check_length
from xvae_xr.dynamics.conditioning.smoothing import check_size
from xvae_xr.heatwaves.events import OBSERVED_UNTIL
from xvae_xr.kinds.observations import Conditions
from xvae_xr.margins.predictive.design import Design, Predictors
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.model.joint.variables import together
from xvae_xr.model.paths.anchors import Anchors
from xvae_xr.model.paths.given import Given
from xvae_xr.model.paths.part import Part, drawn_laws
from xvae_xr.model.paths.places import Chosen, picked
from xvae_xr.model.paths.reading import Values
from xvae_xr.model.paths.walk import Walk
from xvae_xr.model.request import Request, in_patches, labelled, warn_of_no_effect
from xvae_xr.model.stages import Model


def project(
    model: Model,
    request: Request,
    time: Any,
    covariates: Any = None,
    uncertainty: bool = True,
    after: Any = None,
    given: Any = None,
    sites: Any = None,
    *,
    span: int | None = None,
    scenario: bool = True,
) -> Any:
    """See `Emulator.project`. A `span` of many months at once is quicker for a few long paths.

    Covariates that are no `scenario` may differ from the fitted series without a warning.
    """
    clock = model.clock
    dynamics = model.dynamics
    record = model.record
    clock = clock._replace(scales=clock.scales._replace(span=span or clock.scales.span))
    covariates = record.given(covariates)
    timeline = record.steps(time)
    chosen = None if sites is None else Chosen.of([x.record for x in model.parts], sites)
    request.check_size(timeline, chosen.sites if chosen else record.sites)
    numbers, first, place = np.unique(
        clock.number(timeline), return_index=True, return_inverse=True
    )
    known = None
    rows = first
    if after is not None or given is not None:
        known = Given.of(model, after, given, timeline, covariates, request.scale)
        # Observed steps need no covariates, so they borrow the first drawn step's.
        start = np.searchsorted(numbers, known.drawn[0]) if len(known.drawn) else len(numbers) - 1
        rows = first[np.maximum(np.arange(len(numbers)), start)]
    steps = timeline.take(rows)
    own = {k: _at(x, timeline, rows) for k, x in covariates.items()}
    conditions = [x.record.conditions(steps, own) for x in model.parts]
    for name, values in own.items():
        check_length(name, values, steps)
    warn_of_no_effect(record, own, request.scale, copula=True)
    if scenario:
        record.check_scenarios(covariates, timeline)
    if model.predictive is not None:
        _warn_if_far(model.predictive.design, record.predictors(conditions[0]))

    draws = request.draws if uncertainty and model.predictive is not None else 0
    if known is not None and request.crossed:
        known = replace(known, run=max(1, draws))

    part = partial(_part, model, conditions, request.scale)
    few = None
    if chosen is not None:
        scattered = numbers[:0]
        if known is not None:
            known, scattered = known.for_few(model, _by_draw(model, part, draws))
        few = _sites_of(model, chosen, scattered)
    span = clock.scales.span
    count = model.columns[-1].stop if few is None else len(few)
    whole = model.dependence(request.seed, request.block or _block(count, span))
    if known is not None and len(known.drawn):
        held = min(count, len(model.parts) * Patches.of(record.sites).size)
        check_size(known.known.steps, int(known.drawn[0]), held, whole.block, clock)

    anchors = Anchors.of(model) if draws and known is not None and known.series else None

    def share(patches: Patches, number: int) -> Walk:
        at = few
        dependence = whole
        if patches.several:
            at = patches.sites[number]
            dependence = whole.at(at, number)
        elif at is not None:
            dependence = whole.at(at).alone()
        seen = known if known is None or at is None else known.at(at)
        parts = [part(k, at) for k in range(len(model.parts))]
        order = model.order if request.scale == "data" else model.order[:0]
        return Walk(
            parts, dependence, dynamics, clock, numbers, draws, order, seen, anchors,
            patches.placers[number],
        )  # fmt: skip

    draw = partial(_walked, request, whole.block, numbers, span)
    fields = _fields(model, share, draw, chosen, few)
    if not np.array_equal(place, np.arange(len(place))):
        fields = [x[:, place] for x in fields]
    found = [
        labelled(x, own, request, chosen.sites if chosen else own.sites, timeline, "project")
        for x, own in zip(fields, (one.record for one in model.parts), strict=True)
    ]
    if known is not None and known.observed_until and not clock.months:
        found = [x.assign_attrs({OBSERVED_UNTIL: known.observed_until}) for x in found]
    result = together(found) if model.joint else found[0]
    return result.assign_coords(_origins(request.members, known, draws))


def _part(
    model: Model, conditions: list[Conditions], scale: str, number: int, at: Array | None
) -> Part:
    """Give one variable's margins at these steps, for all its sites or for those among `at`."""
    one = model.parts[number]
    columns = model.columns[number]
    margins = one.margins
    own = one.record
    if at is not None:
        first = columns.start
        columns = slice(*at.searchsorted([columns.start, columns.stop]))
        own = own.at(at[columns] - first)
        margins = own.predictive or margins.take(at[columns] - first)
    part = Part.of(own, margins, conditions[number], scale)
    return part._replace(sites=columns, persistence=one.dynamics.persistence)


def _walked(
    request: Request, block: int, numbers: Array, span: int, patches: Patches,
    sources: list[Source | None],
) -> da.Array:  # fmt: skip
    """Cut the paths into chunks, which hold whole blocks of members and whole spans of steps."""
    fields = max(1, CHUNK_BYTES // (4 * patches.size))
    blocks = min(fields // (block * len(numbers)), request.members // (block * request.chains))
    members = block * max(1, blocks)
    starts = np.unique(numbers // span, return_index=True)[1]
    sizes = np.diff(starts[:: max(1, fields // members // span)], append=len(numbers)).tolist()
    chunks = da.core.normalize_chunks((members, tuple(sizes)), (request.members, len(numbers)))
    return generated(Walk.run, sources, chunks, patches.chunks, "project", Walk.advance)


def _origins(count: int, known: Given | None, draws: int) -> dict[str, Any]:
    """Give the coordinates that say which given member and which posterior draw each path took."""
    members = np.arange(count)
    found = {}
    if known is not None and known.members > 1:
        about = {"long_name": "member of what is given"}
        found["given_member"] = "member", members // known.run % known.members, about
    if draws:
        found["refit"] = "member", members % draws, {"long_name": "posterior draw"}
    return found


def _by_draw(
    model: Model, part: Callable[[int, None], Part], draws: int
) -> Callable[[Values], Array]:
    """Give the way from known values to their (value, draw) normal scores."""
    parts = [part(k, None) for k in range(len(model.parts))]
    every = np.arange(max(1, draws))
    laws = cache(lambda: drawn_laws([x.margins for x in parts], draws, every if draws else None))
    return lambda known: parts[known.part].scores(known, laws()[known.part], every)


def _sites_of(model: Model, chosen: Chosen, scattered: Array) -> Array:
    """Number the sites of every variable at the chosen cells, and at those of some known sites."""
    cells = np.concatenate([x.record.sites.cells for x in model.parts])
    return np.flatnonzero(np.isin(cells, np.union1d(chosen.cells, cells[scattered])))


def _fields(
    model: Model, share: Callable[[Patches, int], Walk],
    draw: Callable[[Patches, list[Source | None]], da.Array], chosen: Chosen | None,
    few: Array | None,
) -> list[da.Array]:  # fmt: skip
    """Draw each variable's values. Several variables are layers of a grid, or of `few` cells."""
    if chosen is None and not model.joint:
        return [in_patches(model.record.sites, share, draw)]
    own = [x.record.sites.cells for x in model.parts]
    shape = model.record.sites.grid.shape
    layer = np.repeat(np.arange(len(own)), list(map(len, own)))
    cells = np.concatenate(own)
    if few is not None:
        layer = layer[few]
        columns, cells = np.unique(cells[few], return_inverse=True)
        shape = columns.shape
    layers = Patches.whole(layer * math.prod(shape) + cells, (len(own), *shape))
    values = draw(layers, [Source.of(share(layers, 0))])
    fields = [values[:, :, k] for k in range(len(own))]
    if chosen is None:
        return fields
    return [
        picked(x, columns, at, chosen.grid.shape)
        for x, at in zip(fields, chosen.cells, strict=True)
    ]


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
