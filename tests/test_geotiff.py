"""A GeoTIFF, read back by rasterio, has each value at its own place."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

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
