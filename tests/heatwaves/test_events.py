"""Against marineHeatWaves' stored results, and a day-by-day loop."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.correlated import red_noise
from tests.helpers import days, filled_by_pandas, no_compute, no_warning, plain_sst, public_data

pytestmark = pytest.mark.filterwarnings(
    "ignore:some days are missing", "ignore:the baseline is short"
)
GROUPS = {
    "default": ({}, {}),
    "pctile_95": ({"percentile": 95}, {}),
    "whw_3": ({"window": 7}, {}),
    "minD_3": ({}, {"min_duration": 3}),
    "joinAG_no": ({}, {"max_gap": 0}),
    "random": ({}, {"max_fill": 0}),
}


def sea(time):
    field = plain_sst(time, lat=(-42, -41), lon=(148, 149, 150))
    field += 2 * red_noise(np.random.default_rng(1), 0.9, len(time), 6).reshape(field.shape)
    field[:, 1, 2] = np.nan
    return field


FIELD = sea(days(2000, 2003))
ZERO = xr.DataArray(np.zeros(366), {"dayofyear": np.arange(1, 367)})
FLAT = xr.Dataset({"seasonal": ZERO, "threshold": ZERO + 1})


@pytest.fixture(scope="module")
def normal():
    return FIELD.xvae.climatology()


def leap_numbers(time):
    return time.dt.dayofyear + ((time.dt.month > 2) & ~time.dt.is_leap_year)


@pytest.mark.parametrize("group", GROUPS)
def test_the_reference_is_matched(group):
    wanted = xr.load_dataset(public_data("heatwaves/hobday_reference.nc"), group=group)
    series = wanted.sst.chunk(time=100)
    normal = series.xvae.climatology(**GROUPS[group][0]).compute()
    found = series.xvae.heatwave_events(normal, **GROUPS[group][1])
    by_day = normal.sel(dayofyear=leap_numbers(wanted.time))
    np.testing.assert_allclose([by_day.seasonal, by_day.threshold], [wanted.seas, wanted.thresh])
    for name in ("start", "peak", "end"):
        np.testing.assert_array_equal(found[name], wanted[f"ev_date_{name}"])
    for name in (
        "max_intensity",
        "mean_intensity",
        "cumulative_intensity",
        "onset_rate",
        "decline_rate",
    ):
        np.testing.assert_allclose(found[name], wanted["ev_{1}_{0}".format(*name.split("_"))])
    names = np.array(["", "Moderate", "Strong", "Severe", "Extreme"])
    np.testing.assert_array_equal(names[found.category], wanted.ev_category)


def by_loop(values, least, gap):
    spans, start = [], 0
    for above, run in itertools.groupby(values > 1):
        stop = start + len(list(run))
        if above and stop - start >= least:
            joins = spans and start - spans[-1][1] <= gap
            spans.append((spans.pop()[0] if joins else start, stop))
        start = stop
    return spans


@given(
    seed=st.integers(0, 999),
    least=st.integers(1, 6),
    gap=st.integers(0, 4),
    fill=st.sampled_from([0, 1, 5]),
    chunk=st.sampled_from([3, 17, 31, 400]),
    sign=st.sampled_from([1, -1]),
)
def test_any_rule_and_chunking_gives_what_a_loop_does(seed, least, gap, fill, chunk, sign):
    rng, time = np.random.default_rng(seed), days(2000, 2000)[:150]
    values = np.where(rng.random(150) < 0.2, np.nan, 1.2 + 2 * red_noise(rng, 0.8, 150))
    series = xr.DataArray(sign * values, {"time": time}).chunk(time=chunk)
    observed = values
    values = filled_by_pandas(values, fill)
    spans = by_loop(values, least, gap)
    options = {"min_duration": least, "max_gap": gap, "max_fill": fill, "cold": sign < 0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xvae_xr.domain.chunks._BLOCK_BYTES", 1)  # so that no chunks are merged
        table = series.xvae.heatwave_events(sign * FLAT, **options)
        daily = series.xvae.heatwaves(sign * FLAT, **options).compute().to_dataframe()
        monthly = series.xvae.heatwave_summary(sign * FLAT, "MS", **options).compute()
    assert list(zip(table.start, table.end, strict=True)) == [
        (time[a], time[b - 1]) for a, b in spans
    ]
    assert table.peak.tolist() == [time[a + np.nanargmax(values[a:b])] for a, b in spans]
    np.testing.assert_allclose(
        table.cumulative_intensity, [sign * np.nansum(values[a:b]) for a, b in spans]
    )
    inside = pd.Series(np.isin(range(150), [k for span in spans for k in range(*span)]), time)
    category = np.clip(np.floor(values), 0, 4) * inside
    np.testing.assert_array_equal(
        [daily.event, daily.category, daily.intensity], [inside, category, sign * observed]
    )
    wanted = {
        "count": pd.Series(time.isin(table.start), time).resample("MS").sum(),
        "days": inside.resample("MS").sum(),
        "longest": inside.resample("MS").apply(
            lambda x: max((b - a for a, b in by_loop(2 * x.values, 1, 0)), default=0)
        ),
        "max_intensity": sign * (values * inside.where(inside).astype(float)).resample("MS").max(),
        "cumulative_intensity": sign * (values * inside).resample("MS").sum(),
        "category": category.resample("MS").max(),
        "missing": [31, 29, 31, 30, 31] - pd.Series(observed, time).resample("MS").count(),
    }
    for name, column in wanted.items():
        np.testing.assert_allclose(monthly[name], column, rtol=1e-5, err_msg=name)


def test_a_climatology_is_the_pooled_mean_and_percentile():
    found = FIELD.xvae.climatology(("2001", 2003), percentile=80, smoothing=1).isel(lat=0, lon=1)
    series = FIELD[:, 0, 1].sel(time=slice("2001", None))
    pooled = series.sel(time=(series.time.dt.month == 3) & (abs(series.time.dt.day - 10) <= 5))
    np.testing.assert_allclose(
        found.sel(dayofyear=70)[["seasonal", "threshold"]].to_array(),
        [pooled.mean(), pooled.quantile(0.8)],
    )
    assert found.threshold[59] == pytest.approx(found.threshold[[58, 60]].mean())
    assert found.mmm == pytest.approx(series.groupby("time.month").mean().max())


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
def test_a_tenth_of_days_pass_the_threshold_in_any_calendar(calendar):
    time = xr.date_range("1981", periods=30 * 360, calendar=calendar)
    field = plain_sst(time, lat=[0], lon=[0], swing=0.5)
    with no_warning():
        table = field.xvae.heatwave_events(min_duration=1, max_gap=0)
    assert table.duration.sum() / len(time) == pytest.approx(0.1, abs=0.005)
    assert table.start[0].calendar == time.calendar


def test_units_layout_hours_and_members_change_nothing(normal):
    wanted = FIELD.xvae.heatwave_summary(normal)
    assert wanted["count"].sum() > 20
    assert wanted.days[:, 1, 2].isnull().all()
    kelvin = (FIELD + 273.15).assign_attrs(units="K").transpose("lon", "time", "lat")[:, :, ::-1]
    hours = (
        FIELD.resample(time="6h")
        .ffill()
        .reindex(time=pd.date_range("2000", "2003-12-31 18:00", freq="6h"), method="ffill")
    )
    hours += 0.3 * np.cos(np.pi * hours.time.dt.hour / 12)
    members = FIELD.expand_dims(member=3).chunk(member=2, lon=2, time=500)
    for field in (kelvin, hours.assign_attrs(units="degC").chunk(time=999), members):
        with no_warning():
            found = field.xvae.heatwave_summary(normal).compute().sortby("lat")
        xr.testing.assert_allclose(*xr.broadcast(found, wanted), atol=1e-4)
    table, own = (
        members.xvae.heatwave_events(normal),
        FIELD[:, 1, 0].xvae.heatwave_events(normal.isel(lat=1, lon=0)),
    )
    table = table.query("member == 2 and lat == -41 and lon == 148").reset_index(drop=True)
    pd.testing.assert_frame_equal(table[own.columns], own)


def test_a_part_of_the_grid_takes_its_part_of_the_climatology(normal):
    wanted = FIELD.xvae.heatwaves(normal)
    for part in ({"lon": [1, 0]}, {"lat": 0}, {"lat": 1, "lon": 1}):
        xr.testing.assert_equal(FIELD.isel(part).xvae.heatwaves(normal), wanted.isel(part))


def test_results_are_lazy_and_writable(tmp_path):
    lazy = FIELD.chunk(time=300, lon=2).to_dataset()
    with no_compute():
        normal = lazy.xvae.climatology()
        results = [
            normal,
            lazy.xvae.heatwaves(normal),
            lazy.xvae.heatwave_summary(),
            lazy.xvae.degree_heating_weeks(normal.mmm),
        ]
    for k, result in enumerate(results):
        assert all(
            x.chunks and {"units", "long_name", "history"} <= {*x.attrs} for x in result.values()
        )
        result.to_netcdf(tmp_path / f"{k}.nc")
    xr.testing.assert_equal(FIELD.xvae.heatwaves(xr.load_dataset(tmp_path / "0.nc")), results[1])


def test_dropped_days_part_an_event_and_are_named():
    series = xr.DataArray(np.full(40, 2.0), {"time": days(2000, 2000)[:40] + pd.Timedelta("12h")})
    gappy = series.drop_isel(time=range(10, 20))
    with pytest.warns(UserWarning, match="days are missing"):
        assert gappy.xvae.heatwave_events(FLAT).duration.tolist() == [10, 20]
    xr.testing.assert_equal(gappy.xvae.heatwaves(FLAT).time, gappy.time)
    assert gappy.xvae.heatwave_summary(FLAT, "MS").missing.values.tolist() == [10, 20]


def test_ice_is_named_and_is_no_event():
    polar = plain_sst(days(2000, 2003), mean=-2, swing=6).clip(-1.8)
    with pytest.warns(UserWarning, match="ice"):
        found = polar.xvae.heatwaves()
    assert not found.event.sel(time=found.time.dt.month == 8).any()


def test_what_cannot_be_right_is_refused_or_named(normal):
    refused = {
        "outside the record": lambda: FIELD.xvae.climatology(("1982", "2002")),
        "run forwards": lambda: FIELD.xvae.climatology(("2003", "2001")),
        "first and a last": lambda: FIELD.xvae.climatology("2001"),
        "in percent": lambda: FIELD.xvae.climatology(percentile=0.9),
        "odd number": lambda: FIELD.xvae.climatology(window=10),
        "daily or finer": lambda: FIELD[::7].xvae.heatwaves(normal),
        "no normal of its own": lambda: FIELD.expand_dims(member=2).xvae.heatwaves(),
        "percentile=10": lambda: FIELD.xvae.heatwaves(normal, cold=True),
        "must be a Dataset": lambda: FIELD.xvae.heatwaves(normal.threshold),
        "grid": lambda: FIELD.assign_coords(lon=FIELD.lon + 20).xvae.heatwaves(normal),
    }
    for cause, call in refused.items():
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(UserWarning, match="short: 4.0 years"):
        FIELD.xvae.climatology()


def test_days_that_are_missing_at_random_bias_no_count_or_sum():
    rng = np.random.default_rng(0)
    time = days(1991, 2020)
    whole = xr.DataArray(red_noise(rng, 0.96, len(time), 8), {"time": time}, ("time", "site"))
    cloudy = whole.where(rng.random(whole.shape) > 0.2)

    def totals(field):
        summary = field.xvae.heatwave_summary(FLAT)
        stress = field.xvae.degree_heating_weeks(0).dhw
        sums = summary.days, summary.cumulative_intensity, field.xvae.spells(1).days, stress
        return [float(x.sum()) for x in sums]

    np.testing.assert_allclose(totals(cloudy), totals(whole), rtol=0.04)
