import itertools

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.correlated import red_noise
from tests.helpers import days, months, no_compute, plain_sst


def by_loop(series, limit, least, blocks):
    """Count, days, longest and excess in each block."""
    found = {block: np.zeros(4) for block in blocks}
    for beyond, run in itertools.groupby(range(len(series)), lambda k: series[k] > limit):
        if beyond and len(run := list(run)) >= least:
            found[blocks[run[0]]][0] += 1
            for block, part in itertools.groupby(run, lambda k: blocks[k]):
                part = list(part)
                found[block][1] += len(part)
                found[block][2] = max(found[block][2], len(part))
                found[block][3] += sum(series[k] - limit for k in part)
    for block in found:
        if np.isnan(series[blocks == block]).all():
            found[block][:] = np.nan
    return np.array(list(found.values()))


@settings(max_examples=25)
@given(
    seed=st.integers(0, 99),
    least=st.sampled_from([1, 2, 5, 40]),
    chunks=st.tuples(st.sampled_from([4, 12, 17, 31, 200]), st.integers(2, 3), st.integers(1, 2)),
    freq=st.sampled_from([None, "MS"]),
    sign=st.sampled_from([1, -1]),
)
def test_spells_are_those_of_a_loop_under_any_chunking(seed, least, chunks, freq, sign):
    rng, time = np.random.default_rng(seed), xr.date_range("2001-01-20", periods=100)
    values = rng.integers(-1, 2, (100, 3, 2)).cumsum(axis=0).astype(float)
    values[rng.random(values.shape) < 0.2], values[:, 0, 0], values[:45, 1, 0] = (np.nan,) * 3
    field = xr.DataArray(sign * values, {"time": time}, ("time", "farm", "member"))
    field = field.chunk(dict(zip(field.dims, chunks, strict=True))).transpose("member", ...)
    with pytest.MonkeyPatch.context() as patch, no_compute():
        patch.setattr("xvae_xr.domain.chunks._BLOCK_BYTES", 1)  # so that no chunks are merged
        side = {"above" if sign > 0 else "below": sign}
        found = field.xvae.spells(**side, min_duration=least, freq=freq, max_fill=0)
    found = found.compute(scheduler="synchronous").to_dataarray()
    found = found.transpose("farm", "member", ..., "variable").values.reshape(3, 2, -1, 4)
    for farm, member in np.ndindex(3, 2):
        blocks = time.month.values * bool(freq)
        wanted = by_loop(values[:, farm, member], 1, least, blocks)
        np.testing.assert_allclose(found[farm, member], wanted)


def test_an_absent_day_or_month_ends_a_spell():
    for time, unit in ((days(2001, 2001)[:8], "day"), (months(2001, 8), "month")):
        series = xr.DataArray(np.ones(8), {"time": time}, attrs={"units": "mm"})
        found = series.drop_isel(time=3).xvae.spells(0.5, max_fill=0)
        assert [float(x) for x in found.values()] == [2, 7, 4, 3.5]
        assert (found.longest.units, found.excess.units) == (unit, f"mm {unit}")


@pytest.mark.filterwarnings("ignore:the (baseline|record) is short")
def test_a_climatologys_threshold_gives_heatwaves_with_no_gaps_joined(tmp_path):
    field = plain_sst(days(2001, 2004)).rolling(time=9, min_periods=1).mean()
    normal = field.xvae.climatology()
    found = field.xvae.spells(normal.threshold, min_duration=5, freq="YS")
    wanted = field.xvae.heatwave_summary(normal, max_gap=0)
    for name in ("count", "days", "longest"):
        np.testing.assert_array_equal(found[name], wanted[name])
    assert found["count"].sum() > 50
    found.to_netcdf(tmp_path / "spells.nc")


def test_thresholds_may_be_many_and_in_other_units():
    field = plain_sst(days(2001, 2001))
    many = field.xvae.spells([17, 19])
    kelvin = field.xvae.spells(xr.DataArray(292.15, attrs={"units": "K"}))
    np.testing.assert_array_equal(many.days.sel(threshold=19), (field > 19).sum("time"))
    np.testing.assert_array_equal(kelvin.days, (field > 19).sum("time"))
    for options in ({}, {"above": 1, "below": 2}):
        with pytest.raises(ValueError, match="either as `above` or as `below`"):
            field.xvae.spells(**options)


def test_the_spells_of_hourly_values_can_be_sent_to_a_worker():
    hours = xr.date_range("2000", periods=240, freq="h")
    ramp = xr.DataArray(np.arange(240.0), {"time": hours}, name="level").chunk(time=100)
    sent = cloudpickle.loads(cloudpickle.dumps(ramp.xvae.spells(above=120)))
    assert sent.days.compute() == 5


@pytest.mark.parametrize("freq", ["7D", "QS", "YS", None])
def test_steps_that_lie_apart_are_not_consecutive(freq):
    time = xr.date_range("2001", periods=30, freq=freq) if freq else 2001 + np.arange(30)
    series = xr.DataArray(np.ones(30), {"time": time}).drop_isel(time=[10, 11, 25])
    found = series.xvae.spells(0.5)
    assert [float(found[x]) for x in ("count", "days", "longest")] == [3, 27, 13]


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_a_threshold_from_groupby_has_its_own_numbers_of_days(calendar):
    time = xr.date_range("2001", "2004-12-30", calendar=calendar)
    series = xr.DataArray(np.asarray(time.dayofyear, float), {"time": time})
    normal = series.groupby("time.dayofyear").mean()
    assert series.xvae.spells(above=normal - 0.5).days == len(time)
    assert series.xvae.spells(above=normal).days == 0


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95])
def test_missing_days_bias_no_spell_whatever_the_memory_or_the_chunks(memory, monkeypatch):
    rng = np.random.default_rng(0)
    time = days(1981, 2020)
    whole = xr.DataArray(red_noise(rng, memory, len(time), 12), {"time": time}, ("time", "site"))
    gappy = whole.where(rng.random(whole.shape) > 0.1)
    wanted, found = (x.xvae.spells(above=0.4, min_duration=3) for x in (whole, gappy))
    np.testing.assert_allclose(
        found.sum().to_dataarray()[:2], wanted.sum().to_dataarray()[:2], 0.06
    )
    monkeypatch.setattr("xvae_xr.domain.chunks._BLOCK_BYTES", 1)  # so that no chunks are merged
    early = gappy[:400]
    xr.testing.assert_allclose(
        *(x.xvae.spells(0.4, min_duration=3) for x in (early, early.chunk(time=23)))
    )
