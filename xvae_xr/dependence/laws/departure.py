"""The one departure from a Gaussian copula, by which dependence follows the level.

The level ℓ is the amplitude of the first EOF. Given ℓ, an amplitude a in group g becomes

    m(ℓ) + c a √v_g(ℓ),

where m and v are cubics that are held constant beyond the record's reach, and the level has v = 1.
Its own m skews it, so that widespread extremes are rarer or more common on one side. The other
means bend the pattern, as El Niño's is bent. Where v falls with ℓ, high fields are smooth. Each row
then goes through its own distribution function, so its margin is normal again.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.polynomials import LEVELS, VARIANCES, WEIGHTS
from xvae_xr.dependence.runtime import tensor
from xvae_xr.dependence.state import Departure

_SCORES = np.linspace(-6.4, 6.4, 65)  # in standard deviations, at which the margins are tabulated


class DepartureSampler:
    """Applies a departure to the copula of a (row, rank) factor with (rank, axis) leading EOFs."""

    def __init__(self, departure: Departure, factor: Tensor, axes: Tensor) -> None:
        device = factor.device
        self._held = departure.held
        self._scales = tensor(departure.scales, device)
        self._means = tensor(departure.means, device)
        self._variances = tensor(departure.variances, device)
        # The level comes first, as a group of its own.
        self._groups = tensor(np.r_[0, 1 + departure.groups], device, torch.int64)
        self._loadings = factor @ axes
        self._small = (factor.square().sum(1) - self._loadings.square().sum(1)).clamp(min=0)
        self._margins = cache(self._margins_in)

    def amplitudes(self, normals: Tensor, months: Array | None) -> tuple[Tensor, Tensor]:
        """Give the (axis, field) amplitudes, and each field's spread of all smaller patterns."""

        def in_month(month: int, values: Tensor) -> Tensor:
            means, spreads = self._given(month, values[0])
            changed = values * spreads[self._groups] * self._scales[month, :, None]
            changed[: len(means)] += means
            return torch.cat([changed, spreads[-1:]])

        both = self._by_month(in_month, normals, months)
        return both[:-1], both[-1]

    def restored(self, values: Tensor, months: Array | None) -> Tensor:
        """Turn the (row, field) values that those amplitudes make into normal scores."""
        return self._by_month(lambda month, x: self._margins(month)(x), values, months)

    def _given(self, month: int, level: Tensor) -> tuple[Tensor, Tensor]:
        """Give the axes' means and the groups' spreads at these levels."""
        held = level.clamp(-self._held, self._held)
        squared = held.square()
        powers = torch.stack([torch.ones_like(held), held, squared, squared * held])
        spreads = (self._variances[month] @ powers).clamp_(*VARIANCES).sqrt_()
        return self._means[month] @ powers, torch.cat([powers[:1], spreads])

    def _by_month(
        self, function: Callable[[int, Tensor], Tensor], values: Tensor, months: Array | None
    ) -> Tensor:
        if len(self._scales) == 1:
            return function(0, values)
        months = np.arange(values.shape[1]) % 12 if months is None else months
        if not np.ptp(months):
            return function(int(months[0]), values)
        order = np.argsort(months, kind="stable")
        present, counts = np.unique(months, return_counts=True)
        parts = values[:, tensor(order, values.device, torch.int64)].split(counts.tolist(), 1)
        results = torch.cat(list(map(function, present.tolist(), parts)), 1)
        return results[:, tensor(np.argsort(order), values.device, torch.int64)]

    def _margins_in(self, month: int) -> Lookup:
        """Tabulate the normal score of each row, whose law is a mixture of normals over ℓ."""
        level = tensor(LEVELS, self._small.device)
        scores = tensor(_SCORES, self._small.device)
        weights = tensor(WEIGHTS, self._small.device)
        means, spreads = self._given(month, level)
        loadings = self._loadings * self._scales[month]
        mean = loadings[:, :1] * level + self._loadings[:, : len(means)] @ means
        variance = loadings[:, 1:].square() @ spreads[self._groups[1:]].square()
        variance += self._small[:, None] * spreads[-1].square()
        # Components that are narrower than their spacing would make a staircase of the sum.
        variance = variance.maximum(torch.gradient(mean, dim=1)[0].square() / 4).clamp(min=1e-6)
        size = ((mean.square() + variance) @ weights).sqrt()[:, None]
        side = 1 - 2.0 * (scores < 0)  # each tail is summed for itself, or it would round away
        steepness = (2 * variance).rsqrt()
        terms = torch.stack([size * steepness, -mean * steepness], 1)
        gaps = torch.stack([side * scores, side], 1) @ terms
        tail = gaps.clamp_(-4, 8).erfc_() @ weights / 2  # beyond those ends it would turn denormal
        table = -side * torch.special.ndtri(tail.clamp(1e-30, 1 - 1e-6))
        return Lookup(size * _SCORES[0], size * _SCORES[-1], table)
