"""What every ensemble shares: its options, its patches and its labels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import checks, warn
from xvae_xr.domain import Sites, Timeline, axis, described, with_history
from xvae_xr.domain.generated import Sea, Source
from xvae_xr.domain.space.patches import Patches
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.model.record import SCALES, Record

_MOST_MEMBERS = 10**8  # whose labels alone take a gigabyte
_MOST_VALUES = 5e12  # whose graph of tasks would take minutes to build


@dataclass(frozen=True)
class Request:
    """The options that every ensemble has."""

    members: int
    scale: str
    seed: int
    block: int | None = None  # for an ensemble that no other has to extend
    draws: int = DRAWS  # of the posterior, for paths
    crossed: bool = False  # whether every draw meets every member of what is given
    chains: int = 8  # of tasks, at least, so that the cores have work

    @classmethod
    def checked(cls, n: int, scale: str, seed: int | None) -> "Request":
        """With no seed one is drawn now, so that every compute gives the same values."""
        checks.one_of("scale", scale, SCALES)
        return cls(checks.whole("n", n, 1, _MOST_MEMBERS), scale, checks.seed(seed))

    def check_size(self, steps: Timeline, sites: Sites) -> None:
        """Refuse an ensemble whose graph of tasks would by itself take minutes to build."""
        remedy = "Ask for fewer members or steps, and repeat that with other seeds."
        counts = {"members": self.members, "steps": len(steps), "cells": sites.grid.size}
        checks.size(_MOST_VALUES, remedy, **counts)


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
    source = Source.of(share(patches, 0))
    bare = Patches.whole(np.arange(len(sites)), (len(sites),))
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
    return with_history(result, record.attrs, call, **options)


def warn_of_no_effect(record: Record, given: dict[str, Any], scale: str, *, copula: bool) -> None:
    """Warn of covariates that are given but ignored, wholly or in part."""
    for name in given:
        if (
            copula
            and name in record.covariates.names
            and not (name == TIME and name in record.movers)
        ):
            warn(
                f"covariate {name!r} has no effect on dependence here: the copula has that of the "
                "whole record. To vary it, use simulate(dependence='independent')."
            )
        elif name in record.movers and (copula or name not in record.covariates.names):
            in_gev = record.kind.margins and name in record.kind.margins.terms.covariates.names
            if scale == "uniform" or (scale == "anomaly" and not in_gev):
                warn(f"covariate {name!r} has no effect on the {scale} scale; use scale='data'")
