"""Conditioning paths: the expected normal scores everywhere, given those at some steps and sites.

Whole fields are split into the patterns' amplitudes and a residual at each site. Each band of
patterns, the residuals, and the coupled patterns with the indices are independent, so each group
has a small Kalman smoother. Scattered values v are then kriged, under the remaining covariance S:

    E[y | fields, v] = E[y | fields] + S(y, v) S(v, v)⁻¹ (v − E[v | fields]).

Throughout, the latent series are stacked in one order: patterns, sites' residuals, indices.
"""

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xvae_xr._util import AnyArray, Array, checks
from xvae_xr._util.arrays import HOST, combined, library
from xvae_xr._util.pieces import in_pieces
from xvae_xr.dynamics.base import Known
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.conditioning.kalman import Smoothed, Smoother
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters, System

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler

WHOLE = 0.75  # the share of the sites from which a step is encoded as a field
_PARTIAL = 0.25  # the share that suffices when there are too many values to krige
MOST_POINTS = 2048  # values that are kriged, at a cost that grows as their cube
_MOST_HELD = 3e8  # values of one block of members, over the steps that are smoothed together
_NUGGET = 1e-3  # the error variance of a scattered value, since a site copula may be singular
_COLUMNS = 256  # of a covariance matrix that are found at once

# For each independent group of latent series, its rows in the stack and its smoother.
_Groups = list[tuple[slice | Array, Smoother]]


class Solution(NamedTuple):
    """Each group's smoothed series, for one block of members."""

    members: int
    fields: list[Smoothed]  # given the whole fields and the indices
    points: list[Smoothed]  # what the scattered values add


class Smoothing:
    """The `Conditioner` of a `StateSpace`, for the `known` values and the `wanted` steps."""

    def __init__(
        self,
        filters: Filters,
        coupling: Coupling | None,
        sampler: "Sampler",
        clock: Clock,
        known: Known,
        wanted: Array,
    ) -> None:
        self._eofs = eofs = sampler.eofs
        self._known = known
        self._patterns = patterns = eofs.edges[-1]
        self._sites = len(sampler.recipe.points)
        self._coupled = coupled = coupling.patterns if coupling else 0
        self._indices = indices = len(coupling.coefficients) - coupled if coupling else 0
        self._whole, self._points = _fields_and_points(known, self._sites, wanted.min())
        self._field_steps = field_steps = np.union1d(known.steps[self._whole], known.encoded)
        self._coupled_steps = steps = np.union1d(known.series_steps, field_steps)
        self._point_steps, self._step_of = np.unique(known.steps[self._points], return_inverse=True)
        wanted = np.union1d(wanted, self._point_steps)
        # Placing dummy values marks the coupled series that are known at each step.
        seen = np.isfinite(self._coupled_series(np.zeros((1, 1)), np.zeros(1))[..., 0])

        def groups(system: System | None, sites: int, weighted: Array) -> _Groups:
            """Build smoothers for the bands, so many sites' residuals, and a coupled `system`."""
            smoothers: _Groups = []
            always = np.ones((len(field_steps), 1), bool)
            edges = [*np.maximum(eofs.edges, coupled), patterns + sites]
            for band, (start, stop) in enumerate(pairwise(edges)):
                if start < stop and len(field_steps) + len(weighted):
                    filtered = filters.system(band, clock.period)
                    smoother = Smoother(filtered, clock, field_steps, always, weighted, wanted)
                    smoothers.append((slice(start, stop), smoother))
            if system and len(steps) + len(weighted):
                smoother = Smoother(system, clock, steps, seen, weighted, wanted)
                smoothers.append((np.r_[:coupled, -indices:0], smoother))
            return smoothers

        self._of_fields = groups(coupling.observed if coupling else None, self._sites, wanted[:0])
        if len(self._points):
            from xvae_xr.dynamics.conditioning.linear import loadings

            sites, self._site_of = np.unique(known.sites[self._points], return_inverse=True)
            months = clock.calendar_months(self._point_steps)
            self._loadings = np.pad(loadings(sampler, sites, months), ((0, 0), (0, indices)))
            driving = coupling.driving if coupling else None
            self._of_points = groups(driving, len(sites), self._point_steps)
            # A value is its site's loadings times the patterns, plus its site's residual.
            residuals = np.eye(len(sites), len(sites) + indices, dtype="f4")
            self._readout = np.c_[self._loadings[sites, :patterns], residuals]
            self._precision = np.linalg.inv(self._covariance(sites)).astype(np.float32)

    def smooth(self, values: Array, series: Array, amplitudes: Array | None = None) -> Solution:
        """Smooth the (value, member) scores of the sites and the indices, in the order of `Known`.

        `amplitudes` has the (step, pattern, member) amplitudes at the steps `Known.encoded`.
        """
        members = values.shape[1]
        latent = self._encoded(values, amplitudes)
        coupled = self._coupled_series(series, latent[:, : self._coupled])
        fields = [
            smoother(_columns(latent[:, rows], smoother) if isinstance(rows, slice) else coupled)
            for rows, smoother in self._of_fields
        ]
        solution = Solution(members, fields, [])
        if not len(self._points):
            return solution
        expected = self.expected(solution, self._point_steps)
        errors = values[self._points] - expected[self._step_of, :, self._known.sites[self._points]]
        weights = np.zeros((len(self._point_steps), len(self._readout), members), np.float32)
        weights[self._step_of, self._site_of] = self._precision @ errors
        weights = self._readout.T @ weights
        points = [
            smoother(None, _columns(weights[:, rows], smoother))
            for rows, smoother in self._of_points
        ]
        return Solution(members, fields, points)

    def expected(self, solution: Solution, numbers: Array, like: AnyArray = HOST) -> AnyArray:
        """Return the expected (step, member, site) scores at these steps, beside `like`."""
        xp = library(like)
        members = solution.members

        def stacked(groups: _Groups, smoothed: list[Smoothed], count: int) -> AnyArray:
            """Return the expectations of all `count` latent series, as (series, step × member)."""
            latent = xp.zeros((count, len(numbers), members), dtype=like.dtype, device=like.device)
            for (rows, smoother), group in zip(groups, smoothed, strict=True):
                by_step = smoother.at(group, numbers, like).reshape(len(numbers), -1, members)
                latent[rows] = by_step.swapaxes(0, 1)
            return latent.reshape(count, -1)

        end = self._patterns + self._sites
        latent = stacked(self._of_fields, solution.fields, end + self._indices)
        scores = self._eofs.fields(latent[: self._patterns]) + latent[self._patterns : end]
        if solution.points:
            count = self._loadings.shape[1]
            scores += combined(self._loadings, stacked(self._of_points, solution.points, count))
        return xp.moveaxis(scores.reshape(-1, len(numbers), members), 0, 2)

    def _encoded(self, values: Array, amplitudes: Array | None) -> Array:
        """Split the whole fields among the values into (step, pattern + site, member) series."""
        known = self._known
        patterns = self._patterns
        members = values.shape[1]
        fields = np.full((self._sites, len(self._field_steps), members), np.nan, np.float32)
        rows = np.searchsorted(self._field_steps, known.steps[self._whole])
        fields[known.sites[self._whole], rows] = values[self._whole]
        given = np.isin(self._field_steps, known.encoded)
        latent = np.empty((patterns + self._sites, *fields.shape[1:]), np.float32)
        if not given.all():
            encoded = self._eofs.encode(fields[:, ~given].reshape(self._sites, -1))
            latent[:, ~given] = np.concatenate(encoded).reshape(len(latent), -1, members)
        if amplitudes is not None and given.any():
            latent[:patterns, given] = amplitudes.swapaxes(0, 1)
            explained = self._eofs.fields(latent[:patterns, given].reshape(patterns, -1))
            latent[patterns:, given] = fields[:, given] - explained.reshape(
                self._sites, -1, members
            )
        return latent.swapaxes(0, 1)

    def _coupled_series(self, indices: Array, amplitudes: Array) -> Array:
        """Join indices and coupled amplitudes as (step, series, member), with NaN for gaps."""
        steps = self._coupled_steps
        shape = len(steps), self._coupled + self._indices, indices.shape[1]
        series = np.full(shape, np.nan, np.float32)
        series[np.searchsorted(steps, self._known.series_steps), self._known.series] = indices
        series[np.isin(steps, self._field_steps), : self._coupled] = amplitudes
        return series

    def _covariance(self, sites: Array) -> Array:
        """Return the covariance of the scattered values, conditional on fields and indices."""
        steps = self._point_steps
        count = len(self._points)
        readout = self._readout.astype(float)
        covariance = _NUGGET * np.eye(count)
        for rows, smoother in self._of_points:
            if isinstance(rows, slice):  # series that share a filter are separable
                time = smoother.at(smoother(None, np.eye(len(steps))[:, None]), steps)[:, 0]
                space = self._loadings[sites, rows] @ readout[:, rows].T
                covariance += (
                    time[self._step_of][:, self._step_of] * space[self._site_of][:, self._site_of]
                )
                continue
            of_points = readout[:, rows][self._site_of]
            for batch in in_pieces(np.arange(count), _COLUMNS):
                weights = np.zeros((len(steps), smoother.series, len(batch)))
                weights[self._step_of[batch], :, np.arange(len(batch))] = of_points[batch]
                linked = smoother.at(smoother(None, weights), steps)[self._step_of]
                covariance[:, batch] += np.einsum("mr,mrc->mc", of_points, linked)
        return covariance


def most_members(steps: Array, first: int, sites: int, members: int, clock: Clock) -> float:
    """Count the members that can be smoothed together, and raise an error if `members` cannot.

    That depends on the span of the known `steps`, with the `first` drawn one.
    """
    if not len(steps):
        return np.inf
    held = 1 + steps.max() - np.clip(first, steps.min() - clock.scales.reach, steps.min())
    remedy = "That is for the steps that `given` spans; ask for a shorter `time`."
    checks.size(_MOST_HELD, remedy, steps=held, sites=sites, members=members)
    return _MOST_HELD / (held * sites)


def _fields_and_points(known: Known, sites: int, first: int) -> tuple[Array, Array]:
    """Return the positions of the known values that make whole fields, and of those to be kriged.

    If too many are left to krige, a random sample is taken, which favours those that are not long
    before the `first` wanted step.
    """
    _, rows, counts = np.unique(known.steps, return_inverse=True, return_counts=True)
    whole = counts[rows] >= WHOLE * sites
    if (~whole).sum() > MOST_POINTS:
        whole = counts[rows] >= _PARTIAL * sites
    if known.few:
        whole = np.isin(known.steps, known.encoded)
    points = np.flatnonzero(~whole)
    age = 1 + np.maximum(first - known.steps[points], 0)
    order = np.argsort(age * np.random.default_rng(0).random(len(points)))
    return np.flatnonzero(whole), np.sort(points[order[:MOST_POINTS]])


def _columns(series: Array, smoother: Smoother) -> Array:
    """Reshape (step, series, member) values for a smoother. A band's series become columns."""
    return series.reshape(len(series), smoother.series, -1)
