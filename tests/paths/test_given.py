"""Paths given what is known, on a Gaussian field whose conditional law has a closed form."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from benchmarks.correlated import red_noise
from tests.helpers import months, no_warning, quick_fit
from xvae_xr.dynamics.conditioning import smoothing

pytestmark = pytest.mark.xdist_group("given")
SHAPE, DECAY, YEAR = (3, 4), 0.7, months(2101, 12)
CELLS = np.array(list(np.ndindex(SHAPE)))
SPACE = np.exp(-cdist(CELLS, CELLS) / 4)
COVARIANCE = np.kron(DECAY ** np.abs(np.subtract.outer(range(12), range(12))), SPACE)


def on_grid(values, time):
    coords = {"time": time, "lat": np.arange(3.0), "lon": np.arange(4.0)}
    return xr.DataArray(values.reshape(-1, *SHAPE), coords, name="sst", attrs={"units": "degC"})


def sea(steps, seed):
    return (
        20 + red_noise(np.random.default_rng(seed), DECAY, steps, 12) @ np.linalg.cholesky(SPACE).T
    )


@pytest.fixture(scope="module")
def model():
    field = on_grid(sea(3600, 0), months(1801, 3600))
    with no_warning():  # three centuries are no stray dates
        return quick_fit(field, kind="maxima", harmonics=0, knots=4)


@pytest.fixture
def year():
    return on_grid(sea(12, 1), YEAR)


@pytest.mark.parametrize("case", ["one value", "a field", "a logger", "all kinds", "a sample"])
def test_the_mean_and_the_spread_are_the_closed_forms(model, year, case, monkeypatch):
    known = np.zeros((12, 12), bool)
    known[5, 5] = case == "one value"
    known[4] = case in ("a field", "all kinds")
    known[2:9, 0] |= case in ("a logger", "all kinds", "a sample")
    known[9, [3, 10]] = case == "all kinds"
    if case == "a sample":
        monkeypatch.setattr(smoothing, "MOST_POINTS", 6)
    given = (year + 0.7).where(known.reshape(year.shape))
    paths = model.project(4096, time=YEAR, given=given, uncertainty=False, seed=0).values
    paths, values, rows = paths.reshape(4096, -1), given.values.ravel(), known.ravel()

    assert (paths[:, rows] == values[rows].astype("f4")).all()
    gain = COVARIANCE[:, rows] @ np.linalg.inv(COVARIANCE[np.ix_(rows, rows)])
    mean = 20 + gain @ (values[rows] - 20)
    spread = np.sqrt(np.maximum(1 - np.sum(gain * COVARIANCE[:, rows], axis=1), 0))
    # The margins alone are known to 0.04 from this record, and a month that is left out does worse.
    share = 0.9 if case == "a sample" else 1
    assert np.quantile(np.abs(paths.mean(axis=0) - mean), share) < 0.15
    assert np.quantile(np.abs(paths.std(axis=0) - spread), share) < 0.09


def test_after_is_the_case_of_the_whole_past(model):
    past, time = on_grid(sea(60, 2), months(2096, 60)), slice("2100-11", "2101-06")
    ours, theirs = (model.project(20, time=time, seed=0, **{x: past}) for x in ("given", "after"))
    xr.testing.assert_identical(ours, theirs)
    future = on_grid(sea(12, 3), YEAR)[[2], 1, 1]
    both = model.project(20, time=time, seed=0, after=past, given=future)
    np.testing.assert_array_equal(both[:, :2], theirs[:, :2])
    assert (both[:, 4, 1, 1] == np.float32(future.item())).all()


def test_some_sites_and_dates_in_any_form_are_the_field_with_gaps(model, year):
    part = year.isel(time=[2, 5], lat=1, lon=2)
    whole = year.where(year.time.isin(part.time) & (year.lat == 1) & (year.lon == 2))
    wanted = model.project(8, time=YEAR, given=whole, seed=0).values
    beside = (part + 273.15).assign_attrs(units="K").assign_coords(lat=1.2, lon=1.9)
    for given in (part, {"sst": part}, whole.to_dataset().chunk(time=5), beside):
        found = model.project(8, time=YEAR, given=given, seed=0)
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    uniform = model.project(8, time=YEAR, given=part, scale="uniform", seed=0)[:, 2, 1, 2]
    assert (uniform == uniform[0]).all()


def test_each_path_takes_one_member_of_a_forecast(model, year):
    forecast = xr.concat([year[[3]] + x for x in (-1, 0, 1)], "member").assign_attrs(year.attrs)
    paths = model.project(300, time=YEAR[3:5], given=forecast, uncertainty=False, seed=0).compute()
    assert paths.given_member.values.tolist() == [0, 1, 2] * 100
    np.testing.assert_array_equal(paths[:6, 0], forecast[[0, 1, 2] * 2, 0].astype("f4"))
    lone = model.project(300, time=YEAR[3:5], given=forecast[2], uncertainty=False, seed=0)
    np.testing.assert_allclose(paths[2::3], lone[2::3], atol=1e-4)


def test_what_cannot_be_given_is_named(model, year):
    def project(given, time=YEAR):
        return model.project(2, time=time, given=given)

    ragged = xr.concat([year, year.where(year.lat > 0)], "member")
    for given, message in (
        ({"oni": 1.0}, "no indices. Fit indices with `indices=`"),
        (year.assign_coords(lon=year.lon + 50), "no value at any of the model's sites"),
        (year.assign_coords(lon=year.lon / 9), "several places in one"),
        (year.assign_coords(time=months(2150, 12)), "no value before the end of `time`"),
        (year[:, 0, 0].drop_vars(["lat", "lon"]), "needs the position"),
        (ragged, "members of `given` have values at different"),
    ):
        with pytest.raises(ValueError, match=message):
            project(given)
    with pytest.raises(TypeError, match="must be a field, or a mapping"):
        project(18.0)
    with pytest.warns(UserWarning, match="covers every step"):
        assert (project(year) == year.astype("f4")).all()
    with pytest.warns(UserWarning, match="3 places of `given` are at no site"):
        project(year[:3].assign_coords(lon=year.lon + 1))
    with no_warning():
        project(year.where(year.lat > 0))


def test_stations_are_found_by_name():
    names = {
        "station": list("abcdef"),
        "lat": ("station", np.zeros(6)),
        "lon": ("station", range(6)),
    }
    field = xr.DataArray(sea(60, 0)[:, :6], {"time": months(2096, 60)} | names, ("time", "station"))
    model, known = quick_fit(field, kind="maxima", knots=2), field[-1:, [4, 1]]
    for given in (known.drop_vars(["lat", "lon"]), known.assign_coords(lat=known.lat + 0.3)):
        paths = model.project(2, time=known.time, given=given)
        np.testing.assert_array_equal(paths[0, :, [4, 1]], known.astype("f4"))
    with pytest.warns(UserWarning, match="1 places of `given` are at no site"):
        model.project(
            time=known.time, given=given.assign_coords(station=["e", "z"]).drop_vars(["lat", "lon"])
        )


@pytest.mark.parametrize(("tail", "day"), [("upper", 18), ("lower", 18), ("upper", 25)])
def test_an_unfinished_month_bounds_its_own_extreme_and_moves_the_next(tail, day):
    time = xr.date_range("1990", f"2020-02-{day}")
    noise = red_noise(np.random.default_rng(0), 0.98, len(time))
    record = xr.DataArray(15 + noise, {"time": time}, name="t", attrs={"units": "degC"})
    model = quick_fit(record.loc[:"2019"], tail=tail, trend=False)
    sign = 1 if tail == "upper" else -1

    def outlook(level):
        after = record.where(record.time < np.datetime64("2020-02"), 15 + sign * level)
        paths = model.project(8192, time=slice("2020-02", "2020-03"), after=after, seed=0)
        return sign * (paths.values - 15)

    strong = outlook(2.0)
    weak = outlook(-1.0)
    assert strong[:, 0].min() >= 2 - 1e-5
    assert strong[:, 0].max() > 2.2
    # Ten to forty days on, an autoregression keeps about 0.6 of the difference of 3.
    assert (strong - weak)[:, 1].mean() == pytest.approx(1.8, abs=0.6)
    with pytest.raises(ValueError, match="too few days in 2020-02"):
        model.project(time="2020-02", given=record.loc[:"2020-02-10"])


def test_monthly_means_are_not_taken_for_maxima(daily):
    daily = daily.isel(lat=[0], lon=[0])
    model = quick_fit(daily)
    by_month = daily.sst.resample(time="MS")
    wanted = model.project(8, time="2013-01", after=daily, seed=0)
    unmarked = model.project(8, time="2013-01", after=by_month.max(), seed=0)
    np.testing.assert_allclose(unmarked, wanted, atol=1e-4)
    with pytest.raises(ValueError, match="may be means"):
        model.project(8, time="2013-01", after=by_month.mean())


def test_no_member_of_a_forecast_is_left_out(model):
    forecast = model.project(6, time="2101-01", seed=0)
    with pytest.raises(ValueError, match="multiple of 6"):
        model.project(4, time="2101-02", given=forecast)
