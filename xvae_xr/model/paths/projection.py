"""Lazy, labelled paths. `walk.py` draws each chunk of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from xvae_xr._util import VALUES_IN_CACHE, Array, widening
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import check_length
from xvae_xr.dynamics.conditioning.smoothing import most_members
from xvae_xr.dynamics.thinning import patterns_at
from xvae_xr.heatwaves.outlooks import KEPT_DAYS, OBSERVED_UNTIL, ObservedUntil
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.margins.sitewise import Conditions
from xvae_xr.model import scenarios
from xvae_xr.model.output import Output
from xvae_xr.model.paths.anchors import Anchors
from xvae_xr.model.paths.given import Given
from xvae_xr.model.paths.places import Chosen, picked
from xvae_xr.model.paths.walk import Walk
from xvae_xr.model.request import Request, fields_in_chunk, in_patches, labelled
from xvae_xr.model.stages import Model
from xvae_xr.model.ungauged.paths import paths_between
from xvae_xr.model.variables import together

_MOST_ROUNDS = 4  # of the posterior draws in a card's block, all of which even one path pays for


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
    span_length: int | None = None,
    scenario: bool = True,
) -> Any:
    """Return a lazy ensemble of paths through `time`. See `Emulator.project`.

    A `span_length` of many months is quicker for a few long paths. Covariates that are no
    `scenario` may differ from the fitted series without a warning.
    """
    span_length = span_length or model.clock.scales.span
    dynamics = model.require_dynamics().with_span(span_length)
    margins = model.margins[0]
    covariates = scenarios.checked_covariates(margins, covariates)
    timeline = margins.record.steps(time)
    chosen = None if sites is None else Chosen.of(model.margins, sites)
    request.check_size(len(timeline), chosen.sites if chosen else margins.record.sites)
    draws = request.draws if uncertainty and margins.predictive else 0
    request = replace(request, draws=draws)
    if chosen and any(chosen.between):
        asked = {"time": time, "covariates": covariates or None, "after": after, "given": given}
        at_stations = partial(project, model, uncertainty=uncertainty, scenario=scenario, **asked)
        return paths_between(model, request, chosen, timeline, covariates, at_stations)
    numbers, rows, of_step = np.unique(
        dynamics.clock.number(timeline), return_index=True, return_inverse=True
    )

    known = None
    if after is not None or given is not None:
        known = Given.of(model, after, given, timeline, covariates, request.scale)
        if request.crossed:
            known = replace(known, run=max(1, draws))
            cycle = known.run * known.members
            request = replace(request, members=cycle * math.ceil(request.members / cycle))
        if request.members < known.members and not request.crossed:
            raise ValueError(
                f"`given` has {known.members} members, and {request.members} paths would leave "
                f"some out. Make `n` a multiple of {known.members}, or select the members."
            )
        # Observed steps need no covariates, so they borrow the first drawn step's.
        start = np.searchsorted(numbers, known.drawn[0]) if len(known.drawn) else len(numbers) - 1
        rows = rows[np.maximum(np.arange(len(numbers)), start)]
    steps = timeline.take(rows)
    at_steps = {name: _at_rows(x, len(timeline), rows) for name, x in covariates.items()}
    conditions = [x.conditions(steps, at_steps) for x in model.margins]
    for name, values in at_steps.items():
        check_length(name, values, steps)
    scenarios.warn_of_no_effect(margins, at_steps, request.scale, copula=True)
    if scenario:
        scenarios.check_offsets(margins, covariates, timeline)
    if margins.predictive:
        scenarios.warn_if_far(margins.predictive, conditions[0].predictors)

    outputs_at = partial(_outputs, model, conditions, request)
    few = None  # the sites that are drawn, if not all
    if chosen:
        scattered = numbers[:0]
        if known:
            known, scattered = known.for_few(model, outputs_at(None))
        cells = np.concatenate([x.sites.cells for x in model.records])
        few = np.flatnonzero(np.isin(cells, np.union1d(chosen.cells, cells[scattered])))
    patterns = model.patterns
    if few is not None and len(few) < model.site_count and not model.joint:
        patterns = patterns_at(patterns, few, dynamics.process.coupled)
        if known:
            turn = patterns.rotation.T @ model.patterns.rotation
            known = replace(known, encoded={k: turn @ x for k, x in known.encoded.items()})
    count = model.site_count if few is None else len(few)
    device = model.dependence.chosen_device()
    least, block = (request.block or _block(count, span_length, x) for x in (1, widening(device)))
    if known and len(known.drawn):
        held = min(count, len(model.margins) * Patches.of(margins.record.sites).size)
        most = most_members(known.known.steps, int(known.drawn[0]), held, least, dynamics.clock)
        block = int(min(block, 2 ** np.floor(np.log2(most))))  # so no card refuses more than a CPU
    sampler = model.path_sampler(request.seed, block, patterns)
    anchors = Anchors(model, outputs_at) if draws and known and known.indices else None
    order = model.order if request.scale == "data" else model.order[:0]

    def share(patches: Patches, number: int) -> Walk:
        at = patches.sites[number] if patches.several else few
        part = sampler
        if at is not None:
            part = sampler.at(at, number) if patches.several else sampler.at(at).alone()
        there = known.at(at) if known and at is not None else known
        outputs = outputs_at(at, patch=patches.several)
        return Walk(
            outputs, part, dynamics, numbers, order, there, anchors, patches.placers[number]
        )

    draw = partial(_walked, request, block, numbers, span_length, device)
    fields = []
    for values, record in zip(_values(model, share, draw, chosen, few), model.records, strict=True):
        if not np.array_equal(of_step, np.arange(len(of_step))):
            values = values[:, of_step]
        places = chosen.sites if chosen else record.sites
        fields.append(labelled(values, record, request, places, timeline, "project"))
        if known and known.present is not None:
            variable = len(fields) - 1
            fields[-1].attrs[OBSERVED_UNTIL] = _observed_until(model, known, variable, chosen)
    return together(model, fields).assign_coords(_origins(request.members, known, draws))


def _observed_until(model: Model, known: Given, variable: int, chosen: Chosen | None) -> str:
    """Return the date of an outlook's last whole field, with a daily model's days up to it."""
    record = model.records[variable]
    assert known.present is not None
    numbers = np.arange(known.present - KEPT_DAYS, known.present) + 1
    sources = [x.between(numbers[0], numbers[-1] + 1) for x in known.used if x.variable == variable]
    sources = [x for x in sources if len(x.steps)]
    date = model.clock.steps(numbers[-1:], record.all_steps).text(0)
    if not record.daily or not sources or any(x.shown.shape[1] > 1 for x in sources):
        return date
    numbers = numbers[numbers >= min(x.steps[0] for x in sources)]
    values = np.full((len(numbers), record.sites.grid.size + 1), np.nan, np.float32)
    first_site = model.dependence.columns[variable].start
    for source in sources:
        cells = record.sites.cells[source.sites - first_site]
        values[source.steps - numbers[0], cells] = source.shown[:, 0]
    grid = chosen.grid if chosen else record.sites.grid
    values = values[:, chosen.cells[variable]] if chosen else values[:, :-1]  # cell −1 is NaN
    days = model.clock.steps(numbers, record.all_steps).labels
    until = ObservedUntil(date)
    until.days = grid.label(values.reshape(len(days), *grid.shape), days)
    until.days.attrs["units"] = record.units
    return until


def _outputs(
    model: Model,
    conditions: list[Conditions],
    request: Request,
    sites: Array | None,
    patch: bool = False,
) -> list[Output]:
    """Return each variable's margins, at all its sites or at those among the sorted `sites`."""
    outputs = []
    for variable, columns in enumerate(model.dependence.columns):
        at: Any = slice(None)
        if sites is not None:
            first = columns.start
            columns = slice(*sites.searchsorted([columns.start, columns.stop]))
            at = sites[columns] - first
        output = Output.of(model, variable, conditions[variable], request, at, patch=patch)
        outputs.append(replace(output, columns=columns))
    return outputs


def _walked(
    request: Request,
    block: int,
    numbers: Array,
    span_length: int,
    device: str,
    patches: Patches,
    sources: list[Source | None],
) -> da.Array:
    """Cut the paths into chunks, which hold whole blocks of members and whole spans of steps."""
    fields = fields_in_chunk(patches.size, device)
    blocks = min(fields // (block * len(numbers)), request.members // (block * request.chains))
    members = block * max(1, blocks)
    starts = np.unique(numbers // span_length, return_index=True)[1]
    sizes = np.diff(
        starts[:: max(1, fields // members // span_length)], append=len(numbers)
    ).tolist()
    chunks = da.core.normalize_chunks((members, tuple(sizes)), (request.members, len(numbers)))
    return generated(Walk.run, sources, chunks, patches.chunks, "project", Walk.advance)


def _origins(count: int, known: Given | None, draws: int) -> dict[str, Any]:
    """Return the coordinates that say which given member and posterior draw each path took."""
    members = np.arange(count)
    coords = {}
    if known and known.members > 1:
        about = {"long_name": "member of what is given"}
        coords["given_member"] = "member", members // known.run % known.members, about
    if draws:
        coords["refit"] = "member", members % draws, {"long_name": "posterior draw"}
    return coords


def _values(
    model: Model,
    share: Callable[[Patches, int], Walk],
    draw: Callable[[Patches, list[Source | None]], da.Array],
    chosen: Chosen | None,
    few: Array | None,
) -> list[da.Array]:
    """Return each variable's lazy values. Variables are layers of one grid, or of `few` cells."""
    if chosen is None and not model.joint:
        return [in_patches(model.record.sites, share, draw)]
    variables = range(len(model.records))
    shape = model.record.sites.grid.shape
    layer = np.repeat(variables, [len(x.sites) for x in model.records])
    cells = np.concatenate([x.sites.cells for x in model.records])
    if few is not None:
        layer = layer[few]
        columns, cells = np.unique(cells[few], return_inverse=True)
        shape = columns.shape
    layers = Patches.whole(layer * math.prod(shape) + cells, (len(variables), *shape))
    values = draw(layers, [Source.of(share(layers, 0))])
    if chosen is None:
        return [values[:, :, k] for k in variables]
    return [picked(values[:, :, k], columns, chosen.cells[k], chosen.grid.shape) for k in variables]


def _at_rows(values: Any, count: int, rows: Array) -> Any:
    """Select rows of a plain list of `count` values. A labelled series lines itself up later."""
    plain = isinstance(values, list | tuple | np.ndarray) and np.shape(values) == (count,)
    return np.asarray(values)[rows] if plain else values


def _block(sites: int, span_length: int, wider: int) -> int:
    """Count the members that are drawn together, a power of two, on a device so much `wider`."""
    members = wider * VALUES_IN_CACHE / sites * (1 if span_length == 1 else 4 / span_length)
    most = DRAWS * min(wider, _MOST_ROUNDS)
    return int(np.clip(2 ** (np.log2(members) // 1), 16 if span_length == 1 else 1, most))
