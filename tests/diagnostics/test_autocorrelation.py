import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import toeplitz

from benchmarks.correlated import red_noise
from xvae_xr.diagnostics import autocorrelation


def test_a_known_coefficient_gives_the_textbook_interval(monkeypatch):
    monkeypatch.setattr(autocorrelation, "_RHO", np.array([0.6]))
    values, time = red_noise(np.random.default_rng(0), 0.6, 30), np.arange(30.0)
    line, correlation = np.c_[np.ones(30), time], toeplitz(0.6**time)
    root = np.linalg.cholesky(correlation)
    squares = np.linalg.lstsq(np.linalg.solve(root, line), np.linalg.solve(root, values))[1][0]
    weights = np.linalg.pinv(line)[1]
    wanted = stats.t.ppf(0.975, 28) * np.sqrt(squares / 28 * weights @ correlation @ weights)
    assert autocorrelation.allow(values, weights, line, 0.95).half == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("labels", "lag_one"),
    [
        (np.arange(1980, 2015), 0),
        (np.arange(1980, 2015), 0.6),
        (xr.date_range("1980", periods=1461), 0.98),
    ],
)
def test_trends_cover_over_plain_years_and_short_records(labels, lag_one):
    noise = red_noise(np.random.default_rng(0), lag_one, len(labels), 800)
    found = xr.DataArray(noise, {"time": labels}, ("time", "run")).xvae.trend()
    assert 0.92 <= ((found.lower < 0) & (found.upper > 0)).mean() <= 0.98


def test_a_record_shorter_than_its_swings_warns():
    walk = np.random.default_rng(0).normal(size=(1461, 20)).cumsum(0).cumsum(0)
    with pytest.warns(UserWarning, match="short for how long its swings last"):
        xr.DataArray(
            walk, {"time": xr.date_range("1980", periods=1461)}, ("time", "run")
        ).xvae.trend()


def test_return_levels_of_persistent_months_cover():
    values = stats.gumbel_r.ppf(stats.norm.cdf(red_noise(np.random.default_rng(0), 0.7, 360, 400)))
    months = xr.DataArray(
        values, {"time": xr.date_range("1980", periods=360, freq="MS")}, ("time", "run")
    )
    found = months.xvae.return_level(2)
    true = np.median(values.reshape(30, 12, 400).max(axis=1))  # lower than without memory
    assert 0.92 <= ((found.lower < true) & (true < found.upper)).mean() <= 0.98
