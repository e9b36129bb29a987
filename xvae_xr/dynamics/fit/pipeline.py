"""Fitting the dynamics: each band's filter, then the coupling, then the seas' own memories."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.fit.memory import MOST_SITES, fit_filters
from xvae_xr.dynamics.fit.regression import fit_coupling
from xvae_xr.dynamics.fit.seas import parted
from xvae_xr.dynamics.state_space import Patterns, StateSpace

_STEPS_A_PATTERN = 12  # that the coupling needs, or three averages in three waves would fit noise
_LEAST_SHARE = 1e-3  # of the variance, for a pattern to be coupled


class Sequence(NamedTuple):
    """Normal scores at even steps, with NaN for gaps."""

    first: int  # the number of the first step
    scores: Array  # (step, run, site)
    indices: Array  # (step, run, index)


def fit_dynamics(eofs: Eofs, record: Sequence, clock: Clock) -> StateSpace:
    """Fit a record of days, months, seasons or years at the sites of these `eofs`."""
    scores = record.scores
    parts = eofs.encode(scores.reshape(-1, scores.shape[2]).T)
    amplitudes, rest = (x.T.reshape(*scores.shape[:2], -1) for x in parts)
    filters = fit_filters(eofs, amplitudes, rest, scores, record.first, clock)
    coupling = _coupling(eofs, amplitudes, record, clock, filters)
    seas = parted(
        eofs, amplitudes, coupling.patterns if coupling else 0, np.array(clock.scales.leads)
    )
    rotation, edges = seas or (eofs.rotation, eofs.edges)
    if seas:
        amplitudes = amplitudes @ (eofs.rotation.T @ rotation).astype(np.float32)
        turned = eofs.turned(rotation, edges)
        filters = fit_filters(turned, amplitudes, rest, scores, record.first, clock)
    patterns = Patterns(rotation.astype(np.float32), edges, bool(seas))
    return StateSpace(filters, coupling, patterns if coupling or seas else None)


def _coupling(
    eofs: Eofs, amplitudes: Array, record: Sequence, clock: Clock, filters: Filters
) -> Coupling | None:
    """Couple the leading patterns, at the steps when most of the usual sites were seen."""
    seen = np.isfinite(record.scores).sum(axis=2)
    enough = 2 * seen >= np.median(seen[seen > 0])
    maps = eofs.maps(slice(clock.scales.patterns), MOST_SITES).astype(float)
    shares = np.mean(maps**2, axis=0)
    count = max(1, min(enough.sum() // _STEPS_A_PATTERN, (shares > _LEAST_SHARE).sum()))
    series = np.where(enough[..., None], amplitudes[..., :count], np.nan)
    bands = np.searchsorted(eofs.edges, np.arange(count), "right") - 1

    def rival(steps: Array, leads: Array) -> Array:
        phases = (record.first + np.arange(len(series) + leads.max())) / clock.year % 1
        return filters.forecasts(series, bands, phases, steps, leads)

    both = np.concatenate([series, record.indices], axis=2)
    return fit_coupling(both, record.first, maps[:, :count], clock, rival)
