"""Lazy ensembles of independent steps, as `emulate` and `simulate` draw them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import AnyArray, Array, checks, warn
from xvae_xr._util.arrays import beside
from xvae_xr._util.scores import gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.spatial.knots import covered
from xvae_xr.dependence.state import Latents, LatentSteps, Recipe, Scale
from xvae_xr.domain import Field, Grid, Sites, Timeline
from xvae_xr.domain.arguments import Fields
from xvae_xr.domain.axes import find_time
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.space.patches import Patches, Placer
from xvae_xr.domain.time.selection import select
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.bounds.support import past_the_limit
from xvae_xr.margins.laws.base import Law, LocationScale, Uniform, suited
from xvae_xr.margins.new_data import observe
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.margins.sitewise import Conditions, Shifts
from xvae_xr.margins.stage import Margins
from xvae_xr.model import scenarios
from xvae_xr.model.output import Output
from xvae_xr.model.paths.places import Chosen, is_network, nearest_sites
from xvae_xr.model.request import Request, fields_in_chunk, in_patches, labelled
from xvae_xr.model.stages import Model
from xvae_xr.model.ungauged.values import values_between
from xvae_xr.model.variables import together

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler

_STEPS_PER_CHUNK = 48
_NEW_SCORE_RANGE = (-2.8, 10)  # Gumbel; an end point would otherwise swamp the knots around it
_NEIGHBOURS = 4  # from which a new site's margins are interpolated
_MOST_LAWS = 200_000_000  # steps × sites, each of whose parameters are held in memory


class _Sitewise(NamedTuple):
    """Stands for an `Output` whose (step, site) law is fixed. None is the uniform one."""

    law: LocationScale | None
    shifts: Shifts | None = None

    def under(self, members: Array, like: AnyArray) -> Callable[[Array], Law]:
        if (law := self.law) is None:
            return lambda rows: Uniform(normal=False)
        like = suited(law.family, like)
        return lambda rows: law.mapped(
            lambda x: beside((x[rows] if len(x) > 1 else x)[:, None], like)
        )


class _Share(NamedTuple):
    """What the tasks of one patch of an ensemble need."""

    sampler: "Sampler"
    output: Output | _Sitewise
    outward: Callable[[AnyArray], AnyArray]
    place: Placer


def emulate(
    model: Model, request: Request, time: Any, sites: Any, data: Any, covariates: Any
) -> Fields:
    """Redraw the observed steps of each variable. See `Emulator.emulate`."""
    if data is None and model.record.daily:
        raise ValueError(
            "a daily model keeps no copy of its archive, so give the days to redraw, as in "
            "emulate(data=ds, time='2016-02')"
        )
    complete = isinstance(data, xr.Dataset) and all(x.name in data for x in model.records)
    if model.joint and data is not None and not complete:
        raise ValueError("`data` must be a Dataset with each of the model's variables")
    fields = []
    for number, variable in enumerate(model.variables):
        apart = replace(request, seed=request.seed + (number << 32))  # for noise of its own
        field = None if data is None else variable.record.field(data)
        fields.append(emulate_variable(variable, apart, time, sites, field, covariates))
    return together(model, fields, ordered=request.scale == "data")


def emulate_variable(
    model: Model,
    request: Request,
    time: Any = None,
    sites: Any = None,
    data: Field | None = None,
    covariates: Any = None,
) -> xr.DataArray:
    """Draw one variable's latents from the posterior of its training steps, or of new `data`."""
    margins = model.margins[0]
    record = margins.record
    fitted = model.dependence.fitted
    given = scenarios.checked_covariates(margins, covariates)
    if data is None and given:
        raise ValueError("`covariates` go with new `data`; to vary them otherwise, use simulate")
    if data is not None and time is not None and record.daily:  # read only those days
        data = data.during(np.unique(select(data.timeline, time)))
    seen = record.observations if data is None else observe(margins, data, given)
    rows = select(seen.timeline, time)
    steps = seen.timeline.take(rows)
    conditions = margins.conditions(steps, given)
    excess = None
    if data is None:
        latents = fitted.steps.take(rows)
    else:
        latents, excess = _encode(model, seen.take(rows), conditions, given, request.scale)

    def law_at(at: Any) -> LocationScale | None:
        shift = 0 if excess is None else excess[:, at]
        return _sitewise_law(margins, at, conditions, request.scale, seen.take(rows, at), shift)

    recipe = _recipe(model, request, "posterior", steps, latents, _sitewise_scale(margins))
    correction = fitted.corrections.emulated if sites is None else fitted.corrections.elsewhere
    recipe = replace(recipe, correction=margins.quantile_mapped(correction, back=True))
    target = record.sites
    between = None
    if sites is not None:
        if is_network(margins) and request.scale == "data" and not margins.sitewise_events:
            between = Chosen.of([margins], sites).between[0]
        target = _new_sites(model, sites)
        recipe = replace(recipe, points=record.sites.grid.embed(target.grid.xy[target.cells]))
        law_at = _interpolated(law_at(slice(None)), record.sites.points, recipe.points)  # type: ignore[assignment]
    values: Any = _lazy(
        model, 0, recipe, request, target, lambda at: _Sitewise(law_at(at)), "emulate"
    )
    if between:
        scores = replace(recipe, scale="gumbel"), replace(request, scale="uniform")
        uniform = _lazy(model, 0, *scores, target, lambda _: _Sitewise(None), "emulate")
        uniform = uniform.reshape(*uniform.shape[:2], -1)[..., between.cells]
        output = Output.of(model, 0, conditions, request)
        kriged = values_between(uniform, margins, between, output)
        gauged = np.isin(np.arange(between.size), between.cells, invert=True)
        kriged = kriged.reshape(values.shape)
        values = np.where(gauged, values, kriged) if gauged.any() and values.ndim < 4 else kriged
    return record.by_run(labelled(values, record, request, target, steps, "emulate"), steps)


def simulate(
    model: Model, request: Request, time: Any, covariates: Any = None, dependence: str = "auto"
) -> Fields:
    """Draw new steps of each variable, independent of one another. See `Emulator.simulate`."""
    choices = ("auto",) if model.joint else ("auto", "independent", "copula")
    checks.one_of("dependence", dependence, choices)
    fields = [
        _simulate_variable(model, number, request, time, covariates, dependence)
        for number in range(len(model.margins))
    ]
    return together(model, fields, ordered=request.scale == "data")


def _simulate_variable(
    model: Model, number: int, request: Request, time: Any, covariates: Any, dependence: str
) -> xr.DataArray:
    """Draw new steps of the variable of this number, from the copula or from the paper's prior."""
    alone = model.variables[number]
    margins = model.margins[number]
    record = margins.record
    fitted = alone.dependence.fitted
    given = scenarios.checked_covariates(margins, covariates)
    steps = record.steps(_months_covered(given, record.timeline) if time is None else time)
    if not (wide := Patches.needed(record.sites)):
        remedy = "Ask for fewer steps at a time, or use `project`."
        checks.size(_MOST_LAWS, remedy, steps=len(steps), sites=len(record.sites))
    independent = fitted.independent if dependence == "auto" else dependence == "independent"
    scenarios.warn_if_beyond(margins, given, steps)
    scenarios.check_offsets(margins, given, steps)
    scenarios.warn_of_no_effect(margins, given, request.scale, copula=not independent)
    prior = fitted.typical.take(np.zeros(len(steps), int))
    if independent and record.covariates.names:
        prior = alone.dependence.prior(_decoder_input(margins, steps, given))
    conditions = margins.conditions(steps, given)
    predictive = margins.predictive and not margins.sitewise_events and request.scale != "uniform"

    def output_at(sites: Any) -> Output | _Sitewise:
        if predictive:
            return Output.of(model, number, conditions, request, sites, patch=wide)
        shifts = margins.take(sites).shifts(steps) if request.scale == "data" else None
        return _Sitewise(_sitewise_law(margins, sites, conditions, request.scale), shifts)

    latents: Latents = "independent" if independent else "copula"
    scale = margins.scale if predictive else _sitewise_scale(margins)
    recipe = _recipe(alone, request, latents, steps, prior, scale)
    values = _lazy(model, number, recipe, request, record.sites, output_at, "simulate")
    fields = labelled(values, record, request, record.sites, steps, "simulate")
    return fields.assign_attrs(dependence=latents)


def _sitewise_scale(margins: Margins) -> Scale:
    """Name the scale of the scores that `Margins.anomaly_law` takes."""
    record = margins.record
    return "own" if record.kind.own_scale else "normal" if record.daily else "gumbel"


def _sitewise_law(
    margins: Margins,
    sites: Any,
    conditions: Conditions,
    scale: str,
    seen: Observations | None = None,
    shift: Any = 0,
) -> LocationScale | None:
    """Return the sitewise law of some sites on this `scale`, with a `shift` in their anomalies."""
    part = margins.take(sites)
    if scale == "uniform" or not (law := part.emulation_law(conditions, seen, margins.longest)):
        return None
    law = law.rescaled(shift)
    if scale == "data":
        law = law.rescaled(*part.standardisation(conditions, seen))
    return law.mapped(lambda x: np.ascontiguousarray(x, np.float32))


def _months_covered(given: dict[str, Any], record: Timeline) -> list[str] | None:
    """Name the months that covariates over dates cover, or return None if none has dates."""
    names = None
    for values in given.values():
        dim = find_time(values) if isinstance(values, xr.DataArray) else None
        if dim is not None and (steps := Timeline.of(dim, values[dim].values)).dated:
            months = np.unique(steps.months)
            if record.dated and not record.subannual:
                usual = np.isin(months % 12, record.months % 12)
                months = months[usual] if usual.any() else months
            names = [f"{month // 12:04d}-{month % 12 + 1:02d}" for month in months]
    return names


def _decoder_input(margins: Margins, steps: Timeline, given: dict[str, Any]) -> Array:
    """Return the standardised covariates of α and γ, held within their range in training."""
    fitted = margins.record.covariates
    values = margins.values_of(fitted, steps, given)
    return fitted.standardise(values.clip(fitted.values.min(axis=0), fitted.values.max(axis=0)))


def _encode(
    model: Model, seen: Observations, conditions: Conditions, given: dict[str, Any], scale: str
) -> tuple[LatentSteps, Array | None]:
    """Return the posterior of new fields, and their anomalies' excess over what it can give.

    A step with a score near an end point is emulated within each site's record, and its excess is
    added back.
    """
    margins = model.margins[0]
    support = margins.record.support
    excess = None
    scores, beyond = margins.gumbel_scores(seen.values, conditions)
    if support.censors and (sides := support.sides(seen.raw)).any():
        normal = past_the_limit(gumbel_to_normal(scores.astype(float)), sides)
        scores = np.where(sides, normal_to_gumbel(normal), scores).astype(np.float32)
    elif beyond:
        warn(
            f"{beyond} of {np.isfinite(scores).sum()} new values lie beyond a fitted GEV end "
            "point. Their emulations keep that excess, and vary less than others."
        )
    low, high = _NEW_SCORE_RANGE
    wild = ((scores < low) | (scores > high)).any(axis=1, keepdims=True)
    if scale != "uniform" and wild.any() and (law := margins.anomaly_law(conditions)):
        known = margins.training_scores()
        inside = np.where(wild, scores.clip(np.fmin.reduce(known), np.fmax.reduce(known)), scores)
        values = law.at_normal_scores(gumbel_to_normal(inside.astype(float)))
        excess = np.where(np.abs(scores - inside) > 0, seen.values - values, 0)
        scores = inside
    if not margins.record.kind.own_scale:
        scores = margins.quantile_mapped(scores).clip(low, high)
    covariates = _decoder_input(margins, seen.timeline, given)
    training = margins.record.covariates.standardise()
    return model.dependence.encode(scores, covariates, training), excess


def _recipe(
    model: Model,
    request: Request,
    latents: Latents,
    steps: Timeline,
    law: LatentSteps,
    scale: Scale,
) -> Recipe:
    """Describe the draw of one variable's scores, on the `scale` that its margins take."""
    return model.dependence.recipe(
        latents,
        law,
        steps.keys,
        scale="gumbel" if request.scale == "uniform" else scale,
        seed=request.seed,
        block=request.block,
        months=steps.months % 12 if steps.dated else None,
    )


def _new_sites(model: Model, places: Any) -> Sites:
    """Return those of a user's places that the model reaches, on the user's own grid."""
    sites = model.record.sites
    fitted = model.dependence.fitted
    grid = Grid.of_sites(places, sites.grid)
    near = nearest_sites(sites, grid)[0][grid.placed] <= 3 * spacing(sites.points, 0.9)
    near |= covered(sites.grid.embed(grid.xy[grid.placed]), fitted.knots, fitted.radius)
    if not near.any():
        raise ValueError("`sites` all lie outside the fitted domain; the model cannot reach them")
    if near.sum() < grid.size:
        warn(f"{grid.size - near.sum()} of {grid.size} `sites` lie outside the domain: NaN")
    return Sites(grid, grid.placed[near])


def _interpolated(
    law: LocationScale | None, points: Array, targets: Array
) -> Callable[[Any], LocationScale | None]:
    """Interpolate a law by inverse squared distance. Return it as a function of some `targets`."""
    gaps, near = KDTree(points).query(targets, 1 + np.arange(min(_NEIGHBOURS, len(points))))
    weights = 1 / (gaps + 1e-6 * spacing(points)) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    return lambda at: law and law.mapped(lambda x: (x[..., near[at]] * weights[at]).sum(axis=-1))


def _lazy(
    model: Model,
    variable: int,
    recipe: Recipe,
    request: Request,
    sites: Sites,
    output_at: Callable[[Any], Output | _Sitewise],
    call: str,
) -> da.Array:
    """Return the lazy (member, step, *grid) values. `output_at` gives some sites' margins."""
    request.check_size(len(recipe.keys), sites)
    sampler = model.dependence.share_of(variable, recipe)
    whole_output = cache(lambda: output_at(slice(None)))
    outward = model.records[variable].outward(request.scale)

    def share(patches: Patches, number: int) -> _Share:
        at = patches.sites[number]
        part = sampler.at(at, number) if patches.several else sampler
        output = output_at(at) if patches.several else whole_output()
        return _Share(part, output, outward, patches.placers[number])

    def draw(patches: Patches, sources: list[Source | None]) -> da.Array:
        fields = fields_in_chunk(patches.size, recipe.device)
        # A chunk's steps share their posterior draws, and else a step's members share a decoder.
        least_steps = min(len(recipe.keys), _STEPS_PER_CHUNK) if recipe.latents == "copula" else 1
        blocks = max(1, fields // (least_steps * sampler.block))
        members = min(request.members, blocks * sampler.block)
        steps = int(np.clip(fields // members, 1, _STEPS_PER_CHUNK))
        chunks = da.core.normalize_chunks((members, steps), (request.members, len(recipe.keys)))
        return generated(_chunk, sources, chunks, patches.chunks, call)

    return in_patches(sites, share, draw)


def _chunk(share: _Share, members: range, steps: range) -> Array:
    """Draw a chunk's (member, step, cell) values on the device, and copy them to the host."""
    from xvae_xr.dependence.runtime import filling, tensor

    sampler, output, outward, place = share
    recipe = sampler.recipe
    like = tensor([], sampler.device)
    chunk = np.empty((len(members), len(steps), place.size), np.float32)
    # Member m takes draw m modulo their count, so blocks of members repeat their laws.
    laws_of = cache(lambda first, count: output.under(first + np.arange(count), like))
    with filling(chunk, sampler.device) as target:
        for rows, block, values in sampler.fields(steps, members.start, len(members)):
            first = members[block.start]
            if recipe.scale != "own":  # on which the scores are the values already
                law = laws_of(first % DRAWS, values.shape[1])(np.array(steps[rows]))
                values = law.values(values)
            if output.shifts:
                for step, fields in zip(steps[rows], values, strict=True):
                    output.shifts.add(fields, step, recipe.seed, int(recipe.keys[step]), first)
            place(outward(values).swapaxes(0, 1), target[block, rows])
    return chunk
