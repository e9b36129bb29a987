"""Dynamics of fields that oscillate, travel, or differ from sea to sea, with known laws."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import solve_discrete_lyapunov

from benchmarks.correlated import red_noise
from tests.helpers import days, months, quick_fit
from xvae_xr import open_model

pytestmark = pytest.mark.xdist_group("coupling")
ANGLE, DECAY, SITES = 2 * np.pi / 40, 0.96, 6
TURN = DECAY * np.array([[np.cos(ANGLE), -np.sin(ANGLE)], [np.sin(ANGLE), np.cos(ANGLE)]])
MAPS = np.array([np.cos(np.arange(SITES) / 2), np.sin(np.arange(SITES) / 2)]).T


def stations(values, time):
    place = {
        "lat": ("site", np.zeros(values.shape[1])),
        "lon": ("site", np.arange(values.shape[1])),
    }
    return xr.DataArray(values, {"time": time} | place, ("time", "site"), "sst", {"units": "degC"})


def lagged(values, lag):
    """The (later site, earlier site) correlation of (member, step, site) values."""
    own = (values - values.mean((0, 1))) / values.std((0, 1))
    return np.einsum("mti,mtj->ij", own[:, lag:], own[:, : -lag or None]) / own[:, lag:, 0].size


@pytest.fixture(scope="module")
def wave():
    """A damped oscillation of 40 months that travels along the sites, under white noise."""
    rng, state = np.random.default_rng(0), np.zeros((1300, 2))
    for step in range(1, len(state)):
        state[step] = TURN @ state[step - 1] + np.sqrt(1 - DECAY**2) * rng.normal(size=2)
    values = state[100:] @ MAPS.T + 0.3 * rng.normal(size=(1200, SITES))
    return stations(20 + values, months(1901, 1200))


@pytest.fixture(scope="module")
def model(wave):
    return quick_fit(wave, trend=False)


def test_paths_oscillate_and_travel_as_the_process_does(model):
    paths = model.project(256, time=slice("2001", "2040"), uncertainty=False, seed=0).values
    state = solve_discrete_lyapunov(TURN, (1 - DECAY**2) * np.eye(2))
    for lag in (1, 6, 18):
        wanted = MAPS @ np.linalg.matrix_power(TURN, lag) @ state @ MAPS.T / 1.09
        np.testing.assert_allclose(lagged(paths, lag), wanted, atol=0.13)
    first = model.dynamics.sel(pattern=1)
    assert first.coupled
    assert first.period == pytest.approx(40, rel=0.15)
    assert first.time_scale == pytest.approx(
        6.4, abs=1
    )  # where 0.96^k cos(2πk/40) is 1/e, less noise
    assert "coupled patterns" in repr(model)
    assert f"{float(first.period) / 12:.1f} years" in model.plot.dynamics().axes[0].get_title()


def test_a_single_step_keeps_the_margins_and_the_dependence_in_every_season(model):
    options = {"time": slice("2001-01", "2001-10", 3), "scale": "uniform"}
    paths = model.project(32768, uncertainty=False, seed=0, **options).values
    wanted = stats.norm.ppf(model.simulate(32768, seed=1, **options).values.reshape(-1, SITES))
    for step in paths.swapaxes(0, 1):
        assert stats.kstest(step[:, 0], "uniform").pvalue > 0.001
        np.testing.assert_allclose(np.cov(stats.norm.ppf(step).T), np.cov(wanted.T), atol=0.05)


def test_coupled_paths_extend_and_are_saved_whole(model, wave, tmp_path):
    options = {"after": wave, "seed": 0}
    whole = model.project(300, time=slice("2001", "2002"), **options)
    model.save(tmp_path / "model.nc")
    part = open_model(tmp_path / "model.nc").project(5, time=["2001-02", "2002-03"], **options)
    np.testing.assert_array_equal(part, whole[:5, [1, 14]])


def test_a_hindcast_scores_outlooks_as_a_loop_does_and_they_beat_persistence(wave, monkeypatch):
    early = quick_fit(wave[:960], trend=False)
    monkeypatch.setattr(type(wave.xvae), "fit", lambda *args, **options: early)
    found = wave.xvae.hindcast(first=80, horizon=20, stride=20, n=20, progress=False)
    skill = found.outlook_correlation.mean("start_month").sel(lead=9)
    assert skill.sel(forecast="outlook") > 0.5 > skill.sel(forecast="damped persistence")

    errors = []
    for last in range(959, 1194, 12):
        paths = early.project(
            512, time=wave.time[last + 6], after=wave[: last + 1], uncertainty=False, seed=0
        )
        errors.append(paths.median("member").values[0] - wave[last + 6].values)
    own = found.outlook_rmse.sel(lead=6, start_month=12)
    assert own[0] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.03)
    anomaly = wave.values - wave[:960].values.mean(axis=0)
    damping = np.sum(anomaly[6:960] * anomaly[:954], 0) / np.sum(anomaly[:954] ** 2, 0)
    rival = anomaly[965::12] - damping * anomaly[959:1194:12]
    assert own[1] == pytest.approx(np.sqrt(np.mean(rival**2)), rel=0.05)
    drawn = found.xvae.plot_outlook_skill().axes[0].lines[0].get_ydata()
    assert drawn[8] == skill[0]


def test_a_record_without_coupling_keeps_its_filters():
    noise = red_noise(np.random.default_rng(0), 0.7, 480, 1 + SITES)
    model = quick_fit(stations(20 + noise[:, 1:] + noise[:, :1], months(1981, 480)))
    assert "no coupling" in repr(model)
    found = model.dynamics
    assert not found.coupled.any()
    assert found.period.isnull().all()
    assert found.time_scale[0] == pytest.approx(-1 / np.log(0.7), rel=0.25)
    assert found.variance_share[0] == pytest.approx(7 / 12, abs=0.05)


@pytest.mark.parametrize("kind", ["series", "daily"])
def test_seas_keep_their_own_memories_in_patterns_of_every_size(kind):
    rng, time = (
        np.random.default_rng(0),
        months(1951, 600) if kind == "series" else days(2001, 2008),
    )
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(30), range(30))))
    values = np.concatenate(
        [red_noise(rng, x, len(time), 30) @ root.T for x in (0.85, 0.3)], axis=1
    )
    model = quick_fit(stations(20 + values, time), kind=kind, knots=4)
    paths = model.project(4, time=None, uncertainty=False, scale="anomaly", seed=0).values
    found = lagged(paths, 1).diagonal().reshape(2, -1).mean(axis=1)
    np.testing.assert_allclose(found, [0.85, 0.3], atol=0.08)
    assert "size, sea" in repr(model).replace(" and", ",")


def test_daily_weather_travels_downstream():
    time = days(2001, 2010)
    source = red_noise(np.random.default_rng(0), 0.5, len(time) + 2, 4)
    values = (
        np.stack([source[2 - k : len(source) - k, 0] for k in range(3)], 1) + 0.5 * source[2:, 1:]
    )
    model = quick_fit(stations(20 + values, time), kind="daily")
    paths = model.project(8, time=slice("2001", "2004"), uncertainty=False, seed=0).values
    np.testing.assert_allclose(lagged(paths, 1), lagged(values[None], 1), atol=0.06)
