"""Network layers that draw their starting weights from a given stream."""

import torch
from torch import nn


class _Linear(nn.Linear):
    def reset_parameters(self) -> None:
        """Leaves the global seed alone."""


def dense(
    inputs: int, outputs: int, generator: torch.Generator, *, scale: float = 1.0, bias: bool = True
) -> nn.Linear:
    """A linear layer on the generator's device."""
    layer = _Linear(inputs, outputs, bias=bias, device=generator.device)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.normal_(generator=generator).mul_(scale / inputs**0.5)
    return layer
