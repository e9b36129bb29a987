"""`calibrate`, against SciPy's regression and on forecasts whose faults are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import linregress

from tests.helpers import months, no_compute

YEARS, RNG = 30, np.random.default_rng(0)
PLACES = {"lat": [0.5, 1.5, 2.5, 3.5], "lon": [-1.5, -0.5, 0.5, 1.5]}
COORDS = {"init": months(1991, 12 * YEARS)[::6], "lead": [0.5, 1.5], "member": range(8)}
OBSERVED = xr.DataArray(
    20 + np.arange(4) + RNG.normal(size=(12 * YEARS, 1, 1)) + RNG.normal(size=(12 * YEARS, 4, 4)),
    {"time": months(1991, 12 * YEARS)} | PLACES,
    name="sst",
    attrs={"units": "degC"},
)
COARSE = OBSERVED.coarsen(lat=2, lon=2).mean()
TRUTH = COARSE.values.reshape(-1, 6, 2, 2)[:, :2]
# Twice too strong, too sure, and with a drift that differs by lead and by starting month.
DRIFT = 250 + np.array([[1, 2], [-3, -5]] * YEARS)[..., None, None]
HINDCASTS = xr.DataArray(
    (2 * TRUTH + DRIFT + RNG.normal(size=TRUTH.shape))[:, :, None]
    + 0.1 * RNG.normal(size=(2 * YEARS, 2, 8, 2, 2)),
    COORDS | {"lat": COARSE.lat, "lon": COARSE.lon % 360},
    name="t2m",
    attrs={"units": "K"},
)


def test_the_mean_and_the_spread_are_those_of_the_regressions_prediction():
    calibrated = HINDCASTS[-1].xvae.calibrate(HINDCASTS, OBSERVED)
    assert (calibrated.name, calibrated.units) == ("sst", "degC")
    assert calibrated.indexes["time"].equals(months("2020-07", 2))
    *past, today = HINDCASTS[1::2, 1, :, 0, 1].mean("member").values
    truth = TRUTH[1:-1:2, 1, 0, 1]
    line = linregress(np.array(past) - today, truth)
    noise = np.std(truth - line.slope * np.array(past), ddof=2)
    members = calibrated[:, 1, 0, 1].values
    assert members.mean() == pytest.approx(line.intercept)
    assert members.std() == pytest.approx(np.hypot(noise, line.intercept_stderr))
    assert (members.argsort() == HINDCASTS.values[-1, 1, :, 0, 1].argsort()).all()


def test_warming_that_the_hindcasts_lack_is_carried_on():
    warming = 0.5 * (OBSERVED.time.dt.year - 1991)
    plain, warmed = (
        HINDCASTS[-1].xvae.calibrate(HINDCASTS[:40], x).mean()
        for x in (OBSERVED, OBSERVED + warming)
    )
    assert float(warmed - plain) == pytest.approx(14.5, abs=1.5)


def test_days_and_dask_give_the_same_lazily(tmp_path):
    daily = OBSERVED.reindex(time=pd.date_range("1991", "2020-12-31"), method="ffill")
    hindcasts = HINDCASTS[-20:].chunk(init=7, lon=1)
    with no_compute():
        lazy = hindcasts[-1].to_dataset().xvae.calibrate(hindcasts, daily.chunk(time=4000, lat=3))
    assert lazy.chunks and {"units", "long_name", "history"} <= set(lazy.attrs)
    lazy.to_netcdf(tmp_path / "calibrated.nc")
    wanted = HINDCASTS[-1].xvae.calibrate(HINDCASTS[-20:], OBSERVED)
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "calibrated.nc"), wanted)


def test_each_model_loses_its_own_drift_and_an_ensemble_mean_gains_a_spread():
    hindcasts = HINDCASTS[..., 0, 0].drop_vars(["lat", "lon"])
    observed = COARSE[:, 0, 0].to_series()
    whole = hindcasts[-1].xvae.calibrate(hindcasts, observed)
    two = xr.concat([hindcasts, hindcasts + 5], "model")
    np.testing.assert_allclose(two[:, -1].xvae.calibrate(two, observed), [whole, whole])
    mean = hindcasts.mean("member")
    dressed = mean[-1].xvae.calibrate(mean, observed)
    assert dressed.sizes["member"] == YEARS - 1
    for moment in (np.mean, np.std):
        np.testing.assert_allclose(moment(dressed.values, 0), moment(whole.values, 0))


@pytest.mark.parametrize(
    ("forecast", "hindcasts", "observed", "message"),
    [
        (HINDCASTS[-2:], HINDCASTS, OBSERVED, "has 2 starts"),
        (OBSERVED, HINDCASTS, OBSERVED, "needs a start and a lead"),
        (HINDCASTS[-1], HINDCASTS[::2], OBSERVED, "0 of the `hindcasts` start in month 7"),
        (HINDCASTS[-1], HINDCASTS, OBSERVED[:36], "3 of the `hindcasts`"),
        (HINDCASTS[-1], (HINDCASTS - 290).rename("anomaly"), OBSERVED, "both be anomalies"),
        (HINDCASTS[-1], HINDCASTS, OBSERVED.assign_coords(lat=range(9, 13)), "no place of"),
        (HINDCASTS[-1], HINDCASTS, OBSERVED.mean(["lat", "lon"]), "needs positions"),
        (HINDCASTS[-1], HINDCASTS.assign_coords(lat=[7, 9]), OBSERVED, "on another grid"),
    ],
)
def test_what_cannot_be_calibrated_is_named(forecast, hindcasts, observed, message):
    with pytest.raises(ValueError, match=message):
        forecast.xvae.calibrate(hindcasts, observed)


def test_daily_rain_calibrates_to_a_rate_and_monthly_rain_to_a_total():
    rng = np.random.default_rng(0)
    days = xr.date_range("1991", "2010-12-31")
    rain = xr.DataArray(rng.exponential(3, len(days)), {"time": days}, name="pr")
    rain.attrs["units"] = "mm"
    coords = {"init": xr.date_range("1991", periods=20, freq="YS"), "lead": [0.5], "member": [1, 2]}
    hindcasts = xr.DataArray(rng.exponential(3, (20, 1, 2)), coords, name="pr")
    rate = hindcasts[-1].xvae.calibrate(hindcasts, rain)
    total = hindcasts[-1].xvae.calibrate(hindcasts, rain.resample(time="MS").sum(keep_attrs=True))
    np.testing.assert_allclose(31 * rate, total)
    assert (rate.units, total.units, total.cell_methods) == ("mm d-1", "mm", "time: sum")
