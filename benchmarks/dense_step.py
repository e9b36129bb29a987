"""The baseline for training speed: one step of the paper's method, done densely."""

import math
import time

import torch
from torch import nn


def dense_step_seconds(sites: int = 16_703, knots: int = 243, replicates: int = 372) -> float:
    """The best of three full-batch float32 forward and backward passes.

    The step has the paper's two three-layer networks, a dense basis shared by all
    replicates, and a 1,000-node quadrature for the prior.
    """
    generator = torch.Generator().manual_seed(0)
    fields = torch.rand(replicates, sites, generator=generator) + 0.5
    weights = torch.rand(sites, knots, generator=generator) + 0.01
    weights /= weights.sum(1, keepdim=True)
    encoder, decoder = (
        nn.Sequential(
            nn.Linear(inputs, knots),
            nn.ReLU(),
            nn.Linear(knots, knots),
            nn.ReLU(),
            nn.Linear(knots, outputs),
        )
        for inputs, outputs in ((sites, 2 * knots), (knots, knots + 1))
    )
    angle = math.pi * (torch.arange(1000) + 0.5) / 1000

    def step() -> float:
        start = time.perf_counter()
        mean, log_sd = encoder(fields).chunk(2, 1)
        z = (mean + log_sd.exp() * torch.randn(mean.shape, generator=generator)).abs() + 0.5
        decoded = decoder(z)
        alpha, gamma = 0.3 + 0.4 * decoded[:, 0].mean().sigmoid(), decoded[:, 1:].abs() + 1e-3
        ratio = (z @ (weights ** (1 / alpha)).T) * fields**-4
        power = 1 / (1 - alpha)
        kanter = (
            (alpha * angle).sin() ** (alpha * power)
            * ((1 - alpha) * angle).sin()
            / angle.sin() ** power
        )
        integral = (kanter * torch.exp(-kanter * z[..., None] ** (-alpha * power))).mean(-1)
        prior = integral.log() - power * z.log() - gamma * z + gamma**alpha
        ((ratio.log() - ratio).sum() + prior.sum() + log_sd.sum()).backward()
        return time.perf_counter() - start

    return min(step() for _ in range(3))
