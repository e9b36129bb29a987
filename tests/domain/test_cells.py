"""The size and place of cells, regions, and results that can be written."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from tests.helpers import box_km2, days, months, no_warning, plain_sst, quick_fit
from xvae_xr import open_model

FIELD = plain_sst(days(2000, 2000)[:3])
WHOLE = box_km2(-42.25, -40.25, 2)
KM2 = xr.DataArray(box_km2(FIELD.lat - 0.25, FIELD.lat + 0.25, 0.5)) * xr.ones_like(FIELD.lon)


def area(field, **options):
    return field.xvae.exceedance_area(0, **options).values


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        ("radians^2", 6371.0**-2),
        ("sr", 6371.0**-2),
        ("square meters", 1e6),
        ("m**2", 1e6),
        ("ha", 100),
        ("KM2", 1),
    ],
)
def test_areas_in_other_units(units, factor):
    measure = (2 * factor * KM2).assign_attrs(units=units)
    ds = FIELD.assign_attrs(cell_measures="area: a").to_dataset().assign(a=measure)
    for found in (ds.xvae.exceedance_area(0), FIELD.xvae.exceedance_area(0, weights=measure)):
        np.testing.assert_allclose(found, 2 * WHOLE)
        assert found.units == "km2"


def test_positions_in_other_units():
    field = plain_sst(months(2000, 132))
    turned = field.assign_coords(
        {n: (n, np.radians(field[n].values), {"units": "radian"}) for n in ("lat", "lon")}
    )
    np.testing.assert_allclose(area(turned), WHOLE)
    ours, theirs = (quick_fit(x, knots=3, max_steps=1).parameters for x in (turned, field))
    np.testing.assert_allclose(ours.knot_lat, theirs.knot_lat, atol=0.3)
    assert ours.knot_lat.units == "degrees_north"
    plane = xr.DataArray(
        np.ones((2, 2)),
        {"y": ("y", [0, 3000], {"units": "m"}), "x": ("x", [0, 2], {"units": "km"})},
    )
    assert area(plane) == pytest.approx(24)


@pytest.mark.parametrize(
    "kept", [[0, 1, 2, 3, 36, 37, 38], [0, 1, 3, 4, 20], [5, 6, 7, 12, 30, 31]]
)
def test_no_cell_grows_across_a_gap(kept):
    field = plain_sst(days(2000, 2000)[:1], np.arange(0.5, 6), np.arange(0.5, 40)).isel(lon=kept)
    assert area(field) == pytest.approx(box_km2(0, 6, len(kept)))
    if kept[1:3] == [1, 2]:
        lat, lon = (x.variable for x in xr.broadcast(field.lat, field.lon))
        curved = (
            field.drop_vars(["lat", "lon"])
            .assign_coords(nav_lat=lat, nav_lon=lon)
            .rename(lat="j", lon="i")
        )
        assert area(curved) == pytest.approx(box_km2(0, 6, len(kept)), rel=1e-3)


def test_rounded_coordinates_give_even_cells_and_stretched_ones_do_not():
    field = plain_sst(days(2000, 2000)[:1], [0, 1], np.round(140 + np.arange(60) / 12, 2))
    columns = [{"lon": (x, x)} for x in field.lon.values]
    np.testing.assert_allclose(
        area(field, regions=columns)[0], box_km2(-0.5, 1.5, 1 / 12), rtol=2e-3
    )
    stretched = field.assign_coords(lon=1.05 ** np.arange(60))
    sizes = area(stretched, regions=[{"lon": (x, x)} for x in stretched.lon.values])[0]
    np.testing.assert_allclose(sizes[1:-1], box_km2(-0.5, 1.5, np.gradient(stretched.lon)[1:-1]))


@pytest.mark.parametrize("masked", [None, 0, 360])
def test_a_repeated_column_counts_once(masked):
    field = plain_sst(days(2000, 2000)[:1], np.arange(-80, 81, 20.0), np.arange(0, 361, 30.0))
    assert area(field.where(field.lon != masked)) == pytest.approx(box_km2(-90, 90, 360))


def test_a_position_known_on_some_rows_only():
    table = plain_sst(months(2000, 132)).to_dataframe().reset_index()
    table["station"] = table.groupby(["lat", "lon"]).ngroup()
    ds = (
        table[(table.station != 3) | (table.time >= "2003")]
        .set_index(["time", "station"])
        .to_xarray()
    )
    for source in (ds, ds.set_coords(["lat", "lon"]).sst):
        assert quick_fit(source, knots=3, max_steps=1).margins.status.lon[3] == 149.5


@pytest.mark.parametrize("chunk", [None, 1])
def test_an_area_under_cloud_warns_and_land_does_not(chunk):
    field = FIELD.where(FIELD.lon > 148)
    cloudy = field.copy()
    cloudy[0, 0, 1] = cloudy[1:, 0, 2] = np.nan  # the same area is seen each day
    for call in (lambda x: x.exceedance_area(0), lambda x: x.threshold_for_area(1e3)):
        with no_warning():
            call((field.chunk(time=chunk) if chunk else field).xvae).compute()
        with pytest.warns(UserWarning, match="missing in some fields"):
            call((cloudy.chunk(time=chunk) if chunk else cloudy).xvae).compute()


def test_a_geodataframe_is_a_set_of_regions_whose_labels_may_repeat():
    shapes = [shapely.box(147.9, -42.1, 148.1, -41.4), shapely.box(148.9, -42.1, 149.6, -41.9)]
    frame = geopandas.GeoDataFrame(geometry=shapes, index=["reef", "reef"], crs=4326)
    wanted = [box_km2(-42.25, -41.25, 0.5), box_km2(-42.25, -41.75, 1)]
    for regions in (frame, frame.geometry, frame.to_crs(3857)):
        found = FIELD.xvae.exceedance_area(0, regions=regions)
        np.testing.assert_allclose(found[0], wanted)
        assert found.region.values.tolist() == ["reef", "reef"]
    np.testing.assert_allclose(area(FIELD, regions={"both": frame}), sum(wanted))


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["owner", "number"]),
        pd.interval_range(0, 4),
        pd.CategoricalIndex(list("abcd")),
        pd.Index([1, "b", None, 2.5]),
    ],
)
def test_results_can_be_written_whatever_indexes_came_in(index, tmp_path):
    stations = plain_sst(months(2000, 132))[:, 0].drop_vars("lon").rename(lon="site")
    labels = (
        xr.Coordinates.from_pandas_multiindex(index, "site")
        if index.nlevels > 1
        else {"site": index}
    )
    stations = stations.assign_coords(labels).assign_coords(
        lon=("site", np.arange(4.0), {"checked": True, "by": None})
    )
    quick_fit(stations, knots=2, max_steps=1).save(tmp_path / "model.nc")
    regions = {("a", 1): {"lon": (0, 1)}, 2: {"lon": (2, 3)}}
    results = [
        stations.xvae.block_maxima(),
        stations.xvae.trend(),
        open_model(tmp_path / "model.nc").emulate(),
    ]
    for result in [*results, stations.xvae.exceedance_area(0, weights=1, regions=regions)]:
        result.to_netcdf(tmp_path / "result.nc")
        assert xr.load_dataset(tmp_path / "result.nc").sizes == result.sizes


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_results_keep_the_grid_mapping(decode_coords, tmp_path):
    ds = plain_sst(months(2000, 132)).assign_attrs(grid_mapping="crs").to_dataset()
    ds.assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"})).to_netcdf(tmp_path / "a.nc")
    ds = xr.load_dataset(tmp_path / "a.nc", decode_coords=decode_coords)
    quick_fit(ds, knots=2, max_steps=1).save(tmp_path / "model.nc")
    model = open_model(tmp_path / "model.nc")
    maps = (
        ds.xvae.trend().estimate,
        model.margins["shape"],
        model.simulate(2).xvae.exceedance_probability(16),
    )
    for result in maps:
        assert result[result.grid_mapping].grid_mapping_name == "latitude_longitude"
    assert "grid_mapping" not in ds.xvae.exceedance_area(16).attrs


def test_columns_picked_from_a_finer_grid_warn():
    with pytest.warns(UserWarning, match="10° by 0.5°"):
        area(FIELD.isel(lon=[0, 1]).assign_coords(lon=[140, 150]))


@pytest.mark.parametrize("along_time", [False, True])
def test_boxes_of_bounds_give_the_areas(along_time):
    dataset = FIELD.to_dataset()
    for name, ends in (("lat", [0.2, -0.1]), ("lon", [-0.15, 0.15])):
        bounds = dataset[name] + xr.DataArray(ends, dims="nv")
        dataset[f"{name}_bnds"] = bounds.expand_dims(time=FIELD.time) if along_time else bounds
        dataset[name].attrs["bounds"] = f"{name}_bnds"
    wanted = FIELD.lon.size * box_km2(FIELD.lat - 0.1, FIELD.lat + 0.2, 0.3).sum()
    np.testing.assert_allclose(area(dataset), float(wanted))
    assert dataset.lat.bounds == "lat_bnds"
