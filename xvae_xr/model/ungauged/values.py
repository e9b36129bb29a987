"""Values at places between a network's stations, from their scores and their kriged margins."""

import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from xvae_xr._util import CHUNK_BYTES, Array, one_thread
from xvae_xr.domain.generated import GENERATED
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.predictive.kriging import kriged_margins
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.stage import Margins
from xvae_xr.model.paths.places import Between

_MOST_STATIONS = 2000  # those nearest to the places, whose equations take a few seconds
BLOCK = 16  # members that share a random stream


# From one block's (step, member, station) scores, its members and its rows, to the places' scores
Weather = Callable[[Array, Array, slice], Array]


class _Share(NamedTuple):
    """What the tasks of an ensemble at the places need."""

    weather: Weather | None  # None if the scores are those of the places already
    margins: PredictiveMargins | None  # None for the uniform scale
    predictors: Predictors
    draws: Array  # the posterior draws that the members take in turn; none for the estimates
    support: Support
    places: Between


def nearest_stations(margins: Margins, places: Between) -> Array:
    """Number the stations from which these places are kriged."""
    gaps = KDTree(places.points).query(margins.record.sites.points)[0]
    return np.sort(np.argsort(gaps)[:_MOST_STATIONS])


def values_between(
    uniform: da.Array,
    margins: Margins,
    places: Between,
    predictors: Predictors,
    draws: Array,
    scale: str,
    weather: Weather | None = None,
) -> da.Array:
    """Return the lazy (member, step, place) values on this `scale`, with NaN at other places.

    The `uniform` scores are those of the places themselves, or with `weather` of the stations.
    """
    if scale == "anomaly":
        raise ValueError(
            "a place between the stations has no observed cycle to take anomalies from; use "
            "scale='data' or 'uniform'"
        )
    kriged = _margins_at(margins, places) if scale == "data" else None
    share = _Share(weather, kriged, predictors, draws, margins.record.support, places)
    fields = max(1, CHUNK_BYTES // (4 * places.size))
    members = BLOCK * max(1, fields // (BLOCK * uniform.chunksize[1]))
    sizes = min(members, uniform.chunksize[0]), max(1, fields // members), -1
    uniform = uniform.rechunk(np.minimum(sizes, uniform.chunksize).tolist())
    return uniform.map_blocks(
        _chunk,
        dask.delayed(share, traverse=False),
        chunks=(*uniform.chunks[:2], places.size),
        meta=uniform,
        name=f"{GENERATED}-between-{uuid.uuid4().hex}",
    )


@one_thread()
def _margins_at(margins: Margins, places: Between) -> PredictiveMargins:
    """Krige the margins from the stations that have every covariate."""
    assert margins.predictive is not None
    stations = nearest_stations(margins, places)
    stations = stations[np.isfinite(places.of_stations[stations]).all(axis=1)]
    points = margins.record.sites.points[stations]
    covariates = places.of_stations[stations], places.covariates
    return kriged_margins(margins.predictive.take(stations), points, places.points, *covariates)


@one_thread()
def _chunk(uniform: Array, share: _Share, block_info: Any) -> Array:
    """Turn one chunk of uniform scores into values, a block of members at a time."""
    weather, margins, predictors, draws, support, places = share
    members, rows, _ = (slice(*ends) for ends in block_info[0]["array-location"])
    numbers = np.arange(members.start, members.stop)
    chunk = np.full((*uniform.shape[:2], places.size), np.nan, np.float32)
    for block in np.unique(numbers // BLOCK):
        some = np.flatnonzero(numbers // BLOCK == block)
        scores = support.sign * normal_scores(uniform[some]).swapaxes(0, 1)
        if weather:
            scores = weather(scores, numbers[some], rows)
        if margins:
            laws = margins.draw(draws.take(numbers[some], mode="wrap") if len(draws) else None)
            law = laws(predictors.take(np.arange(rows.start, rows.stop)))
            values = support.outward(law.at_normal_scores(scores))
        else:
            values = ndtr(support.sign * scores)
        chunk[some[0] : some[-1] + 1, :, places.cells] = values.swapaxes(0, 1)
    return chunk


def normal_scores(uniform: Array) -> Array:
    """Return the normal quantiles of float32 probabilities, which may be rounded to 0 or 1."""
    edge = np.finfo(np.float32).epsneg
    return np.asarray(ndtri(uniform.clip(edge, 1 - edge)))
