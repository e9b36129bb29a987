"""Inputs that are easy to get wrong: each is understood, or meets a warning or a clear error."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import months, quick_fit


@pytest.fixture(scope="module")
def sst(daily):
    return daily.sst[:, :3, :3]


@pytest.mark.parametrize(
    "write",
    [
        lambda dates: dates.strftime("%Y-%m-%d"),
        lambda dates: dates.strftime("%Y-%m-%dT12:00:00Z").astype(object),
        lambda dates: dates.strftime("%Y%m%d").astype(int),
        lambda dates: dates.strftime("%Y%m%d.5").astype(float),
    ],
)
def test_written_dates_are_dates(sst, write):
    found = sst.assign_coords(time=np.asarray(write(sst.indexes["time"]))).xvae.block_maxima()
    xr.testing.assert_equal(found, sst.resample(time="MS").max())


def test_a_written_date_that_its_calendar_lacks_is_refused(sst):
    with pytest.raises(ValueError, match="2001-02-30 is none"):
        sst[:3].assign_coords(time=["2001-01-31", "2001-02-28", "2001-02-30"]).xvae.block_maxima()


def test_written_dates_of_a_360_day_year_keep_their_calendar(sst):
    dates = xr.date_range("2001", periods=360, calendar="360_day", use_cftime=True)
    written = sst[:360].assign_coords(time=np.asarray(dates.strftime("%Y-%m-%d")))
    expected = sst[:360].assign_coords(time=dates).resample(time="MS").max()
    xr.testing.assert_equal(written.xvae.block_maxima(), expected)


@pytest.mark.parametrize("freq", ["YS", "YE", "YS-MAR"])
def test_a_seasonal_record_has_annual_maxima(sst, freq):
    summers = sst.sel(time=sst.time.dt.month.isin([6, 7, 8]))
    xr.testing.assert_equal(summers.xvae.block_maxima(freq), summers.resample(time=freq).max())
    cut = summers.drop_sel(time=summers.time.sel(time="2012-08"))
    assert cut.xvae.block_maxima(freq)[-1].isnull().all()
    annual = summers.resample(time="YS").max()
    xr.testing.assert_equal(summers.xvae.return_level(5), annual.xvae.return_level(5))


def test_quarterly_steps_are_no_seasonal_record(sst):
    years = sst.resample(time="QS").max()[:-2].xvae.block_maxima("YS")
    assert years.notnull().all(["lat", "lon"]).values.tolist() == [True] * 11 + [False]


def test_months_lost_to_thin_coverage_are_counted(sst):
    mixed = xr.concat([sst.sel(time=slice("2003"))[::7], sst.sel(time=slice("2004", None))], "time")
    with pytest.warns(UserWarning, match="35 of 144 blocks"):
        mixed.xvae.block_maxima()
    with pytest.warns(UserWarning, match="short|24% of the monthly maxima") as caught:
        quick_fit(mixed, max_steps=1)
    assert any("24% of the monthly maxima" in str(warning.message) for warning in caught)


def test_a_record_that_changes_to_kelvin_is_refused(sst):
    annual = sst.resample(time="QS").max()
    with pytest.raises(ValueError, match="kelvin"):
        quick_fit(annual.where(annual.time.dt.year < 2012, annual + 273.15), max_steps=1)


def test_a_threshold_in_fahrenheit_warns(sst):
    with pytest.warns(UserWarning, match="is it in degF"):
        sst.xvae.exceedance_area(68)
    with pytest.warns(UserWarning, match="is it in degC"):
        (1.8 * sst + 32).assign_attrs(units="F").xvae.exceedance_probability(15)


def test_counts_and_shares_are_not_called_areas(sst):
    share = xr.ones_like(sst[0]).assign_attrs(units="1")
    for weights, units in ((1, "1"), (share, "1"), (share.assign_attrs(units="m2"), "km2")):
        assert sst.xvae.exceedance_area(15, weights=weights).units == units


def test_return_levels_of_monthly_temperatures_allow_for_their_season(sst):
    months = sst.xvae.block_maxima()
    found = months.xvae.return_level(10)
    assert not (found.alike & found.estimate.notnull()).any()
    xr.testing.assert_equal(found.estimate, months.xvae.return_level(10, harmonics=2).estimate)


def test_a_return_level_at_a_date(sst):
    annual = sst.xvae.block_maxima("YS")
    by_date, by_year = (
        annual.xvae.return_level(5, covariates="time", at={"time": when})
        for when in ("2010-01-01", 2010)
    )
    xr.testing.assert_equal(by_date, by_year)


def test_plain_years_select_and_extend_like_dates(maxima):
    rising = maxima + 0.1 * maxima.time
    model = quick_fit(rising.assign_coords(time=1980 + maxima.time), margin_covariates="time")
    for draw in (model.emulate, model.simulate):
        xr.testing.assert_equal(draw(2, time="2016", seed=0), draw(2, time=2016, seed=0))
    assert model.simulate(time=2016.0).time.values.tolist() == [2016]
    with pytest.warns(UserWarning, match="extrapolates"):
        future = model.simulate(200, time=slice(2010, 2030, 20), seed=0)
    slope = model.margins.location_coefficient.sel(term="time").mean()
    rise = future.mean(["member", "lat", "lon"]).diff("time")
    assert float(rise[0]) == pytest.approx(20 * float(slope), abs=0.7)


def test_months_by_name_and_empty_choices(model):
    named, numbered = (model.simulate(time=text, seed=0) for text in ("Feb 2010", "2010-02"))
    xr.testing.assert_equal(named, numbered)
    for time in ([], slice("2010-06", "2010-01")):
        with pytest.raises(ValueError, match="names no step"):
            model.simulate(time=time)
    with pytest.raises(ValueError, match="south and west"):
        model.observed().xvae.chi({"lat": "42S", "lon": "149E"})


def test_a_trend_in_the_spread_does_not_run_away():
    """The spread doubles over the ten years, and would be a thousand times that in a century."""
    time = months(2001, 120)
    noise = np.random.default_rng(0).normal(size=120) * 0.3 * 2 ** (np.arange(120) / 120)
    record = xr.DataArray(20 + noise, {"time": time}, attrs={"units": "degC"})
    model = quick_fit(record, response="both")
    with pytest.warns(UserWarning, match="extrapolates far"):
        paths = model.project(
            2000, time=["2010-06", "2030-06", "2110-06"], uncertainty=False, seed=0
        )
    now, later, last = paths.std("member").values
    assert 1.3 * now < later < 3 * now
    assert last == pytest.approx(later, rel=0.1)
