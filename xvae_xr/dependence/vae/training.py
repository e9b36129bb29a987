"""Maximising the evidence lower bound (ELBO) by stochastic gradients."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# These are torch.optim's functions. Its classes import torch's compiler, which takes seconds.
from torch.optim.adam import adam
from torch.optim.sgd import sgd
from tqdm.auto import tqdm

from xvae_xr._util import Array, in_threads
from xvae_xr._util.parallel import handed_out
from xvae_xr.dependence.runtime import CPU, array, stream, tensor
from xvae_xr.dependence.spatial.zones import Zone, bisect
from xvae_xr.dependence.state import Problem, Progress, Snapshot
from xvae_xr.dependence.vae.blocks import Block
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.replay import Replay

# Is called after each round, with a function that takes a snapshot, and whether training is over.
Keeper = Callable[[Callable[[], Snapshot], bool], None]

ROUND = 25  # steps between evaluations, checkpoints and new lists of knots
_BATCH = 32  # fields
_WARM_UP = 10  # steps over which the rates rise from zero
_ANNEALING = (25, 150)  # the fewest and the most steps over which they fall to zero
_RETRIES = 6
_LOCAL_BLOCKS = 2  # that train in this process, where they already have a core each
_PAPER_WINDOW = 100  # steps
_EVALUATION = 1  # a key of the random streams
_STEP = 2  # likewise

# The rate, and the largest norm of the gradient per value: for the model's parameters, then for
# the layers' weights.
_ADAM_RATES = (0.05, 1.0), (0.01, 1.0)
_PAPER_RATES = (2e-4, 0.05), (2e-6, 0.1)
_MOMENTUM = 0.9
_adam = partial(adam, beta1=_MOMENTUM, beta2=0.99, eps=1e-8, amsgrad=False, weight_decay=0)
_sgd = partial(sgd, momentum=_MOMENTUM, dampening=0, nesterov=False, weight_decay=0)

# A user sees no change from a round that does less than these.
_SHARPER = 0.05  # the relative fall in the misfit
_ALPHA_MOVES = 0.02
# The prior, and so every γ, shapes the fields if α and the sites per knot are above these.
_NOISY_ALPHA = 0.3
_SITES_PER_KNOT = 4
# Falls in log γ^α. The leap is the longer, since most of its gain comes only once α has followed.
_TRIAL = 1.0
_LEAP = 3.0
_WORTH_A_LEAP = 1e-3  # the trial's gain in the ELBO per value


@dataclass(frozen=True)
class Schedule:
    """The choice of optimiser, and the rule for when it stops.

    By default Adam (Kingma and Ba 2015) runs on batches until reconstructions and α settle, and
    then its rate decays to zero. Where the parameters themselves are the result, it waits until
    the ELBO per value gains less than `tolerance` in three rounds. With `paper`, full-batch SGD
    with momentum runs until two successive means of 100 steps differ by less than `tolerance`.
    """

    max_steps: int
    tolerance: float
    paper: bool = False


class Trainer:
    """Trains `network` in place on the fields of a `problem`, with a block for each zone."""

    def __init__(
        self, network: Network, problem: Problem, zones: list[Zone], schedule: Schedule, seed: int
    ) -> None:
        self.network = network
        self.schedule = schedule
        self.seed = seed
        self.blocks = in_threads(lambda k: Block(network, problem, zones[k], k), range(len(zones)))
        self.covariates = tensor(problem.covariates, network.device)
        self.strata = strata(problem.covariates)
        self.progress = Progress()
        self.best = network.weights()
        self.trained = {name: x for name, x in network.named_parameters() if x.requires_grad}
        self.moments = {name: x.new_zeros(2, *x.shape) for name, x in self.trained.items()}
        self._values_per_field = sum(block.observed for block in self.blocks) / len(problem.fields)
        self._replay = None  # several blocks are each large enough to keep a card busy
        if network.device.type == "cuda" and len(zones) == 1:
            self._replay = Replay(partial(self.blocks[0].differentiate, network), network.device)

    def run(self, show: bool, keep: Keeper | None) -> None:
        """Train to the end. An interrupt leaves the best weights so far, once a round is done."""
        done = len(self.progress.elbo)
        with tqdm(desc="Training", unit="step", initial=done, disable=not show) as bar:
            try:
                while not self.progress.finished:
                    self._round()
                    self._judge()
                    progress = self.progress
                    if progress.annealing_from >= 0:
                        bar.total = self._last_step(progress.annealing_from)
                    bar.set_postfix(elbo=f"{progress.evaluations[-1]:.4f}", refresh=False)
                    bar.update(len(progress.elbo) - bar.n)
                    if keep:
                        keep(self.snapshot, progress.finished)
            except KeyboardInterrupt:
                if not self.progress.elbo:
                    raise
                self.progress.converged = self.progress.finished = False
                self.network.load(self.best)

    def snapshot(self) -> Snapshot:
        """Copy all that is needed to resume the run from here."""
        progress = copy.deepcopy(self.progress)
        moments = {name: array(x).copy() for name, x in self.moments.items()}
        weights = self.network.weights()
        return Snapshot(self.network.architecture, progress, weights, self.best, moments)

    def resume(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot. Random streams are keyed by step, so they need no restoring."""
        self.network.load(snapshot.weights)
        self.progress = copy.deepcopy(snapshot.progress)
        self.best = snapshot.best
        self.moments = {
            name: tensor(x, self.network.device) for name, x in snapshot.moments.items()
        }

    def _round(self) -> None:
        """Take a round of steps, and repeat it at half the rates if the ELBO turns non-finite."""
        start = self.snapshot()
        first = len(self.progress.elbo)
        steps = range(first, min(first + ROUND, self.schedule.max_steps))
        while start.progress.retries <= _RETRIES:
            in_threads(lambda block: block.list_knots(self.network), self.blocks)
            to_workers = self.network.device.type == "cpu" and len(self.blocks) > _LOCAL_BLOCKS
            self._on_blocks = handed_out(self.blocks, to_workers=to_workers)
            if self._replay:
                self._replay.forget()
            figures = torch.stack([*map(self._step, steps), *self._evaluate()])
            *elbo, evaluation, misfit, alpha = figures.tolist()
            if np.isfinite([*elbo, evaluation]).all():
                self.progress.elbo += elbo
                self.progress.evaluations.append(evaluation)
                self.progress.misfits.append(misfit)
                self.progress.alphas.append(alpha)
                return
            start.progress.retries += 1
            self.resume(start)
        raise FloatingPointError(
            f"training met a non-finite ELBO after step {first}, and again in "
            f"{_RETRIES} retries at smaller rates. Check the fields for wild values "
            "and that `kind` describes them, or try other `knots`."
        )

    def _step(self, step: int) -> Tensor:
        """Take one gradient step on a batch from one stratum, and return its ELBO per value."""
        sweep, turn = divmod(step, len(self.strata))
        order = np.random.default_rng([self.seed, sweep]).permutation(len(self.strata))
        rows = stratum = self.strata[order[turn]]
        if not self.schedule.paper:
            rows = np.random.default_rng([self.seed, _STEP, step]).permutation(stratum)[:_BATCH]
        device = self.network.device
        inputs = tensor(rows, device, int), self.covariates[stratum]
        key = self.seed, _STEP, step, self.progress.retries
        if self._replay:
            by_block = [self._replay(stream(device, *key, 0), *inputs)]
        else:
            by_block = self._on_blocks(methodcaller("step", self.network, key, inputs))
        elbo, *gradients = (torch.stack(terms).sum(0) for terms in zip(*by_block, strict=True))
        for parameter, gradient in zip(self.trained.values(), gradients, strict=True):
            parameter.grad = gradient
        self._ascend(step)
        return elbo / self._values_per_field

    @torch.no_grad()
    def _ascend(self, step: int) -> None:
        """Clip the gradients, and move the parameters by Adam or by the paper's SGD.

        The rates rise over the first steps, and decay along a cosine once annealing has begun.
        """
        paper = self.schedule.paper
        pace = 0.5**self.progress.retries * min(1.0, (step + 1) / _WARM_UP)
        if (start := self.progress.annealing_from) >= 0:
            pace *= math.cos(math.pi / 2 * (step - start) / (self._last_step(start) - start)) ** 2
        for of_layers, (rate, largest) in enumerate(_PAPER_RATES if paper else _ADAM_RATES):
            group = {
                name: parameter
                for name, parameter in self.trained.items()
                if name.endswith(("weight", "bias")) == of_layers
            }
            nn.utils.clip_grad_norm_(group.values(), largest * self._values_per_field)
            means, squares = ([self.moments[name][k] for name in group] for k in range(2))
            state: Any = list(group.values()), [x.grad for x in group.values()], means
            if paper:
                _sgd(*state, lr=pace * rate, maximize=True)
            else:
                state += squares, [], [tensor(step, CPU) for _ in group]
                _adam(*state, lr=pace * rate, maximize=True)

    @torch.no_grad()
    def _evaluate(self) -> list[Tensor]:
        """Return the ELBO per value, the misfit per value and the mean α.

        The fields, from at most two strata, and the draws are always the same, so rounds compare.
        """
        network = self.network
        chosen = self.strata[:: math.ceil(len(self.strata) / 2)]
        parts = self._on_blocks(methodcaller("evaluate", network, chosen, (self.seed, _EVALUATION)))
        elbo, misfit = torch.stack(parts).sum(0) / self._values_per_field
        alpha = network.decoder.prior(self.covariates.mean(0, keepdim=True)).alpha.mean()
        return [elbo, misfit, alpha]

    def _last_step(self, annealing_from: int) -> int:
        """Return the step at which training ends, if the rates start to decay at the given step."""
        length = int(np.clip(annealing_from - ROUND, *_ANNEALING))
        return min(annealing_from + length, self.schedule.max_steps)

    def _settled(self) -> bool:
        """Tell whether training has stopped making progress, by the rules of `Schedule`."""
        progress = self.progress
        elbo = progress.evaluations
        if len(elbo) > 5 and max(elbo[-3:]) - max(elbo[:-3]) < self.schedule.tolerance:
            return True
        few_knots = self._values_per_field > _SITES_PER_KNOT * len(self.network.move)
        prior_matters = few_knots and progress.alphas[-1] > _NOISY_ALPHA
        if len(elbo) < 2 or self.network.architecture.own_scale or prior_matters:
            return False
        sharper = progress.misfits[-1] < (1 - _SHARPER) * progress.misfits[-2]
        return not sharper and abs(progress.alphas[-1] - progress.alphas[-2]) < _ALPHA_MOVES

    def _untilted(self) -> bool:
        """Try a round with every γ shrunk, keep it if the misfit falls, and tell whether it did.

        The gradient of log γ fades on the way to zero, so steps alone stop short of a max-stable
        field. Its largest values would then be emulated with too much noise. The ELBO only says
        whether to try, since it also gains where a larger α blurs a smooth field.
        """
        start = self.snapshot()
        log_tilt = self.network.decoder.tilt.data
        log_tilt -= _TRIAL
        if self._evaluate()[0] - start.progress.evaluations[-1] > _WORTH_A_LEAP:
            log_tilt -= _LEAP - _TRIAL
            self._round()
            if self.progress.misfits[-1] < start.progress.misfits[-1]:
                return True
        self.resume(start)
        return False

    def _judge(self) -> None:
        """After a round, note the best weights, and decide whether to anneal or to finish."""
        progress = self.progress
        schedule = self.schedule
        step = len(progress.elbo)
        if progress.evaluations[-1] >= max(progress.evaluations):
            self.best = self.network.weights()
        if schedule.paper:
            if step >= 2 * _PAPER_WINDOW:
                earlier, later = np.reshape(progress.elbo[-2 * _PAPER_WINDOW :], (2, -1)).mean(1)
                progress.converged = bool(abs(later - earlier) < schedule.tolerance)
                progress.finished = progress.converged
        elif progress.annealing_from < 0:
            late = self._last_step(step) == schedule.max_steps
            settled = self._settled() and (late or not self._untilted())
            progress = self.progress  # an undone round replaces it
            if settled or late:
                progress.annealing_from = step
                progress.converged = settled
        else:
            progress.finished = step >= self._last_step(progress.annealing_from)
        progress.finished |= len(progress.elbo) >= schedule.max_steps


def strata(covariates: Array) -> list[Array]:
    """Split the replicates into at most six groups with like covariates, as arrays of indices.

    A batch comes from one group and shares its α and γ, so it needs one mixture matrix and
    one solution of the margins, and not one for each replicate.
    """
    if not covariates.shape[1]:
        return [np.arange(len(covariates))]
    return bisect(covariates, max(_BATCH // 2, math.ceil(len(covariates) / 6)))
