"""A GeoTIFF, read back by rasterio, has each value at its own place."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio.warp import transform

import xvae_xr  # noqa: F401


def places(lat, lon):
    lat, lon = (
        xr.DataArray(np.array(lat, "f4"), dims="lat"),
        xr.DataArray(np.array(lon, "f4"), dims="lon"),
    )
    return (1000.0 * lat + lon % 360).assign_coords(lat=lat, lon=lon).assign_attrs(units="degC")


GRIDS = {
    "south to north": (places([-42.1, -42, -41.9], [148.05, 148.15]), 148.0),
    "turned": (places([3, 2, 1], [10, 12]).T, 9),
    "east of 180": (places([1, 2], [290, 291]), -70.5),
    "across 180": (places([1, 2], [-179.5, -178.5, 178.5, 179.5]), 178),
    "across 0": (places([1, 2], [0.5, 1.5, 358.5, 359.5]), -2),
    "global": (places([-45, 45], np.arange(5, 360, 10)), -180),
    "repeated column": (places([-45, 45], np.arange(0, 361, 10)), -185),
    "with a gap": (places([1, 2, 5], [10, 11, 14]), 9.5),
}


@pytest.mark.parametrize("name", GRIDS)
def test_longitude_and_latitude(name, tmp_path):
    values, west = GRIDS[name]
    values.chunk().xvae.to_geotiff(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.crs.to_epsg(), file.tags()["units"]) == (4326, "degC")
        assert file.transform.e < 0
        assert file.bounds.left == pytest.approx(west, abs=1e-4)
        for cell in values.stack(cell=["lat", "lon"]):
            place = (float(cell.lon) - west) % 360 + west, float(cell.lat)
            assert next(file.sample([place]))[0] == float(cell)


def test_a_projected_grid_in_km_with_bands(tmp_path):
    system = pyproj.CRS.from_epsg(32755)
    coords = {"x": ("x", [500, 502], {"units": "km"}), "y": ("y", [5300, 5302], {"units": "km"})}
    coords |= {"crs": ((), 0, system.to_cf()), "period": [10, 50]}
    values = xr.DataArray(
        np.arange(8).reshape(2, 2, 2), coords, ("period", "y", "x"), attrs={"grid_mapping": "crs"}
    )
    values.xvae.to_geotiff(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.crs.to_epsg() == 32755
        assert next(file.sample([(502_000, 5_300_000)])).tolist() == [1, 5]
        assert file.descriptions == ("value, period 10", "value, period 50")
    with pytest.raises(FileExistsError):
        values.xvae.to_geotiff(tmp_path / "map.tif")


def test_other_grids_are_refused(tmp_path):
    uneven = places([1, 2, 3.4], [1, 2])
    for values in (uneven, uneven.stack(site=["lat", "lon"])):
        with pytest.raises(ValueError, match="regular grid"):
            values.xvae.to_geotiff(tmp_path / "map.tif")
    assert not list(tmp_path.iterdir())


def projected(mapping, x, y, units):
    steps = np.array([-1e-3, 0, 1e-3])
    coords = {k: (k, at * (1 + steps), {"units": units}) for k, at in (("y", y), ("x", x))}
    coords["crs"] = (), 0, mapping
    return xr.DataArray(np.ones((3, 3)), coords, ("y", "x"), attrs={"grid_mapping": "crs"})


def centre(path):
    with rasterio.open(path) as file:
        return np.ravel(transform(file.crs, "EPSG:4326", *np.c_[file.xy(1, 1)].T))


BRITAIN = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -2.0,
    "latitude_of_projection_origin": 49.0,
    "scale_factor_at_central_meridian": 0.9996012717,
}
GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}
CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 45.0,
    "longitude_of_projection_origin": 10.0,
    "latitude_of_projection_origin": 50.0,
}
LONDON = -0.127, 51.503
MAPPED = {
    "km": (
        projected(BRITAIN | {"false_easting": 400, "false_northing": -100}, 530, 180, "km"),
        LONDON,
    ),
    "km beside metres": (
        projected(BRITAIN | {"false_easting": 4e5, "false_northing": -1e5}, 530, 180, "km"),
        LONDON,
    ),
    "feet": (projected(BRITAIN, 130e3 / 0.3048, 280e3 / 0.3048, "ft"), LONDON),
    "one parallel": (projected(CONIC, 1, 1, "m"), (10, 50)),
    # The worked example of the GOES-R Product User's Guide.
    "scan angles": (projected(GOES, -0.024052, 0.095340, "rad"), (-84.690932, 33.846162)),
}


@pytest.mark.parametrize("name", MAPPED)
def test_a_grid_mapping_lands_in_its_place(name, tmp_path):
    MAPPED[name][0].xvae.to_geotiff(tmp_path / "map.tif")
    np.testing.assert_allclose(centre(tmp_path / "map.tif"), MAPPED[name][1], atol=0.01)


def test_a_system_that_does_not_suit_the_grid_is_refused(tmp_path):
    path, london = tmp_path / "map.tif", MAPPED["km"][0]
    with pytest.raises(ValueError, match="is projected"):
        places([1, 2], [1, 2]).xvae.to_geotiff(path, crs=32755)
    with pytest.raises(ValueError, match="'x' is in 'km'"):
        london.xvae.to_geotiff(path, crs=4326)
    with pytest.raises(ValueError, match="own latitudes"):
        london.assign_coords(lat=50 * london.variable, lon=5 * london.variable).xvae.to_geotiff(
            path
        )


def test_the_old_maps_side_files_go_with_it(tmp_path):
    for name in ("map.tif", "map.tif.ovr", "map.tif.aux.xml"):
        (tmp_path / name).write_text("earlier")
    places([1, 2], [1, 2]).xvae.to_geotiff(tmp_path / "map.tif", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]
