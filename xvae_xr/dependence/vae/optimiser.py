"""Adam, and the paper's gradient descent with momentum.

Those of `torch.optim` import torch's compiler, which takes a sixth of the time of a regional fit.
"""

import torch
from torch import Tensor, nn

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import array, tensor

# The rate and the greatest norm of a gradient: for parameters of the model, then for layers.
_ADAM = ((0.05, 1.0), (0.01, 1.0))
_PAPER = ((2e-4, 0.05), (2e-6, 0.1))
_MOMENTUM = 0.9
_SQUARES = 0.99


class Optimiser:
    """Climbs along gradients that come in the order of `parameters`."""

    def __init__(self, network: nn.Module, *, paper: bool) -> None:
        named = {name: x for name, x in network.named_parameters() if x.requires_grad}
        self.parameters = list(named.values())
        self._paper = paper
        self._layer = [name.endswith(("weight", "bias")) for name in named]
        self._moments = {name: x.new_zeros(2, *x.shape) for name, x in named.items()}

    @torch.no_grad()
    def step(self, gradients: list[Tensor], number: int, pace: float, unit: float) -> None:
        """Step `number`, from 0, at a share `pace` of the rates. Clipping is in this `unit`."""
        every = list(
            zip(self._layer, self.parameters, gradients, self._moments.values(), strict=True)
        )
        for layer, (rate, most) in enumerate(_PAPER if self._paper else _ADAM):
            group = [item[1:] for item in every if item[0] == layer]
            norm = torch.stack([gradient.norm() for _, gradient, _ in group]).norm()
            clip = (most * unit / (norm + 1e-6)).clamp(max=1)
            for parameter, gradient, moments in group:
                parameter.add_(self._direction(gradient * clip, moments, number), alpha=pace * rate)

    def state(self) -> dict[str, Array]:
        """A copy of the moments."""
        return {name: array(value).copy() for name, value in self._moments.items()}

    def load(self, state: dict[str, Array]) -> None:
        """Go back to a `state`."""
        self._moments = {name: tensor(state[name], x.device) for name, x in self._moments.items()}

    def _direction(self, gradient: Tensor, moments: Tensor, number: int) -> Tensor:
        first = moments[0].mul_(_MOMENTUM).add_(gradient)
        if self._paper:
            return first
        second = moments[1].lerp_(gradient.square(), 1 - _SQUARES) / (1 - _SQUARES ** (number + 1))
        return first * (1 - _MOMENTUM) / (1 - _MOMENTUM ** (number + 1)) / (second.sqrt() + 1e-8)
