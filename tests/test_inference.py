"""Recovery of known parameters. The full study is in benchmarks/study.py."""

import numpy as np
import pytest
import torch
from scipy.stats import chi2, rankdata

from tests.helpers import quick_fit
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.state import LatentSteps
from xvae_xr.dependence.vae.inference import profile_trend
from xvae_xr.diagnostics.skill import crps
from xvae_xr.synthetic import paper_model


def test_parameters_are_recovered(truth, max_id_model):
    found = max_id_model.parameters
    assert float(found.alpha[0]) == pytest.approx(0.5, abs=0.03)
    assert float(found.alpha0) == pytest.approx(0.25, abs=0.01)
    np.testing.assert_allclose(
        [found.knot_x, found.knot_y], [truth.knot_x, truth.knot_y], atol=1e-5
    )
    np.testing.assert_allclose(found.radius, 3)
    ends = max_id_model.parameter_intervals()
    lower, upper = ends.sel(bound="lower"), ends.sel(bound="upper")
    assert ((lower.gamma <= truth.gamma) & (truth.gamma <= upper.gamma)).mean() >= 0.84
    assert 0 < float((upper.alpha - lower.alpha)[0]) < 0.08


def test_the_papers_noise_and_prior_are_kept(max_id_model):
    assert "white; Fréchet" in repr(max_id_model)
    assert max_id_model.simulate().dependence == "independent"


def test_fitted_process_gives_the_uniform_scale_and_the_untilted_knots(truth, max_id_model):
    observed = max_id_model.observed()
    uniform = max_id_model.process(level=None).cdf(
        observed, observed.coords.to_dataset().drop_dims("time")
    )
    np.testing.assert_allclose(max_id_model.observed("uniform"), uniform, atol=1e-3)
    assert max_id_model.process().tail_dependence({"x": 9.0, "y": 1.0}) > 0.3


def test_held_out_scores_are_near_the_true_models(truth, max_id_model):
    held = truth.isel(site=slice(50))
    scores = max_id_model.validate(held.field, log=True)
    best = np.log(held.signal.values) + 0.25 * np.random.default_rng(0).gumbel(size=(100, 100, 50))
    assert 0.99 < scores.crps.mean() / crps(best, np.log(held.field.values)).mean() < 1.06
    assert (scores.twcrps < scores.crps).all()
    assert scores.mspe.mean() == pytest.approx(0.25**2 * np.pi**2 / 6, rel=0.15)


def test_profile_interval_cuts_the_likelihood_where_it_should():
    alpha, n, total = 0.3, 100, 5000.0
    best = (alpha * n / total) ** (1 / (1 - alpha))
    ends = best * stable.tilt_interval(np.array([best**alpha]), alpha, n, chi2.ppf(0.95, 1))[
        :, 0
    ] ** (1 / alpha)
    drop = n * (best**alpha - ends**alpha) - total * (best - ends)
    np.testing.assert_allclose(2 * drop, chi2.ppf(0.95, 1))


def test_profile_interval_reaches_zero_just_where_the_deviance_there_is_allowed():
    alpha, n, critical = 0.3, 100, chi2.ppf(0.95, 1)
    edge = critical / (2 * n * (1 - alpha))
    lower, upper = stable.tilt_interval(np.array([0, 0.999, 1.001]) * edge, alpha, n, critical)
    assert list(lower > 0) == [False, False, True]
    assert (np.isfinite(upper) & (upper > 1)).all()


def test_trend_interval_has_its_level_and_power_given_the_latents():
    gamma, time, generator = (
        paper_model("III", sites=5).gamma[0].values,
        np.arange(200.0),
        torch.Generator().manual_seed(0),
    )
    for rise in (0, np.log(4)):
        log_tilt = 0.5 * (torch.tensor(gamma).log() + rise * torch.tensor(time[:, None]) / 199)
        ends = []
        for _ in range(60):
            w = stable.sample(torch.tensor(0.5).double(), log_tilt, generator).numpy()
            steps = LatentSteps(
                *[np.full(200, 0.5), log_tilt.numpy()] * 2, w, np.full(w.shape, -9.0)
            )
            ends.append(199 * profile_trend(steps, time, chi2.ppf(0.95, 1)))
        _, lower, upper = np.transpose(ends)
        assert ((lower < rise) & (rise < upper)).mean() >= 0.88
        assert rise == 0 or (lower > 0).mean() > 0.95


def test_a_stationary_series_shows_no_trend(model):
    with pytest.warns(UserWarning, match="too narrow"):
        trend = model.tilting_trend()
    assert trend.lower < 0 < trend.upper
    assert trend.estimate.units == "year-1"


@pytest.mark.filterwarnings("ignore:for kind")
def test_a_rise_in_gamma_is_found_from_ranks_alone():
    truth = paper_model("III", sites=300, replicates=200, gamma_rise=16)
    ranks = truth.field.copy(data=rankdata(truth.field, axis=0) / 201)
    model = ranks.xvae.fit(kind="uniform", knots=truth.coords, radius=3, progress=False)
    assert model.tilting_trend().lower > 0


def test_a_rise_in_gamma_is_found():
    truth = paper_model("III", sites=300, replicates=200, gamma_rise=8)
    model = truth.xvae.fit(
        kind="model", knots=truth.coords, radius=3, covariates="time", progress=False
    )
    trend, gamma = model.tilting_trend(), model.parameters.gamma.median("knot")
    assert 0 < trend.lower < np.polyfit(truth.time, np.log(truth.gamma[:, 0]), 1)[0] < trend.upper
    assert gamma[-1] > 2 * gamma[0]


@pytest.mark.parametrize("kind", ["model", "maxima"])
def test_the_papers_preset_trains_and_emulates(kind):
    truth = paper_model("III", sites=200, replicates=40)
    model = quick_fit(truth, kind=kind, preset="paper", knots=truth.coords, radius=3, max_steps=75)
    elbo = model.history.elbo
    assert elbo[-10:].mean() > elbo[:10].mean()
    assert model.parameters.alpha.std() > 1e-4
    drawn = np.log(model.emulate(20, seed=0).median("member"))
    assert np.corrcoef(drawn.values.ravel(), np.log(truth.signal.values).ravel())[0, 1] > 0.7
