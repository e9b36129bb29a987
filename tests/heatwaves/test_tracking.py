import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.helpers import box_km2

NORMAL = xr.Dataset(
    {"seasonal": ("dayofyear", np.zeros(366)), "threshold": ("dayofyear", np.ones(366))},
    {"dayofyear": np.arange(1, 367)},
)
AS_THEY_ARE = {"min_duration": 1, "max_gap": 0}


def field(values, lon=None, **dates):
    *members, count, rows, columns = values.shape
    coords = {
        "time": xr.date_range("2001", periods=count, **dates),
        "lat": np.arange(rows) + 0.5,
        "lon": np.arange(columns) + 0.5 if lon is None else lon,
    }
    return xr.DataArray(values, coords, ["member"] * len(members) + list(coords))


def blobs(seed, shape):
    return 2.0 * (np.random.default_rng(seed).random(shape) < 0.3)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    chunks=st.tuples(st.integers(1, 2), st.integers(1, 12), st.integers(3, 5), st.integers(4, 6)),
    order=st.permutations(["member", "time", "lat", "lon"]),
)
def test_labels_are_scipys_under_any_chunking(seed, chunks, order):
    values = blobs(seed, (2, 12, 5, 6))
    data = field(values)
    data = data.chunk(dict(zip(data.dims, chunks, strict=True))).transpose(*order)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xvae_xr.domain.chunks._BLOCK_BYTES", 1)  # so that no chunks are merged
        found = data.xvae.track(NORMAL, **AS_THEY_ARE)
    assert found.label.chunks and found.label.dims == data.dims
    found = found.compute(scheduler="synchronous")
    for member, own in enumerate(values):
        labels, count = ndimage.label(
            own.transpose(0, *np.argsort([order.index(x) for x in ("lat", "lon")]) + 1)
        )
        one = found.isel(member=member)
        np.testing.assert_array_equal(one.label.transpose("time", ...), labels)
        spans = [box[0].stop - box[0].start for box in ndimage.find_objects(labels)]
        assert one.duration.values.tolist() == spans + [0] * (found.sizes["object"] - count)


def test_an_object_that_splits_and_merges_has_its_area_centre_and_severity(tmp_path):
    values = np.zeros((6, 3, 7))
    values[1, 0, 1:4], values[2, 0, [1, 3]], values[3, 0, 1:5], values[0, 2, 6] = 2, 3, 2, 2
    data, cell = field(values).assign_attrs(units="K"), box_km2(0, 1, 1)
    data = data.rename("anomaly")
    found = data.xvae.track(NORMAL, **AS_THEY_ARE)
    own = found.sel(object=2)
    np.testing.assert_allclose(own.area, cell * np.array([0, 3, 2, 4, 0, 0]), 1e-6)
    np.testing.assert_allclose(own.centre_lon, [np.nan, 2.5, 2.5, 3, np.nan, np.nan], 1e-6)
    np.testing.assert_allclose([own.max_area, own.severity], [4 * cell, 20 * cell])
    assert (own.start, own.end, own.severity.units) == (data.time[1], data.time[3], "K km2 day")
    large = data.xvae.track(NORMAL, min_area=2 * cell, **AS_THEY_ARE)
    np.testing.assert_array_equal(large.label, found.label == 2)
    assert not data.xvae.track(NORMAL, min_area=1e9, **AS_THEY_ARE).sizes["object"]
    found.to_netcdf(tmp_path / "objects.nc")


def test_a_globe_has_no_edge():
    values = blobs(0, (8, 4, 12))
    values[..., 5] = 0
    lon = np.arange(12) * 30.0
    found = field(values, lon, calendar="360_day").xvae.track(NORMAL, **AS_THEY_ARE)
    turned, count = ndimage.label(np.roll(values, -5, axis=2))  # whose edge then parts nothing
    pairs = set(zip(np.roll(found.label.values, -5, axis=2).ravel(), turned.ravel(), strict=True))
    assert len(pairs) - 1 == count == found.sizes["object"] < ndimage.label(values)[1]


def test_a_region_across_the_date_line_is_joined_there_and_not_between_its_ends():
    whole = field(blobs(1, (8, 4, 6)), np.arange(177.5, 183))
    split = whole.assign_coords(lon=(whole.lon + 180) % 360 - 180).sortby("lon")
    wanted, found = (x.xvae.track(NORMAL, **AS_THEY_ARE) for x in (whole, split))
    np.testing.assert_allclose(np.sort(found.severity), np.sort(wanted.severity))
    assert abs(found.centre_lon).min() > 177


def test_objects_hold_the_days_of_heatwaves_and_need_a_grid(daily):
    found = daily.xvae.track(cold=True)
    np.testing.assert_array_equal(found.label > 0, daily.xvae.heatwaves(cold=True).event)
    assert (found.severity > 0).all()
    with pytest.raises(ValueError, match="grid of two dimensions"):
        daily.isel(lat=0).xvae.track()
