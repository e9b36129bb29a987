"""Piecewise-linear functions, one to a row, that stand in for costly monotone transforms."""

import torch
from torch import Tensor

from xvae_xr._util import Array


class Lookup:
    """Piecewise-linear functions on evenly spaced nodes, continued linearly beyond them.

    `low` and `high` are (row, 1) and `values` is (row, node).
    """

    def __init__(self, low: Tensor, high: Tensor, values: Tensor) -> None:
        self.low = low
        self.high = high
        self.values = values
        self._scale = (values.shape[1] - 1) / (high - low)
        rise = values.diff()
        place = torch.arange(rise.numel(), device=values.device, dtype=torch.int32).view_as(rise)
        self._rise = rise.flatten()
        self._start = (values[:, :-1] - place[0] * rise).flatten()
        self._first = place[:, :1].clone()

    @classmethod
    def on(cls, grid: Array, values: Tensor) -> "Lookup":
        """Tabulate functions by their `values` on one even `grid`. One row may serve all rows."""
        low, high = (values.new_full((1, 1), end) for end in (grid[0], grid[-1]))
        return cls(low, high, values)

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate each row's function at the same row of `x`, which is (row, value)."""
        position = (x - self.low).mul_(self._scale)
        index = position.clamp(0, self.values.shape[1] - 2).int()
        index = (index.add_(self._first) if len(self._first) > 1 else index).flatten()
        start, rise = (
            y.index_select(0, index).view_as(position) for y in (self._start, self._rise)
        )
        return start.addcmul_(rise, position)

    def inverse(self, y: Tensor) -> Tensor:
        """Return the x at which each row's increasing function takes the (row, value) `y`."""
        piece = torch.searchsorted(self.values[:, 1:-1].contiguous(), y.contiguous())
        rise = self.values.diff().gather(1, piece).clamp(min=1e-6)
        position = piece + (y - self.values.gather(1, piece)) / rise
        return self.low + position / self._scale
