"""Corrections that give generated fields the right margins at every site.

The model's own margin F_j holds only for independent latents and Fréchet noise. Each
correction maps the Gumbel score under F_j to a calibrated one, at `SCORE_GRID`.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr._util.scores import as_normal, gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.laws.noise import Noise
from xvae_xr.dependence.runtime import array, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.state import NORMAL_GRID, SCORE_GRID, NoiseLaw
from xvae_xr.dependence.vae.layers import Prior
from xvae_xr.dependence.vae.reconstruction import Reconstruction, batches

IDENTITY = SCORE_GRID[None].astype(np.float32)
_EMULATIONS = 2000  # fields behind the correction of emulations
_POOLED_VALUES = 1_000_000
_BINS = 160
_SLOTS_IN_CACHE = 1024
_LEAST_DRAWS = 2**14
_MOST_DRAWS = 2**16
_DRAW_BUDGET = 2**26


def emulation_correction(
    basis: Basis, parts: list[Reconstruction], law: NoiseLaw, generator: torch.Generator
) -> Array:
    """Give the correction that takes emulated scores to the observed quantiles of all sites."""
    tiles = basis.cover.tiles
    noise = Noise(law, basis.cover.tiles)
    steps = sum(len(part.fields) for part in parts)
    sites = tiles.tree.n
    repeats = -(-_EMULATIONS // steps)
    kept = slice(None, None, -(-repeats * steps * sites // _POOLED_VALUES))
    drawn = []
    for part in parts:
        mixture = Mixture(basis, part.prior.alpha)
        table = Marginal(basis, *part.prior, MARGIN_KNOTS).table()
        for rows in batches(np.arange(len(part.fields)), sites) * repeats:
            log_v = mixture.log_sum(part.draw(rows, generator))[0] + noise.draw(
                len(rows), generator
            )
            scores = array(tiles.unpack(table(log_v)))[:, kept]
            drawn.append(scores[np.isfinite(part.fields[rows, kept])])
    seen = np.concatenate([part.fields[:, kept] for part in parts])

    # Sites are strongly dependent, so only the count of replicates limits the tail.
    levels = ndtr(NORMAL_GRID[::2])
    levels = levels[np.minimum(levels, 1 - levels) >= min(0.4, 2 / steps)]
    source, target = (
        as_normal(np.nanquantile(x, levels), "gumbel") for x in (np.concatenate(drawn), seen)
    )
    grid = gumbel_to_normal(SCORE_GRID[None])
    return normal_to_gumbel(grid + np.interp(grid, source, target - source)).astype(np.float32)


def prior_correction(
    basis: Basis, prior: Prior, law: NoiseLaw, draw: Callable[[int], Tensor], extent: float,
    *, precise: bool,
) -> Array:  # fmt: skip
    """The correction that makes fields uniform when `draw(count)` gives w of this `extent`.

    F_j(v) is the mean over draws of the noise's distribution function at v / S_j. The
    noise is thus integrated exactly, and the draws of log S_j go into a histogram. A
    prior that is not the default need not be `precise`, and gets fewer draws.
    """
    tiles = basis.cover.tiles
    mixture = Mixture(basis, prior.alpha)
    table = Marginal(basis, *prior, MARGIN_KNOTS).table()
    total = int(np.clip(_DRAW_BUDGET // tiles.tree.n, _LEAST_DRAWS, _MOST_DRAWS))
    total = total if precise else _LEAST_DRAWS // 4
    size = min(max(2**19 // len(tiles.site), 64), 4096)
    low = table.low - 4
    width = (table.high - table.low + 8) / _BINS
    counts = low.new_zeros(len(low), _BINS)
    chunk = max(size, 2**18 // basis.cover.centres // size * size)
    for _ in range(-(-total // chunk)):
        for latent in draw(min(chunk, total)).split(size, -1):
            place = mixture.log_sum(latent, extent)[0].sub_(low).div_(width).clamp_(0, _BINS - 1)
            counts.scatter_add_(1, place.long(), place.new_ones(()).expand_as(place))
    counts /= counts.sum(1, keepdim=True)

    survival = _noise_survival(law, tiles.device)
    noise = Noise(law, tiles)
    centres = Lookup.nodes(low + width / 2, low + width * (_BINS - 0.5), _BINS)
    grid = tensor(SCORE_GRID, tiles.device).expand(len(low), -1)
    nodes = Lookup.nodes(table.low, table.high, table.values.shape[1])
    log_v = interpolate(grid, table.values, nodes)

    def passing(slots: slice) -> Tensor:
        needed = (noise.standard(v[:, None] - centres[slots], slots) for v in log_v[slots].T)
        return torch.stack([(counts[slots] * survival(x)).sum(1) for x in needed], 1)

    starts = range(0, len(low), _SLOTS_IN_CACHE)
    above = torch.cat([passing(slice(start, start + _SLOTS_IN_CACHE)) for start in starts])
    tail = np.clip(array(tiles.unpack(above).T).astype(np.float64), 1e-12, 1 - 1e-6)
    return _continue_tails(-np.log(-np.log1p(-tail)), total)


def _noise_survival(law: NoiseLaw, device: torch.device) -> Callable[[Tensor], Tensor]:
    if not len(law.quantiles):
        return lambda x: -torch.expm1(-(-x.clamp(-10, 40)).exp())
    grid = np.linspace(law.quantiles[0] - 1, law.quantiles[-1] + 1, 2048)
    above = ndtr(-np.interp(grid, law.quantiles, NORMAL_GRID, left=-9, right=9))
    lookup = Lookup.on(grid, tensor(above[None], device))
    return lambda x: lookup(x).clamp_(0, 1)


def _continue_tails(scores: Array, draws: int) -> Array:
    """Where too few draws reach, go on with slope one from the last score that they support."""
    trusted = (scores > -2.2) & (scores < np.log(draws / 4))
    trusted[np.arange(len(scores)), np.abs(scores - 1).argmin(axis=1)] = True
    first = trusted.argmax(axis=1)
    last = len(SCORE_GRID) - 1 - trusted[:, ::-1].argmax(axis=1)
    anchor = np.clip(np.arange(len(SCORE_GRID)), (first - 1)[:, None], (last + 1)[:, None])
    continued = np.take_along_axis(np.clip(scores, -2.6, np.log(draws) + 3), anchor, 1)
    continued += SCORE_GRID - SCORE_GRID[anchor]
    return np.asarray(np.maximum.accumulate(continued, axis=1), np.float32)
