"""Regions and grids lie where their coordinate systems say, and cells have their true areas."""

import geopandas
import iris_sample_data
import numpy as np
import pyproj
import pytest
import regionmask
import rioxarray
import shapely
import xarray as xr
from scipy.spatial.transform import Rotation

from tests.helpers import RADIUS, box_km2, months, plain_sst, quick_fit
from xvae_xr import open_model

GLOBE = xr.DataArray(
    np.ones((60, 120)), {"lat": np.arange(-88.5, 90, 3), "lon": np.arange(1.5, 360, 3)}
)
SPHERE = pyproj.Geod(a=RADIUS, b=RADIUS)
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=35 +lon_0=20 +datum=WGS84"


def area(field, regions=None):
    return field.xvae.exceedance_area(0, regions=regions).item()


def raster(system, x, y):
    return xr.DataArray(np.ones((len(y), len(x))), {"y": y, "x": x}).rio.write_crs(system)


@pytest.mark.parametrize("seed", range(8))
def test_a_region_has_one_area_in_any_system_and_under_any_shift_of_longitude(seed):
    rng = np.random.default_rng(seed)
    lon = rng.uniform(-180, 180) if seed % 2 else rng.uniform(172, 188)
    lat = rng.choice([-1, 1]) * (rng.uniform(84, 90) if seed > 5 else rng.uniform(0, 55))
    radii = np.sort(rng.uniform([300, 1500], [900, 2500]))[::-1]
    bearings = np.linspace(0, 360, 2000, endpoint=False)[:: rng.choice([-1, 1])]
    outer, inner = (
        np.c_[SPHERE.fwd(*np.broadcast_arrays(lon, lat, bearings, r))[:2]] for r in radii
    )
    x, y = np.meshgrid(GLOBE.lon, GLOBE.lat)
    distance = SPHERE.inv(*np.broadcast_arrays(lon, lat, x, y))[2]
    wanted = (box_km2(y - 1.5, y + 1.5, 3) * (distance < radii[0]) * (distance > radii[1])).sum()

    ring = geopandas.GeoSeries([shapely.Polygon(outer, [inner])], crs=4326)
    systems = [4326, ROTATED, f"+proj=laea +lon_0={lon} +lat_0={lat}", 3413 if lat > 0 else 3031]
    systems += [f"+proj=tmerc +lon_0={lon}", 4807, 3857, 3832, 8857][: 1 if seed > 5 else None]
    for system in systems:
        assert area(GLOBE, ring.to_crs(system)) == pytest.approx(wanted), system
    for shift in 360 * rng.uniform(-1, 1, 2):
        for west in (-180, 0, 720):
            turned = GLOBE.assign_coords(lon=(GLOBE.lon + shift + 180) % 360 - 180).sortby("lon")
            rings = [np.c_[(z[:, 0] + shift - west) % 360 + west, z[:, 1]] for z in (outer, inner)]
            assert area(turned, shapely.Polygon(rings[0], rings[1:])) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("polygon", "width"),
    [
        (shapely.box(177, -21, -177, -12), 6),
        (shapely.box(351, -21, 6, -12), 15),
        (shapely.box(177, -21, 183, -12), 6),
        (shapely.box(99, -21, 291, -12), 192),
        (shapely.box(-180, -21, 180, -12), 360),
        (shapely.box(-171, -21, 171, -12).segmentize(90), 342),
        (shapely.box(177, -21, 180, -12) | shapely.box(-180, -21, -177, -12), 6),
    ],
)
def test_a_box_goes_the_way_round_that_it_shows(polygon, width):
    assert area(GLOBE, polygon) == pytest.approx(box_km2(-21, -12, width))


@pytest.mark.parametrize("polygon", [shapely.box(-171, 0, 171, 9), shapely.box(120, 0, -81, 9)])
def test_a_box_that_may_go_either_way_round_is_refused(polygon):
    with pytest.raises(ValueError, match=r"spans \d+° .* date line"):
        area(GLOBE, polygon)


def test_a_map_may_run_past_its_edge_and_a_ring_of_latitude_is_a_cap():
    forward = pyproj.Transformer.from_crs(4326, 3857, always_xy=True, force_over=True)
    box = shapely.box(*forward.transform(177, -21), *forward.transform(186, -12))
    assert area(GLOBE, geopandas.GeoSeries([box], crs=3857)) == pytest.approx(box_km2(-21, -12, 9))
    ring = shapely.Polygon([(lon, 72) for lon in range(-180, 181, 10)])
    assert area(GLOBE, ring) == pytest.approx(box_km2(72, 90, 360))


def test_a_projected_grid_has_true_areas_and_takes_regions_in_degrees():
    forward = pyproj.Transformer.from_crs(4326, 3857, always_xy=True)
    edges = np.linspace(forward.transform(10, 58), forward.transform(14, 62), 41)
    metres = raster(3857, *((edges[1:] + edges[:-1]) / 2).T)
    kilometres = metres.assign_coords(
        {k: (k, metres[k].values / 1e3, {"units": "km"}) for k in "xy"}
    )
    west = shapely.box(9, 50, 12, 70)
    assert metres.xvae.exceedance_area(0).units == "m2"
    for grid, factor in ((metres, 1e6), (kilometres, 1)):
        assert area(grid) == pytest.approx(factor * box_km2(58, 62, 4), rel=0.007)  # an ellipsoid's
        for regions in (
            geopandas.GeoSeries([west], crs=4326),
            regionmask.Regions([west]),
            {"lon": (9, 12)},
        ):
            assert area(grid, regions) == pytest.approx(area(grid) / 2)
    with pytest.raises(ValueError, match=r"'x' is in 'km'.*write_crs"):
        area(kilometres.drop_vars("spatial_ref"), geopandas.GeoSeries([west], crs=4326))


def test_a_rotated_grid_with_no_latitudes_lies_over_the_atlantic():
    ds = xr.load_dataset(f"{iris_sample_data.path}/rotated_pole.nc", decode_timedelta=False)
    y, x = np.meshgrid(ds.grid_latitude, ds.grid_longitude, indexing="ij")
    cells = box_km2(y - 1.1, y + 1.1, 2.2)
    x, y = np.radians([x, y], dtype=float)
    points = np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], -1)
    heights = Rotation.from_euler("y", 37.5 - 90, degrees=True).apply(points.reshape(-1, 3))[:, 2]
    north = heights.reshape(y.shape) > np.sin(np.radians(60))
    assert area(ds, {"lat": (60, 90)}) == pytest.approx(cells[north].sum(), rel=1e-3)
    mask = ds.air_pressure_at_sea_level.copy(data=north)
    assert area(ds, mask[::-1]) == pytest.approx(cells[north].sum(), rel=1e-3)


def test_rasters_in_degrees_are_on_the_globe(tmp_path):
    sst = plain_sst(months(2000, 132))
    rasters = sst.rename(lon="x", lat="y").rio.write_crs(4326)
    quick_fit(rasters, knots=2, max_steps=1).save(tmp_path / "model.nc")
    model = open_model(tmp_path / "model.nc")
    np.testing.assert_allclose(
        model.observed("anomaly"), sst.xvae.deseasonalize().anomaly, atol=1e-4
    )
    drawn = [
        model.project(2, time="2020-01", sites={x: [148.6], y: [-41.4]}, seed=0)
        for x, y in ("xy", ("lon", "lat"))
    ]
    np.testing.assert_array_equal(*drawn)
    model.simulate(1, time="2001-01").squeeze().xvae.to_geotiff(tmp_path / "map.tif")
    west = (rasters.x + 0 * rasters.y < 149).drop_vars("spatial_ref")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as image:
        for region in ({"lon": (147, 148.7)}, {"x": (147, 148.7)}, west):
            assert area(image, region) == pytest.approx(box_km2(-42.25, -40.25, 1))


def with_corners(order=(0, 1, 2, 3)):
    lat, lon = np.meshgrid(np.arange(40.5, 44), np.arange(177.5, 183), indexing="ij")
    dims = "j", "i", "corner"
    variables = {
        "tos": (dims[:2], np.ones(lat.shape)),
        "lon_b": (dims, lon[..., None] + np.take([-0.5, 0.5, 0.5, -0.5, np.nan], order)),
        "lat_b": (dims, lat[..., None] + np.take([-0.5, -0.5, 0.5, 0.5, np.nan], order)),
    }
    coords = {k: (dims[:2], z, {"bounds": f"{k}_b"}) for k, z in (("lon", lon), ("lat", lat))}
    return xr.Dataset(variables, coords)


@pytest.mark.parametrize(
    "order", [(0, 1, 3, 2), (3, 2, 1, 0), (0, 2, 1, 3), (2, 0, 1, 3, 4), (4, 2, 0, 0, 1, 3)]
)
def test_corners_in_any_order_give_the_area(order):
    cells = with_corners(order).stack(cell=["j", "i"])
    assert area(cells) == pytest.approx(box_km2(40, 44, 6), rel=1e-4)
    assert area(cells.rename(lon="x", lat="y")) == pytest.approx(24)


@pytest.mark.parametrize("stray", [np.s_[1, 2, 0], np.s_[:, 2, 1:3], np.s_[0, 0, :3], np.s_[:]])
def test_corners_that_lie_elsewhere_give_way_to_the_spacing(stray):
    ds = with_corners()
    ds.lon_b[stray] = 0
    assert area(ds) == pytest.approx(box_km2(40, 44, 6), rel=1e-3)
    with pytest.raises(ValueError, match="bounds that lie round them"):
        area(ds.stack(cell=["j", "i"]))


@pytest.mark.parametrize(
    ("factor", "attrs"),
    [(1, {}), (1e6, {}), (1e10, {"units": "1"}), (RADIUS**-2, {}), (1e6, {"units": "km2"})],
)
def test_cell_measures_with_no_units_or_impossible_ones_take_those_that_fit(factor, attrs):
    ds = with_corners()[["tos"]]
    ds.tos.attrs["cell_measures"] = "area: wet"
    ds["wet"] = ds.lat.dims, 0.5 * factor * box_km2(ds.lat - 0.5, ds.lat + 0.5, 1).values, attrs
    for source in (ds, ds.stack(cell=["j", "i"]), ds.tos.assign_coords(cell_area=ds.wet)):
        assert area(source) == pytest.approx(box_km2(40, 44, 3))
    ds.wet[:, 0] = np.nan
    assert area(ds) == pytest.approx(box_km2(40, 44, 3.5), rel=1e-3)
