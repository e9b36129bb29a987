"""Fitting the copula over the knots, and judging whether the independent prior will do."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import ndtri
from torch import Tensor

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import normal_ranks, normal_to_gumbel
from xvae_xr.dependence.calibrate.correlation import aligned, correlation, rank_correlation, root
from xvae_xr.dependence.calibrate.levels import fit_by_level
from xvae_xr.dependence.calibrate.pairs import DOFS, MOST_SITES, Pairs
from xvae_xr.dependence.calibrate.probe import Probe
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import Noise, near
from xvae_xr.dependence.runtime import array, normal, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.zones import Zone, even_sample
from xvae_xr.dependence.state import NORMAL_GRID, Copula, NoiseLaw, Scores
from xvae_xr.dependence.vae.decoders import Prior
from xvae_xr.dependence.vae.reconstruction import Reconstruction, batches

_DRAWS = 3000
_CORRECTIONS = 3
_STRENGTHS = (0.5, 0.75, 1.0, 1.25)  # of the correction to the correlation
_SAMPLING_SDS = 3.5
_NEGLIGIBLE_GAP = 0.015
_CLEARLY_BETTER = 0.7  # a more elaborate law must cut the misfit to this share
_MOST_INDEPENDENT = 2000  # knots; paths treat them as EOFs, at a cost that is their cube
_OVERFIT = 0.4  # a copula of the sites has this share of the true law's misfit, or more
_MOST_KEPT = 8  # zones whose draws of the noise are held, at 24 MB each
_JUDGED = 256  # sites, whose pairs tell the mean χ of a class as well as all the sites' would


class Verdict(NamedTuple):
    """The copula, and each prior's largest gap to the observed χ."""

    copula: Copula
    independent_gap: float
    copula_gap: float
    independent_suffices: bool


class _Score(NamedTuple):
    misfit: float
    gap: float
    strength: int


def fit_copula(
    fit: Callable[[Zone], Reconstruction], zones: list[Zone], noise: NoiseLaw, seed: int,
    record: Scores,
) -> Verdict:  # fmt: skip
    """Fit the law of the latents: a copula, which may follow the level, or the paper's prior."""
    keep = len(zones) <= _MOST_KEPT
    trials = in_threads(lambda zone: _Trial(fit(zone), noise, seed, keep=keep), zones)
    verdict, plain = _elliptical(trials, zones), None
    knots = np.arange(len(verdict.copula.factor))
    if len(knots) > _MOST_INDEPENDENT:  # so wide a domain has no one level
        return verdict
    some = even_sample(fit(Zone(record.sites, knots, knots)).points, _JUDGED)
    record = replace(record, sites=record.sites[some], values=record.values[:, some])
    sample = fit(Zone(record.sites, knots, knots))
    if sample.network.architecture.own_scale or sample.network.architecture.dense_slots:
        return verdict
    if len(zones) == 1 and len(zones[0].sites) <= MOST_SITES:
        verdict, plain = trials[0].or_of_the_sites(verdict, fit(zones[0]).fields)
    copula = plain if verdict.independent_suffices or verdict.copula.of_sites else verdict.copula
    if copula is None:
        return verdict

    basis = Basis.at(sample.points, sample.knots, sample.radius, sample.device)
    prior, decode = sample.prior, _Decoder(basis, sample.prior, near(noise, sample.points), seed)

    def fields(law: Copula, normals: Array) -> Array:
        law = law.at(record.sites) if law.of_sites else law
        latents = CopulaSampler(law, sample.device).of(tensor(normals, sample.device))
        return array(latents[0].T) if law.of_sites else decode(latents, law.extent)

    rival: Copula | Array | None = verdict.copula if verdict.copula.of_sites else None
    if verdict.independent_suffices:
        rival = decode(_independent(prior, _DRAWS, seed))
    if (found := fit_by_level(copula, record, fields, rival)) is None:
        return verdict
    gap = max(x.gap_of(found, zone) for x, zone in zip(trials, zones, strict=True))
    return Verdict(found, verdict.independent_gap, gap, False)


def _elliptical(trials: list["_Trial"], zones: list[Zone]) -> Verdict:
    """Choose the knots' Gaussian or Student-t copula, and weigh it against the paper's prior."""

    def best_of(dof: float, strengths: list[range]) -> list[_Score]:
        jobs = [(trial, dof, k) for trial, own in zip(trials, strengths, strict=True) for k in own]
        found = iter(in_threads(lambda job: _Trial.scored(*job), jobs))
        return [min(itertools.islice(found, len(own))) for own in strengths]

    dof, best = math.inf, best_of(math.inf, [range(len(_STRENGTHS))] * len(trials))
    # Heavier tails are taken only while they clearly help: they couple the whole domain.
    for heavier in DOFS[1:]:
        rival = best_of(heavier, [range(max(x.strength - 1, 0), x.strength + 1) for x in best])
        if sum(x.misfit for x in rival) > _CLEARLY_BETTER * sum(x.misfit for x in best):
            break
        dof, best = heavier, rival
    chosen = [trial.copula(dof, x.strength) for trial, x in zip(trials, best, strict=True)]
    gaps, by_chance = zip(*in_threads(lambda x: x.independent_gap, trials), strict=True)
    gap, copula_gap = max(gaps), max(x.gap for x in best)
    copula = chosen[0] if len(zones) == 1 else _joined(chosen, trials, zones)
    suffices = bool(all(by_chance) or copula_gap > _CLEARLY_BETTER * gap)
    return Verdict(copula, gap, copula_gap, suffices and len(copula.factor) <= _MOST_INDEPENDENT)


def _joined(copulas: list[Copula], trials: list["_Trial"], zones: list[Zone]) -> Copula:
    """Of low rank, so its cost is in step with the knots."""
    rank = max(max(trial.scores.shape) for trial in trials)
    count = 1 + max(zone.knots.max() for zone in zones)
    factor, levels = np.empty((count, rank), np.float32), np.empty((count, len(NORMAL_GRID)))

    def fill(number: int) -> None:
        copula, rng = copulas[number], np.random.default_rng(number)
        own, knots = aligned(copula.factor, trials[number].scores, rank, rng), zones[number].knots
        mine = np.searchsorted(knots, zones[number].own)
        factor[knots[mine]], levels[knots[mine]] = own[mine], copula.levels[mine]

    in_threads(fill, range(len(zones)))
    return Copula(root(factor @ factor.T) if rank > count else factor, copulas[0].dof, levels)


class _Trial:
    """One zone's candidate copulas, judged at a sample of its sites.

    The posterior w itself makes a poor copula, since a knot that its neighbours dominate
    is barely determined. The level of the field at the knot is always well determined.
    """

    def __init__(self, fit: Reconstruction, noise: NoiseLaw, seed: int, *, keep: bool) -> None:
        knots, radius, self._device = fit.knots, fit.radius, fit.device
        self._prior, self._seed, noise = fit.prior, seed, near(noise, fit.points)
        self._stream = partial(stream, fit.device, seed, 4)
        at_knots = Basis.at(knots, knots, radius, fit.device)
        mixture = Mixture(at_knots, fit.prior.alpha)
        latent = fit.draw(np.arange(len(fit.fields)), self._stream(1))
        relative = mixture.log_sum(latent) - mixture.log_sum(torch.zeros_like(latent[..., :1]))
        levels = array(at_knots.cover.tiles.unpack(relative[0]))
        self._quantiles, self.scores = _quantiles(levels), normal_ranks(levels)

        # Decoding smooths and noise roughens, so the correlation is corrected by what is
        # still missing at the sites nearest to the knots.
        nearest = KDTree(fit.points).query(knots)[1]
        target, plain = rank_correlation(fit.fields[:, nearest]), correlation(self.scores)
        decode = _Decoder(
            Basis.at(fit.points[nearest], knots, radius, fit.device), fit.prior, noise, seed
        )
        factor = root(plain)
        for _ in range(_CORRECTIONS):
            drawn = self._fields(Copula(factor, math.inf, self._quantiles), decode)
            factor = root(factor @ factor.T + target - rank_correlation(drawn))
        self._factors = [root(plain + k * (factor @ factor.T - plain)) for k in _STRENGTHS]

        ranks = np.unique(np.geomspace(1, max(1, 0.7 * len(fit.points)), 9).round().astype(int))
        self._probe = probe = Probe(fit.points, ranks.tolist(), knots, radius, fit.device)
        self._observed = probe.chi(fit.fields[:, probe.sites])
        self._decode = _Decoder(probe.basis, fit.prior, noise, seed, keep=keep)

    def copula(self, dof: float, strength: int) -> Copula:
        return Copula(self._factors[strength], dof, self._quantiles)

    def scored(self, dof: float, strength: int) -> _Score:
        gap = self._gap(self._fields(self.copula(dof, strength)))
        return _Score(float(np.mean(gap**2)), float(gap.max()), strength)

    def gap_of(self, copula: Copula, zone: Zone) -> float:
        """Give the largest gap to the observed χ under a copula of the whole domain."""
        if copula.of_sites:
            return float(self._gap(array(self._draw(copula)[0].T)).max())
        return float(self._gap(self._fields(copula.at(zone.knots))).max())

    @cached_property
    def independent_gap(self) -> tuple[float, bool]:
        """The paper's prior's largest gap, and whether a record could miss it so by chance."""
        steps, length = len(self.scores), min(len(self.scores), _DRAWS // 8)
        fields = self._independent(length * min(_DRAWS // length, 40))
        records = [self._probe.chi(part) for part in fields.reshape(-1, length, fields.shape[1])]
        gap = np.abs(np.mean(records, axis=0) - self._observed)
        chance = _SAMPLING_SDS * np.std(records, axis=0, ddof=1) * math.sqrt(length / steps)
        return float(gap.max()), bool(np.all(gap <= np.maximum(chance, _NEGLIGIBLE_GAP)))

    def or_of_the_sites(self, verdict: Verdict, fields: Array) -> tuple[Verdict, Copula | None]:
        """Take a copula of the sites if it keeps the pairs' χ better.

        The second result is the copula that may follow the level in place of one of the sites, or
        of the paper's prior. That is the sites' plain one, unless the knots' keeps χ better.
        """
        pairs = Pairs(fields[:, self._probe.sites])
        if len(self._probe.sites) < fields.shape[1] or not pairs.count:
            return verdict, None
        direct, misfit = pairs.fit()
        rival = pairs.misfit(self._fields(verdict.copula))
        plain = verdict.copula if rival <= misfit else pairs.gaussian
        if verdict.independent_suffices:
            rival = pairs.misfit(self._independent(_DRAWS))
            rival *= _OVERFIT if self.independent_gap[1] else 1
        if rival <= misfit:
            return verdict, plain
        gap = float(self._gap(array(self._draw(direct)[0].T)).max())
        return Verdict(direct, verdict.independent_gap, gap, False), plain

    def _gap(self, fields: Array) -> Array:
        return np.asarray(np.abs(self._probe.chi(fields) - self._observed))

    def _independent(self, count: int) -> Array:
        return self._decode(_independent(self._prior, count, self._seed))

    def _fields(self, copula: Copula, decode: "_Decoder | None" = None) -> Array:
        return (decode or self._decode)(self._draw(copula), copula.extent)

    def _draw(self, copula: Copula) -> Tensor:
        """Draw from exactly uncorrelated normals, or the fit would make up for their chance."""
        sampler, generator = CopulaSampler(copula, self._device), self._stream(2)
        normals, spread = (normal(self._prior.alpha, (n, _DRAWS), generator) for n in copula.inputs)
        if 2 * len(normals) < _DRAWS:
            normals = normals - normals.mean(1, keepdim=True)
            lower = torch.linalg.cholesky(normals @ normals.T / _DRAWS)
            normals = torch.linalg.solve_triangular(lower, normals, upper=False)
        return sampler.of(torch.cat([normals, spread]))


def _independent(prior: Prior, count: int, seed: int) -> Tensor:
    return prior.draw(count, stream(prior.alpha.device, seed, 4, 3))


class _Decoder:
    """The way from latents to (field, site) values, with the same noise at every call."""

    def __init__(
        self, basis: Basis, prior: Prior, law: NoiseLaw, seed: int, *, keep: bool = True
    ) -> None:
        self._tiles = tiles = basis.cover.tiles
        self._mixture, noise = Mixture(basis, prior.alpha), Noise(law, tiles)
        self._size = size = len(batches(np.arange(_DRAWS), len(tiles.site))[0])
        self._noise = lru_cache(None if keep else 0)(
            lambda part: noise.draw(size, stream(tiles.device, seed, 4, 0, part))
        )

    def __call__(self, latent: Tensor, extent: float = math.inf) -> Array:
        series = latent.new_empty(len(self._tiles.slot), latent.shape[-1])
        parts = zip(latent.split(self._size, -1), series.split(self._size, -1), strict=True)
        for number, (w, target) in enumerate(parts):
            log_v = self._mixture.log_sum(w, extent)[0].add_(self._noise(number)[:, : w.shape[-1]])
            target.copy_(self._tiles.unpack(log_v).T)
        return array(series.T)


def _quantiles(levels: Array) -> Array:
    """Each column's quantiles at `NORMAL_GRID`: (knot, node).

    Beyond the record they go on in a straight line, against Gumbel scores above and
    normal scores below, at the slope of the outer tenth.
    """
    count = len(levels)
    ordered = np.sort(levels, axis=0).astype(np.float64)
    scores = ndtri(np.arange(1, count + 1) / (count + 1))
    tail = max(2, count // 10)
    gumbel, grid = normal_to_gumbel(scores), normal_to_gumbel(NORMAL_GRID)
    upper = np.polyfit(gumbel[-tail:], ordered[-tail:], 1)[0]
    lower = np.polyfit(scores[:tail], ordered[:tail], 1)[0]
    inside = np.array([np.interp(NORMAL_GRID, scores, column) for column in ordered.T])
    above, below = np.maximum(grid - gumbel[-1], 0), np.minimum(NORMAL_GRID - scores[0], 0)
    return np.asarray(inside + np.outer(upper, above) + np.outer(lower, below))
