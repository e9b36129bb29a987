import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import brentq, minimize

from tests.helpers import gev_sample, public_data
from xvae_xr.margins.gev.profile import level_at
from xvae_xr.margins.laws.gev import Parameters


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.3])
def test_values_of_gumbel_scores_are_scipys_quantiles(shape):
    scores = np.linspace(-2, 6, 9)
    law = Parameters(np.array([3.0]), np.array([2.0]), np.array([shape]))
    wanted = stats.genextreme.ppf(stats.gumbel_r.cdf(scores), -shape, 3, 2)
    np.testing.assert_allclose(law.value(scores), wanted, atol=1e-3)


@pytest.mark.parametrize("shape", [-0.9, -0.2, 0.01, 1.5])
@pytest.mark.parametrize("amplitude", [0, 5])
@pytest.mark.parametrize("rate", [2, 1e-2, 1e-5])
def test_a_seasonal_level_is_passed_at_its_rate(shape, amplitude, rate):
    wave = np.cos(np.arange(12) * np.pi / 6)
    theta = np.array([[20, amplitude, 0, 0, shape]])
    level = level_at(theta, np.c_[np.ones(12), wave], rate)
    passed = -stats.genextreme.logcdf(level, -shape, 20 + amplitude * wave).sum()
    assert passed == pytest.approx(rate, rel=1e-6)


def test_port_pirie_matches_the_published_fit():
    levels = pd.read_csv(public_data("port_pirie.csv")).iloc[:, -1].to_numpy()
    fit = xr.DataArray(levels, dims="year").xvae.fit_gev()
    names = ["location", "scale", "shape"]
    np.testing.assert_allclose([fit[n] for n in names], [3.87475, 0.19804, -0.05009], atol=5e-5)
    np.testing.assert_allclose(
        [fit[f"{n}_se"] for n in names], [0.02793, 0.02025, 0.09826], atol=5e-5
    )
    assert fit.log_likelihood == pytest.approx(4.339058, abs=1e-5)


@pytest.mark.parametrize("shape", [-0.6, -0.2, 0.0, 0.3, 1.2])
@pytest.mark.parametrize("steps", [60, 400])
def test_likelihood_is_no_worse_than_scipys(shape, steps):
    sample = gev_sample(shape, steps, 12)
    sample[::5, :6] = np.nan
    fit = sample.xvae.fit_gev()
    assert (fit.status == 0).all()
    for cell in range(12):
        values, own = sample[:, cell].dropna("time").values, fit.isel(cell=cell)
        ours = stats.genextreme.logpdf(values, -own["shape"], own.location, own.scale).sum()
        assert own.log_likelihood == pytest.approx(ours, abs=1e-6)
        assert ours > stats.genextreme.logpdf(values, *stats.genextreme.fit(values)).sum() - 1e-3


def test_l_moments_match_the_samples_and_their_errors_are_honest():
    sample = gev_sample(0.1, 200, 400)
    fit = sample.xvae.fit_gev(method="lmoments")
    law = stats.genextreme(-float(fit["shape"][0]), float(fit.location[0]), float(fit.scale[0]))
    u = (np.arange(400_000) + 0.5) / 400_000
    wanted = stats.lmoment(sample.values[:, 0], order=[1, 2, 3])
    np.testing.assert_allclose(stats.lmoment(law.ppf(u), order=[1, 2, 3]), wanted, rtol=1e-3)
    for name in ("location", "scale", "shape"):
        assert fit[f"{name}_se"].mean() == pytest.approx(float(fit[name].std()), rel=0.15)


@pytest.mark.parametrize("method", ["mle", "lmoments"])
def test_harmonics_and_covariates_are_recovered(method):
    time = xr.date_range("1900", periods=1200, freq="MS")
    angle, index = (
        2 * np.pi * (time.month.values - 1) / 12,
        np.random.default_rng(0).normal(5, 2, 1200),
    )
    location, scale = 3 + np.cos(angle) + 0.5 * index, np.exp(0.2 * np.sin(2 * angle))
    values = stats.genextreme.rvs(
        0.15, location[:, None], scale[:, None], (1200, 30), random_state=0
    )
    covariates = xr.Dataset({"index": ("time", index)}, {"time": time})
    sample = xr.DataArray(values, {"time": time}, ("time", "cell"))
    fit = sample.xvae.fit_gev(method=method, harmonics=2, covariates=covariates)
    mean = fit.mean("cell")
    np.testing.assert_allclose(mean.location, location, atol=0.1)
    np.testing.assert_allclose(mean.scale, scale, rtol=0.06)
    assert mean.location_coefficient.sel(term="index") == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(
        mean.location_coefficient_se, fit.location_coefficient.std("cell"), rtol=0.45
    )


def test_trend_fit_is_the_optimum_that_scipy_finds():
    sample = gev_sample(-0.1, 80, 1)[:, 0] + 0.03 * np.arange(80)
    time = np.linspace(-1, 1, 80)

    def deviance(p):
        return -stats.genextreme.logpdf(
            sample, p[0], p[1] + p[2] * time, np.exp(p[3] + p[4] * time)
        ).sum()

    best = minimize(
        deviance, [0.05, 11, 1, 0.8, 0], method="Nelder-Mead", options={"maxiter": 5000}
    )
    assert sample.xvae.fit_gev(covariates="time").log_likelihood == pytest.approx(
        -best.fun, abs=1e-3
    )


def test_unfit_cells_get_a_status_and_one_warning():
    sample = gev_sample(0, 60, 5)
    sample[:, 1], sample[5:, 2], sample[:, 3], sample[:45, 4] = np.nan, np.nan, 7.0, -1.8
    with pytest.warns(UserWarning, match="3 of 4 cells") as caught:
        fit = sample.xvae.fit_gev()
    assert len(caught) == 1
    meanings = np.array(fit.status.flag_meanings.split())[fit.status.values]
    assert meanings.tolist() == ["fitted", "no_data", "too_short", "constant", "mostly_at_floor"]
    assert fit["shape"].notnull().values.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("steps", [60, 100, 420])
@pytest.mark.parametrize("shape", [-0.2, 0.2])
def test_chi_square_test_holds_its_level(steps, shape):
    test = gev_sample(shape, steps, 3000).xvae.goodness_of_fit()
    assert 0.03 <= (test.p_value < 0.05).mean() <= 0.07
    assert test.rejected.sum() <= 2


def test_statistic_and_discoveries_match_scipy():
    sample = gev_sample(0.1, 300, 40)
    sample[::2, :10] += 12
    fit, test = sample.xvae.fit_gev().isel(cell=20), sample.xvae.goodness_of_fit()
    bins = round(2 * 300**0.4)
    assert bins - 4 < test.dof[20] < bins - 1
    edges = stats.genextreme.ppf(
        np.linspace(0, 1, bins + 1), -fit["shape"], fit.location, fit.scale
    )
    counts = np.histogram(sample[:, 20], edges)[0]
    wanted = stats.power_divergence(counts, lambda_=0).statistic / (1 + (bins + 1) / 1800)
    assert test.statistic[20] == pytest.approx(wanted)
    np.testing.assert_allclose(test.p_value, stats.chi2.sf(test.statistic, test.dof))
    np.testing.assert_equal(
        test.rejected.values, stats.false_discovery_control(test.p_value) <= 0.05
    )
    assert test.rejected[:10].all()


def test_rounding_alone_does_not_fail_the_test():
    assert (gev_sample(-0.2, 100, 1000).round().xvae.goodness_of_fit().p_value < 0.05).mean() < 0.08


def test_non_central_t_holds_its_level_and_has_power():
    values = stats.nct.rvs(8, 1.5, 20, 3, (400, 400), random_state=0)
    test = xr.DataArray(values, dims=("time", "cell")).xvae.goodness_of_fit("nct")
    assert 0.02 <= (test.p_value < 0.05).mean() <= 0.08
    flat = xr.DataArray(np.random.default_rng(0).random((800, 10)), dims=("time", "cell"))
    assert flat.xvae.goodness_of_fit("nct").rejected.all()


def test_l_moments_equal_their_definition_over_the_whole_range():
    sample = xr.concat([gev_sample(shape, 35, 100) for shape in (-1.5, -0.3, 0.8)], "cell")
    wanted = [
        brentq(lambda k, t=t: 2 * (3**k - 1) / (2**k - 1) - 3 - t, -9, 1)
        for t in stats.lmoment(sample.values, order=3, axis=0)
    ]
    np.testing.assert_allclose(sample.xvae.fit_gev(method="lmoments")["shape"], wanted, atol=1e-5)


def test_a_shape_at_its_bound_does_not_look_certain():
    fit = gev_sample(-0.3, 12, 400).xvae.fit_gev()
    at_bound = fit["shape"] < -0.989
    assert at_bound.sum() > 10
    assert (fit.shape_se.isnull() == at_bound).where(fit.status == 0, True).all()
    assert fit.shape_se.min() > 0.01


def test_the_intercept_is_at_the_covariates_mean():
    sample = gev_sample(0, 200, 2).assign_coords(time=np.arange(1801, 2001))
    fit = sample.xvae.fit_gev(covariates="time")
    np.testing.assert_allclose(
        fit.location_coefficient.sel(term="intercept"), fit.location.mean("time")
    )
    assert "time = 1900.5" in fit.location_coefficient.comment
