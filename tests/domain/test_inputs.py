"""Small stand-ins for the files that users bring."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import no_compute, quick_fit, small_archive

CLEAN = small_archive(4, (4, 5))
WANTED = CLEAN.xvae.deseasonalize().anomaly.xvae.block_maxima().values


def anomalies(source):
    return source.xvae.deseasonalize().anomaly.xvae.block_maxima()


def known_by_attributes(ds):
    ds = ds.rename(lat="a", lon="b", time="c")
    ds.a.attrs, ds.b.attrs = {"units": "degrees_north"}, {"standard_name": "longitude"}
    return ds


def positions_as_data(ds):
    lat, lon = (x.variable for x in xr.broadcast(ds.lat, ds.lon))
    return ds.drop_vars(["lat", "lon"]).assign(nav_lat=lat, nav_lon=lon).rename(lat="y", lon="x")


def with_strays(ds):
    bounds = ds.lat + xr.DataArray([-0.125, 0.125], dims="nv")
    return ds.expand_dims(zlev=[0.0], expver=[1]).assign(
        crs=0, lat_bnds=bounds, ice=0 * ds.sst.drop_attrs()
    )


def packed(ds, key):
    raw = (100 * ds.sst).round().fillna(-999).astype("int16")
    return raw.assign_attrs({"scale_factor": 0.01, key: -999, "valid_min": 30_000})


VARIANTS = {
    "era5 names": lambda ds: ds.rename(lat="latitude", lon="longitude", time="valid_time"),
    "capitals": lambda ds: ds.rename(lat="LAT", lon="LON", time="TIME", sst="TEMP").drop_attrs(),
    "nemo names": lambda ds: positions_as_data(ds).rename(time="time_counter"),
    "attributes only": known_by_attributes,
    "strays": with_strays,
    "packed": lambda ds: packed(ds, "_FillValue"),
    "missing_value": lambda ds: packed(ds, "missing_value"),
    "noon": lambda ds: ds.assign_coords(time=ds.time + np.timedelta64(12, "h")),
    "shuffled": lambda ds: ds.isel(time=np.random.default_rng(0).permutation(ds.sizes["time"])),
    "across 0": lambda ds: ds.assign_coords(lon=(ds.lon - 148.5) % 360),
    "raw time": lambda ds: ds.assign_coords(
        time=("time", np.arange(1461), {"units": "days since 2001-01-01"})
    ),
    "year 2401": lambda ds: ds.assign_coords(
        time=xr.date_range("2401", periods=1461, use_cftime=True)
    ),
    "stacked": lambda ds: ds.stack(cell=("lat", "lon")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_same_result_as_the_clean_file(name):
    found = anomalies(VARIANTS[name](CLEAN))
    np.testing.assert_allclose(found.values.reshape(WANTED.shape), WANTED, atol=1e-4)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "zarr", "daily files"])
def test_file_formats(form, tmp_path):
    source = CLEAN.isel(time=slice(400 if form == "daily files" else None))
    if form == "zarr":
        source.chunk(time=100).to_zarr(tmp_path / "sst.zarr", consolidated=False)
        opened = xr.open_zarr(tmp_path / "sst.zarr", consolidated=False)
    else:
        parts = (
            [source.isel(time=[k]) for k in range(400)]
            if form == "daily files"
            else [p for _, p in source.groupby("time.year")]
        )
        paths = [tmp_path / f"{k}.nc" for k in range(len(parts))]
        xr.save_mfdataset(parts, paths, format=form if form.startswith("NET") else None)
        opened = xr.open_mfdataset(paths)
    with no_compute():
        found = anomalies(opened)
    np.testing.assert_allclose(found, anomalies(source), atol=1e-5)


@pytest.mark.filterwarnings("ignore:the record is short")
@pytest.mark.parametrize("name", ["nemo names", "strays", "year 2401", "stacked", "across 0"])
def test_fits_save_and_keep_the_users_grid(name, tmp_path):
    from xvae_xr import open_model

    source = VARIANTS[name](CLEAN)
    quick_fit(source, knots=3, max_steps=5).save(tmp_path / "model.nc")
    model = open_model(tmp_path / "model.nc")
    drawn = model.emulate(1)
    assert drawn.dims[1:] == anomalies(source).dims
    np.testing.assert_allclose(
        model.observed("anomaly").values.reshape(WANTED.shape), WANTED, atol=1e-4
    )
    drawn.to_netcdf(tmp_path / "drawn.nc")
    assert xr.load_dataarray(tmp_path / "drawn.nc").count() == 48 * 16


def test_awkward_cells_are_flagged_and_the_rest_is_fitted(daily):
    source = positions_as_data(daily).copy(deep=True)
    source.nav_lat[-1, 0] = source.nav_lon[-1, 0] = 9.97e36  # a land cell
    source.sst[:, 0, 0] = 5.0
    source.sst[:, 0, 4] = np.maximum(source.sst[:, 0, 4] - 19, -1.8)
    source.sst[100:, 0, 8] = np.nan
    with pytest.warns(UserWarning, match="3 of 86 cells") as caught:
        model = quick_fit(source, knots=5, bounds=None)
    assert sum("cells" in str(w.message) for w in caught) == 1
    assert model.margins.status[0, [0, 4, 8]].values.tolist() == [3, 4, 2]
    assert model.emulate(1)[0, 0].count() == 83


def test_clouds_missing_days_and_ragged_ends(daily):
    source = daily.sel(time=slice("2001-01-29", "2012-12-02")).drop_isel(time=range(500, 560))
    source = source.where(np.random.default_rng(0).random(source.sst.shape) > 0.15)
    model = quick_fit(source, knots=8, max_steps=50, min_coverage=0.8)
    assert str(model.observed().time.values[0]).startswith("2001-02")
    assert str(model.observed().time.values[-1]).startswith("2012-11")
    drawn = model.emulate(10, seed=0).mean("member").compute()
    assert drawn.count() == 86 * len(drawn) > model.observed().count()
    # What is filled in is nearer to the cloudless record than the mean of the cells that were seen.
    whole = daily.xvae.deseasonalize().anomaly.xvae.block_maxima().sel(time=drawn.time)
    seen, filled = (
        model.observed("anomaly"),
        model.emulate(10, scale="anomaly", seed=0).mean("member"),
    )
    ours, rival = (
        abs(x - whole).where(seen.isnull()).mean() for x in (filled, seen.mean(["lat", "lon"]))
    )
    assert ours < 0.75 * rival
    assert abs(drawn - model.observed()).mean() < 0.15


def spoil(value):
    spoilt = CLEAN.copy(deep=True)
    spoilt.sst[5, 0, 0] = value
    return spoilt


def huge():
    import dask.array as da

    coords = {
        "time": CLEAN.time,
        "lat": np.linspace(-80, 80, 1200),
        "lon": np.linspace(0, 359, 1000),
    }
    return xr.DataArray(da.zeros((1461, 1200, 1000), chunks=(30, -1, -1)), coords)


@pytest.mark.filterwarnings("ignore:the record is short")
@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CLEAN * np.nan, {}, "no valid cell"),
        (CLEAN.sel(lat=slice(0, -90)), {}, "empty along 'lat'"),
        (CLEAN.isel(time=[0]), {}, "too short"),
        (CLEAN.sel(time=slice("2002")), {}, "24 months.*at least 36"),
        (CLEAN.isel(time=0, drop=True), {}, "no time axis"),
        (CLEAN.drop_vars(["lat", "lon"]), {}, "no horizontal coordinates"),
        (xr.Dataset({"a": CLEAN.sst, "b": CLEAN.sst}), {}, r"\['a', 'b'\] with variable="),
        (CLEAN, {"variable": "tos"}, "no variable 'tos'"),
        (CLEAN.expand_dims(depth=[0, 5]), {}, "2 levels along 'depth'"),
        (CLEAN.expand_dims(member=3), {}, "3 levels along 'member'"),
        (CLEAN.isel(time=[*range(1461), 40]), {}, "repeats 2001-02-10"),
        (spoil(np.inf), {}, "infinite"),
        (spoil(1e20), {}, "undecoded fill value"),
        (spoil(-999), {}, "-999.*undecoded fill value"),
        (CLEAN, {"kind": "uniform"}, "between 0 and 1"),
        (-CLEAN, {"kind": "model"}, "positive"),
        (CLEAN, {"kind": "hourly"}, "`kind` must be one of"),
        (CLEAN, {"knots": 0}, "`knots` must be a whole number"),
        (CLEAN, {"knots": 500}, "more than the 16 sites"),
        (CLEAN, {"knots": [[-42.5, 148.5]]}, "swapped"),
        (CLEAN, {"knots": 2, "radius": 5}, "beyond the reach of every knot"),
        (CLEAN, {"covariates": {"enso": [1, 2]}}, "2 values for 48 steps"),
    ],
)
def test_fit_refuses(source, options, message):
    with pytest.raises(ValueError, match=message):
        source.xvae.fit(progress=False, **options)


def test_size_limits_are_met_before_any_reading():
    with no_compute():
        with pytest.raises(ValueError, match="size limit"):
            huge().xvae.fit()
        with pytest.raises(ValueError, match="size limit"):
            CLEAN.chunk().xvae.fit(knots=60_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.chi({"lat": 40, "lon": 148}), "km from the nearest site"),
        (lambda x: x.chi({"lat": -42}), "needs both"),
        (lambda x: x.chi({"lat": -42.5, "lon": 148.5}, u=85), "`u` must be between"),
        (lambda x: x.chi_by_distance(5000, 0.8), "no pair of sites"),
        (lambda x: x.exceedance_area(15, regions={"far": {"lat": (0, 5)}}), "'far' holds no cells"),
        (
            lambda x: x.exceedance_area(
                15, regions={"dry": {"lat": (-42.2, -42), "lon": (148, 148.2)}}
            ),
            "all land",
        ),
        (lambda x: x.exceedance_area("warm"), "`threshold` must be"),
        (lambda x: x.threshold_for_area(1e9), "more than the"),
        (lambda x: x.return_level(0.5), "`period` must be above 1"),
        (lambda x: x.block_maxima("h"), "shorter than"),
    ],
)
def test_statistics_refuse(call, message):
    with pytest.raises(ValueError, match=message):
        call(CLEAN.xvae)


@pytest.mark.parametrize("time", ["1990-02", "soon", ["2003-01", "1990-01"], slice("2050", None)])
def test_months_that_were_not_observed_cannot_be_emulated(model, time):
    with pytest.raises(ValueError, match=r"selects no step|cannot read"):
        model.emulate(time=time)
