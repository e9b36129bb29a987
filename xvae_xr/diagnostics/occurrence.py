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
    """Compute the `STATISTICS` of (day, member, site) flags: 1 if wet, 0 if dry, NaN if missing."""
    dry_spells, wet_spells = (run_lengths(wet.reshape(len(wet), -1) == flag) for flag in (0, 1))
    wet_sites = (wet == 1).sum(axis=2)
    seen = np.isfinite(wet).sum(axis=2)
    dry_everywhere = np.mean(wet_sites < 0.05 * seen, where=seen > 0)
    share = wet_sites.sum() / seen.sum()
    long_dry_spell = np.quantile(dry_spells, 0.99)
    return np.array([share, dry_spells.mean(), long_dry_spell, wet_spells.mean(), dry_everywhere])


def run_lengths(flags: Array) -> Array:
    """List the lengths of all runs of true values in (step, series) flags, or [0] if none."""
    edges = np.flatnonzero(np.diff(flags.T, prepend=False, append=False))
    return edges[1::2] - edges[::2] if len(edges) else np.zeros(1)
