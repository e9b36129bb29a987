"""Lazy, labelled ensembles from a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import Array, checks, warn
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.sample.patches import as_patch, at_sites
from xvae_xr.dependence.sample.recipe import GevScale, Latents, Recipe, Scale, SkewedScale
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.spatial.knots import covered
from xvae_xr.dependence.state import Fitted, Steps
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import encode, unobserved
from xvae_xr.domain import Field, Grid, Sites, Timeline, axis, described, with_history
from xvae_xr.domain.axes import find_time
from xvae_xr.domain.generated import Sea, Source, generated
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.space.patches import Patches, Placer
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.domain.time.selection import select
from xvae_xr.kinds.observations import Conditions, Observations
from xvae_xr.model.record import SCALES, Record

_CHUNK_BYTES = 30 * 2**20  # larger arrays are mapped afresh each time, which is slow
_STEPS_PER_CHUNK = 48
_NEW_SCORE_RANGE = (-2.8, 10.0)  # an end point would otherwise swamp the knots around it
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Request:
    """The options that every ensemble has."""

    members: int
    scale: str
    seed: int
    block: int | None = None  # for an ensemble that no other has to extend

    @classmethod
    def checked(cls, n: int, scale: str, seed: int | None) -> "Request":
        """With no seed one is drawn now, so that every compute gives the same values."""
        checks.one_of("scale", scale, SCALES)
        return cls(checks.whole("n", n, 1), scale, checks.seed(seed))


@dataclass(frozen=True)
class Ensembles:
    """Makes the ensembles of one model."""

    record: Record
    fitted: Fitted
    device: str

    def emulate(
        self, request: Request, time: Any, sites: Any, data: Field | None, covariates: Any
    ) -> xr.DataArray:
        """See `Emulator.emulate`."""
        record, given = self.record, self.record.given(covariates)
        if data is None and given:
            raise ValueError(
                "`covariates` go with new `data`; to vary them otherwise, use simulate"
            )
        if data is not None and time is not None and record.kind.daily:  # read only those days
            rows = np.unique(select(data.timeline, time))
            data = replace(data, data=data.data.isel({data.timeline.name: rows}))
        seen = record.observations if data is None else record.observe(data, given)
        rows = select(seen.timeline, time)
        timeline, excess = seen.timeline.take(rows), None
        conditions = record.conditions(timeline, given)
        if data is None:
            steps = self.fitted.steps.take(rows)
        else:
            keep_excess = request.scale != "uniform"
            steps, excess = self._encode(seen.take(rows), conditions.design, given, keep_excess)

        def scaled(recipe: Recipe, own: Record, at: Array | slice) -> Recipe:
            known = seen.take(slice(None), at).take(rows)
            scale = self._scale(own, request, conditions, known)
            if excess is not None and isinstance(scale, GevScale | SkewedScale):
                more = excess[:, at]
                if request.scale == "data" and known.spread is not None:
                    more = more * np.nan_to_num(known.spread)
                scale = replace(scale, location=scale.location + more)
            return replace(recipe, scale=scale)

        recipe = self._recipe(request, "posterior", timeline, steps)
        if sites is None:
            return self._lazy(recipe, request, record.sites, timeline, "emulate", scaled)
        target = self._new_sites(sites)
        recipe = self._moved(scaled(recipe, record, slice(None)), target)
        return self._lazy(recipe, request, target, timeline, "emulate", None)

    def simulate(
        self, request: Request, time: Any, covariates: Any, dependence: str
    ) -> xr.DataArray:
        """See `Emulator.simulate`."""
        checks.one_of("dependence", dependence, ("auto", "independent", "copula"))
        record, given = self.record, self.record.given(covariates)
        if time is None:  # covariates over dates name the steps themselves
            for values in given.values():
                dim = find_time(values) if isinstance(values, xr.DataArray) else None
                if dim is not None and Timeline.of(dim, values[dim].values).dated:
                    time = sorted({str(date)[:7] for date in values[dim].values})
        timeline = record.steps(time)
        self._warn_of_extrapolation(timeline, given)
        independent = dependence == "independent" or (
            dependence == "auto" and self.fitted.independent_suffices
        )
        steps = self.fitted.typical.take(np.zeros(len(timeline), int))
        if independent and record.covariates.names:
            steps = unobserved(self._network(), self._decoder_input(timeline, given))
        latents: Latents = "independent" if independent else "copula"
        warn_of_no_effect(record, given, request.scale, copula=not independent)
        conditions, fitted = (
            record.conditions(timeline, given),
            record.conditions(record.timeline, {}),
        )

        def scaled(recipe: Recipe, own: Record, _: Array | slice) -> Recipe:
            shifts = None
            if request.scale == "data":
                shifts = own.kind.shifts(own.observations, fitted, timeline)
            return replace(recipe, scale=self._scale(own, request, conditions, None), shifts=shifts)

        recipe = self._recipe(request, latents, timeline, steps)
        result = self._lazy(recipe, request, record.sites, timeline, "simulate", scaled)
        return result.assign_attrs(dependence=latents)

    def _network(self) -> Network:
        return Network.restore(
            self.fitted.architecture, self.fitted.weights, choose_device(self.device)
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
        self, seen: Observations, design: Array, given: dict[str, Any], keep_excess: bool
    ) -> tuple[Steps, Array | None]:
        """The posterior of new fields, and by how much their values lie beyond what it can give."""
        record, excess = self.record, None
        fields, beyond = record.scores(seen.values, design)
        if beyond:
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
                if (values := record.kind.values(inside, design)) is not None:
                    excess = np.where(np.abs(fields - inside) > 0, seen.values - values, 0)
                    fields = inside
            fields = np.clip(record.straighten(fields), low, high)
        covariates = self._decoder_input(seen.timeline, given), record.covariates.standardise()
        return encode(self._network(), record.sites.points, fields, *covariates), excess

    def _scale(
        self, record: Record, request: Request, conditions: Conditions, seen: Observations | None
    ) -> Scale | None:
        if request.scale == "uniform":
            return None
        return record.kind.output(self.fitted, conditions, request.scale, seen)

    def _recipe(
        self, request: Request, latents: Latents, timeline: Timeline, steps: Steps
    ) -> Recipe:
        """With no scale yet."""
        record, fitted = self.record, self.fitted
        correction = getattr(fitted.corrections, latents, None)
        if correction is None:
            correction = record.straighten(fitted.corrections.emulated, back=True)
        device = str(choose_device(self.device))  # here, so that every worker draws alike
        points, keys = record.sites.points, timeline.keys
        if latents == "copula":
            fitted, points = fitted.behind_copula(points)
            steps = fitted.typical.take(np.zeros(len(keys), int))
        recipe = Recipe(
            fitted, points, latents, steps, keys, correction, None, request.seed, device
        )
        normal = record.kind.daily is not None and request.scale != "uniform"
        return replace(recipe, block=request.block, normal=normal)

    def _new_sites(self, sites: Any) -> Sites:
        """The given places that the model reaches, on their own grid but in the model's space."""
        grid, own = Grid.of_sites(sites), self.record.sites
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

    def _moved(self, recipe: Recipe, target: Sites) -> Recipe:
        """The recipe at other sites, with margins interpolated by inverse squared distance."""
        points = self.record.sites.grid.embed(target.grid.xy[target.cells])
        scale = recipe.scale
        if isinstance(scale, GevScale | SkewedScale):
            ranks = np.arange(min(_NEIGHBOURS, len(recipe.points))) + 1
            gap, index = KDTree(recipe.points).query(points, k=ranks)
            weight = 1 / (gap + 1e-6 * spacing(recipe.points)) ** 2
            weight /= weight.sum(axis=1, keepdims=True)
            scale = type(scale)(
                *((x[..., index] * weight).sum(axis=-1) for x in vars(scale).values())
            )
        correction = self.record.straighten(self.fitted.corrections.elsewhere, back=True)
        return replace(recipe, points=points, scale=scale, correction=correction)

    def _lazy(
        self,
        recipe: Recipe,
        request: Request,
        sites: Sites,
        timeline: Timeline,
        call: str,
        scaled: Callable[[Recipe, Record, Array | slice], Recipe] | None,
    ) -> xr.DataArray:
        """`scaled` adds the scale of some of the record's sites; on a wide grid, patch by patch."""
        if scaled is not None and not Patches.needed(sites):
            recipe = scaled(recipe, self.record, slice(None))
        whole = Sampler(recipe)

        def draw(patches: Patches, sources: list[Source | None]) -> da.Array:
            block, fields = whole.block, max(1, _CHUNK_BYTES // (4 * patches.size))
            members = min(request.members, max(1, fields // block) * block)
            steps = int(np.clip(fields // members, 1, _STEPS_PER_CHUNK))
            chunks = da.core.normalize_chunks((members, steps), (request.members, len(timeline)))
            return generated(_chunk, sources, chunks, patches.chunks, call)

        def share(patches: Patches, number: int) -> tuple[Sampler, Placer]:
            if not patches.several:
                return whole, patches.placers[0]
            at = patches.sites[number]
            own = as_patch(at_sites(recipe, at), number, whole.block)
            own = own if scaled is None else scaled(own, self.record.at(at), at)
            return Sampler(own), patches.placers[number]

        values = in_patches(sites, share, draw)
        return labelled(values, self.record, request, sites, timeline, call)


def in_patches(
    sites: Sites,
    share: Callable[[Patches, int], object],
    draw: Callable[[Patches, list[Source | None]], da.Array],
) -> da.Array:
    """What `draw` makes of the grid's patches, each of which gets its `share` when first needed."""
    patches = Patches.of(sites)
    if patches.several:
        own = [
            Source(partial(share, patches, k)) if len(x) else None
            for k, x in enumerate(patches.sites)
        ]
        return draw(patches, own)
    source, bare = Source.of(share(patches, 0)), Patches.whole(np.arange(len(sites)), (len(sites),))
    source.sea = Sea(sites.cells, lambda: draw(bare, [Source.of(share(bare, 0))]))
    return draw(patches, [source])


def labelled(
    values: da.Array, record: Record, request: Request, sites: Sites, timeline: Timeline, call: str
) -> xr.DataArray:
    """(member, step, *grid) values as the result of this `call`."""
    member = axis("member", np.arange(request.members), standard_name="realization")
    long_name, units = record.describe(request.scale)
    result = sites.grid.label(
        values, member, timeline.shown(record.kind.covering(record.timeline))
    ).rename(record.name)
    result = described(result, f"{call.removesuffix('e')}ed {long_name}", units)
    options = {"n": request.members, "scale": request.scale, "seed": request.seed}
    return with_history(result, {"history": record.history}, call, **options)


def warn_of_no_effect(record: Record, given: dict[str, Any], scale: str, *, copula: bool) -> None:
    """Warn of covariates that are given but ignored, wholly or in part."""
    moves_margins = {*record.margin_names, *[TIME] * record.kind.has_line}
    for name in given:
        if (
            copula
            and name in record.covariates.names
            and not (name == TIME and name in moves_margins)
        ):
            warn(
                f"covariate {name!r} has no effect on dependence here: the copula has that of the "
                "whole record. To vary it, use simulate(dependence='independent')."
            )
        elif name in moves_margins and (copula or name not in record.covariates.names):
            in_gev = record.kind.margins and name in record.kind.margins.terms.covariates.names
            if scale == "uniform" or (scale == "anomaly" and not in_gev):
                warn(f"covariate {name!r} has no effect on the {scale} scale; use scale='data'")


def _chunk(source: tuple[Sampler, Placer], members: range, steps: range) -> Array:
    sampler, place = source
    result = np.empty((len(members), len(steps), place.size), np.float32)
    for rows, columns, values in sampler.fields(steps, members.start, len(members)):
        place(values, result[rows, columns])
    return result
