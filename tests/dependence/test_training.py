import itertools

import numpy as np
import pytest
import torch

from tests.helpers import quick_fit
from xvae_xr.dependence.runtime import CPU, choose_device
from xvae_xr.dependence.spatial import knots
from xvae_xr.dependence.vae import fitting, training
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.training import Trainer


def poison(monkeypatch, when):
    """Make the ELBO NaN at some calls of a step, by a tensor, which a recorded step reads too."""
    elbo, step, calls = Network.elbo, Trainer._step, itertools.count(1)
    factor = torch.ones((), device=choose_device("auto"))

    def poisoned(*args):
        factor.fill_(np.nan if when(next(calls)) else 1)
        return step(*args)

    monkeypatch.setattr(Network, "elbo", lambda *args: elbo(*args) * factor)
    monkeypatch.setattr(Trainer, "_step", poisoned)


def test_a_non_finite_step_is_undone_and_retried(monkeypatch, maxima):
    poison(monkeypatch, lambda call: call == 30)
    model = quick_fit(maxima, knots=4, max_steps=50)
    assert model.history.retries == 1
    assert np.isfinite(model.history.elbo).sum() == 50
    assert np.isfinite(model.parameters.gamma).all()


def test_a_lasting_non_finite_step_is_reported(monkeypatch, maxima):
    poison(monkeypatch, lambda call: call > 30)
    with pytest.raises(FloatingPointError, match="non-finite ELBO after step 25"):
        quick_fit(maxima, knots=4, max_steps=50)


def test_an_interrupt_keeps_the_best_state(monkeypatch, maxima):
    original, rounds = Trainer._step, []

    def step(self, number):
        if number and number % 25 == 0:
            rounds.append((self.progress.evaluations[-1], self.network.weights()))
        if number == 60:
            raise KeyboardInterrupt
        return original(self, number)

    monkeypatch.setattr(Trainer, "_step", step)
    with pytest.warns(UserWarning, match="interrupted after 50 steps"):
        model = maxima.xvae.fit(knots=4, progress=False)
    assert not model.history.converged
    assert "NOT converged" in repr(model)
    best = max(rounds, key=lambda item: item[0])[1]
    np.testing.assert_equal(model.stages.dependence.fitted.weights, best)


@pytest.mark.parametrize("sharper", [True, False])
def test_a_leap_in_the_tilting_is_undone_unless_it_sharpens(sharper, monkeypatch, maxima):
    evaluate, worth = Trainer._evaluate, iter([np.inf, -np.inf])

    def rigged(self):
        elbo, _, alpha = evaluate(self)
        return [elbo, elbo.new_tensor(0.99 if sharper else 1.01) ** len(self.progress.elbo), alpha]

    def settled(self):
        if len(self.progress.elbo) == 5:
            monkeypatch.setattr(training, "_WORTH_A_LEAP", next(worth))
        return True

    monkeypatch.setattr(training, "ROUND", 5)
    monkeypatch.setattr(training, "_ANNEALING", (5, 5))
    monkeypatch.setattr(Trainer, "_evaluate", rigged)
    monkeypatch.setattr(Trainer, "_settled", settled)
    plain, tried = (quick_fit(maxima, knots=4, max_steps=20).parameters for _ in range(2))
    assert (tried.gamma < plain.gamma / 20).all() if sharper else tried.identical(plain)


def test_fit_leaves_global_state_alone_and_repeats(maxima, maxima_model):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    with torch.no_grad():
        again = quick_fit(maxima, knots=6)
    again.emulate(2).compute()
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_num_threads() == threads
    assert again.parameters.identical(maxima_model.parameters)


@pytest.mark.parametrize("paper", [False, True])
def test_a_snapshot_resumes_exactly(paper, monkeypatch):
    monkeypatch.setattr(training, "ROUND", 5)
    rng = np.random.default_rng(0)
    points, fields = rng.random((20, 2)), rng.gumbel(size=(40, 20)).astype("f4")
    problem = fitting.Problem(points, False, fields, False, rng.normal(size=(40, 1)), *[None] * 4)
    options = fitting.Options(3, None, "auto", training.Schedule(15, 1e-3, paper), 0)
    snapshots = []
    whole, progress = fitting.train(
        problem, options, CPU, keep=lambda take, last: snapshots.append(take())
    )
    resumed, again = fitting.train(problem, options, CPU, resume=snapshots[0])
    assert len(snapshots) == 3
    assert again == progress
    np.testing.assert_equal(resumed.weights(), whole.weights())


def test_rougher_fields_get_more_knots():
    rng = np.random.default_rng(0)
    points = np.stack(np.meshgrid(np.arange(25.0), np.arange(25.0)), -1).reshape(-1, 2)
    counts = []
    for length in (12, 3):
        waves = np.cos(points @ rng.normal(size=(2, 300)) / length + rng.uniform(0, 7, 300))
        scores = rng.normal(size=(60, 300)) @ waves.T
        scores /= scores.std()
        counts.append(knots.choose_count(points, scores, rng, np.inf))
        placed = knots.place(points, scores, counts[-1], rng)
        assert knots.covered(points, placed, knots.starting_radius(points, placed)).all()
    assert counts[1] > 3 * counts[0]
