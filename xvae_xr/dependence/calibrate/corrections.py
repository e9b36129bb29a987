"""Corrections that give generated fields the right margins at every site.

The model's margin F_j holds only for independent latents and Fréchet noise. Each correction is a
table that maps the Gumbel score under F_j to a calibrated one, at `SCORE_GRID`.
"""

import math

import numpy as np
import torch
from scipy.special import ndtr

from xvae_xr._util import Array
from xvae_xr._util.scores import as_normal, gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.calibrate.noise import Emulations
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.laws.noise import Noise, near
from xvae_xr.dependence.runtime import array, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dependence.state import NORMAL_GRID, SCORE_GRID, TINY, Copula, NoiseLaw
from xvae_xr.dependence.vae.reconstruction import Reconstruction

IDENTITY = SCORE_GRID[None].astype(np.float32)
_STREAM = 5  # the key of the random streams
_EMULATED_FIELDS = 2000  # behind the correction of emulations, at a sample of the sites
_EMULATED_SITES = 500
_LEAST_DRAWS = 2**14  # of the latents, behind the correction of new events
_MOST_DRAWS = 2**16
_DRAW_BUDGET = 2**26  # draws × sites, between those bounds
_BINS = 160  # of each site's histogram of log S
_NOISE_EDGES = np.linspace(-6, 6, 97)  # normal scores, between which the noise is integrated
_LOWEST_SCORE = -2.2  # the Gumbel score that one draw in 8,000 falls below


@torch.no_grad()
def emulation_correction(fit: Reconstruction, noise: NoiseLaw, seed: int) -> Array:
    """Map the quantiles of a zone's emulated scores to the observed ones, pooled over its sites.

    The (1, node) table shifts normal scores by a constant beyond the quantiles that are known.
    """
    emulations = Emulations(fit, even_sample(fit.points, _EMULATED_SITES), _EMULATED_FIELDS, seed)
    tiles = emulations.tiles
    log_v = np.concatenate(emulations.draw(near(noise, fit.points)))
    to_score = Marginal(emulations.basis, *fit.prior, MARGIN_KNOTS).table()
    drawn = array(tiles.unpack(to_score(tiles.pack(log_v).nan_to_num())))[np.isfinite(log_v)]

    # Sites are strongly dependent, so only the count of steps limits the tail.
    known = ndtr(-np.abs(NORMAL_GRID)) >= 2 / max(len(emulations.observed), 5)
    levels = ndtr(NORMAL_GRID[::2][known[::2]])
    source, target = (
        as_normal(np.nanquantile(x, levels), "gumbel") for x in (drawn, emulations.observed)
    )
    grid = gumbel_to_normal(SCORE_GRID[None])
    return normal_to_gumbel(grid + np.interp(grid, source, target - source)).astype(np.float32)


@torch.no_grad()
def uniform_correction(
    job: tuple[Reconstruction, Copula | None], noise: NoiseLaw, seed: int, *, precise: bool
) -> Array:
    """Return the (site, node) table that makes a zone's new events uniform at each site.

    The latents come from the job's copula, or else from the paper's prior. Their draws give a
    histogram of log S, and P(log S + log ε > log v) is then integrated over the noise ε. A law that
    is not the model's default need not be `precise`, and gets fewer draws.
    """
    fit, copula = job
    law = fit.prior if copula is None else CopulaSampler(copula, fit.device)
    extent = math.inf if copula is None else copula.extent
    generator = stream(fit.device, seed, _STREAM, 1 + (copula is not None))
    basis = Basis.on(fit.network.tiles(fit.points, len(fit.knots)), fit.knots, fit.radius)
    tiles = basis.cover.tiles
    mixture = Mixture(basis, fit.prior.alpha)
    table = Marginal(basis, *fit.prior, MARGIN_KNOTS).table()

    total = int(np.clip(_DRAW_BUDGET // len(fit.points), _LEAST_DRAWS, _MOST_DRAWS))
    total = total if precise else _LEAST_DRAWS // 4
    batch = min(max(2**19 // len(tiles.site), 64), 4096)  # fields that are decoded at once
    chunk = min(total, max(batch, 2**18 // len(fit.knots) // batch * batch))  # and drawn at once
    low = table.low - 4
    high = table.high + 4
    counts = low.new_zeros(len(low), _BINS + 1)  # the last column is for the top edge
    for _ in range(-(-total // chunk)):
        for latents in law.draw(chunk, generator).view(1, -1, chunk).split(batch, -1):
            place = mixture.log_sum(latents, extent)[0].sub_(low).mul_(_BINS / (high - low))
            bins = place.clamp_(0, _BINS - 1).long()
            counts.scatter_add_(1, bins, place.new_ones(()).expand_as(place))
    survival = Lookup(low, high, counts.flip(1).cumsum(1).flip(1) / counts.sum(1, keepdim=True))

    grid, middles = (
        tensor(x, fit.device).repeat(len(low), 1)
        for x in (SCORE_GRID, (_NOISE_EDGES[1:] + _NOISE_EDGES[:-1]) / 2)
    )
    log_v = interpolate(
        grid, table.values, Lookup.nodes(table.low, table.high, table.values.shape[1])
    )
    log_noise = Noise(near(noise, fit.points), tiles).quantile(middles)
    weights = tensor(np.diff(ndtr(_NOISE_EDGES)), fit.device)
    above = torch.stack([survival(x[:, None] - log_noise).clamp_(0, 1) @ weights for x in log_v.T])
    return _gumbel_scores(array(tiles.unpack(above.T).T), total)


def _gumbel_scores(above: Array, draws: int) -> Array:
    """Turn (site, node) chances of passing `SCORE_GRID` into Gumbel scores.

    Where too few of the `draws` reach, the scores go on with slope one.
    """
    chances = above.astype(float).clip(1 / (20 * draws), 1 - TINY)
    scores = -np.log(-np.log1p(-chances))
    first = np.sum(scores <= _LOWEST_SCORE, axis=1, keepdims=True) - 1
    last = np.sum(scores < np.log(draws / 4), axis=1, keepdims=True)
    anchor = np.arange(len(SCORE_GRID)).clip(first, last)
    continued = np.take_along_axis(scores, anchor, 1) + SCORE_GRID - SCORE_GRID[anchor]
    return np.maximum.accumulate(continued, axis=1).astype(np.float32)
