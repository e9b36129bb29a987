"""Choosing the noise so that emulated neighbours agree as closely as observed ones."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree
from scipy.special import ndtr
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_to_gumbel
from xvae_xr.dependence.calibrate.probe import LEVELS, Probe
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.laws.noise import Noise, blend, frechet_white
from xvae_xr.dependence.runtime import array, stream
from xvae_xr.dependence.spatial.basis import Mixture
from xvae_xr.dependence.spatial.knots import thin
from xvae_xr.dependence.spatial.zones import bisect
from xvae_xr.dependence.state import NORMAL_GRID, NoiseLaw, Seas
from xvae_xr.dependence.vae.reconstruction import Reconstruction

# The nearest neighbours tell the reach. Those out to so many knots' worth of sites tell how much
# the noise dilutes dependence.
_RANKS = [1, 2, 4, 8, 20]
_FAR_KNOTS = 50
_NEAR = len(_RANKS)
_WHITE_BELOW = 0.12  # correlation between the residuals of nearest neighbours
_FRECHET_WITHIN = 0.2  # between residual and Gumbel quantiles, from 0.6% to 99.4%
_CENTRES_PER_REACH = 2.5
_REACHES = np.geomspace(1.5, 100, 16)  # in site spacings
# In basis radii. The knots absorb anything broader, so broader noise would only add dependence.
_LONGEST_REACH = 0.6
_NUGGETS = (0.0, 0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75)
_SPECKLE = 0.007**2  # the squared error in χ that more white noise has to save
_AMPLITUDES = (0.65, 1.35)  # least and most
_WEIGHTS = ((1 - LEVELS) / np.mean(1 - LEVELS))[:, None]  # as the exceedances behind each χ
_MOST_FIELDS = 512


@torch.no_grad()
def fit_noise(fit: Reconstruction, *, correlated: bool, seed: int) -> NoiseLaw:
    """The paper's noise if the residuals look like it, else a law fitted to them.

    `correlated` asks for smooth noise even where the residuals are white.
    """
    farthest = min(_FAR_KNOTS / len(fit.knots), 0.5) * len(fit.points)
    far = np.geomspace(_RANKS[-1], max(farthest, 2 * _RANKS[-1]), 5)[1:].astype(int).tolist()
    probe = Probe(fit.points, _RANKS + far, fit.knots, fit.radius, fit.device)
    trial = _Trial(fit, probe, seed)
    law = frechet_white(fit.points.shape[1])
    residuals = trial.residuals()
    quantiles = _quantiles(residuals)
    central = np.abs(NORMAL_GRID) <= 2.5
    sampling = 30 / np.sqrt(np.isfinite(residuals).sum())
    if np.abs(quantiles - normal_to_gumbel(NORMAL_GRID))[central].max() > max(
        _FRECHET_WITHIN, sampling
    ):
        law = replace(law, quantiles=quantiles)
    smooth = correlated or _neighbour_correlation(probe, residuals) > _WHITE_BELOW
    if not (smooth and len(fit.points) > 1):
        return _fit_amplitude(trial, law) if len(law.quantiles) else law
    law = replace(law, quantiles=quantiles)
    law = _fit_reach(trial, law, _LONGEST_REACH * np.median(fit.radius))
    return _raise_nugget(trial, _fit_amplitude(trial, law))


def joined(laws: list[NoiseLaw], zones: list[Array]) -> NoiseLaw:
    """One law from those of several zones, which hold these points."""
    if len(laws) == 1 or not any(len(law.quantiles) for law in laws):
        return laws[0]
    own = np.array(
        [x.quantiles if len(x.quantiles) else normal_to_gumbel(NORMAL_GRID) for x in laws]
    )
    central = np.abs(NORMAL_GRID) <= 2.5
    shared = own.mean(axis=0)
    amplitude, shift = np.polyfit(shared[central], own[:, central].T, 1)
    if any(len(law.centres) for law in laws):  # white seas need some too, where they blend
        laws = [
            x if len(x.centres) else _barely_smooth(x, p) for x, p in zip(laws, zones, strict=True)
        ]
    nugget = np.array([law.nugget for law in laws])
    reach, centres = (
        np.concatenate([getattr(x, name) for x in laws]) for name in ("reaches", "centres")
    )
    order = np.concatenate(bisect(centres, 256)) if len(centres) else slice(None)  # for patches
    seas = Seas(np.array([x.mean(axis=0) for x in zones]), nugget, shift, amplitude, reach[order])
    return NoiseLaw(
        float(np.mean([x.reach for x in laws])), float(nugget.mean()), centres[order], shared, seas
    )


def _spacing(points: Array) -> float:
    gaps = KDTree(points).query(points, k=[min(2, len(points))])[0]
    return float(np.median(gaps) or gaps.max() or 1.0)


def _centres(points: Array, reach: float) -> Array:
    """Thin the points in step with the reach, so that a long reach costs no more."""
    return thin(np.random.default_rng(0).permutation(points), reach / _CENTRES_PER_REACH)


def _barely_smooth(law: NoiseLaw, points: Array) -> NoiseLaw:
    reach = 2 * _spacing(points)
    return replace(law, reach=reach, centres=_centres(points, reach))


class _Trial:
    """Emulations at the probe's sites under any noise, always from the same latent draws."""

    def __init__(self, fit: Reconstruction, probe: Probe, seed: int) -> None:
        self.probe = probe
        self._seed = seed
        self.centres = cache(partial(_centres, fit.points))
        steps = len(fit.fields)
        # Short records are emulated several times over, and long ones thinned.
        rows = np.arange(0, steps, -(-steps // _MOST_FIELDS))
        self._distinct = len(rows)
        rows = np.tile(rows, max(1, _MOST_FIELDS // len(rows)))
        self.count = len(rows)
        latent = fit.draw(rows, self.generator(0))
        self._log_sum = Mixture(probe.basis, fit.prior.alpha).log_sum(latent)[0]
        self._table = Marginal(probe.basis, *fit.prior, MARGIN_KNOTS).table()
        packed = probe.tiles.pack(fit.fields[np.ix_(rows, probe.sites)])
        self._log_v = fit.network.evidence(probe.basis, packed[None], fit.prior)[0].log_v[0]
        self._gaps = 0 * packed
        self.observed = probe.fields(self._table(self._log_v) + self._gaps)
        self._chi = probe.chi(self.observed[: self._distinct])

    def generator(self, key: int) -> torch.Generator:
        return stream(self.probe.tiles.device, self._seed, 3, key)

    def residuals(self) -> Array:
        """log v − log S, which is standard Gumbel white noise if the model is true."""
        return self.probe.fields(self._log_v - self._log_sum + self._gaps)

    def emulate(self, noise: Tensor) -> Array:
        return self.probe.fields(self._table(self._log_sum + noise) + self._gaps)

    def misfit(self, noise: Tensor) -> float:
        """The mean squared error in χ of emulations that are each as long as the record."""
        parts = self.emulate(noise).reshape(-1, self._distinct, len(self.probe.sites))
        found = np.mean([self.probe.chi(part) for part in parts], axis=0)
        return float(np.mean(_WEIGHTS * (found - self._chi) ** 2))


def _quantiles(residuals: Array) -> Array:
    """Residual quantiles at `NORMAL_GRID`, continued with a Gumbel's tails beyond the data."""
    values = residuals[np.isfinite(residuals)]
    least = min(0.25, max(30 / len(values), 5e-4))
    known = (ndtr(NORMAL_GRID) >= least) & (ndtr(-NORMAL_GRID) >= least)
    gumbel = normal_to_gumbel(NORMAL_GRID)
    excess = np.quantile(values, ndtr(NORMAL_GRID[known])) - gumbel[known]
    quantiles = gumbel + np.interp(NORMAL_GRID, NORMAL_GRID[known], excess)
    return np.asarray(quantiles + 1e-4 * NORMAL_GRID)  # strictly increasing, even with ties


def _neighbour_correlation(probe: Probe, residuals: Array) -> float:
    """From the mean absolute difference, against that between different fields."""
    apart = np.nanmean(np.abs(residuals[1:] - residuals[:-1]))
    return float(1 - (probe.disagreement(residuals, 1)[0] / apart) ** 2)


def _fit_reach(trial: _Trial, law: NoiseLaw, longest: float) -> NoiseLaw:
    probe = trial.probe
    target = np.maximum(probe.disagreement(trial.observed, _NEAR), 1e-4)
    best = law
    least = np.inf
    worse = 0
    reaches = probe.spacing * _REACHES
    for reach in reaches[reaches <= max(longest, reaches[2])]:
        smooth = replace(law, reach=float(reach), centres=trial.centres(float(reach)))
        noise = Noise(smooth, probe.tiles)
        generator = trial.generator(1)
        white = noise.white(trial.count, generator)
        parts = noise.smooth(trial.count, generator), white
        worse = worse + 1
        previous = np.inf
        for nugget in _NUGGETS:
            found = probe.disagreement(trial.emulate(noise.margins(blend(*parts, nugget))), _NEAR)
            # A nugget shows as speckle, so it has to earn its place.
            misfit = np.mean(np.log(np.maximum(found, 1e-4) / target) ** 2) + 1e-3 * (nugget > 0)
            if misfit < least:
                best = replace(smooth, nugget=nugget)
                least = misfit
                worse = 0
            if misfit > previous + 1e-3:
                break
            previous = misfit
        if worse == 3:
            break
    return best


def _fit_amplitude(trial: _Trial, law: NoiseLaw) -> NoiseLaw:
    """Scale the noise about its mean until neighbours exceed together as often as observed.

    Residuals understate the noise where the latents have absorbed some of it, and
    overstate it where they hold misfit that the posterior draws already carry.
    """
    noise = Noise(law, trial.probe.tiles).draw(trial.count, trial.generator(2))
    centre = float(array(noise.mean()))

    def misfit(amplitude: float) -> float:
        return (
            trial.misfit(centre + float(amplitude) * (noise - centre)) + 3e-4 * (amplitude - 1) ** 2
        )

    amplitude = minimize_scalar(misfit, bounds=_AMPLITUDES, options={"xatol": 0.05}).x
    return replace(law, quantiles=centre + amplitude * (law.quantiles - centre))


def _raise_nugget(trial: _Trial, law: NoiseLaw) -> NoiseLaw:
    """Add white noise while that clearly mends χ.

    The reach suits the bulk of the values and all directions at once. Neighbours can part more
    than that in their extremes, or across a current.
    """
    noise = Noise(law, trial.probe.tiles)
    generator = trial.generator(1)
    parts = noise.smooth(trial.count, generator), noise.white(trial.count, generator)
    misfits = {law.nugget: trial.misfit(noise.margins(blend(*parts, law.nugget)))}
    for nugget in (x for x in _NUGGETS if x > law.nugget):
        if (least := min(misfits.values())) < _SPECKLE:
            break
        misfits[nugget] = trial.misfit(noise.margins(blend(*parts, nugget)))
        if misfits[nugget] > least + _SPECKLE:
            break
    return replace(law, nugget=min(misfits, key=lambda x: misfits[x] + _SPECKLE * (x > law.nugget)))
