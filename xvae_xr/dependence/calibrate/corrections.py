"""Corrections that give generated fields the right margins at every site.

The model's margin F_j holds only for independent latents and Fréchet noise. Each correction is a
table that maps the Gumbel score under F_j to a calibrated one, at `SCORE_GRID`.
"""

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from xvae_xr._util import SITES_AT_ONCE, VALUES_IN_CACHE, Array, in_threads, widening
from xvae_xr._util.scores import as_normal, gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.calibrate.noise import Emulations
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.laws.marginal import Marginal
from xvae_xr.dependence.laws.noise import Noise, near
from xvae_xr.dependence.runtime import array, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture, Tiles, tile_size
from xvae_xr.dependence.spatial.zones import bisect, even_sample
from xvae_xr.dependence.state import NORMAL_GRID, SCORE_GRID, TINY, NoiseLaw
from xvae_xr.dependence.vae.reconstruction import Reconstruction

IDENTITY = SCORE_GRID[None].astype(np.float32)
_STREAM = 5  # the key of the random streams
_EMULATED_FIELDS = 2000  # behind the correction of emulations, at a sample of the sites
_EMULATED_SITES = 500
_LEAST_DRAWS = 2**14  # of the latents, behind the correction of new events
_MOST_DRAWS = 2**16
_DRAW_BUDGET = 2**26  # draws × sites, between those bounds
_LATENTS_AT_ONCE = 2**18  # 1 MB, so that drawing them stays in the cache
_BINS = 160  # of each site's histogram of log S
_NOISE_EDGES = np.linspace(-6, 6, 97)  # normal scores, between which the noise is integrated
_LOWEST_SCORE = -2.2  # the Gumbel score that one draw in 8,000 falls below


def emulation_correction(fit: Reconstruction, noise: NoiseLaw) -> Array:
    """Map the quantiles of a zone's emulated scores to the observed ones, pooled over its sites.

    The (1, node) table shifts normal scores by a constant beyond the quantiles that are known.
    """
    emulations = Emulations(fit, even_sample(fit.points, _EMULATED_SITES), _EMULATED_FIELDS)
    tiles = emulations.basis.tiles
    log_v = np.concatenate(emulations.draw(near(noise, fit.points)))
    to_score = Marginal.of(emulations.basis, fit.steps).table()
    drawn = array(tiles.unpack(to_score(tiles.pack(log_v).nan_to_num())))[np.isfinite(log_v)]

    # Sites are strongly dependent, so only the count of steps limits the tail.
    known = ndtr(-np.abs(NORMAL_GRID)) >= 2 / max(len(emulations.observed), 5)
    levels = ndtr(NORMAL_GRID[::2][known[::2]])
    source, target = (
        as_normal(np.nanquantile(x, levels), "gumbel") for x in (drawn, emulations.observed)
    )
    grid = gumbel_to_normal(SCORE_GRID[None])
    return normal_to_gumbel(grid + np.interp(grid, source, target - source)).astype(np.float32)


def uniform_correction(fit: Reconstruction, noise: NoiseLaw, *, precise: bool) -> Array:
    """Return the (site, node) table that makes a zone's new events uniform at each site.

    The latents come from the fit's copula, or else from the paper's prior. A law that is not the
    model's default need not be `precise`, and gets fewer draws. The sites are worked on a few at a
    time, so that their histograms stay in the cache.
    """
    device = fit.network.device
    sites = len(fit.points)
    knots = len(fit.knots)
    law = CopulaSampler(fit.copula, device) if fit.copula else fit.prior()
    generator = fit.stream(_STREAM, 2 if fit.copula else 1)
    draws = int(np.clip(_DRAW_BUDGET // sites, _LEAST_DRAWS, _MOST_DRAWS))
    draws = draws if precise else _LEAST_DRAWS // 4
    chunks = math.ceil(draws * knots / _LATENTS_AT_ONCE)
    latents = [law.draw(draws // chunks, generator).view(1, knots, -1) for _ in range(chunks)]
    table = np.empty((sites, len(SCORE_GRID)), np.float32)

    def correct(part: Array) -> None:
        tiles = Tiles(fit.points[part], tile_size(sites, knots), device, part=True)
        basis = Basis.on(tiles, fit.knots, fit.radius)
        table[part] = _gumbel_scores(_chances_above(fit, basis, latents, noise), draws)

    in_threads(correct, bisect(fit.points, SITES_AT_ONCE * widening(device)))
    return table


def _chances_above(
    fit: Reconstruction, basis: Basis, latents: list[Tensor], noise: NoiseLaw
) -> Array:
    """Return the (site, node) chances that a field's Gumbel score passes those of `SCORE_GRID`.

    The draws of (1, knot, field) `latents` give a histogram of log S at each site, and
    P(log S + log ε > log v) is then integrated over the noise ε.
    """
    tiles = basis.tiles
    mixture = Mixture(basis, fit.prior().alpha)
    table = Marginal.of(basis, fit.steps).table()
    low = table.low - 4
    high = table.high + 4
    counts = low.new_zeros(len(low), _BINS + 1)  # the last column is for the top edge
    width = 2 * VALUES_IN_CACHE * widening(tiles.device) // len(low)
    for chunk in latents:
        for batch in chunk.split(width, -1):
            place = mixture.log_sum(batch)[0].sub_(low).mul_(_BINS / (high - low))
            bins = place.clamp_(0, _BINS - 1).long()
            counts.scatter_add_(1, bins, place.new_ones(()).expand_as(place))
    survival = Lookup(low, high, counts.flip(1).cumsum(1).flip(1) / counts.sum(1, keepdim=True))

    grid, middles = (
        tensor(x, tiles.device).repeat(len(low), 1)
        for x in (SCORE_GRID, (_NOISE_EDGES[1:] + _NOISE_EDGES[:-1]) / 2)
    )
    log_noise = Noise(noise, tiles).quantile(middles)
    weights = tensor(np.diff(ndtr(_NOISE_EDGES)), tiles.device)
    above = [survival(x[:, None] - log_noise).clamp_(0, 1) @ weights for x in table.inverse(grid).T]
    return array(tiles.unpack(torch.stack(above, 1)).T)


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
