from itertools import combinations

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.helpers import box_km2
from xvae_xr.domain import Grid
from xvae_xr.domain.space.adjacency import Adjacency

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


@pytest.mark.parametrize("halo", ["filled", "masked", "unplaced"])
def test_a_halo_changes_no_object(halo):
    plain = field(blobs(2, (6, 4, 24)), 15.0 * np.arange(24))
    wide = plain.isel(lon=np.arange(-1, 25) % 24)
    lat, lon = np.meshgrid(wide.lat, wide.lon, indexing="ij")
    values = wide.values.copy()
    for array in {"filled": [], "masked": [values], "unplaced": [values, lat, lon]}[halo]:
        array[..., [0, -1]] = np.nan
    coords = {"time": plain.time, "lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    wanted, tracks = (
        x.xvae.track(NORMAL, **AS_THEY_ARE)
        for x in (plain, xr.DataArray(values, coords, ("time", "j", "i")))
    )
    np.testing.assert_allclose(np.sort(tracks.severity), np.sort(wanted.severity), rtol=5e-3)


# ORCA2 has halos, and a fold through its cells' centres. The other's fold is along their sides.
@pytest.mark.parametrize("name", ["orca2_votemper.nc", "NEMO/nemo_1m_20150101-20150201_grid-T.nc"])
def test_nemos_seams_join_the_cells_that_share_a_side(name):
    ds = xr.load_dataset(f"{iris_sample_data.path}/{name}", decode_times=False).squeeze()
    ds = ds.isel({ds.nav_lat.dims[0]: slice(-40, None)})
    sea = ds["tos" if "tos" in ds else "votemper"]
    wet = sea.notnull().values.ravel()
    lon, lat = (ds[x.bounds].values.reshape(-1, 4).round(2) for x in (sea.nav_lon, sea.nav_lat))
    sides = {}
    for cell in np.flatnonzero(wet):
        corners = list(zip(lon[cell] % 360, lat[cell], strict=True))
        for k in range(4):
            sides.setdefault(frozenset([corners[k], corners[k - 1]]), []).append(cell)
    sharing = {frozenset(pair) for cells in sides.values() for pair in combinations(cells, 2)}
    layout, seam, _ = Adjacency.of(Grid.of(sea))
    beside = {
        frozenset(p) for x in (layout, layout.T) for p in np.c_[x[:-1].ravel(), x[1:].ravel()]
    }
    joined = {frozenset(p) for p in seam.T if wet[p].all() and p[0] != p[1]} - beside
    assert joined == sharing - beside
    assert len(joined) > 30
