import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import minimize
from scipy.signal import lfilter

from benchmarks.correlated import red_noise
from tests.helpers import gev_sample


@pytest.mark.parametrize(("shape", "steps"), [(-0.2, 50), (0.0, 100), (0.2, 50)])
def test_return_level_intervals_cover(shape, steps):
    found = gev_sample(shape, steps, 600).xvae.return_level([10, 100])
    true = xr.DataArray(stats.genextreme.isf([0.1, 0.01], -shape, 10, 2), dims="return_period")
    held = ((found.lower <= true) & (true <= found.upper)).mean("cell")
    assert ((held >= 0.90) & (held <= 0.98)).all()


def test_the_ends_lie_on_the_profile_likelihoods_cut():
    sample = gev_sample(0.1, 60, 4)
    found, fit = sample.xvae.return_level(100).squeeze(), sample.xvae.fit_gev()
    np.testing.assert_allclose(
        found.estimate, stats.genextreme.isf(0.01, -fit["shape"], fit.location, fit.scale)
    )
    for cell in range(4):
        for end in (found.lower, found.upper):

            def deviance(p, level=float(end[cell]), values=sample.values[:, cell]):
                scale = (level - p[1]) / stats.genextreme.isf(0.01, p[0])
                return min(-stats.genextreme.logpdf(values, p[0], p[1], scale).sum(), 1e9)

            best = minimize(deviance, [-0.15, 10], method="Nelder-Mead").fun
            assert 2 * (fit.log_likelihood[cell] + best) == pytest.approx(3.841, abs=0.03)


def test_periods_are_years_for_seasonal_monthly_maxima():
    time = xr.date_range("1950", periods=600, freq="MS")
    sample = (
        gev_sample(-0.1, 600, 3).assign_coords(time=time)
        + 4 * np.cos(np.pi * time.month.values / 6)[:, None]
    )
    fit = sample.xvae.fit_gev(harmonics=1).isel(time=slice(12), cell=0)
    found = sample.xvae.return_level(20, harmonics=1).isel(cell=0).squeeze()
    assert stats.genextreme.cdf(
        found.estimate, -fit["shape"], fit.location, fit.scale
    ).prod() == pytest.approx(0.95)
    assert found.lower < found.estimate < found.upper


def test_return_level_at_given_covariates():
    sample = (
        gev_sample(-0.1, 100, 2).assign_coords(time=np.arange(1900, 2000))
        + 0.05 * np.arange(100)[:, None]
    )
    fit = sample.xvae.fit_gev(covariates="time").sel(time=1920)
    found = sample.xvae.return_level(50, covariates="time", at={"time": 1920}).estimate[0]
    np.testing.assert_allclose(
        found, stats.genextreme.isf(0.02, -fit["shape"], fit.location, fit.scale)
    )


@pytest.mark.parametrize(
    ("freq", "steps", "lag_one"), [("YS", 35, 0), ("YS", 35, 0.5), ("MS", 360, 0.8)]
)
def test_trend_intervals_allow_for_autocorrelation(freq, steps, lag_one):
    time = xr.date_range("1980", periods=steps, freq=freq)
    years = (time.year + (time.month - 1) / 12).values
    noise = lfilter([1], [1, -lag_one], np.random.default_rng(0).normal(size=(400, steps + 50)))[
        :, 50:
    ]
    series = xr.DataArray(
        0.03 * years + noise + 5 * np.cos(2 * np.pi * years), {"time": time}, ("run", "time")
    )
    found = series.xvae.trend()
    assert 0.9 <= ((found.lower <= 0.03) & (found.upper >= 0.03)).mean() <= 0.99
    if freq == "YS":
        assert found.estimate[0] == pytest.approx(stats.linregress(years, series[0]).slope)


def dated(values, freq, **attrs):
    time = xr.date_range("1970", periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, ("time", "cell"), attrs=attrs)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("amount", [False, True])
def test_the_level_of_a_warming_record_is_its_last_years_and_its_interval_covers(amount, tail):
    years, sign = np.arange(50)[:, None], 1 if tail == "upper" else -1
    factor, shift = (np.exp(0.01 * years), 0) if amount else (1 + 0 * years, 0.1 * years)
    law = stats.genextreme(0.1, 30 * factor + shift, 2 * factor)
    record = dated(sign * law.rvs((50, 300), random_state=0), "YS", units="mm" if amount else "m")
    found, true = record.xvae.return_level(20, tail=tail), sign * law.isf(0.05)[-1, 0]
    assert found.estimate.median() == pytest.approx(true, abs=0.15 * 2 * factor[-1, 0])
    assert 0.9 < ((found.lower < true) & (true < found.upper)).mean() < 0.99
    slope = found.log_trend if amount else sign * found.trend
    assert slope.mean() == pytest.approx(0.01 if amount else 0.1, 0.05)
    assert found.year == 2019 and "moved to 2019" in found.fitted
    fit = record.chunk(cell=100).xvae.fit_gev(tail=tail)
    assert sign * fit.location.mean().values == pytest.approx(law.args[1][-1, 0], 0.01)


def test_months_with_no_season_get_one_gev():
    assert dated(gev_sample(0.1, 240, 40).values, "MS").xvae.fit_gev().scale.dims == ("cell",)


def test_stationary_annual_maxima_get_the_plain_gev():
    undated = gev_sample(0.1, 50, 40)
    record = dated(undated.values, "YS", units="m")
    found, wanted = record.xvae.fit_gev(), undated.xvae.fit_gev()
    assert not found.trend.any()
    xr.testing.assert_allclose(found[list(wanted)], wanted)
    np.testing.assert_allclose(*(x.xvae.return_level(50).estimate for x in (record, undated)))


@pytest.mark.parametrize("years", [15, 60])
def test_seasonal_months_give_the_level_of_their_year(years):
    season = 20 + 5 * np.cos(np.arange(12) * np.pi / 6)
    record = dated(
        stats.gumbel_r.rvs(np.tile(season, years)[:, None], 1, (12 * years, 100), random_state=0),
        "MS",
    )
    true = stats.gumbel_r.isf(0.05, np.log(np.exp(season).sum()))
    assert record.xvae.return_level(20).estimate.median() == pytest.approx(true, abs=0.25)
    location = record.xvae.fit_gev().location.mean("cell")[:12]
    np.testing.assert_allclose(location, season, atol=0.1)


def test_standard_errors_of_months_with_memory_are_their_sampling_errors():
    normal = red_noise(np.random.default_rng(0), 0.6, 360, 400)
    record = dated(stats.genextreme.ppf(stats.norm.cdf(normal), 0.2), "MS", long_name="anomaly")
    fit = record.xvae.fit_gev()
    for name in ("location", "scale"):
        assert fit[f"{name}_se"].mean() == pytest.approx(float(fit[name].std()), 0.15)
