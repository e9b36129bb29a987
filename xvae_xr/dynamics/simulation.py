"""Drawing paths. Each normal behind a field follows the coupling, or else a filter of its own.

Both keep the normals' law, so a single step is drawn exactly as `simulate` draws it.
"""

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import choose_device, tensor
from xvae_xr.dependence.sample.sampler import Streams
from xvae_xr.dynamics.base import Drawn
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.systems import single

State = tuple[Tensor, Tensor | None, Tensor | None]  # of the filters and the coupling; last normals


class Normals:
    """The `Simulator`, in which the coupled patterns take the place of their filtered series."""

    def __init__(
        self,
        filters: Filters,
        sizes: list[int],
        coupling: Coupling | None,
        clock: Clock,
        where: str,
    ) -> None:
        self._filtered = FilteredNormals(filters, sizes, clock.scales.span, where)
        self._coupling = coupling
        self._clock = clock
        self._device = choose_device(where)
        if coupling is not None:
            own = coupling.driving
            self._of_state, self._of_shocks = (
                _placed(np.concatenate(x, axis=1), self._device)
                for x in ((own.readout, own.transition), (own.direct, own.shock))
            )
            self._roots: dict[int, Tensor] = {}

    def start(self, members: int, span: int, streams: Streams) -> State:
        coupled = None
        if self._coupling is not None:
            if (season := self._seasons(span)[0]) not in self._roots:
                covariance = self._coupling.driving.covariance(season)
                self._roots[season] = _placed(_root(covariance), self._device)
            root = self._roots[season]
            coupled = root @ streams.shared(root.new_empty(len(root), members))
        return self._filtered.start(members, streams), coupled, None

    def run(self, state: State, span: int, streams: Streams, *, normals: bool = True) -> Drawn:
        filtered, coupled, previous = state
        series = None
        if coupled is not None:
            count = self._of_shocks.shape[2]
            rows = []
            shape = self._clock.scales.span, count, coupled.shape[1]
            shocks = streams.shared(coupled.new_empty(shape))
            for season, own in zip(self._seasons(span), shocks, strict=True):
                both = (self._of_state[season] @ coupled).addmm_(self._of_shocks[season], own)
                rows.append(both[:count])
                coupled = both[count:]
            series = torch.stack(rows, 1)
        phases = self._clock.phases(span) if normals else None
        filtered, values = self._filtered.run(filtered, phases, streams)
        if values is not None and series is not None and self._coupling is not None:
            values[: self._coupling.patterns] = series[: self._coupling.patterns]
        return Drawn((filtered, coupled, values), values, previous, series)

    def _seasons(self, span: int) -> list[int]:
        return list(self._clock.seasons(self._clock.numbers(span)).tolist())


class FilteredNormals:
    """Series in bands of these `sizes`, whose state is (part, series, member).

    A span of steps is one product of a matrix with the states and the span's innovations. Those are
    drawn in a rotated form of which the first few alone move the states, so it is cheap to pass.
    """

    def __init__(self, filters: Filters, sizes: list[int], span: int, where: str) -> None:
        device = choose_device(where)
        self._filters = filters
        self._sizes = sizes
        self._span = span
        age = np.arange(span)[:, None] - np.arange(span) - 1
        powers, left = filters.moved(np.arange(span + 1))
        self._of_state = powers[:span]
        self._of_innovations = np.where(age[..., None] >= 0, left[np.maximum(age, 0)], 0)
        self._rotation, moves = np.linalg.qr(left[:span][::-1], "complete")
        self._moving = min(span, len(filters.decay))
        self._kept = _placed(powers[span], device)
        self._move = _placed(moves[: self._moving].T, device)
        self._last: tuple[bytes, list[tuple[Tensor, Tensor]]] | None = None
        self._root = _placed(_root(filters.covariance), device)

    def start(self, members: int, streams: Streams) -> Tensor:
        draws = streams.fill(
            self._root.new_empty(len(self._root), sum(self._sizes) * members), members
        )
        return (self._root @ draws).unflatten(1, (-1, members))

    def run(
        self, state: Tensor, phases: Array | None, streams: Streams
    ) -> tuple[Tensor, Tensor | None]:
        members = state.shape[2]
        before = state.flatten(1)
        innovations = state.new_empty(
            self._moving if phases is None else self._span, before.shape[1]
        )
        streams.fill(innovations[: self._moving], members)
        moved = (self._kept @ before).addmm_(self._move, innovations[: self._moving]).view_as(state)
        if phases is None:
            return moved, None
        streams.fill(innovations[self._moving :], members)
        bands = (x.split([n * members for n in self._sizes], 1) for x in (before, innovations))
        values = [
            (of_state @ old)
            .addmm_(of_innovations, new)
            .view(self._span, -1, members)
            .transpose(0, 1)
            for (of_state, of_innovations), old, new in zip(
                self._matrices(phases), *bands, strict=True
            )
        ]
        return moved, torch.cat(values)

    def _matrices(self, phases: Array) -> list[tuple[Tensor, Tensor]]:
        """For each band, what the states and the innovations add to a span's values."""
        key = phases.tobytes() * (len(self._filters.terms) > 1)
        last = self._last
        if last is None or last[0] != key:
            h, spread = self._filters.at(phases)
            innovations = np.einsum("btp,tsp->bts", h, self._of_innovations)
            innovations += spread[..., None] * np.eye(self._span)
            both = (
                _placed(x, self._move.device)
                for x in (
                    np.einsum("btp,tpq->btq", h, self._of_state),
                    innovations @ self._rotation,
                )
            )
            self._last = last = key, list(zip(*both, strict=True))
        return last[1]


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _placed(matrix: Array, device: torch.device) -> Tensor:
    return tensor(single(matrix), device)
