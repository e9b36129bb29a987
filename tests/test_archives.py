"""Many files as one archive: their order, their overlaps and their own attributes."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import months, no_warning, plain_sst
from xvae_xr.domain import Field
from xvae_xr.io.archive import open_archive

DAYS = plain_sst(xr.date_range("2020-01-20", periods=24))
NAMED = DAYS[:, 0].drop_vars(["lat", "lon"]).rename(lon="k").assign_coords(name=("k", [*"wxyz"]))
NOON = np.timedelta64(12, "h")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(**files):
    for name, data in files.items():
        data.to_netcdf(f"{name}.nc")
    return open_archive([f"{name}.nc" for name in files])


def values(dataset, variable=None):
    return Field.of(dataset, variable).screened().data.compute()


def at_noon(data):
    return data.assign_coords(time=data.time + NOON)


@pytest.mark.filterwarnings("ignore:.*count once")
@pytest.mark.parametrize("seed", range(8))
def test_any_split_into_files_in_any_order_gives_the_whole(seed):
    rng = np.random.default_rng(seed)
    freq, calendar = rng.choice(["6h", "D", "MS", "YS"]), rng.choice(["standard", "360_day"])
    whole = plain_sst(xr.date_range("2001", periods=30, freq=freq, calendar=calendar))
    whole = whole.where(rng.random(whole.shape) > 0.1)
    owner = rng.integers(4, size=30)
    owner = np.sort(owner) if seed % 2 else owner
    rows = [np.flatnonzero(owner == k) for k in np.unique(owner)]
    rows += [rng.choice(30, size, replace=False) for size in (1, 1, 5)]
    sides = [slice(2), slice(2, None)] if seed % 4 < 2 else [slice(None)]
    parts = [whole.isel(time=x, lon=side) for x in rows for side in sides]
    names = rng.permutation(len(parts))
    for name, part in zip(names, parts, strict=True):
        if rng.random() < 0.5:
            part = (part + 273.15).assign_attrs(units="K").transpose("lon", ...)
        part.to_netcdf(f"{name}.nc")
    joined = open_archive(["*.nc"])
    for name in range(len(parts)):
        Path(f"{name}.nc").rename(f"again{len(parts) - name}.nc")
    xr.testing.assert_identical(
        values(open_archive(["*.nc"])),
        again := values(open_archive([f"again{k + 1}.nc" for k in rng.permutation(len(parts))])),
    )
    assert again.units == joined.sst.units
    celsius = again - 273.15 * (again.units == "K")
    xr.testing.assert_allclose(celsius.transpose(*whole.dims), whole)


@pytest.mark.parametrize("name", ["a_preliminary", "z_provisional", "sst_NRT"])
@pytest.mark.parametrize("stamped", [lambda x: x, at_noon])
def test_a_preliminary_file_gives_way_and_keeps_its_later_steps(name, stamped):
    with pytest.warns(UserWarning, match=f"{name}.nc overlaps m.nc as a preliminary.*6 such"):
        joined = opened(**{name: stamped(DAYS[10:] + 5)}, m=DAYS[:16])
    np.testing.assert_array_equal(joined.sst, np.r_[DAYS[:16], DAYS[16:] + 5])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DAYS, DAYS + 0.01),
        (DAYS[:9], DAYS[8:] + 1),
        (DAYS, DAYS[5] + 1),
        (DAYS, at_noon(DAYS) + 1),
        (plain_sst(months(2000, 6)), plain_sst(months(2000, 6) + pd.Timedelta(days=14)) + 1),
        (DAYS.assign_coords(member=1), DAYS.assign_coords(member=2) + 1),
        (DAYS[0].drop_vars("time"), DAYS[1].drop_vars("time")),
        (DAYS[:9, 0, 0], DAYS[9:, 1, 1]),
        (DAYS[:, :2], DAYS[:, :3]),
        (NAMED[:9], NAMED[9:, ::-1]),
        (DAYS[:9], DAYS[9:].convert_calendar("noleap")),
    ],
)
def test_files_that_cannot_both_be_right_are_refused_by_name(first, second):
    with pytest.raises(ValueError, match=r"a\.nc.*b\.nc|b\.nc.*a\.nc"):
        opened(a=first, b=second)


def test_an_overlap_counts_once_within_its_packing_and_empty_steps_give_way():
    packed = DAYS[8:].copy()
    packed.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    padded = DAYS.where(DAYS.time < DAYS.time[12])
    with pytest.warns(UserWarning, match=r"count once \(4 such steps"):
        np.testing.assert_allclose(opened(a=packed, b=padded).sst, DAYS, atol=0.005)


def test_a_file_for_each_hour_of_the_day_or_each_variable_is_no_overlap():
    hours = plain_sst(xr.date_range("2020", periods=24, freq="6h"))
    files = {f"h{k}": hours[k::4] for k in range(4)}
    with no_warning():
        joined = opened(
            **files, air=hours.rename("air") + 1, depth=hours[0].drop_vars("time").rename("z")
        )
    xr.testing.assert_equal(joined.sst, hours)
    np.testing.assert_array_equal(joined.air, hours + 1)


def test_steps_may_be_scalars_named_otherwise_or_past_numpys_dates():
    xr.testing.assert_equal(opened(c=DAYS[0], b=DAYS[1], a=DAYS[2]).sst, DAYS[:3])
    turned = DAYS[9:, ::-1].rename(time="valid_time")
    xr.testing.assert_equal(opened(e=DAYS[:9], d=turned).sst, DAYS)
    long = plain_sst(months(2261, 36, use_cftime=True))
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        joined = opened(f=long[:12], g=long[12:])
    np.testing.assert_array_equal(joined.time.dt.year, long.time.dt.year)


def test_each_file_has_its_own_valid_range():
    low, high = DAYS[:12], DAYS[12:] + 3
    limit = float(high.quantile(0.9))
    joined = opened(
        a=low.assign_attrs(valid_max=float(low.max())),
        b=(high + 273.15).assign_attrs(units="K", valid_max=limit + 273.15),
    )
    with pytest.warns(UserWarning, match="valid range"):
        np.testing.assert_allclose(values(joined), np.r_[low, high.where(high <= limit)])


def test_each_file_has_its_own_flags_and_a_later_variable_is_missing_before():
    def flagged(data, meanings):
        flags = (data > data.median()).astype("i1").drop_attrs()
        flags.attrs = {"flag_values": [0, 1], "flag_meanings": meanings}
        return xr.Dataset({"sst": data.assign_attrs(ancillary_variables="qc"), "qc": flags})

    a, b, c = flagged(DAYS[:8], "good bad"), flagged(DAYS[8:16], "bad good"), DAYS[16:]
    with pytest.warns(UserWarning, match="count as missing|counts as missing"):
        joined = opened(a=a, b=b, c=xr.Dataset({"sst": c, "anomaly": c - 20}))
        sst = values(joined)
    np.testing.assert_array_equal(sst, np.r_[a.sst.where(a.qc == 0), b.sst.where(b.qc == 1), c])
    assert joined.anomaly.count() == c.size


def test_each_file_has_its_own_time_bounds():
    whole, edges = plain_sst(months(2000, 12)), months(2000, 13)
    ended = whole[:6].assign_coords(time=edges[1:7]).to_dataset()
    ended["time_bnds"] = ("time", "nv"), np.c_[edges[:6], edges[1:7]]
    joined = values(opened(a=ended, b=whole[6:]))
    assert joined.time.dt.month.values.tolist() == list(range(1, 13))
    np.testing.assert_array_equal(joined, whole)


def test_a_preliminary_table_gives_way_and_two_final_ones_are_named():
    series = DAYS[:, 0, 0].to_series().round(2)
    series[:8].to_csv("early.csv"), series[8:16].to_csv("final.csv")
    (series[12:] + 1).to_csv("a_provisional.csv")
    with pytest.warns(UserWarning, match=r"a_provisional\.csv is preliminary"):
        np.testing.assert_allclose(open_archive(["*.csv"]).sst, np.r_[series[:16], series[16:] + 1])
    Path("a_provisional.csv").rename("other.csv")
    with pytest.raises(ValueError, match=r"final\.csv and .*other\.csv overlap"):
        open_archive(["*.csv"])
