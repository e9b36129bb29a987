"""Lazy ensembles of independent steps, as `emulate` and `simulate` draw them."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import CHUNK_BYTES, Array, checks, warn
from xvae_xr._util.scores import gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.sample.recipe import Latents, Recipe, Scale
from xvae_xr.dependence.spatial.knots import covered
from xvae_xr.dependence.stage import Dependence, dependence_of
from xvae_xr.dependence.state import LatentSteps
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import encode, unobserved
from xvae_xr.domain import Field, Grid, Sites, Timeline
from xvae_xr.domain.axes import find_time
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.space.patches import Patches, Placer
from xvae_xr.domain.time.selection import select
from xvae_xr.kinds.observations import Conditions, Observations, Shifts
from xvae_xr.margins.bounds.support import past_the_limit
from xvae_xr.margins.laws.base import LocationScale, Uniform
from xvae_xr.margins.laws.gev import GEV
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.margins.stage import Laws
from xvae_xr.model.paths.part import Part, shuffled
from xvae_xr.model.record import Record
from xvae_xr.model.request import Request, in_patches, labelled, warn_of_no_effect
from xvae_xr.model.stages import Model

_STEPS_PER_CHUNK = 48
_NEW_SCORE_RANGE = (-2.8, 10.0)  # an end point would otherwise swamp the knots around it
_NEIGHBOURS = 4
_MOST_LAWS = 2e8  # steps × sites, each of whose parameters are held in memory


class Output(NamedTuple):
    """The way from an ensemble's scores to its values."""

    # A law of (step, site) values, or margins to draw such laws from. None is for the uniform
    # scale, or the model's own.
    law: LocationScale | Part | None
    shifts: Shifts | None = None


_Share = tuple[Dependence, Output, Callable[[Array], Array], Placer, Array]  # and the draws


class Ensembles:
    """Makes the ensembles of independent steps."""

    def __init__(
        self, model: Model, joined: Callable[..., Dependence] | None = None, variable: int = 0
    ) -> None:
        """One of several variables is `joined` to the others, given the parts of its recipe."""
        self.model = model
        self.record = model.record
        self.fitted = model.fitted
        self._joined = joined
        self._variable = variable

    def emulate(
        self, request: Request, time: Any, sites: Any, data: Field | None, covariates: Any
    ) -> xr.DataArray:
        """See `Emulator.emulate`."""
        record = self.record
        given = self.record.given(covariates)
        if data is None and given:
            raise ValueError(
                "`covariates` go with new `data`; to vary them otherwise, use simulate"
            )
        if data is not None and time is not None and record.kind.daily:  # read only those days
            rows = np.unique(select(data.timeline, time))
            data = replace(data, data=data.data.isel({data.timeline.name: rows}))
        seen = record.observations if data is None else record.observe(data, given)
        rows = select(seen.timeline, time)
        timeline = seen.timeline.take(rows)
        excess = None
        conditions = record.conditions(timeline, given)
        if data is None:
            steps = self.fitted.steps.take(rows)
        else:
            keep_excess = request.scale != "uniform"
            steps, excess = self._encode(seen.take(rows), conditions, given, keep_excess)

        def law_at(own: Record, at: Array | slice) -> LocationScale | None:
            known = seen.take(slice(None), at).take(rows)
            law = self._law(own, at, request, conditions, known)
            if law is not None and excess is not None:
                spread = known.spread if request.scale == "data" else None
                law = law.rescaled(excess[:, at] * (1 if spread is None else np.nan_to_num(spread)))
            return law

        def output(own: Record, at: Array | slice) -> Output:
            return Output(law_at(own, at))

        recipe = self._recipe(request, "posterior", timeline, steps, self._sitewise_scale)
        if sites is None:
            result = self._lazy(recipe, request, record.sites, timeline, "emulate", output)
        else:
            target = self._new_sites(sites)
            recipe, law = self._moved(recipe, law_at(record, slice(None)), target)
            result = self._lazy(recipe, request, target, timeline, "emulate", Output(law))
        return record.by_run(result, timeline)

    def simulate(
        self, request: Request, time: Any, covariates: Any, dependence: str
    ) -> xr.DataArray:
        """See `Emulator.simulate`."""
        checks.one_of("dependence", dependence, ("auto", "independent", "copula"))
        record = self.record
        given = self.record.given(covariates)
        timeline = record.steps(self._named_by(given) if time is None else time)
        if not Patches.needed(record.sites):
            remedy = "Ask for fewer steps at a time, or use `project`."
            checks.size(_MOST_LAWS, remedy, steps=len(timeline), sites=len(record.sites))
        self._warn_of_extrapolation(timeline, given)
        record.check_scenarios(given, timeline)
        independent = dependence == "independent" or (
            dependence == "auto" and self.fitted.independent
        )
        steps = self.fitted.typical.take(np.zeros(len(timeline), int))
        if independent and record.covariates.names:
            steps = unobserved(self._network(), self._decoder_input(timeline, given))
        steps = steps.untilted(self.fitted.untilted & independent)
        latents: Latents = "independent" if independent else "copula"
        warn_of_no_effect(record, given, request.scale, copula=not independent)
        conditions = record.conditions(timeline, given)

        predictive = record.predictive is not None and not record.sitewise_events

        def output(own: Record, at: Array | slice) -> Output:
            if predictive and own.predictive is not None and request.scale != "uniform":
                return Output(Part.of(own, own.predictive, conditions, request.scale))
            shifts = None
            if request.scale == "data":
                shifts = own.kind.shifts(own.observations, record.training, timeline)
            return Output(self._law(own, at, request, conditions, None), shifts)

        scale = record.scale if predictive else self._sitewise_scale
        recipe = self._recipe(request, latents, timeline, steps, scale)
        result = self._lazy(recipe, request, record.sites, timeline, "simulate", output)
        return result.assign_attrs(dependence=latents)

    @property
    def _sitewise_scale(self) -> Scale:
        """Name the scale of the scores that `Record.anomaly_law` takes."""
        kind = self.record.kind
        return "own" if kind.own_scale else "normal" if kind.daily else "gumbel"

    def _named_by(self, given: dict[str, Any]) -> list[str] | None:
        """Name the steps that covariates over dates cover, each once."""
        named = None
        own = self.record.timeline
        for values in given.values():
            dim = find_time(values) if isinstance(values, xr.DataArray) else None
            if dim is not None and (steps := Timeline.of(dim, values[dim].values)).dated:
                months = np.unique(steps.months)
                if own.dated and not own.subannual and np.isin(months % 12, own.months % 12).any():
                    months = months[np.isin(months % 12, own.months % 12)]
                named = [f"{month // 12:04d}-{month % 12 + 1:02d}" for month in months]
        return named

    def _network(self) -> Network:
        return Network.restore(
            self.fitted.architecture, self.fitted.weights, choose_device(self.model.device)
        )

    def _decoder_input(self, timeline: Timeline, given: dict[str, Any]) -> Array:
        """Held within the training range: the decoder knows nothing beyond it."""
        known = self.record.covariates
        values = self.record.values_of(known, timeline, given)
        return known.standardise(
            np.clip(values, known.values.min(axis=0), known.values.max(axis=0))
        )

    def _warn_of_extrapolation(self, timeline: Timeline, given: dict[str, Any]) -> None:
        record = self.record
        if beyond := record.beyond(timeline, given):
            warn(
                f"simulate extrapolates: {' and '.join(sorted(beyond))} beyond the record "
                f"({record.timeline.describe()}). Trends in the margins are continued, and "
                "dependence stays as at the record's edge."
            )

    def _encode(
        self, seen: Observations, conditions: Conditions, given: dict[str, Any], keep_excess: bool
    ) -> tuple[LatentSteps, Array | None]:
        """The posterior of new fields, and by how much their values lie beyond what it can give."""
        record = self.record
        excess = None
        fields, beyond = record.scores(seen.values, conditions)
        if record.support.censors and (sides := record.support.sides(seen.raw)).any():
            normal = past_the_limit(gumbel_to_normal(fields.astype(float)), sides)
            fields = np.where(sides == 0, fields, normal_to_gumbel(normal)).astype(np.float32)
        elif beyond:
            warn(
                f"{beyond} of {np.isfinite(fields).sum()} new values lie beyond a fitted GEV end "
                "point. Their emulations keep that excess, and vary less than others."
            )
        if not record.kind.own_scale:
            low, high = _NEW_SCORE_RANGE
            wild = ((fields < low) | (fields > high)).any(axis=1, keepdims=True)
            if keep_excess and wild.any():
                # Such a step is emulated within each site's record, and the rest is added back.
                known = record.training_scores()
                inside = np.where(
                    wild, np.clip(fields, np.fmin.reduce(known), np.fmax.reduce(known)), fields
                )
                if (law := record.anomaly_law(conditions)) is not None:
                    values = law.at_normal_scores(gumbel_to_normal(inside.astype(float)))
                    excess = np.where(np.abs(fields - inside) > 0, seen.values - values, 0)
                    fields = inside
            fields = np.clip(record.quantile_mapped(fields), low, high)
        covariates = self._decoder_input(seen.timeline, given), record.covariates.standardise()
        return encode(self._network(), record.sites.points, fields, *covariates), excess

    def _law(
        self, own: Record, at: Array | slice, request: Request, conditions: Conditions,
        seen: Observations | None,
    ) -> LocationScale | None:  # fmt: skip
        """Give the sitewise law of some sites, on the wanted scale.

        A short site's own trend and shape mean little beyond its own values, so wherever it was not
        `seen` it takes the estimate of the predictive margins: a GEV with their L-moments.
        """
        law = None if request.scale == "uniform" else own.anomaly_law(conditions)
        if law is None:
            return None
        short = np.flatnonzero(self.model.short_sites(own))
        if len(short) and self.model.has_paths and self.model.predictive:
            margins = self.model.predictive.take(np.arange(len(self.record.sites))[at][short])
            predictors = self.record.predictors(conditions)
            other = margins.draw(None)(predictors).mapped(lambda x: x[:, 0])
            if law.family.name == GEV.name:
                mean, spread, *ratios = margins.l_moments(predictors)
                other = GEV.standard(ratios).rescaled(mean, spread)
            baseline, spread = own.kind.take(short).standardisation(conditions, None)
            other = other.rescaled(-baseline / spread, 1 / spread)
            where = np.isfinite(law.location[:, short]) & (law.family.name == other.family.name)
            where &= True if seen is None else np.isnan(seen.values[:, short])
            law = law.mapped(partial(_filled, law.location.shape))
            for whole, part in zip(
                law.parameters.values(), other.parameters.values(), strict=False
            ):
                whole[:, short] = np.where(where, part, whole[:, short])
        if request.scale == "data":
            law = law.rescaled(*own.kind.standardisation(conditions, seen))
        return law

    def _recipe(
        self, request: Request, latents: Latents, timeline: Timeline, steps: LatentSteps,
        scale: Scale,
    ) -> Recipe:  # fmt: skip
        record = self.record
        fitted = self.fitted
        correction = getattr(fitted.corrections, latents, None)
        if correction is None:
            correction = record.quantile_mapped(fitted.corrections.emulated, back=True)
        device = str(choose_device(self.model.device))  # here, so that every worker draws alike
        return Recipe(
            fitted, record.sites.points, latents, steps, timeline.keys, correction,
            "gumbel" if request.scale == "uniform" else scale, request.seed, device, request.block,
            months=timeline.months % 12 if timeline.dated else None,
        )  # fmt: skip

    def _new_sites(self, sites: Any) -> Sites:
        """The given places that the model reaches, on their own grid but in the model's space."""
        grid = Grid.of_sites(sites)
        own = self.record.sites
        if grid.names.geographic != own.grid.names.geographic:
            raise ValueError(
                f"`sites` must be placed by {own.grid.names.y!r} and {own.grid.names.x!r}"
            )
        points = own.grid.embed(grid.xy[grid.placed])
        near = KDTree(own.points).query(points)[0] <= 3 * spacing(own.points, 0.9)
        near |= covered(points, self.fitted.knots, self.fitted.radius)
        if not near.any():
            raise ValueError(
                "`sites` all lie outside the fitted domain; the model cannot reach them"
            )
        if near.sum() < grid.size:
            warn(f"{grid.size - near.sum()} of {grid.size} `sites` lie outside the domain: NaN")
        return Sites(grid, grid.placed[near])

    def _moved(
        self, recipe: Recipe, law: LocationScale | None, target: Sites
    ) -> tuple[Recipe, LocationScale | None]:
        """Move to other sites, with margins interpolated by inverse squared distance."""
        points = self.record.sites.grid.embed(target.grid.xy[target.cells])
        ranks = np.arange(min(_NEIGHBOURS, len(recipe.points))) + 1
        gap, index = KDTree(recipe.points).query(points, k=ranks)
        weight = 1 / (gap + 1e-6 * spacing(recipe.points)) ** 2
        weight /= weight.sum(axis=1, keepdims=True)
        law = law and law.mapped(lambda x: (x[..., index] * weight).sum(axis=-1))
        correction = self.record.quantile_mapped(self.fitted.corrections.elsewhere, back=True)
        return replace(recipe, points=points, correction=correction), law

    def _lazy(
        self,
        recipe: Recipe,
        request: Request,
        sites: Sites,
        timeline: Timeline,
        call: str,
        output: Output | Callable[[Record, Array | slice], Output],
    ) -> xr.DataArray:
        """`output` may be a function of some of the record's sites, to be made patch by patch."""
        request.check_size(timeline, sites)
        if callable(output) and not Patches.needed(sites):
            output = output(self.record, slice(None))
        whole = dependence_of(recipe)
        if self._joined is not None:
            whole = self._joined(
                **{x: getattr(recipe, x) for x in ("keys", "months", "scale", "seed")}
            )

        def draw(patches: Patches, sources: list[Source | None]) -> da.Array:
            block = whole.block
            fields = max(1, CHUNK_BYTES // (4 * patches.size))
            members = min(request.members, max(1, fields // block) * block)
            steps = int(np.clip(fields // members, 1, _STEPS_PER_CHUNK))
            chunks = da.core.normalize_chunks((members, steps), (request.members, len(timeline)))
            return generated(_chunk, sources, chunks, patches.chunks, call)

        def share(patches: Patches, number: int) -> _Share:
            at = patches.sites[number] if patches.several else slice(None)
            law, shifts = output(self.record.at(at), at) if callable(output) else output
            keep = slice(None) if callable(output) else at
            if isinstance(law, LocationScale):
                law = law.mapped(lambda x: np.ascontiguousarray(x[:, None, keep], np.float32))
            own = whole if isinstance(at, slice) else whole.at(at, number)
            return (
                own,
                Output(law, shifts),
                self.record.outward(request.scale),
                patches.placers[number],
                shuffled(np.arange(request.draws), self._variable, request.draws),
            )

        values = in_patches(sites, share, draw)
        return labelled(values, self.record, request, sites, timeline, call)


def _filled(shape: tuple[int, ...], values: Array) -> Array:
    return np.array(np.broadcast_to(values, shape))


def _chunk(source: _Share, members: range, steps: range) -> Array:
    dependence, (law, shifts), outward, place, draws = source
    recipe = dependence.recipe
    result = np.empty((len(members), len(steps), place.size), np.float32)

    @lru_cache(-(-DRAWS // dependence.block))
    def posterior(numbers: tuple[int, ...]) -> Laws:
        return cast(Part, law).margins.draw(np.array(numbers) if numbers else None)

    for rows, own, values in dependence.fields(steps, members.start, len(members)):
        some = np.array(steps[rows])
        if isinstance(law, Part):
            # Member m takes draw m modulo their count, so blocks of members repeat their laws.
            numbers = draws.take(members[own], mode="wrap") if len(draws) else draws
            values = law.law(posterior(tuple(numbers.tolist())), some).values(values)
        elif law is not None:
            values = law.mapped(partial(_at_steps, some)).values(values)
        elif recipe.scale != "own":
            Uniform(normal=False).values(values)
        if shifts is not None:
            for step, fields in zip(some, values, strict=True):
                shifts.add(fields, step, recipe.seed, int(recipe.keys[step]), members[own][0])
        place(outward(values).swapaxes(0, 1), result[own, rows])
    return result


def _at_steps(steps: Array, values: Array) -> Array:
    return values[steps] if len(values) > 1 else values
