"""Forecasts as `given`: their layouts, and means over months and over coarse cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import toeplitz
from scipy.spatial.distance import cdist

from benchmarks.correlated import red_noise
from tests.helpers import days, months, no_warning, quick_fit
from xvae_xr.cli.command import main

pytestmark = pytest.mark.xdist_group("forecasts")
DECAY, START = 0.9, pd.Timestamp("2011-01-01")
SUMMER, DATES = slice("2011-01", "2011-03"), months(2011, 3)
PLACES = {"lat": -42 + 0.5 * np.arange(4), "lon": 148 + 0.5 * np.arange(4)}
CELLS = np.array(list(np.ndindex(4, 4)))
SPACE = np.exp(-cdist(CELLS, CELLS) / 4)
LEVELS = 18 + 2.0 * (CELLS.sum(axis=1) % 2).reshape(4, 4)  # a chessboard


def sea(time, decay=DECAY):
    noise = red_noise(np.random.default_rng(0), decay, len(time), 16) @ np.linalg.cholesky(SPACE).T
    values = LEVELS + noise.reshape(-1, 4, 4)
    return xr.DataArray(values, {"time": time} | PLACES, name="sst", attrs={"units": "degC"})


def means(paths):
    return paths.resample(time="MS").mean(keep_attrs=True)


def ensemble(offsets):
    """Three members of three months, each this far above the normal."""
    values = LEVELS + np.reshape(offsets, (3, 3, 1, 1))
    coords = {"member": range(3), "time": DATES} | PLACES
    return xr.DataArray(values, coords, name="sst", attrs={"units": "degC"})


FORECAST = ensemble([1.0, 1.5, -1, 0, -1, 0.5, 2, 2, 2])


@pytest.fixture(scope="module")
def record():
    return sea(days(1971, 2010))


@pytest.fixture(scope="module")
def daily(record):
    return quick_fit(record, kind="daily", trend=False, knots=4)


@pytest.fixture(scope="module")
def monthly():
    return quick_fit(sea(months(1961, 600), 0.6), trend=False, knots=4)


@pytest.fixture(scope="module")
def maxima(record):
    return quick_fit(record[-3653:], knots=4)


def test_each_member_comes_back_under_any_chunks_and_at_any_sites(daily, record, monkeypatch):
    options = {"time": SUMMER, "given": FORECAST, "after": record, "seed": 0}
    paths = daily.project(6, **options).compute()
    np.testing.assert_allclose(means(paths), FORECAST[paths.given_member.values], atol=1e-3)
    place = {"lat": [-41.5], "lon": [148.0]}
    alone = daily.project(3, sites=place, **options)
    np.testing.assert_allclose(means(alone)[..., 0], FORECAST[..., 1, 0], atol=1e-3)
    monkeypatch.setattr("xvae_xr.model.request.CHUNK_BYTES", 1)
    chunked = daily.project(6, **options)
    assert chunked.data.numblocks[1] > 1
    np.testing.assert_array_equal(chunked, paths)


def test_days_given_one_sites_means_follow_the_closed_form(daily):
    given = FORECAST[0, :2, 0, 0].drop_vars("member")
    paths = daily.project(1024, time=SUMMER, given=given, uncertainty=False, seed=0)
    weather = (paths - LEVELS).values[:, :, 0]
    covariance = toeplitz(DECAY ** np.arange(90))
    average = np.array([(paths.time.dt.month == k) / n for k, n in ((1, 31), (2, 28))])
    gain = covariance @ average.T @ np.linalg.inv(average @ covariance @ average.T)
    expected = np.outer(gain @ [1, 1.5], SPACE[0, :4])
    spread = np.sqrt(1 - np.outer(np.diag(gain @ average @ covariance), SPACE[0, :4] ** 2))
    assert np.abs(weather.mean(axis=0) - expected).max() < 0.25
    assert np.abs(weather.std(axis=0) - spread).max() < 0.13


def test_months_join_the_observations_and_each_other_without_a_step(daily, record):
    paths = daily.project(
        96, time=slice("2010-12-31", "2011-03"), given=FORECAST, after=record, seed=0
    )
    jumps = np.sqrt((paths.diff("time") ** 2).mean(["member", "lat", "lon"])).values
    np.testing.assert_allclose(
        jumps, np.sqrt(2 * (1 - DECAY)), rtol=0.3
    )  # a step would treble them


def test_observed_days_count_in_their_month_until_they_are_most_of_it(daily):
    observed = sea(days(2010, 2011))
    for last, replaced in (("2011-01-10", False), ("2011-01-20", True)):
        after = observed.sel(time=slice(last))
        paths = daily.project(3, time=SUMMER, given=FORECAST, after=after, seed=0)
        np.testing.assert_allclose(means(paths)[:, replaced:], FORECAST[:, replaced:], atol=2e-3)
        assert replaced == (np.abs(means(paths) - FORECAST).max() > 0.1)


def test_one_month_that_cfgrib_dates_by_its_end_is_that_months_mean(daily):
    february = FORECAST.isel(time=1, drop=True)
    given = february.assign_coords(time=START, step=pd.Timedelta(days=59))
    paths = daily.project(3, time="2011-02", given=given, seed=0)
    np.testing.assert_allclose(paths.mean("time"), february, atol=0.01)


def test_rain_keeps_its_dry_days_and_takes_a_rate_in_other_units():
    rain = (3 * (sea(days(1991, 2010), 0.3) - LEVELS - 0.2)).clip(0) ** 2
    model = quick_fit(rain.rename("pr").assign_attrs(units="mm"), kind="daily", knots=4)
    wanted = ensemble([0, 0.2, 1, 2, 3, 5, 9, 0.5, 3]) - LEVELS
    given = (wanted / 86_400_000).rename("tprate").assign_attrs(units="m s**-1")
    paths = model.project(12, time=SUMMER, given=given, seed=0).compute()
    np.testing.assert_allclose(means(paths), wanted[paths.given_member.values], atol=0.01)
    assert paths.min() == 0 and 0.5 < (paths == 0).mean() < 0.8
    totals = (wanted * wanted.time.dt.days_in_month).assign_attrs(units="mm/month")
    np.testing.assert_allclose(
        means(model.project(3, time=SUMMER, given=totals, seed=0)), wanted, atol=0.01
    )
    summed = totals.assign_attrs(units="mm", cell_methods="time: sum")
    np.testing.assert_allclose(
        means(model.project(3, time=SUMMER, given=summed)), wanted, atol=0.01
    )
    with pytest.raises(ValueError, match="no monthly totals"):
        model.project(3, time=SUMMER, given=wanted.assign_attrs(summed.attrs))
    of_totals = quick_fit(rain.resample(time="MS").sum().assign_attrs(units="mm"), knots=4)
    np.testing.assert_allclose(of_totals.project(3, time=SUMMER, given=given), totals, rtol=1e-5)
    with pytest.raises(ValueError, match="amounts are for one step"):
        model.project(3, time=SUMMER, given=(31 * wanted).assign_attrs(units="mm"))


@pytest.mark.parametrize("kind", ["daily", "monthly"])
def test_a_coarse_cell_is_the_mean_of_its_sites_which_keep_their_own_climates(kind, request):
    model = request.getfixturevalue(kind)
    coarse = FORECAST.coarsen(lat=2, lon=2).mean().assign_attrs(units="degC")
    wider = coarse.reindex(lon=[147.25, 148.25, 149.25], fill_value=30).isel(lat=[1, 0])
    with no_warning():
        paths = means(model.project(96, time=SUMMER, given=wider, seed=0)).compute()
    blocks = paths.coarsen(lat=2, lon=2).mean()
    np.testing.assert_allclose(blocks, coarse[paths.given_member.values], atol=1e-3)
    within = paths - FORECAST[paths.given_member.values].values
    assert np.abs(within.mean(["member", "time"])).max() < 0.25
    assert within.std("member").min() > 0.1


@pytest.mark.parametrize("kind", ["daily", "monthly"])
def test_anomalies_are_added_to_the_models_normal(kind, request):
    model = request.getfixturevalue(kind)
    anomalies = (1.8 * (FORECAST - LEVELS)).rename("ssta").assign_attrs(units="degF")
    paths = means(model.project(3, time=SUMMER, given=anomalies, seed=0))
    normal = means(model.project(8192, time=SUMMER, uncertainty=False, seed=0)).mean("member")
    np.testing.assert_allclose(paths - normal, FORECAST - LEVELS, atol=0.08)


def layouts():
    """Yield the forecast as the CDS, the IRI, cfgrib and climpred have it."""
    bare = FORECAST.drop_vars("time")
    ends = months(2011, 4)[1:] - START
    cds = bare.rename(member="number", time="forecastMonth").assign_coords(forecastMonth=[1, 2, 3])
    yield (cds + 273.15).assign_attrs(units="K").expand_dims(forecast_reference_time=[START])
    start = "S", [612.0], {"units": "months since 1960-01-01", "calendar": "360"}
    iri = bare.rename(member="M", time="L").expand_dims("S")
    yield iri.assign_coords(S=start, L=("L", [0.5, 1.5, 2.5], {"units": "months"}))
    grib = bare.rename(time="step").assign_coords(step=ends, time=START)
    yield grib.assign_coords(valid_time=START + grib.step)
    with_leap_years = ends.union(ends[1:] + pd.Timedelta("1D"))
    yield grib.reindex(step=with_leap_years).assign_attrs(GRIB_dataType="fcmean")
    yield bare.rename(time="verifying_time").assign_coords(verifying_time=DATES, time=START)
    climpred = bare.rename(time="lead").expand_dims(init=[pd.Timestamp("2010-12-01")])
    yield climpred.assign_coords(lead=("lead", [1, 2, 3], {"units": "months"}))
    padded = climpred.assign_coords(lead=[1.5, 2.5, 3.5]).reindex(lead=[0.5, 1.5, 2.5, 3.5])
    yield xr.concat([padded[:, :2], padded[:, 2:].assign_coords(member=[0])], "model", join="outer")


@pytest.mark.parametrize("given", list(layouts()))
def test_published_layouts_land_on_their_months(monthly, given):
    with no_warning():
        paths = monthly.project(3, time=SUMMER, given=given.to_dataset(), seed=0)
    np.testing.assert_allclose(paths, FORECAST, atol=1e-4)


def test_an_index_given_as_anomalies_gains_its_normal_only_if_it_was_fitted_as_values():
    field = sea(months(1961, 600), 0.6)
    index = field[:, 0, 0].reset_coords(drop=True)
    coords = {"init": START, "lead": [0.5, 1.5, 2.5]}
    forecast = xr.DataArray([2.0] * 3, coords, "lead", "ssta", {"units": "K"})
    for fitted in (index, index - 18):
        model = quick_fit(field, indices={"nino": fitted.assign_attrs(units="degC")}, knots=4)
        paths = model.project(64, time=SUMMER, given={"nino": forecast}, seed=0)
        assert float(paths[..., 0, 0].mean()) == pytest.approx(20, abs=0.35)


def test_the_command_calibrates_the_iris_files(monthly, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monthly.save("model.nc")
    observed = sea(months(2001, 120), 0.6)
    observed.to_netcdf("observed.nc")
    forecast = list(layouts())[1].rename("t2m")
    forecast.to_netcdf("forecast.nc")
    hindcasts = []
    for year in range(10):
        start = forecast.S.copy(data=[492.0 + 12 * year])
        noise = np.random.default_rng(year).normal(size=forecast.shape)
        hindcast = forecast.copy(data=observed.values[12 * year :][:3] + 1 + noise)
        hindcasts.append(hindcast.assign_coords(S=start))
        hindcasts[-1].to_netcdf(f"hindcast_{year}.nc")
    flags = "project model.nc -o out --time 2011-01 2011-04 --members 3 --given forecast.nc"
    flags += " --hindcasts hindcast_*.nc"
    assert main(flags.split()) and "as --after" in capsys.readouterr().err
    assert main([*flags.split(), "--after", "observed.nc", "--traceback"]) == 0
    wanted = forecast.xvae.calibrate(xr.concat(hindcasts, "S"), observed)
    np.testing.assert_allclose(xr.load_dataarray("out/paths.nc")[:, :3], wanted, atol=1e-4)


def test_a_selection_of_the_models_cells_is_no_coarse_grid(monthly):
    for given in (FORECAST[0, :, ::3, ::3].drop_vars("member"), FORECAST[..., :2, :2]):
        paths = monthly.project(3, time=SUMMER, given=given, seed=0)
        assert (paths.sel(lat=given.lat, lon=given.lon) == given).all()


def test_a_model_of_maxima_takes_a_forecast_that_is_calibrated_against_them(maxima, record):
    past = means(record[-3652:]).values[::12, None] + np.reshape([-0.1, 0.1], (2, 1, 1))
    coords = {"init": months(2001, 120)[::12], "member": [0, 1]} | PLACES
    hindcasts = xr.DataArray(past, coords).expand_dims(lead=[0.5])
    given = hindcasts.isel(init=-1).xvae.calibrate(hindcasts, record.xvae.block_maxima())
    with no_warning():
        paths = maxima.project(2, time="2010-01", given=given)
    np.testing.assert_allclose(paths, given, rtol=1e-6)
    assert float((given - past[-1, :, None]).mean()) > 1


def test_forecasts_that_cannot_serve_are_named(daily, monthly, maxima):
    cds = next(layouts())
    two = cds.reindex(forecast_reference_time=DATES[:2])
    unitless = FORECAST.rename(time="lead").assign_coords(lead=[1, 2, 3], init=START)
    for model, given, message in [
        (maxima, cds.assign_attrs(long_name="maximum temperature"), "Fit kind='daily'"),
        (daily, sea(days(2011, 2011)).xvae.block_maxima(), "each month's extremes"),
        (monthly, two, "2 starts along 'forecast_reference_time'"),
        (monthly, unitless, "leads in no units"),
        (daily, (FORECAST - LEVELS).assign_attrs(units="degC"), "anomalies are named as such"),
        (monthly, monthly.project(time=SUMMER, scale="anomaly"), "values of about"),
        (daily, FORECAST.assign_coords(time=months(2031, 3)), "no value near `time`"),
        (daily, FORECAST.assign_coords(lon=np.arange(4)), "no value at any of the model's sites"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.project(3, time=SUMMER, given=given)
