"""Drawing paths. Each normal that a field is made from follows a filter through time.

The filters keep each normal's law, so a single step is drawn exactly as `simulate` draws it. A span
of steps is one product of a matrix with the states and the span's innovations. Those are drawn in
a rotated form of which the first few alone move the states, so a span is cheap to pass over.
"""

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import choose_device, tensor
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dynamics.filters import Filters


class FilteredNormals:
    """A `Simulator` of series in bands of these `sizes`, whose state is (part, series, member)."""

    def __init__(self, filters: Filters, sizes: list[int], span: int, where: str) -> None:
        device = choose_device(where)
        self._filters, self._sizes, self._span, decay = filters, sizes, span, filters.decay
        age = np.arange(span)[:, None] - np.arange(span) - 1
        self._of_state = decay ** np.arange(span)[:, None]
        self._of_innovations = np.where(
            age[..., None] >= 0, decay ** np.maximum(age, 0)[..., None], 0
        )
        self._rotation, moves = np.linalg.qr(self._of_state[::-1], "complete")
        self._moving = min(span, len(decay))
        self._kept = _placed(decay[:, None] ** span, device)
        self._move = _placed(moves[: self._moving].T, device)
        self._last: tuple[bytes, list[tuple[Tensor, Tensor]]] | None = None
        values, vectors = np.linalg.eigh(filters.covariance)
        self._root = _placed(vectors * np.sqrt(np.maximum(values, 0)), device)

    def start(self, members: int, streams: Streams) -> Tensor:
        draws = streams.fill(
            self._root.new_empty(len(self._root), sum(self._sizes) * members), members
        )
        return (self._root @ draws).unflatten(1, (-1, members))

    def run(
        self, state: Tensor, phases: Array | None, streams: Streams
    ) -> tuple[Tensor, Tensor | None]:
        members, before = state.shape[2], state.flatten(1)
        innovations = state.new_empty(
            self._moving if phases is None else self._span, before.shape[1]
        )
        streams.fill(innovations[: self._moving], members)
        moved = (before * self._kept).addmm_(self._move, innovations[: self._moving]).view_as(state)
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
        key, last = phases.tobytes() * (len(self._filters.terms) > 1), self._last
        if last is None or last[0] != key:
            h, spread = self._filters.at(phases)
            innovations = np.einsum("btp,tsp->bts", h, self._of_innovations)
            innovations += spread[..., None] * np.eye(self._span)
            both = (
                _placed(x, self._move.device)
                for x in (h * self._of_state, innovations @ self._rotation)
            )
            self._last = last = key, list(zip(*both, strict=True))
        return last[1]


def _placed(matrix: Array, device: torch.device) -> Tensor:
    """Without entries so small that their products are denormal, and slow."""
    return tensor(np.where(np.abs(matrix) < 1e-12, 0, matrix), device)
