"""The doubt from swings that last longer than the runs of years which refits resample.

It is doubt about other times and other climates. In the record's own years the level and the trends
were what they were, so it is taken out there, and comes back over the years on either side.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.kinds.observations import Designs
from xvae_xr.model.paths.pooling import Neighbourhoods

RUN = 2  # years
_LEVELS = np.array([0.5, 0.95])  # at which the doubt in slow terms matches `trend`'s intervals


class Seen(NamedTuple):
    """The record's years in order, and its slow terms in them."""

    years: Array
    terms: Array  # (step, term)


def slow_terms(designs: Designs) -> Array:
    """(step, term): the level, the trend and the covariates."""
    first = designs.mean.shape[1] - designs.slow_in_mean
    return np.column_stack([designs.mean[:, 0], designs.mean[:, first:]])


def unseen(terms: Array, years: Array, seen: Seen | None) -> Array:
    """Slow `terms` in these years, less what the record pins down.

    Beyond it, the doubt grows as does an autoregression's whose time scale is one run.
    """
    if seen is None:
        return terms
    lead = np.abs(years - np.clip(years, seen.years[0], seen.years[-1]))
    own = np.column_stack([np.interp(years, seen.years, x) for x in seen.terms.T])
    return np.asarray(terms - own * (1 - np.sqrt(-np.expm1(-2 * lead / RUN)))[:, None])


def slow_swings(
    yearly: Array, line: Array, year: Array, sources: Array, near: Neighbourhoods
) -> Array:
    """What to add to the errors of the slow terms `line`: (site, term, refit).

    Runs of two years miss swings that last longer. So the part of each error that comes from the
    years' means is widened until it gives the intervals that allow for their autocorrelation.
    Those have heavy tails, so large errors are widened more than small ones.
    """
    count = np.bincount(year)
    columns = np.array([np.bincount(year, x) / count for x in line.T]).T
    basis = np.linalg.svd(columns, full_matrices=False)
    columns = basis.U[:, 1e-6 * basis.S[0] < basis.S]
    result = np.zeros((len(yearly), line.shape[1], len(sources)), np.float32)
    regions = near.regional(yearly)
    for term, by_step in enumerate(np.linalg.pinv(line, 1e-6)):
        weights = np.bincount(year, by_step)
        by_source = np.array([np.bincount(own, weights, len(weights)) for own in sources]).T
        by_source -= by_source.mean(axis=1, keepdims=True)
        wanted = np.array([[allow(x, weights, columns, p).half for p in _LEVELS] for x in regions])
        errors, normal = regions @ by_source, ndtri((1 + _LEVELS) / 2)
        spread = np.maximum(errors.std(axis=1, keepdims=True), 1e-30)
        near_middle, far_out = np.fmax(wanted / (normal * spread) - 1, 0).T[..., None]
        more = near_middle + (far_out - near_middle) * np.interp(
            np.abs(errors / spread), normal, [0, 1]
        )
        result[:, term] = -near.at_sites(more) * (yearly @ by_source)
    return result
