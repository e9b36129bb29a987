"""Conditioning paths: the expected normal scores everywhere, given those at some steps and sites.

Whole fields are encoded, and each band of patterns, the coupled patterns with the indices, and what
the patterns leave at the sites then have a small Kalman smoother each. Scattered values follow, by
kriging under the covariance that those smoothers leave.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xvae_xr._util import Array, checks
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.base import Known
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.systems import Smoothed, Smoother, System

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler

WHOLE, _PARTIAL = 0.75, 0.25  # shares of the sites, from which a step is encoded as a field
MOST_POINTS = 2048  # that are kriged, which takes their cube
_MOST_HELD = 3e8  # values of one block of members, over the steps that are smoothed together
_NUGGET = 1e-3  # of a scattered value, since a copula of the sites may be singular
_COLUMNS = 256  # of a covariance that are found at once


class Solution(NamedTuple):
    """What the smoothers make of one block of members."""

    members: int
    fields: list[Smoothed]
    points: list[Smoothed]


class _Pass:
    """The smoothers of one kind of evidence. Their series are the patterns, then the sites'."""

    def __init__(
        self, filters: Filters, coupled: System | None, bands: list[slice], patterns: int,
        clock: Clock, fields: Array, series: tuple[Array, Array], pushed: Array, wanted: Array,
    ) -> None:  # fmt: skip
        self._patterns = patterns
        self.bands = []
        self.coupled = None
        seen = np.ones((len(fields), 1), bool)
        for band, rows in enumerate(bands if len(fields) + len(pushed) else ()):
            if rows.start < rows.stop:
                system = filters.system(band, clock.period)
                self.bands.append((rows, Smoother(system, clock, fields, seen, pushed, wanted)))
        if coupled is not None and len(series[0]) + len(pushed):
            self.coupled = Smoother(coupled, clock, *series, pushed, wanted)
        self._count = bands[-1].stop

    def at(self, found: list[Smoothed], numbers: Array, members: int) -> Array:
        """Give the (series, step × member) expectations."""
        series = np.zeros((self._count, len(numbers), members), np.float32)
        for (rows, smoother), own in zip(self.bands, found, strict=False):
            series[rows] = (
                smoother.at(own, numbers).reshape(len(numbers), -1, members).swapaxes(0, 1)
            )
        if self.coupled is not None:
            lead = self.coupled.at(found[-1], numbers)[:, : self._patterns]
            series[: self._patterns] = lead.swapaxes(0, 1)
        return series.reshape(self._count, -1)


class Smoothing:
    """A `Conditioner` for the values that are `known`, at the `wanted` steps."""

    def __init__(
        self, filters: Filters, coupling: Coupling | None,
        dependence: "Sampler", clock: Clock, known: Known, wanted: Array,
    ) -> None:  # fmt: skip
        self._eofs = dependence.eofs
        self._known = known
        self._sites = sites = len(dependence.recipe.points)
        self._whole, self._points = _sorted_out(known, sites, wanted.min())
        self._fields = np.union1d(known.steps[self._whole], known.encoded)
        self._rows = np.searchsorted(self._fields, known.steps[self._whole])
        self._pushed, self._places = np.unique(known.steps[self._points], return_inverse=True)

        self._patterns = patterns = coupling.patterns if coupling else 0
        self._steps = np.union1d(known.series_steps, self._fields)
        seen = np.zeros((len(self._steps), len(coupling.coefficients) if coupling else 0), bool)
        seen[np.searchsorted(self._steps, known.series_steps), known.series] = True
        seen[np.isin(self._steps, self._fields), :patterns] = True
        evidence = clock, self._fields, (self._steps, seen)
        wanted = np.union1d(wanted, self._pushed)

        self._first = _Pass(
            filters, coupling.observed if coupling else None,
            _bands(self._eofs, patterns, sites), patterns, *evidence, self._pushed[:0], wanted,
        )  # fmt: skip
        if len(self._points):
            from xvae_xr.dynamics.conditioning import linear

            places, self._columns = np.unique(known.sites[self._points], return_inverse=True)
            self._loadings = linear.loadings(
                dependence, places, clock.calendar_months(self._pushed)
            )
            self._second = _Pass(
                filters, coupling.driving if coupling else None,
                _bands(self._eofs, patterns, len(places)), patterns,
                *evidence, self._pushed, wanted,
            )  # fmt: skip
            # A value pushes each pattern by its site's loading, and its own site's rest by one.
            count = self._eofs.edges[-1]
            self._pushes = np.c_[self._loadings[places, :count], np.eye(len(places), dtype="f4")]
            self._precision = np.linalg.inv(self._covariance(places)).astype(np.float32)

    def smooth(self, values: Array, series: Array, amplitudes: Array | None = None) -> Solution:
        """See `Conditioner.smooth`."""
        found = Solution(values.shape[1], self._of_fields(values, series, amplitudes), [])
        if not len(self._points):
            return found
        expected = self.expected(found, self._pushed)
        left = values[self._points] - expected[self._places, :, self._known.sites[self._points]]
        weights = np.zeros((len(self._pushed), len(self._pushes), found.members), np.float32)
        weights[self._places, self._columns] = self._precision @ left
        pushes = self._pushes.T @ weights
        second = self._second
        parts = [own(None, _flat(pushes[:, rows])) for rows, own in second.bands]
        if second.coupled is not None:
            parts.append(second.coupled(None, self._padded(pushes, second.coupled)))
        return found._replace(points=parts)

    def expected(self, solution: Solution, numbers: Array) -> Array:
        """See `Conditioner.expected`."""
        count = self._eofs.edges[-1]
        members = solution.members
        series = self._first.at(solution.fields, numbers, members)
        scores = self._eofs.fields(series[:count]) + series[count:]
        if solution.points:
            scores += self._loadings @ self._second.at(solution.points, numbers, members)
        return np.asarray(scores.reshape(-1, len(numbers), members).transpose(1, 2, 0))

    def _of_fields(self, values: Array, series: Array, amplitudes: Array | None) -> list[Smoothed]:
        known = self._known
        first = self._first
        members = values.shape[1]
        found = []
        width = first.coupled.series if first.coupled else 0
        coupled = np.full((len(self._steps), width, members), np.nan, np.float32)
        coupled[np.searchsorted(self._steps, known.series_steps), known.series] = series
        if len(self._fields):
            fields = np.full((self._sites, len(self._fields), members), np.nan, np.float32)
            fields[known.sites[self._whole], self._rows] = values[self._whole]
            count = self._eofs.edges[-1]
            ours = np.isin(self._fields, known.encoded)
            parts = np.empty((count + self._sites, *fields.shape[1:]), np.float32)
            if not ours.all():
                own = self._eofs.encode(fields[:, ~ours].reshape(self._sites, -1))
                parts[:, ~ours] = np.concatenate(own).reshape(len(parts), -1, members)
            if amplitudes is not None and ours.any():
                parts[:count, ours] = amplitudes.swapaxes(0, 1)
                smooth = self._eofs.fields(parts[:count, ours].reshape(count, -1))
                parts[count:, ours] = fields[:, ours] - smooth.reshape(self._sites, -1, members)
            parts = parts.swapaxes(0, 1)
            coupled[np.isin(self._steps, self._fields), : self._patterns] = parts[
                :, : self._patterns
            ]
            found = [band(_flat(parts[:, rows])) for rows, band in first.bands]
        return found + ([first.coupled(coupled)] if first.coupled else [])

    def _covariance(self, places: Array) -> Array:
        """Give that of the scattered values, given the fields and the indices."""
        second = self._second
        steps = self._pushed
        count = len(self._points)
        pushes = self._pushes.astype(float)
        loadings = self._loadings[places].astype(float)
        found = _NUGGET * np.eye(count)
        for rows, own in second.bands:
            time = own.at(own(None, np.eye(len(steps))[:, None]), steps)[:, 0]
            space = loadings[:, rows] @ pushes[:, rows].T
            found += time[np.ix_(*[self._places] * 2)] * space[np.ix_(*[self._columns] * 2)]
        if (coupled := second.coupled) is not None:
            lead = self._padded(pushes[self._columns], coupled)
            for some in np.split(np.arange(count), range(_COLUMNS, count, _COLUMNS)):
                weights = np.zeros((len(steps), coupled.series, len(some)))
                weights[self._places[some], :, np.arange(len(some))] = lead[some]
                linked = coupled.at(coupled(None, weights), steps)[self._places]
                found[:, some] += np.einsum("mr,mrc->mc", lead, linked)
        return found

    def _padded(self, pushes: Array, coupled: Smoother) -> Array:
        """Keep the coupled patterns along the second axis, with zeros for the indices."""
        found = np.zeros((len(pushes), coupled.series, *pushes.shape[2:]), pushes.dtype)
        found[:, : self._patterns] = pushes[:, : self._patterns]
        return found


def check_size(steps: Array, first: int, sites: int, members: int, clock: Clock) -> None:
    """Refuse known `steps` that span too much to be smoothed, with the `first` that is drawn."""
    if len(steps):
        held = 1 + steps.max() - min(steps.min(), max(first, steps.min() - clock.scales.reach))
        remedy = "That is for the steps that `given` spans; ask for a shorter `time`."
        checks.size(_MOST_HELD, remedy, steps=held, sites=sites, members=members)


def _sorted_out(known: Known, sites: int, first: int) -> tuple[Array, Array]:
    """Split the values into those of fields, and a sample of the others that favours the late."""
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


def _bands(eofs: Eofs, coupled: int, sites: int) -> list[slice]:
    """List the series of each filter: the patterns after the `coupled` ones, then the sites'."""
    count = int(eofs.edges[-1])
    return [
        *(slice(max(x.start, coupled), x.stop) for x in eofs.bands),
        slice(count, count + sites),
    ]


def _flat(series: Array) -> Array:
    """Make (step, series, member) values the columns of a single series."""
    return series.reshape(len(series), 1, -1)
