"""How often a daily quantity leaves its bound, and for how long: wet days and dry spells."""

import numpy as np

from xvae_xr._util import Array

# The statistics in their order, with their long names and units. A day at any bound counts as dry.
STATISTICS = {
    "wet_days": ("share of wet days", "1"),
    "dry_spell": ("mean dry spell", "day"),
    "long_dry_spell": ("99th percentile of dry spells", "day"),
    "wet_spell": ("mean wet spell", "day"),
    "dry_everywhere": ("share of days dry at over 95% of sites", "1"),
}


def occurrence(wet: Array) -> Array:
    """Measure (day, member, site) values that are 1 off the bounds, 0 at one, and NaN in gaps."""
    known = np.isfinite(wet)
    dry, other = (_lengths(wet.reshape(len(wet), -1) == x) for x in (0, 1))
    count = (wet == 1).sum(axis=2)
    seen = known.sum(axis=2)
    everywhere = np.mean(count[seen > 0] < 0.05 * seen[seen > 0])
    share = count.sum() / seen.sum()
    return np.array([share, dry.mean(), np.quantile(dry, 0.99), other.mean(), everywhere])


def _lengths(inside: Array) -> Array:
    edges = np.flatnonzero(np.diff(inside.T, prepend=False, append=False)).reshape(-1, 2)
    return np.diff(edges).ravel() if len(edges) else np.zeros(1)
