"""What every ensemble shares: its options, its patches and its labels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import CHUNK_BYTES, CHUNKS_ON_A_CARD, checks, widening
from xvae_xr.domain import Sites, Timeline, axis, described, with_history
from xvae_xr.domain.generated import SiteDraws, Source
from xvae_xr.domain.space.patches import Patches
from xvae_xr.dynamics.clock import years_spanned
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.margins.record import SCALES, Record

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
        """Check a user's options. With no seed one is drawn now, so that every compute agrees."""
        checks.one_of("scale", scale, SCALES)
        return cls(checks.whole("n", n, 1, _MOST_MEMBERS), scale, checks.seed(seed))

    def check_size(self, steps: int, sites: Sites) -> None:
        """Refuse an ensemble whose graph of tasks would by itself take minutes to build."""
        remedy = "Ask for fewer members or steps, and repeat that with other seeds."
        counts = {"members": self.members, "steps": steps, "cells": sites.grid.size}
        checks.size(_MOST_VALUES, remedy, **counts)


def fields_in_chunk(cells: int, device: str = "cpu") -> int:
    """Count the fields of so many cells that a chunk of an ensemble holds."""
    return max(1, CHUNK_BYTES * widening(device, CHUNKS_ON_A_CARD) // (4 * cells))


def in_patches(
    sites: Sites,
    share: Callable[[Patches, int], object],
    draw: Callable[[Patches, list[Source | None]], da.Array],
) -> da.Array:
    """Return the lazy array that `draw` makes of the grid's patches and their sources.

    `share` builds what the tasks of one patch need, and is called when they first need it.
    """
    patches = Patches.of(sites)
    if patches.several:
        sources = [
            Source(partial(share, patches, k)) if len(x) else None
            for k, x in enumerate(patches.sites)
        ]
        return draw(patches, sources)
    source = Source.of(share(patches, 0))
    bare = Patches.whole(np.arange(len(sites)), (len(sites),))
    source.site_draws = SiteDraws(sites.cells, lambda: draw(bare, [Source.of(share(bare, 0))]))
    return draw(patches, [source])


def labelled(
    values: da.Array, record: Record, request: Request, sites: Sites, timeline: Timeline, call: str
) -> xr.DataArray:
    """Label (member, step, *grid) values as the ensemble that this `call` returns."""
    member = axis("member", np.arange(request.members), standard_name="realization")
    long_name, units = record.describe(request.scale)
    result = sites.grid.label(
        values, member, timeline.shown(record.covering(record.timeline))
    ).rename(record.name)
    result = described(result, f"{call.removesuffix('e')}ed {long_name}", units)
    options = {"n": request.members, "scale": request.scale, "seed": request.seed}
    if timeline.has_years and (years := years_spanned(timeline)) > 1:
        options["years"] = years  # which an event set needs to know once time is reduced
    return with_history(result, record.attrs, call, **options)
