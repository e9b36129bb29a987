import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr

from tests.helpers import RADIUS, cell_distances

LAT, LON = np.arange(-60, 61, 10.0), np.arange(-30, 31, 10.0)
AREA = np.outer(np.sin(np.radians(LAT + 5)) - np.sin(np.radians(LAT - 5)), np.ones(7))
AREA *= RADIUS**2 * np.radians(10)
INSIDE = np.outer((LAT >= 0) & (LAT <= 40), (LON >= -10) & (LON <= 20))
POLYGON = shapely.box(-12, -2, 22, 42)


@pytest.fixture
def fields():
    values = np.random.default_rng(0).normal(20, 2, (5, 3, len(LAT), len(LON)))
    values[..., 7, 3] = np.nan
    coords = {"lat": LAT, "lon": LON, "time": xr.date_range("2000", periods=3)}
    return xr.DataArray(values, coords, ("member", "time", "lat", "lon"), attrs={"units": "degC"})


def brute_force(fields, threshold, inside=True):
    return ((fields.values > threshold) * AREA * inside).sum(axis=(-2, -1))


MASK = xr.DataArray(INSIDE, {"lat": LAT, "lon": LON})


@pytest.mark.parametrize(
    "region",
    [
        {"lat": (0, 40), "lon": (-10, 20)},
        {"latitude": slice(40, 0), "longitude": (350, 20)},
        MASK,
        INSIDE,
        MASK.assign_coords(lon=LON % 360).sortby("lon").T,
        POLYGON,
        shapely.union(shapely.box(348, -2, 360, 42), shapely.box(0, -2, 22, 42)),
    ],
)
def test_every_form_of_region(fields, region):
    for source in (fields, fields.chunk(member=2, lat=5)):
        found = source.xvae.exceedance_area(21, regions={"here": region}).sel(region="here")
        np.testing.assert_allclose(found, brute_force(fields, 21, INSIDE))


def test_labelled_masks_of_regionmask(fields):
    regions = regionmask.Regions(
        [POLYGON, shapely.box(-35, -65, 35, -25)],
        names=["a", "b"],
        abbrevs=["a", "b"],
        overlap=False,
    )
    for mask in (regions.mask(LON, LAT), regions.mask_3D(LON, LAT)):
        found = fields.xvae.exceedance_area(21, regions=mask)
        assert found.region.values.tolist() == ["a", "b"]
        np.testing.assert_allclose(found.sel(region="a"), brute_force(fields, 21, INSIDE))


def test_every_form_of_threshold(fields):
    np.testing.assert_allclose(
        fields.xvae.exceedance_area([19, 22]).sel(threshold=22), brute_force(fields, 22)
    )
    level = fields.mean(["member", "time"], keep_attrs=True)
    gappy = fields.copy()
    gappy[0, 0, 8] = np.nan
    for form in (
        level,
        level.chunk(),
        level.T.sortby("lat", False),
        (level + 273.15).assign_attrs(units="K"),
    ):
        np.testing.assert_allclose(
            fields.xvae.exceedance_area(form), brute_force(fields, level.values)
        )
        wanted = (gappy > level).where(gappy.notnull()).mean("member")
        np.testing.assert_allclose(gappy.xvae.exceedance_probability(form), wanted)
    by_row = level.mean("lon")
    np.testing.assert_allclose(
        fields.xvae.exceedance_area(by_row), brute_force(fields, by_row.values[:, None])
    )
    np.testing.assert_allclose(
        fields[1].drop_vars("time").xvae.exceedance_probability(20)[0],
        (fields[1] > 20).mean("time")[0],
    )


def test_the_two_area_functions_invert_each_other(fields):
    field, areas = fields[0, 0], np.array([1e5, 3e6, 2e7])
    for area, level in zip(areas, field.xvae.threshold_for_area(areas).values, strict=True):
        assert field.xvae.exceedance_area(level) < area <= field.xvae.exceedance_area(level - 1e-9)
    covered = float(field.xvae.exceedance_area(21))
    assert field.xvae.threshold_for_area(covered) == field.where(field > 21).min()
    regions = {"all": {"lat": (-90, 90)}, "cell": {"lat": (0, 0), "lon": (0, 0)}}
    assert fields.xvae.threshold_for_area(2e7, regions=regions).sel(region="cell").isnull().all()


def test_a_globe_sums_to_the_sphere_and_other_layouts_agree(fields):
    globe = xr.DataArray(
        np.ones((19, 36)), {"lat": np.linspace(-90, 90, 19), "lon": np.arange(0, 360, 10)}
    )
    assert globe.xvae.exceedance_area(0) == pytest.approx(4 * np.pi * RADIUS**2)
    lat, lon = (("j", "i"), np.tile(LAT[:, None], 7)), (("j", "i"), np.tile(LON % 360, (13, 1)))
    curved = xr.DataArray(
        fields.values[1, 1], {"nav_lat": lat, "nav_lon": lon}, ("j", "i"), name="sst"
    )
    wanted = brute_force(fields[1, 1], 20)
    assert curved.xvae.exceedance_area(20) == pytest.approx(wanted, rel=0.02)
    corners = curved.to_dataset().assign(
        lat_b=curved.nav_lat + xr.DataArray([-5, -5, 5, 5], dims="corner"),
        lon_b=(curved.nav_lon + xr.DataArray([-5, 5, 5, -5], dims="corner")) % 360,
    )
    corners.nav_lat.attrs["bounds"], corners.nav_lon.attrs["bounds"] = "lat_b", "lon_b"
    assert corners.xvae.exceedance_area(20) == pytest.approx(wanted, rel=0.005)
    measured = (
        curved.assign_attrs(cell_measures="area: a")
        .to_dataset()
        .assign(a=(("j", "i"), AREA * 2e6, {"units": "m2"}))
    )
    assert measured.xvae.exceedance_area(20) == pytest.approx(2 * wanted)


def test_bare_stations_ask_for_weights(truth):
    with pytest.raises(ValueError, match="Pass `weights`"):
        truth.xvae.exceedance_area(2)
    np.testing.assert_equal(
        truth.xvae.exceedance_area(2, weights=1).values, (truth.field > 2).sum("site")
    )


def test_a_threshold_in_other_units_is_named(fields):
    kelvin = (fields + 273.15).assign_attrs(units="kelvin")
    for source in (kelvin, kelvin.chunk()):
        with pytest.raises(ValueError, match="far outside"):
            source.xvae.exceedance_area(31).compute()
    with pytest.warns(UserWarning, match="far outside"):
        kelvin.drop_attrs().xvae.exceedance_area(31)


def under_cloud(fields):
    return fields.where(np.random.default_rng(1).random(fields.shape) > 0.3)


@pytest.mark.filterwarnings("ignore:some cells are missing")
@pytest.mark.parametrize("chunks", [None, {"member": 2, "time": 1}])
def test_a_gap_counts_as_its_nearest_cells_do(fields, chunks):
    cloudy = under_cloud(fields)
    cloudy[1, 1] = cloudy[2, 2].where(~MASK)
    level = fields.mean(["member", "time"])
    distances = cell_distances(fields)
    sea = (AREA * INSIDE * level.notnull()).values.ravel()
    source = cloudy.chunk(chunks) if chunks else cloudy
    for threshold in (level, xr.DataArray([19.0, 21.0], dims="threshold")):
        areas = source.xvae.exceedance_area(threshold, regions=MASK).squeeze("region").values
        assert np.isnan(areas[1, 1]).all()
        for index in [(0, 0), (3, 1), (4, 2)]:
            seen = cloudy[index].notnull().values.ravel()
            nearest = distances[:, seen] <= 1.01 * distances[:, seen].min(axis=1, keepdims=True)
            beyond = (cloudy[index] > threshold).values.reshape(len(seen), -1)[seen]
            wanted = sea @ (nearest / nearest.sum(axis=1, keepdims=True)) @ beyond
            np.testing.assert_allclose(areas[index], wanted.squeeze())
    reached = source.xvae.threshold_for_area(2e7).compute()
    assert (source.xvae.exceedance_area(reached) < 2e7).all()
    assert (source.xvae.exceedance_area(reached - 1e-9) >= 2e7).all()


@pytest.mark.filterwarnings("ignore:some cells are missing")
def test_neither_cloud_nor_ice_biases_an_area():
    noise = np.random.default_rng(0).normal(size=(300, len(LAT), len(LON)))
    coords = {"time": xr.date_range("2000", periods=300), "lat": LAT, "lon": LON}
    sea = xr.DataArray(noise + 20 - np.abs(LAT[:, None]) / 3, coords)
    icy = sea.where((abs(sea.lat) < 45) | (sea.time.dt.month > 6))
    for threshold, tail in ((15, "upper"), (12, "lower")):
        clear, cloudy, frozen = (
            x.xvae.exceedance_area(threshold, tail=tail).mean()
            for x in (sea, under_cloud(sea), icy)
        )
        np.testing.assert_allclose(cloudy, clear, rtol=0.02)
        np.testing.assert_allclose(frozen, clear, rtol=1e-3)
    clear, cloudy = (x.xvae.threshold_for_area(3e7).mean() for x in (sea, under_cloud(sea)))
    np.testing.assert_allclose(cloudy, clear, atol=0.1)


@pytest.mark.filterwarnings("ignore:some cells are missing")
def test_an_archive_is_read_twice_and_each_depth_has_its_own_land(fields, monkeypatch):
    monkeypatch.setattr("xvae_xr.domain.chunks._BLOCK_BYTES", 1)  # so that no chunks are merged
    layers = xr.concat([under_cloud(fields), fields.where(fields.lat > 0)], "depth")
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    source = layers.chunk(depth=1, time=1, lat=7)
    source = source.copy(data=source.data.map_blocks(read, meta=source.data._meta))
    areas = source.xvae.exceedance_area(10).compute(scheduler="synchronous")
    assert sum(reads) == 2 * source.size
    np.testing.assert_allclose(areas[0], brute_force(fields, 10))
    np.testing.assert_allclose(areas[1], brute_force(fields, 10, LAT[:, None] > 0))
