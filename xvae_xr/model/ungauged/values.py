"""Values at places between a network's stations, from their scores and their kriged margins."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import from_normal
from xvae_xr.domain.generated import GENERATED
from xvae_xr.margins.predictive.kriging import kriged_margins
from xvae_xr.margins.stage import Margins
from xvae_xr.model.output import Output
from xvae_xr.model.paths.places import Between
from xvae_xr.model.request import fields_in_chunk

_MOST_STATIONS = 2000  # those nearest to the places, whose equations take a few seconds
BLOCK = 16  # members that share a random stream

# From one block's (step, member, station) scores, its members and its rows, to the places' scores
Weather = Callable[[Array, Array, Array], Array]


def nearest_stations(margins: Margins, places: Between) -> Array:
    """Number the stations from which these places are kriged."""
    gaps = KDTree(places.points).query(margins.record.sites.points)[0]
    return np.sort(np.argsort(gaps)[:_MOST_STATIONS])


@one_thread()
def values_between(
    uniform: da.Array,
    margins: Margins,
    places: Between,
    output: Output,
    weather: Weather | None = None,
) -> da.Array:
    """Return lazy (member, step, place) values, as the stations' `output` has them, or else NaN.

    The `uniform` scores are those of the places themselves, or with `weather` of the stations. The
    margins are kriged from the stations that have every covariate.
    """
    if output.scale == "anomaly":
        raise ValueError(
            "a place between the stations has no observed cycle to take anomalies from; use "
            "scale='data' or 'uniform'"
        )
    if output.scale == "data" and margins.predictive:
        stations = nearest_stations(margins, places)
        stations = stations[np.isfinite(places.of_stations[stations]).all(axis=1)]
        points = margins.record.sites.points[stations], places.points
        covariates = places.of_stations[stations], places.covariates
        kriged = kriged_margins(margins.predictive.take(stations), *points, *covariates)
        output = replace(output, posterior=kriged, seen=None, width=len(places.cells))
    fields = fields_in_chunk(places.size)
    members = BLOCK * max(1, fields // (BLOCK * uniform.chunksize[1]))
    sizes = members, max(1, fields // members), -1
    uniform = uniform.rechunk(np.minimum(sizes, uniform.chunksize).tolist())
    return uniform.map_blocks(
        _chunk,
        dask.delayed((output, places, weather), traverse=False),
        chunks=(*uniform.chunks[:2], places.size),
        meta=uniform,
        name=f"{GENERATED}-between-{uuid.uuid4().hex}",
    )


@one_thread()
def _chunk(uniform: Array, share: tuple[Output, Between, Weather | None], block_info: Any) -> Array:
    """Turn one chunk of uniform scores into values, a block of members at a time."""
    output, places, weather = share
    members, rows, _ = (np.arange(*ends) for ends in block_info[0]["array-location"])
    chunk = np.full((*uniform.shape[:2], places.size), np.nan, np.float32)
    for block in np.unique(members // BLOCK):
        some = np.flatnonzero(members // BLOCK == block)
        scores = output.support.sign * normal_scores(uniform[some]).swapaxes(0, 1)
        if weather:
            scores = weather(scores, members[some], rows)
        values = output.under(members[some])(rows).values(from_normal(scores, output.takes))
        chunk[some[0] : some[-1] + 1, :, places.cells] = output.outward(values).swapaxes(0, 1)
    return chunk


def normal_scores(uniform: Array) -> Array:
    """Return the normal quantiles of float32 probabilities, which may be rounded to 0 or 1."""
    edge = np.finfo(np.float32).epsneg
    return np.asarray(ndtri(uniform.clip(edge, 1 - edge)))
