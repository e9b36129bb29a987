import numpy as np
import pytest
import torch
from scipy import stats

from xvae_xr.dependence.laws import stable

ALPHAS = [0.05, 0.16, 0.3, 0.5, 0.7, 0.85, 0.95]


def double(value):
    return torch.as_tensor(value, dtype=torch.float64)


def log_prob(w, alpha, log_tilt):
    """The tilted law's, as the ELBO puts it together."""
    return stable.stable_log_prob(w, alpha) + log_tilt.exp() - (log_tilt / alpha + w).exp()


def test_density_is_the_levy_law_at_one_half():
    w = np.linspace(-6, 40, 500)
    found = stable.stable_log_prob(double(w), double(0.5))
    np.testing.assert_allclose(found, stats.levy.logpdf(np.exp(w), scale=0.5) + w, atol=1e-8)


def test_far_left_tail_stays_close_and_finite():
    w = np.array([-10.0, -20.0, -50.0])
    found = stable.stable_log_prob(double(w), double(0.5))
    np.testing.assert_allclose(found, -w / 2 - np.exp(-w) / 4 - np.log(4 * np.pi) / 2, rtol=1e-3)
    assert stable.stable_log_prob(torch.tensor([-1e4, 1e4]), torch.tensor(0.9)).isfinite().all()


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("gamma", [0.0, 0.02, 3.0])
def test_density_has_the_laplace_transform(alpha, gamma):
    w = double(np.linspace(-5, 25, 30_001) / alpha)
    density = log_prob(w, double(alpha), alpha * double(gamma).log())
    for s in (0.01, 1.0, 5.0):
        found = torch.trapezoid((density - s * w.exp()).exp(), w)
        assert found == pytest.approx(np.exp(gamma**alpha - (gamma + s) ** alpha), rel=1e-5)


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("tilt", [0.0, 0.4, 20.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sampler_has_the_laplace_transform(alpha, tilt, dtype):
    log_tilt = torch.full((20_000,), tilt, dtype=dtype).log()
    w = stable.sample(torch.tensor(alpha, dtype=dtype), log_tilt, torch.Generator().manual_seed(0))
    for exponent in (0.3, 1.5):
        s = (tilt + exponent) ** (1 / alpha) - tilt ** (1 / alpha)
        terms = np.exp(-np.exp(np.minimum(np.log(s) + w.double().numpy(), 50)))
        assert abs(terms.mean() - np.exp(-exponent)) < 4 * stats.sem(terms)


def test_sampler_is_the_levy_law_at_one_half():
    w = stable.sample(double(0.5), double([-np.inf] * 20_000), torch.Generator().manual_seed(0))
    assert stats.kstest(w.exp(), stats.levy(scale=0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize("alpha", ALPHAS)
def test_gradients(alpha):
    inputs = double([-0.1, 0.2, 0.45, 0.6, 3.0]) / alpha, double(alpha), double(-4.0)
    assert torch.autograd.gradcheck(log_prob, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize(
    ("alpha", "log_tilt", "rule"),
    [(np.nan, 0, "alpha must"), (1.0, 0, "alpha must"), (0.5, np.nan, "gamma"), (0.5, 30, "gamma")],
)
def test_bad_parameters_are_refused_and_do_not_hang(alpha, log_tilt, rule):
    with pytest.raises(ValueError, match=rule):
        stable.sample(double(alpha), double(log_tilt), torch.Generator())


@pytest.mark.parametrize("alpha", [0.05, 0.163, 0.5, 0.77, 0.95])
def test_the_table_used_in_training_has_the_density_and_its_slopes(alpha):
    found = []
    for log_prob in (stable.stable_log_prob, stable.tabled_log_prob):
        own = torch.full((200,), alpha + 1e-3, requires_grad=True)
        w = (torch.linspace(-0.2, 8, 200) / alpha).requires_grad_()
        values = log_prob(w, own)
        found.append([values.detach(), *torch.autograd.grad(values.sum(), [w, own])])
    for exact, tabled, error in zip(*found, (2e-3, 0.01 / (1 - alpha), 0.15), strict=True):
        np.testing.assert_allclose(tabled, exact, atol=error, rtol=error)
