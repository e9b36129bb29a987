"""How often warm spells come, how long they last and how much they cover, from normal scores."""

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.dependence.state import Spells
from xvae_xr.diagnostics.occurrence import run_lengths
from xvae_xr.diagnostics.persistence import HOT
from xvae_xr.diagnostics.ratios import ratio
from xvae_xr.dynamics.filters import LAGS, lagged_sums
from xvae_xr.heatwaves.detection import in_event

_BRIDGED = 3  # missing days that count as warm if they lie between two warm ones
_HIGH = 0.95  # the quantile that stands for a long or a wide spell


def spells(scores: Array) -> Spells:
    """Measure the autocorrelation and the warm spells of (day, member, site) normal scores.

    A spell is a heatwave of Hobday et al. (2016) above the scores' 90% level: it lasts five days
    or more, and gaps of up to two days are joined.
    """
    series = scores.reshape(len(scores), -1)
    known = np.isfinite(series)
    warm = series > ndtri(HOT)
    event = in_event(warm | (in_event(warm, 1, _BRIDGED) & ~known), 5, 2)
    durations = run_lengths(event)
    covered, seen = ((x & known).reshape(scores.shape).sum(axis=2) for x in (event, known))
    products, earlier, later = (x.sum(axis=1) for x in lagged_sums(series, LAGS)[:3])
    return Spells(
        ratio(products, np.sqrt(earlier * later)),
        365.25 * np.count_nonzero(durations) / known.sum(),
        float(durations.mean()),
        float(np.quantile(durations, _HIGH)),
        float(np.quantile(covered[seen > 0] / seen[seen > 0], _HIGH)),
    )
