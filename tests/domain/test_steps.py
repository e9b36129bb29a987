"""What a step stands for, however its time is written."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from tests.helpers import days, months, plain_sst, quick_fit

DAILY, MONTHLY = plain_sst(days(2000, 2003))[:, 0, 0], plain_sst(months(2000, 48))[:, 0, 0]


def level(data, years, **options):
    return data.xvae.return_level(years, **options).estimate.values.squeeze()


def decimal(time):
    return time.year + (time.dayofyear - 1) / (365 + time.is_leap_year)


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t.date,
        lambda t: pd.Index(t.to_pydatetime(), dtype=object),
        lambda t: t.to_period("D"),
        lambda t: t.tz_localize("Australia/Hobart"),
        lambda t: t.tz_localize("Australia/Hobart").map(pd.Timestamp.isoformat),
        lambda t: t.strftime("%d/%m/%Y"),
        lambda t: t.strftime("%m/%d/%Y 12:00"),
        lambda t: t.strftime("%d %b %Y"),
        lambda t: t.strftime("%Y%m%d"),
        lambda t: t.strftime("%Y%j").astype(int),
        lambda t: t.strftime("%Y%m%d12").astype(int),
        lambda t: decimal(t),
        lambda t: np.round(decimal(t) + 0.5 / 365.25, 4),
    ],
)
def test_days_written_otherwise(write):
    table = pd.Series(DAILY.values, pd.Index(write(DAILY.indexes["time"]), name="time"))
    found, wanted = table.to_xarray().xvae.block_maxima(), DAILY.resample(time="MS").max()
    np.testing.assert_array_equal(found, wanted)
    np.testing.assert_array_equal(found.time, wanted.time)


@pytest.mark.parametrize(
    "labels",
    [
        ("time", MONTHLY.indexes["time"].to_period("M")),
        ("time", MONTHLY.indexes["time"].strftime("%Y%m").astype(int)),
        ("time", MONTHLY.indexes["time"].strftime("%B %Y")),
        ("time", np.round(2000 + np.arange(48) / 12, 2)),
        ("time", 2000 + (np.arange(48) + 0.5) / 12),
        ("time", 480.5 + np.arange(48), {"units": "months since 1960-01-01", "calendar": "360"}),
        ("time", np.arange(48), {"units": "months since 2000-1-31"}),
        ("time", np.arange(48, dtype="f4") / 12, {"units": "years since 2000-01-01"}),
    ],
)
def test_months_written_otherwise(labels):
    found = MONTHLY.assign_coords(time=labels).xvae.block_maxima("QS")
    np.testing.assert_array_equal(found, MONTHLY.resample(time="QS").max())
    assert found.time.dt.year[0] == 2000


def test_years_and_months_stacked_are_dates():
    table = xr.DataArray(
        MONTHLY.values.reshape(4, 12), {"year": range(2000, 2004), "month": range(1, 13)}
    )
    found = table.stack(time=("year", "month")).xvae.block_maxima("QS")
    np.testing.assert_array_equal(found, MONTHLY.resample(time="QS").max())


def test_the_hour_that_comes_twice_is_kept():
    time = pd.date_range("2001", "2002", freq="h", tz="Europe/Paris", inclusive="left", name="time")
    table = pd.Series(np.random.default_rng(0).normal(size=len(time)), time)
    np.testing.assert_array_equal(table.to_xarray().xvae.block_maxima(), table.resample("MS").max())


def test_time_that_cannot_be_known_is_named():
    with pytest.raises(ValueError, match="day or the month first"):
        MONTHLY.assign_coords(time=MONTHLY.indexes["time"].strftime("%d/%m/%Y")).xvae.trend()
    with pytest.raises(ValueError, match="36526 with no origin"):
        DAILY.assign_coords(time=36526 + np.arange(1461)).xvae.trend()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("decoded", [True, False])
def test_bounds_say_which_month_a_stamp_belongs_to(calendar, decoded, tmp_path):
    edges = months(2000, 49, calendar=calendar).values
    ds = MONTHLY.assign_coords(time=("time", edges[1:], {"bounds": "edges"})).to_dataset()
    ds["edges"] = ("time", "nb"), np.c_[edges[:-1], edges[1:]]
    ds.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    found = xr.load_dataset(tmp_path / "a.nc", decode_times=decoded).xvae.block_maxima("QS")
    np.testing.assert_array_equal(found, MONTHLY.resample(time="QS").max())
    with pytest.raises(ValueError, match="stamped at its end"):
        ds.sst.xvae.block_maxima("QS")


def test_a_forecast_is_dated_by_its_valid_time():
    start = (
        "time",
        DAILY.indexes["time"] - pd.Timedelta(days=40),
        {"standard_name": "forecast_reference_time"},
    )
    for lead in ({"valid_time": ("time", DAILY.time.values)}, {"step": pd.Timedelta(days=40)}):
        found = DAILY.assign_coords(time=start, **lead).xvae.block_maxima()
        np.testing.assert_array_equal(found, DAILY.resample(time="MS").max())


@pytest.mark.parametrize("hourly_years", [1, 12])
@pytest.mark.parametrize("chunk", [-1, 777])
def test_coverage_is_judged_by_time_where_the_step_changes(hourly_years, chunk):
    hours = pd.date_range("2012", f"{2011 + hourly_years}-12-31 23:00", freq="h")
    series = plain_sst(days(1990, 2011).append(hours), [0], [0])[:, 0, 0]
    series.loc["2012-01":"2012-05"] = np.nan
    found = series.chunk(time=chunk).xvae.block_maxima("YS")
    assert found.time.dt.year[found.isnull().values].values.tolist() == [2012]
    share = series.fillna(16).xvae.exceedance_probability(19)
    assert share == pytest.approx(float((series > 19).resample(time="D").mean().mean()), abs=1e-3)


def test_the_seasonal_cycle_weighs_steps_by_their_length():
    series = plain_sst(
        days(2000, 2003).append(pd.date_range("2004", "2004-12-31 23:00", freq="h")),
        [0],
        [0],
        swing=0,
    )
    series.loc["2004":] += 5
    assert series.xvae.deseasonalize(trend=False).baseline.mean() == pytest.approx(17, abs=0.05)


@pytest.mark.parametrize("removal", ["select", "mask"])
@pytest.mark.parametrize("kept", [[12, 1], [1, 3], [2], [6, 7, 8]])
def test_a_return_period_is_in_years_whichever_months_are_kept(kept, removal):
    maxima = xr.DataArray(np.random.default_rng(0).gumbel(size=1200), {"time": months(1901, 1200)})
    part = maxima.where(maxima.time.dt.month.isin(kept), drop=removal == "select")
    law = stats.genextreme.fit(part.dropna("time").values, 0.1)
    assert level(part, 10) == pytest.approx(
        stats.genextreme.ppf(0.9 ** (1 / len(kept)), *law), abs=2e-3
    )


def test_summers_give_one_level_however_the_rest_was_removed():
    series = plain_sst(days(1980, 2019))[:, 0, 0]
    summer = series.time.dt.month.isin([1, 2, 3])
    law = stats.genextreme.fit(series[summer].resample(time="YS").max().values, 0.1)
    forms = [series[summer], series.where(summer), series.where(summer).chunk(time=500)]
    for form in [*forms, *(x.xvae.block_maxima("QS") for x in forms)]:
        assert level(form, 20) == pytest.approx(stats.genextreme.ppf(0.95, *law), abs=2e-3)


def test_some_annual_maxima_are_told_from_blocks_of_two_years():
    series = plain_sst(days(1950, 2019))[:, 0, 0]
    odd, pairs = series.xvae.block_maxima("YS")[::2], series.xvae.block_maxima("2YS")
    for maxima, chance in ((odd, 0.95), (pairs, 0.95**2)):
        wanted = stats.genextreme.ppf(chance, *stats.genextreme.fit(maxima.values, 0.1))
        assert level(maxima, 20) == pytest.approx(wanted, abs=2e-3)
    with pytest.raises(ValueError, match="2 years apart"):
        level(series.resample(time="YS").max()[::2], 20)


@pytest.mark.parametrize(("freq", "blocks"), [("YS", 1), ("MS", 12)])
@pytest.mark.parametrize("name", ["sample", "time", "z"])
def test_pooled_members_are_no_extra_years(freq, blocks, name):
    values = stats.genextreme.rvs(0.1, 20, 0.7, (36, 10), random_state=0)
    start = xr.date_range("1990", periods=36, freq=freq)
    pooled = xr.DataArray(values, {"init": start, "member": range(10)}).stack(
        {name: ("init", "member")}
    )
    wanted = stats.genextreme.ppf(0.99 ** (1 / blocks), *stats.genextreme.fit(values.ravel(), 0.1))
    assert level(pooled, 100) == pytest.approx(wanted, abs=2e-3)


def test_a_trend_and_a_fit_of_pooled_members_use_their_dates():
    one = plain_sst(xr.date_range("1990", periods=20, freq="YS")) + xr.DataArray(
        0.2 * np.arange(20), dims="time"
    )
    pooled = xr.concat([one, one[:, ::-1].assign_coords(lat=one.lat)], "member").stack(
        sample=("member", "time")
    )
    assert pooled.xvae.trend().estimate.mean() == pytest.approx(
        float(one.xvae.trend().estimate.mean())
    )
    model = quick_fit(pooled, margin_covariates="time", knots=3, max_steps=1)
    assert model.margins.location_coefficient.sel(term="year").mean() == pytest.approx(
        0.2, abs=0.04
    )


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d-%b-%y", "%b %d, %y %H:%M", "%b-%y"])
def test_years_of_two_digits_stay_together(form):
    time = months(1955, 600) if form == "%b-%y" else days(1955, 2004)[::5]
    clean = plain_sst(time)[:, 0, 0]
    with pytest.warns(UserWarning, match="taken as 1955 to 2004"):
        found = clean.assign_coords(time=time.strftime(form)).xvae.block_maxima("YS")
    np.testing.assert_array_equal(found, clean.groupby("time.year").max())
    assert found.time.dt.year[0] == 1955


def test_months_written_after_the_year():
    time = MONTHLY.indexes["time"]
    for labels in (time.year + time.month / 100, time.strftime("%Y%b")):
        found = MONTHLY.assign_coords(time=labels).xvae.block_maxima()
        xr.testing.assert_equal(found, MONTHLY)
    with pytest.raises(ValueError, match="take 1 / 12"):
        MONTHLY.assign_coords(time=time.year + time.month / 12).xvae.block_maxima()
