import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr

from tests.helpers import RADIUS

LAT, LON = np.arange(-60, 61, 10.0), np.arange(-30, 31, 10.0)
AREA = np.outer(np.sin(np.radians(LAT + 5)) - np.sin(np.radians(LAT - 5)), np.ones(7))
AREA *= RADIUS**2 * np.radians(10)
INSIDE = np.outer((LAT >= 0) & (LAT <= 40), (LON >= -10) & (LON <= 20))
POLYGON = shapely.box(-12, -2, 22, 42)


@pytest.fixture
def fields():
    values = np.random.default_rng(0).normal(20, 2, (5, 3, len(LAT), len(LON)))
    values[..., 7, 3] = values[0, 0, 8] = np.nan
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
    for form in (
        level,
        level.chunk(),
        level.T.sortby("lat", False),
        (level + 273.15).assign_attrs(units="K"),
    ):
        np.testing.assert_allclose(
            fields.xvae.exceedance_area(form), brute_force(fields, level.values)
        )
        wanted = (fields > level).where(fields.notnull()).mean("member")
        np.testing.assert_allclose(fields.xvae.exceedance_probability(form), wanted)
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


def test_a_threshold_in_other_units_warns(fields):
    kelvin = (fields + 273.15).assign_attrs(units="kelvin")
    for source in (kelvin, kelvin.chunk(), kelvin.drop_attrs()):
        with pytest.warns(UserWarning, match="far outside"):
            source.xvae.exceedance_area(31)
