"""Maximising the evidence lower bound by stochastic gradients."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import methodcaller

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from xvae_xr._util import Array, in_threads
from xvae_xr.dependence.runtime import stream, tensor
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.spatial.zones import Zone, bisect, reaching
from xvae_xr.dependence.state import Progress, Snapshot
from xvae_xr.dependence.vae.decoders import Prior
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.optimiser import Optimiser

ROUND = 25  # steps between evaluations, checkpoints and new knot lists
_BATCH = 32
_ANNEALING = (25, 150)  # steps: a round fewer than came before, within these
_RETRIES = 6
_PAPER_WINDOW = 100
_EVALUATION, _STEP = 1, 2  # keys of the random streams
_SHARPER, _ALPHA_MOVES = 0.05, 0.02  # in a round, below which a user sees no change
# In log γ^α. The leap is the longer, since most of its gain comes only once α has followed.
_TRIAL = 1.0
_LEAP = 3.0
_WORTH_A_LEAP = 1e-3  # in the ELBO per value
# Above this α the prior, and so every γ, shapes the fields, if a knot has over so many sites.
_NOISY = 0.3
_COARSE = 4


@dataclass(frozen=True)
class Schedule:
    """How to climb and when to stop.

    By default Adam runs on batches until emulations and α settle, then its rate decays to zero.
    Where the parameters themselves are the result, it waits until the ELBO per value gains less
    than `tolerance` in three rounds. With `paper`, full-batch SGD with momentum runs until two
    successive means of 100 steps differ by less than `tolerance`.
    """

    max_steps: int
    tolerance: float
    paper: bool = False


class _Block:
    """Some sites with their fields. The objective is the sum of the blocks' own ELBOs."""

    def __init__(self, network: Network, points: Array, fields: Array, zone: Zone) -> None:
        self._points = points[zone.sites]
        self._whole = len(zone.own) == len(network.move)
        self._tiles = network.tiles(self._points, len(zone.own))
        self.fields = self._tiles.pack(fields[:, zone.sites])

    def follow(self, knots: Array, reach: Array) -> None:
        """List the knots that reach the block now."""
        own = np.arange(len(knots)) if self._whole else reaching(self._points, knots, reach)
        self.knots = tensor(own, self._tiles.device, torch.int64)
        self.cover = self._tiles.cover(knots[own], reach[own])


class Trainer:
    """Trains `network` in place on (replicate, site) fields and (replicate, covariate)."""

    def __init__(
        self,
        network: Network,
        points: Array,
        fields: Array,
        blocks: list[Zone],
        covariates: Array,
        schedule: Schedule,
        seed: int,
    ) -> None:
        self.network = network
        self.schedule = schedule
        self.seed = seed
        self.device = network.move.device
        self.blocks = in_threads(partial(_Block, network, points, fields), blocks)
        self.covariates = tensor(covariates, self.device)
        self.strata = strata(covariates)
        self.progress = Progress()
        self.optimiser = Optimiser(network, paper=schedule.paper)
        self.best = network.weights()
        count = sum(int(block.fields.isfinite().sum()) for block in self.blocks)
        self._values_per_field = count / len(fields)

    def run(self, *, show: bool, after_round: Callable[[], None]) -> None:
        """Train to the end. An interrupt leaves the best state so far, if there is one."""
        done = len(self.progress.elbo)
        with tqdm(desc="Training", unit="step", initial=done, disable=not show) as bar:
            try:
                while not self.progress.finished:
                    self._round_with_retries()
                    self._judge()
                    state = self.progress
                    if state.annealing_from >= 0:
                        bar.total = self._end()
                    bar.set_postfix(elbo=f"{state.evaluations[-1]:.4f}", refresh=False)
                    bar.update(len(state.elbo) - bar.n)
                    after_round()
            except KeyboardInterrupt:
                if not self.progress.elbo:
                    raise
                self.progress.converged = self.progress.finished = False
                self.network.load(self.best)

    def snapshot(self) -> Snapshot:
        """A copy of the run as it stands."""
        network = self.network
        progress = copy.deepcopy(self.progress)
        return Snapshot(
            network.architecture, progress, network.weights(), self.best, self.optimiser.state()
        )

    def resume(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot. Random streams are keyed by step, so they need no saving."""
        self.network.load(snapshot.weights)
        self.progress = copy.deepcopy(snapshot.progress)
        self.best = snapshot.best
        self.optimiser.load(snapshot.moments)

    def _batch(self, block: _Block, rows: Array, stratum: Array) -> tuple[Basis, Tensor, Prior]:
        """A block's fields of these rows, with the model at their stratum's mean covariates."""
        centre = self.covariates[tensor(stratum, self.device, torch.int64)].mean(0, keepdim=True)
        fields = block.fields.index_select(1, tensor(rows, self.device, torch.int64))[None]
        prior = self.network.decoder.prior(centre).at(block.knots)
        return self.network.basis(block.cover, block.knots), fields, prior

    def _penalty(self) -> Tensor:
        return self.network.decoder.penalty(self.covariates) / len(self.covariates)

    def _round_with_retries(self) -> None:
        """A round that meets a non-finite value is undone and run again at half the rate."""
        start = self.snapshot()
        first = len(self.progress.elbo)
        last = min(first + ROUND, self.schedule.max_steps)
        while True:
            in_threads(methodcaller("follow", *self.network.reach()), self.blocks)
            values = [self._step(step) for step in range(first, last)]
            *elbo, evaluation, misfit, alpha = torch.stack([*values, *self._evaluate()]).tolist()
            if np.isfinite([*elbo, evaluation]).all():
                self.progress.elbo += elbo
                self.progress.evaluations.append(evaluation)
                self.progress.misfits.append(misfit)
                self.progress.alphas.append(alpha)
                return
            start.progress.retries += 1
            self.resume(start)
            if start.progress.retries > _RETRIES:
                raise FloatingPointError(
                    f"training met a non-finite ELBO after step {first}, and again in "
                    f"{_RETRIES} retries at smaller rates. Check the fields for wild values "
                    "and that `kind` describes them, or try other `knots`."
                )

    def _step(self, step: int) -> Tensor:
        state = self.progress
        pace = 0.5**state.retries * min(1.0, (step + 1) / 10)
        if 0 <= state.annealing_from <= step:
            done = (step - state.annealing_from) / (self._end() - state.annealing_from)
            pace *= 0.5 + 0.5 * math.cos(math.pi * done)
        sweep, turn = divmod(step, len(self.strata))
        order = np.random.default_rng([self.seed, sweep]).permutation(len(self.strata))
        rows = stratum = self.strata[order[turn]]
        if not self.schedule.paper:
            rows = np.random.default_rng([self.seed, _STEP, step]).permutation(stratum)[:_BATCH]
        parameters = self.optimiser.parameters

        @torch.enable_grad()
        def climb(number: int) -> tuple[Tensor, ...]:
            """A block's ELBO, summed over sites so that nothing underflows, and its gradients."""
            generator = stream(self.device, self.seed, _STEP, step, state.retries, number)
            batch = self._batch(self.blocks[number], rows, stratum)
            elbo = self.network.elbo(*batch, generator).mean()
            elbo = elbo if number else elbo - self._penalty()
            return elbo.detach(), *torch.autograd.grad(elbo, parameters, materialize_grads=True)

        parts = zip(*in_threads(climb, range(len(self.blocks))), strict=True)
        elbo, *gradients = (reduce(torch.add, part) for part in parts)
        self.optimiser.step(gradients, step, pace, self._values_per_field)
        return elbo / self._values_per_field

    @torch.no_grad()
    def _evaluate(self) -> list[Tensor]:
        """The ELBO and the misfit per value, and the mean α.

        The fields and the draws are always the same, so rounds compare cleanly.
        """
        chosen = self.strata[:: -(-len(self.strata) // 2)]
        share = 3 * _BATCH // 2

        @torch.no_grad()
        def judge(task: tuple[int, int]) -> Tensor:
            block = self.blocks[task[0]]
            stratum = chosen[task[1]]
            rows = stratum[:: -(-len(stratum) * len(chosen) // share)]
            batch = self._batch(block, rows, stratum)
            generator = stream(self.device, self.seed, _EVALUATION, *task)
            elbo = self.network.elbo(*batch, generator).mean()
            return torch.stack([elbo, self.network.misfit(*batch) / len(rows)])

        sums = torch.stack(in_threads(judge, np.ndindex(len(self.blocks), len(chosen)))).sum(0)
        elbo, misfit = sums / len(chosen) / self._values_per_field
        alpha = self.network.decoder.prior(self.covariates.mean(0, keepdim=True)).alpha.mean()
        return [elbo - self._penalty() / self._values_per_field, misfit, alpha]

    def _end(self) -> int:
        """The last step, once annealing has begun."""
        return min(_annealed(self.progress.annealing_from), self.schedule.max_steps)

    def _settled(self) -> bool:
        state = self.progress
        values = self.progress.evaluations
        if len(values) > 5 and max(values[-3:]) - max(values[:-3]) < self.schedule.tolerance:
            return True
        noisy = state.alphas[-1] > _NOISY and self._values_per_field > _COARSE * len(
            self.network.move
        )
        if len(values) < 2 or self.network.architecture.own_scale or noisy:
            return False
        sharper = state.misfits[-1] < (1 - _SHARPER) * state.misfits[-2]
        return not sharper and abs(state.alphas[-1] - state.alphas[-2]) < _ALPHA_MOVES

    def _untilted(self) -> bool:
        """Shrink every γ for a round, keep that if the fields come out sharper, and tell whether.

        The gradient of log γ fades on the way to zero, so steps alone stop short of a max-stable
        field. Its largest values would then be emulated with too much noise. The ELBO only says
        whether to try, since it also gains where a larger α blurs a smooth field.
        """
        start = self.snapshot()
        tilt = self.network.decoder.tilt.detach()
        tilt.sub_(_TRIAL)
        if float(self._evaluate()[0]) - start.progress.evaluations[-1] > _WORTH_A_LEAP:
            tilt.sub_(_LEAP - _TRIAL)
            self._round_with_retries()
            if self.progress.misfits[-1] < start.progress.misfits[-1]:
                return True
        self.resume(start)
        return False

    def _judge(self) -> None:
        state = self.progress
        schedule = self.schedule
        step = len(state.elbo)
        values = state.evaluations
        if values[-1] >= max(values):
            self.best = self.network.weights()
        if schedule.paper:
            if step >= 2 * _PAPER_WINDOW:
                earlier, later = np.reshape(state.elbo[-2 * _PAPER_WINDOW :], (2, -1)).mean(axis=1)
                state.finished = state.converged = bool(abs(later - earlier) < schedule.tolerance)
        elif state.annealing_from < 0:
            settled = self._settled()
            late = _annealed(step) >= schedule.max_steps
            settled = settled and (late or not self._untilted())
            state = self.progress  # which an undone round replaces
            if settled or late:
                state.annealing_from = step
                state.converged = settled
        else:
            state.finished = step >= self._end()
        state.finished = state.finished or len(state.elbo) >= schedule.max_steps


def _annealed(start: int) -> int:
    return start + int(np.clip(start - ROUND, *_ANNEALING))


def strata(covariates: Array) -> list[Array]:
    """Groups of replicates with like covariates.

    A batch comes from one group and shares its α and γ, so it needs one basis matrix and
    one marginal table, not one for each replicate.
    """
    if not covariates.shape[1]:
        return [np.arange(len(covariates))]
    return bisect(covariates, max(_BATCH // 2, -(-len(covariates) // 6)))
