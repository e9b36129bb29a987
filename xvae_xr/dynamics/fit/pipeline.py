"""Fitting the dynamics: each band's filter, then the coupling, then the seas' own memories."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters, autocorrelation, fit_weights
from xvae_xr.dynamics.fit.lags import LAGS, Lags, gap, shifted
from xvae_xr.dynamics.fit.regression import fit_coupling
from xvae_xr.dynamics.fit.seas import parted
from xvae_xr.dynamics.state_space import Patterns, StateSpace, runs

if TYPE_CHECKING:
    from xvae_xr.dependence.stage import Dependence

_FOLLOWED = 512  # sites at which paths are matched to the record
_MOST_SITES = 2000  # behind the filter of what is left, and the coupling's prior
_STEPS_A_PATTERN = 12  # that the coupling needs, or three averages in three waves would fit noise
_LEAST_SHARE = 1e-3  # of the variance, for a pattern to be coupled


class Sequence(NamedTuple):
    """Normal scores at even steps, with NaN for gaps."""

    first: int  # the number of the first step
    scores: Array  # (step, run, site)
    indices: Array  # (step, run, index)
    deseasoned: Array | None = None  # the scores without the seasons of a link between variables

    def encoded(self, eofs: Eofs) -> tuple[Array, ...]:
        """Split the scores into (step, run, pattern) and the rest."""
        scores = self.scores if self.deseasoned is None else self.deseasoned
        parts = eofs.encode(scores.reshape(-1, scores.shape[2]).T)
        return tuple(x.T.reshape(*scores.shape[:2], -1) for x in parts)


def fit_blocks(dependence: "Dependence", record: Sequence, clock: Clock) -> StateSpace:
    """Fit a record of months, seasons or years at the sites of this `dependence`."""
    eofs = dependence.eofs
    lags = 1 + np.arange(min(clock.scales.history, len(record.scores) // 3))

    def measured(own: Eofs) -> tuple[Array, Array]:
        amplitudes, rest = record.encoded(own)
        series = [amplitudes[..., band] for band in own.bands]
        series.append(rest[..., :: -(-rest.shape[2] // _MOST_SITES)])
        found = [autocorrelation(x.reshape(len(x), -1), lags)[0] for x in series]
        return np.array(found)[None], amplitudes

    some = even_sample(dependence.recipe.points, _FOLLOWED)
    sample = record.scores[..., some]
    wanted, pairs = autocorrelation(sample.reshape(len(sample), -1), lags)
    correlation, amplitudes = measured(eofs)
    observed = _filters(correlation, pairs, lags, clock)
    coupling = _coupling(eofs, amplitudes, record, clock, observed)
    patterns = _patterns(eofs, amplitudes, clock, coupling)
    if patterns is not None and patterns.seas:
        correlation = measured(eofs.turned(patterns.rotation, patterns.edges))[0]
        observed = _filters(correlation, pairs, lags, clock)
    found = StateSpace(observed, observed, coupling, patterns)
    return _matched(found, dependence.at(some), correlation, wanted, pairs, lags, clock)


def fit_days(
    eofs: Eofs, sample: Array, lags: Lags | None, followed: "Dependence", days: Sequence | None,
    clock: Clock,
) -> StateSpace:  # fmt: skip
    """Fit the `lags` and `days` of the `followed` sites, given a (day, site) `sample` of them all.

    Files from before the dynamics were saved have no days, and so get no coupling. Without
    `lags`, those of the EOFs' own bands are measured, as bands that are not in order of size need.
    """
    amplitudes, rest = eofs.encode(sample.T)
    power = [np.nanmean(eofs.fields(amplitudes, band) ** 2) for band in eofs.bands]
    shares = np.r_[power, np.nanmean(rest**2)].astype(float) + 1e-9
    if lags is None:
        assert days is not None
        amplitudes, rest = days.encoded(followed.eofs)
        phases = (days.first + np.arange(len(rest))) / clock.year % 1
        series = [*(amplitudes[..., band] for band in eofs.bands), rest]
        lags = Lags.of_bands(series, shares, days.scores, phases)
    correlation = lags.between(shares)
    wanted = lags.shares @ lags.correlation.mean(axis=0)
    observed, coupling, patterns = _filters(correlation, lags.pairs, LAGS, clock), None, None
    if days is not None:
        own = followed.eofs
        amplitudes = days.encoded(own)[0]
        coupling = _coupling(own, amplitudes, days, clock, observed)
        patterns = _patterns(own, amplitudes, clock, coupling)
        if patterns is not None and patterns.seas:
            correlation = _by_sea(correlation, amplitudes, own, patterns)
            observed = _filters(correlation, lags.pairs, LAGS, clock)
    found = StateSpace(observed, observed, coupling, patterns)
    return _matched(found, followed, correlation, wanted, lags.pairs, LAGS, clock)


def _matched(
    found: StateSpace, dependence: "Dependence", correlation: Array, wanted: Array, pairs: Array,
    lags: Array, clock: Clock,
) -> StateSpace:  # fmt: skip
    """Give paths the filters with which their sites have the `wanted` autocorrelation."""
    from xvae_xr.dynamics.fit.matching import shifts

    coupled, months = np.empty((len(lags), 1, 0, 0)), None
    if (coupling := found.coupling) is not None:
        coupled = coupling.driving.lagged(lags)[..., : found.coupled, : found.coupled]
        months = clock.calendar_months(coupling.driving.some_seasons)
    eofs = dependence.eofs
    if (own := found.patterns) is not None:
        eofs = eofs.turned(own.rotation, own.edges)
    dependence = dependence.with_eofs(eofs)
    bands, wanted = np.repeat(*runs(dependence)), np.where(pairs > 0, wanted, 0)
    more = shifts(dependence, bands, correlation.mean(axis=0), coupled, months, wanted)
    return replace(found, driving=_filters(shifted(correlation, more), pairs, lags, clock))


def _coupling(
    eofs: Eofs, amplitudes: Array, record: Sequence, clock: Clock, filters: Filters
) -> Coupling | None:
    """Couple the leading patterns, at the steps when most of the usual sites were seen."""
    seen = np.isfinite(record.scores).sum(axis=2)
    enough = 2 * seen >= np.median(seen[seen > 0])
    maps = eofs.maps(slice(clock.scales.patterns), _MOST_SITES).astype(float)
    shares = np.mean(maps**2, axis=0)
    count = max(1, min(enough.sum() // _STEPS_A_PATTERN, (shares > _LEAST_SHARE).sum()))
    series = np.where(enough[..., None], amplitudes[..., :count], np.nan)
    bands = np.searchsorted(eofs.edges, np.arange(count), "right") - 1

    def rival(steps: Array, leads: Array) -> Array:
        phases = (record.first + np.arange(len(series) + leads.max())) / clock.year % 1
        return filters.forecasts(series, bands, phases, steps, leads)

    both = np.concatenate([series, record.indices], axis=2)
    return fit_coupling(both, record.first, maps[:, :count], clock, rival)


def _patterns(
    eofs: Eofs, amplitudes: Array, clock: Clock, coupling: Coupling | None
) -> Patterns | None:
    count, lags = coupling.patterns if coupling else 0, np.array(clock.scales.leads)
    found = parted(eofs, amplitudes, count, lags)
    if found is None and coupling is None:
        return None
    rotation, edges = found or (eofs.rotation, eofs.edges)
    return Patterns(rotation.astype(np.float32), edges, found is not None)


def _by_sea(correlation: Array, amplitudes: Array, eofs: Eofs, patterns: Patterns) -> Array:
    """Mix the EOFs' (season, band, lag) correlations for the new bands, and shift them to those."""
    turn, other = eofs.rotation.T @ patterns.rotation, replace(eofs, edges=patterns.edges)
    mix = turn**2 * np.nanmean(amplitudes**2, axis=(0, 1))[:, None] + 1e-12
    mix = np.add.reduceat(np.add.reduceat(mix, eofs.edges[:-1]).T, other.edges[:-1])
    mix /= mix.sum(axis=1, keepdims=True)
    old, new = (
        np.array([autocorrelation(x[..., k].reshape(len(x), -1), LAGS)[0] for k in own.bands])
        for x, own in ((amplitudes, eofs), (amplitudes @ turn.astype(np.float32), other))
    )
    found = shifted(mix @ correlation[:, :-1], gap(new, mix @ old))
    return np.concatenate([found, correlation[:, -1:]], axis=1)


def _filters(correlation: Array, pairs: Array, lags: Array, clock: Clock) -> Filters:
    """Fit (season, band, lag) autocorrelations."""

    def fit(wanted: Array) -> Filters:
        weights = [[fit_weights(band, pairs, lags, clock) for band in own] for own in wanted]
        return Filters.of(np.array(weights), clock)

    filters = fit(correlation)
    if len(correlation) == 1:
        return filters
    # A filter that changes with the season forgets faster than any of its seasons' own would.
    lost = gap(correlation.mean(axis=0), filters.autocorrelation(lags, 365.25))
    return fit(shifted(correlation, lost))
