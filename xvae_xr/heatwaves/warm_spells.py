"""How often warm spells come, how long they last and how much they cover, from normal scores."""

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.dependence.state import Spells
from xvae_xr.dynamics.filters import LAGS, lagged_sums
from xvae_xr.heatwaves.detection import in_event

_BRIDGED = 3  # missing days between two warm ones


def spells(scores: Array) -> Spells:
    """Of (day, member, site) scores. A spell is a heatwave above the site's own 90% level."""
    flat = scores.reshape(len(scores), -1)
    known = np.isfinite(flat)
    warm = flat > ndtri(0.9)
    event = in_event(warm | (in_event(warm, 1, _BRIDGED) & ~known), 5, 2)
    edges = np.flatnonzero(np.diff(event.T, prepend=False, append=False)).reshape(-1, 2)
    durations = np.diff(edges).ravel() if len(edges) else np.zeros(1)
    covered, seen = ((x & known).reshape(scores.shape).sum(axis=2) for x in (event, known))
    products, first, second = (x.sum(axis=1) for x in lagged_sums(flat, LAGS)[:3])
    return Spells(
        products / np.where(first > 0, np.sqrt(first * second), np.nan),
        365.25 * len(edges) / known.sum(),
        float(durations.mean()),
        float(np.quantile(durations, 0.95)),
        float(np.quantile(covered[seen > 0] / seen[seen > 0], 0.95)),
    )
