"""Drawing the standard normal series z that the dependence stage decodes, a span at a time.

Each entry of z follows the filter of its band, with independent standard normal innovations e:

    z[t] = h[t] · x[t] + σ[t] e[t],    x[t+1] = K x[t] + b e[t].

Where there is a coupling, the leading entries are replaced by the patterns of its system:

    z[t] = C[t] x[t] + D[t] e[t],    x[t+1] = A[t] x[t] + B[t] e[t].

Every state x starts from its stationary law. So z[t] is N(0, I) from the first step on, and a
single step of a path has the same law as a field of `simulate`.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import tensor
from xvae_xr.dependence.sample.sampler import Sampler, Streams
from xvae_xr.dynamics.base import Drawn
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters, System, single

_KEPT_SPANS = 32  # whose matrices are kept, since each block of members asks for the same ones

# The filters' state, the coupling's state, and the normals of the last span if they were drawn.
State = tuple[Tensor, Tensor | None, Tensor | None]


class Normals:
    """The `Simulator` of a `StateSpace`, which draws the filtered and the coupled series."""

    def __init__(
        self, filters: Filters, coupling: Coupling | None, sampler: Sampler, clock: Clock
    ) -> None:
        device = sampler.device
        sizes = np.diff(sampler.eofs.edges, append=sum(sampler.inputs)).tolist()
        self._filtered = FilteredNormals(filters, sizes, clock.scales.span, device)
        self._coupled = CoupledNormals(coupling.driving, clock, device) if coupling else None
        self._patterns = coupling.patterns if coupling else 0
        self._clock = clock

    def start(self, members: int, span: int, streams: Streams) -> State:
        """Draw the state before a span from its stationary law."""
        coupled = self._coupled.start(members, span, streams) if self._coupled else None
        return self._filtered.start(members, streams), coupled, None

    def run(self, state: State, span: int, streams: Streams, *, normals: bool = True) -> Drawn:
        """Advance the state through a span, and draw that span's normals if they are wanted."""
        filtered, coupled, previous = state
        series = None
        if self._coupled and coupled is not None:
            coupled, series = self._coupled.run(coupled, span, streams)
        phases = self._clock.phases(span) if normals else None
        filtered, values = self._filtered.run(filtered, phases, streams)
        if values is not None and series is not None:
            values[: self._patterns] = series[: self._patterns]
        return Drawn((filtered, coupled, values), values, previous, series)


class CoupledNormals:
    """Draws the series of a `System` one step at a time. Its state is (state, member)."""

    def __init__(self, system: System, clock: Clock, device: torch.device) -> None:
        self._system = system
        self._clock = clock
        # One product gives a step's series and the next state, one above the other.
        self._of_state = _placed(np.hstack([system.readout, system.transition]), device)
        self._of_shocks = _placed(np.hstack([system.direct, system.shock]), device)
        self._roots: dict[int, Tensor] = {}  # of the state's covariance, by season

    def start(self, members: int, span: int, streams: Streams) -> Tensor:
        """Draw the state from its stationary law in the season in which a span starts."""
        season = self._clock.seasons(self._clock.numbers(span))[0]
        if season not in self._roots:
            self._roots[season] = _root(self._system.covariance(season), self._of_state.device)
        root = self._roots[season]
        return root @ streams.shared(root.new_empty(len(root), members))

    def run(self, state: Tensor, span: int, streams: Streams) -> tuple[Tensor, Tensor]:
        """Return the state after a span, and the span's (series, step, member) values."""
        seasons = self._clock.seasons(self._clock.numbers(span)).tolist()
        count = self._of_shocks.shape[2]
        shocks = streams.shared(state.new_empty(len(seasons), count, state.shape[1]))
        series = []
        for season, shock in zip(seasons, shocks, strict=True):
            stacked = (self._of_state[season] @ state).addmm_(self._of_shocks[season], shock)
            series.append(stacked[:count])
            state = stacked[count:]
        return state, torch.stack(series, 1)


class FilteredNormals:
    """Draws filtered series in bands of these `sizes`. Its state is (part, series × member).

    The recursion is unrolled, so a span's values are linear in the state before the span and in the
    span's innovations. The innovations are drawn in a rotated basis in which only the first few
    move the state. Skipping a span then takes only those few draws, and changes no later value.
    """

    def __init__(self, filters: Filters, sizes: list[int], span: int, device: torch.device) -> None:
        self._filters = filters
        self._sizes = sizes
        self._span = span
        powers, responses = filters.powers(span + 1)
        age = np.arange(span)[:, None] - np.arange(span) - 1
        self._of_state = powers[:span]
        self._of_innovations = np.where(age[..., None] >= 0, responses[age], 0)
        self._rotation, moves = np.linalg.qr(responses[:span][::-1], "complete")
        self._moving = min(span, len(filters.decay))
        self._kept = _placed(powers[span], device)
        self._move = _placed(moves[: self._moving].T, device)
        self._root = _root(filters.covariance, device)
        self._matrices = lru_cache(_KEPT_SPANS)(self._unrolled)

    def start(self, members: int, streams: Streams) -> Tensor:
        """Draw the state from its stationary law."""
        draws = self._root.new_empty(len(self._root), sum(self._sizes) * members)
        return self._root @ streams.fill(draws, members)

    def run(
        self, state: Tensor, phases: Array | None, streams: Streams
    ) -> tuple[Tensor, Tensor | None]:
        """Return the state after a span, and the span's (series, step, member) values.

        `phases` has each step's fraction of the year. If it is None, the values are skipped.
        """
        members = state.shape[1] // sum(self._sizes)
        innovations = state.new_empty(self._moving if phases is None else self._span, len(state.T))
        moving = streams.fill(innovations[: self._moving], members)
        after = (self._kept @ state).addmm_(self._move, moving)
        if phases is None:
            return after, None
        streams.fill(innovations[self._moving :], members)
        widths = [size * members for size in self._sizes]
        bands = zip(
            *self._matrices(tuple(phases) if len(self._filters.terms) > 1 else (0,) * self._span),
            state.split(widths, 1),
            innovations.split(widths, 1),
            strict=False,
        )
        values = [
            (of_state @ before)
            .addmm_(of_shocks, shocks)
            .unflatten(1, (-1, members))
            .transpose(0, 1)
            for of_state, of_shocks, before, shocks in bands
        ]
        return after, torch.cat(values)

    def _unrolled(self, phases: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        """Return each band's matrices to a span's values, from the state and the innovations."""
        h, sigma = self._filters.at(np.array(phases))
        of_state = np.einsum("tbp,tpq->btq", h, self._of_state)
        of_shocks = np.einsum("tbp,tsp->bts", h, self._of_innovations)
        of_shocks += sigma.T[..., None] * np.eye(self._span)
        device = self._move.device
        return _placed(of_state, device), _placed(of_shocks @ self._rotation, device)


def _root(covariance: Array, device: torch.device) -> Tensor:
    """Return a matrix R on the device such that R Rᵀ is this covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return _placed(vectors * np.sqrt(np.maximum(values, 0)), device)


def _placed(matrix: Array, device: torch.device) -> Tensor:
    """Copy a matrix to the device in single precision."""
    return tensor(single(matrix), device)
