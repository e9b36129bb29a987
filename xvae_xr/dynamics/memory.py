"""Dynamics in which each band of EOFs fades at its own rates, and the forecast that follows.

Large patterns last longer than small ones, so each band has a filter of its own. The last filter
is for what the EOFs leave at each site, and for the noise.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.filters import Filters, Timescales, autocorrelation, fit_weights
from xvae_xr.dynamics.lags import LAGS, Lags, gap, shifted
from xvae_xr.dynamics.stage import Simulator

if TYPE_CHECKING:
    from xvae_xr.dependence.stage import Dependence

_MOST_SITES = 2000  # behind the filter of what is left


@dataclass(frozen=True)
class Memory:
    """The filters that the record's EOFs follow, and those that make paths do the same."""

    observed: Filters
    driving: Filters

    @classmethod
    def of_record(cls, eofs: Eofs, scores: Array, scales: Timescales) -> "Memory":
        """Fit (step, run, site) normal scores at even steps."""
        lags = min(scales.history, len(scores) // 3)
        amplitudes, rest = eofs.encode(scores.reshape(-1, scores.shape[2]).T)
        series = [*(amplitudes[band] for band in eofs.bands), rest[:: -(-len(rest) // _MOST_SITES)]]
        found = (autocorrelation(x.T.reshape(len(scores), -1), lags) for x in series)
        correlation, pairs = zip(*found, strict=True)
        filters = _fit_filters(np.array(correlation)[None], pairs[0], 1 + np.arange(lags), scales)
        return cls(filters, filters)

    @classmethod
    def of_lags(
        cls, eofs: Eofs, scores: Array, scales: Timescales, lags: Lags, followed: "Dependence"
    ) -> "Memory":
        """Fit the `lags` of the `followed` sites, given some (day, site) scores."""
        from xvae_xr.dynamics.matching import shifts

        amplitudes, rest = eofs.encode(scores.T)
        power = [np.nanmean(eofs.fields(amplitudes, band) ** 2) for band in eofs.bands]
        correlation = lags.between(np.r_[power, np.nanmean(rest**2)].astype(float))
        wanted = np.where(lags.pairs > 0, lags.shares @ lags.correlation.mean(axis=0), 0)
        more = shifts(followed, _runs(followed), correlation.mean(axis=0), wanted)
        both = correlation, shifted(correlation, more)
        return cls(*(_fit_filters(x, lags.pairs, LAGS, scales) for x in both))

    def simulator(self, dependence: "Dependence", span: int) -> Simulator:
        """See `Dynamics.simulator`."""
        from xvae_xr.dynamics.simulation import FilteredNormals

        bands, sizes = _runs(dependence)
        filters = Filters(self.driving.decay, self.driving.terms[:, bands])
        return FilteredNormals(filters, sizes, span, dependence.recipe.device)

    def forecast(self, eofs: Eofs, sites: int, members: int) -> "_Forecast":
        """See `Dynamics.forecast`."""
        return _Forecast(self.observed, eofs, sites, members)


class _Forecast:
    """The states of the EOFs' and the sites' filters, as (part, series, member)."""

    def __init__(self, filters: Filters, eofs: Eofs, sites: int, members: int) -> None:
        self._filters, self._eofs = filters, eofs
        self._of_eofs, self._of_rest = (
            np.zeros((len(filters.decay), size, members), np.float32)
            for size in (eofs.edges[-1], sites)
        )

    def observe(self, fields: Array, phases: Array) -> None:
        decay = self._filters.decay.astype(np.float32)[:, None, None]
        amplitudes, rest = (
            x.reshape(len(x), *fields.shape[1:])
            for x in self._eofs.encode(fields.reshape(len(fields), -1))
        )
        series = [(self._of_eofs[:, x], amplitudes[x]) for x in self._eofs.bands]
        terms = (x.astype(np.float32) for x in self._filters.at(phases))
        for (state, values), h, spread in zip(
            [*series, (self._of_rest, rest)], *terms, strict=True
        ):
            for step in range(len(phases)):
                innovation = (values[:, step] - np.einsum("p,psm->sm", h[step], state)) / spread[
                    step
                ]
                state *= decay
                state += np.where(np.isnan(innovation), 0, innovation)

    def expected(self, ahead: Array, phases: Array) -> Array:
        h = (self._filters.at(phases)[0] * self._filters.decay ** ahead[:, None]).astype(np.float32)
        h[np.abs(h) < 1e-12] = 0  # denormal numbers are slow
        bands = zip(h, self._eofs.bands, strict=False)
        found = np.concatenate([x @ self._of_eofs[:, band].swapaxes(0, 1) for x, band in bands])
        smooth = self._eofs.fields(found.reshape(len(found), -1)).reshape(-1, *found.shape[1:])
        return np.asarray((smooth + h[-1] @ self._of_rest.swapaxes(0, 1)).transpose(1, 2, 0))


def _runs(dependence: "Dependence") -> tuple[list[int], list[int]]:
    """Split a field's normals into runs: the band whose filter each takes, and its size."""
    edges, (_, spread, noise) = dependence.eofs.edges, dependence.inputs
    runs = [*enumerate(np.diff(edges).tolist()), (0, spread), (len(edges) - 1, noise)]
    return [band for band, size in runs if size], [size for _, size in runs if size]


def _fit_filters(correlation: Array, pairs: Array, lags: Array, scales: Timescales) -> Filters:
    """Fit (season, band, lag) autocorrelations."""

    def fit(wanted: Array) -> Filters:
        weights = [[fit_weights(band, pairs, lags, scales) for band in own] for own in wanted]
        return Filters.of(np.array(weights), scales.decays)

    filters = fit(correlation)
    if len(correlation) == 1:
        return filters
    # A filter that changes with the season forgets faster than any of its seasons' own would.
    lost = gap(correlation.mean(axis=0), filters.autocorrelation(lags, 365.25))
    return fit(shifted(correlation, lost))
