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
from xvae_xr._util.scores import gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.laws.noise import Noise, to_normal
from xvae_xr.dependence.runtime import array, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.state import NORMAL_GRID, SCORE_GRID, NoiseLaw
from xvae_xr.dependence.vae.decoders import Prior
from xvae_xr.dependence.vae.reconstruction import Reconstruction, batches

IDENTITY = SCORE_GRID[None].astype(np.float32)
_EMULATIONS = 2000  # fields behind the correction of emulations
_POOLED_VALUES = 1_000_000
_BINS, _SLOTS_IN_CACHE = 160, 1024
_LEAST_DRAWS, _MOST_DRAWS, _DRAW_BUDGET = 2**14, 2**16, 2**26


def emulation_corrections(
    basis: Basis, parts: list[Reconstruction], law: NoiseLaw, generator: torch.Generator
) -> tuple[Array, Array]:
    """Corrections that match emulated to observed scores, at the sites and elsewhere.

    Each site's mean and spread are matched, which removes any trace of the knots, and
    then the quantiles of all sites together. Elsewhere only the second step applies.
    """
    tiles, noise = basis.cover.tiles, Noise(law, basis.cover.tiles)
    steps, sites = sum(len(part.fields) for part in parts), tiles.tree.n
    repeats = -(-_EMULATIONS // steps)
    kept = np.arange(0, sites, -(-repeats * steps * sites // _POOLED_VALUES))
    moments = np.zeros((2, 3, sites))
    pooled: tuple[list[Array], list[Array]] = ([], [])

    def add(source: int, scores: Tensor) -> None:
        scores = tiles.unpack(to_normal(scores))
        sums = [scores.isfinite().sum(0), scores.nansum(0), scores.square().nansum(0)]
        moments[source] += [array(total) for total in sums]
        pooled[source].append(array(scores)[:, kept])

    for part in parts:
        mixture = Mixture(basis, part.prior.alpha)
        table = Marginal(basis, *part.prior, MARGIN_KNOTS).table()
        for rows in batches(np.arange(len(part.fields)), sites):
            observed = tiles.pack(part.fields[rows])
            add(0, observed)
            for _ in range(repeats):
                log_v = mixture.log_sum(part.draw(rows, generator))[0]
                add(1, table(log_v + noise.draw(len(rows), generator)) + 0 * observed)

    mean = moments[:, 1] / moments[:, 0]
    spread = np.sqrt(np.maximum(moments[:, 2] / moments[:, 0] - mean**2, 1e-4))
    slope = np.clip(spread[0] / spread[1], 0.5, 2.0)
    offset = mean[0] - slope * mean[1]
    seen, drawn = (np.concatenate(scores) for scores in pooled)
    grid = gumbel_to_normal(SCORE_GRID)
    here = _match(offset[kept] + slope[kept] * drawn, seen, offset[:, None] + np.outer(slope, grid))
    return here, _match(drawn, seen, grid[None])


def _match(drawn: Array, seen: Array, scores: Array) -> Array:
    """Map normal `scores` by the quantiles of `drawn` to those of `seen`, as Gumbel scores."""
    # Sites are strongly dependent, so only the count of replicates limits the tail.
    levels = ndtr(NORMAL_GRID[::2])
    levels = levels[np.minimum(levels, 1 - levels) >= min(0.4, 2 / len(seen))]
    source, target = (np.nanquantile(values, levels) for values in (drawn, seen))
    return normal_to_gumbel(scores + np.interp(scores, source, target - source)).astype(np.float32)


def prior_correction(
    basis: Basis, prior: Prior, law: NoiseLaw, draw: Callable[[int], Tensor], extent: float,
    *, precise: bool,
) -> Array:  # fmt: skip
    """The correction that makes fields uniform when `draw(count)` gives w of this `extent`.

    F_j(v) is the mean over draws of the noise's distribution function at v / S_j. The
    noise is thus integrated exactly, and the draws of log S_j go into a histogram. A
    prior that is not the default need not be `precise`, and gets fewer draws.
    """
    tiles, mixture = basis.cover.tiles, Mixture(basis, prior.alpha)
    table = Marginal(basis, *prior, MARGIN_KNOTS).table()
    total = int(np.clip(_DRAW_BUDGET // tiles.tree.n, _LEAST_DRAWS, _MOST_DRAWS))
    total = total if precise else _LEAST_DRAWS // 4
    size = min(max(2**19 // len(tiles.site), 64), 4096)
    low, width = table.low - 4, (table.high - table.low + 8) / _BINS
    counts = low.new_zeros(len(low), _BINS)
    chunk = max(size, 2**18 // basis.cover.centres // size * size)
    for _ in range(-(-total // chunk)):
        for latent in draw(min(chunk, total)).split(size, -1):
            place = mixture.log_sum(latent, extent)[0].sub_(low).div_(width).clamp_(0, _BINS - 1)
            counts.scatter_add_(1, place.long(), place.new_ones(()).expand_as(place))
    counts /= counts.sum(1, keepdim=True)

    survival, noise = _noise_survival(law, tiles.device), Noise(law, tiles)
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
    first, last = trusted.argmax(axis=1), len(SCORE_GRID) - 1 - trusted[:, ::-1].argmax(axis=1)
    anchor = np.clip(np.arange(len(SCORE_GRID)), (first - 1)[:, None], (last + 1)[:, None])
    continued = np.take_along_axis(np.clip(scores, -2.6, np.log(draws) + 3), anchor, 1)
    continued += SCORE_GRID - SCORE_GRID[anchor]
    return np.asarray(np.maximum.accumulate(continued, axis=1), np.float32)
