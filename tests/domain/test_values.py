"""Values that are not data, and units."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.helpers import days, no_compute, no_warning, plain_sst

CLEAN = plain_sst(days(2000, 2003))
SOME = xr.DataArray(np.random.default_rng(1).random(CLEAN.shape) < 0.03, CLEAN.coords)
METHODS = {
    "block_maxima": lambda x: x.xvae.block_maxima(),
    "deseasonalize": lambda x: x.xvae.deseasonalize().anomaly,
    "trend": lambda x: x.xvae.trend().estimate,
    "probability": lambda x: x.xvae.exceedance_probability(float(x[0].min() + 1)),
    "chi": lambda x: x.xvae.chi({"lat": -41, "lon": 149}),
}


FILLS = [-1000, -99, -9.99, 99.9, 999, 1e6, -1e10, -327.68, 655.35, 0]


@pytest.mark.parametrize(
    ("fill", "units"), [*((f, u) for f in FILLS for u in ("degC", "K", None)), (-54.53, "K")]
)
def test_sentinels_are_named_and_never_fitted(fill, units):
    clean = (
        (CLEAN + 273.15 * (units == "K"))
        .drop_attrs()
        .assign_attrs({"units": units} if units else {})
    )
    for form in (clean, clean.chunk(time=200, lon=2)):
        with pytest.warns(UserWarning, match=f"{fill:g}".replace("+", ".")):
            found = form.where(~SOME, fill).xvae.deseasonalize().anomaly.compute()
        xr.testing.assert_allclose(found, clean.where(~SOME).xvae.deseasonalize().anomaly)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_every_method_screens_its_values(method):
    with pytest.warns(UserWarning, match="-1000"):
        xr.testing.assert_allclose(
            method(CLEAN.where(~SOME.where(SOME.time > SOME.time[0], False), -1000)),
            method(CLEAN.where(~SOME.where(SOME.time > SOME.time[0], False))),
        )
    mixed = CLEAN.where(CLEAN.time.dt.year < 2003, CLEAN + 273.15)
    for form in (
        mixed,
        mixed.chunk(time=(366, 365, 365, 365)),
        mixed.drop_attrs(),
        CLEAN.where(CLEAN.time.dt.year < 2003, 1.8 * CLEAN + 32),
    ):
        with pytest.raises(ValueError, match=r"2003-01-01.*some in Fahrenheit"):
            method(form).compute()


def test_true_extremes_are_kept():
    rng = np.random.default_rng(0)
    rain = CLEAN.copy(
        data=np.round(rng.gamma(0.3, 8, CLEAN.shape)) * (rng.random((1461, 1, 1)) < 0.4)
    )
    rain[700, 0, 0] = 255
    air = plain_sst(days(2000, 2003), mean=0, swing=25).round().rename("tas")
    polar = np.maximum(plain_sst(days(2000, 2003), mean=0, swing=3).round(1), -1.8)
    for field in (
        rain.rename("pr").assign_attrs(units="mm"),
        air,
        polar,
        (CLEAN - 16).assign_attrs(units="K"),
    ):
        with no_warning():
            xr.testing.assert_equal(
                field.chunk(time=30).xvae.block_maxima().compute(), field.resample(time="MS").max()
            )


@pytest.mark.parametrize("offset", [0, 273.15, -14])
@pytest.mark.parametrize("chunk", [1, -1])
def test_a_step_of_zeros_is_named(offset, chunk):
    field = (
        (CLEAN + offset)
        .assign_attrs(units="K" if offset > 0 else "degC")
        .sel(time="2001-06")
        .copy()
    )
    field.loc["2001-06-10"] = 0
    with pytest.warns(UserWarning, match="2001-06-10 is 0"):
        assert field.chunk(time=chunk).xvae.exceedance_probability(offset + 5.0).min() == 1


def test_any_kind_of_nan():
    signalling = CLEAN.astype("f4")
    signalling.values.view("u4")[SOME.values] = 0x7F800001
    objects = CLEAN.astype(object).where(~SOME, None)
    masked = CLEAN.chunk().copy(
        data=CLEAN.where(~SOME, 50).chunk().data.map_blocks(np.ma.masked_equal, 50)
    )
    for form in (signalling, objects, masked):
        np.testing.assert_allclose(
            form.xvae.block_maxima(), CLEAN.where(~SOME).xvae.block_maxima(), rtol=1e-6
        )


@pytest.mark.parametrize(
    ("bad", "attrs"),
    [
        (1, {"flag_values": [1, 5], "flag_meanings": "bad_data best_quality"}),
        (7, {"flag_masks": [1, 2], "flag_meanings": "coastal sensor_failed"}),
    ],
)
def test_quality_flags(bad, attrs):
    ds = CLEAN.where(~SOME, CLEAN + 5).assign_attrs(ancillary_variables="qc").to_dataset()
    ds["qc"] = xr.where(SOME, bad, 5).astype("i1").assign_attrs(attrs)
    with no_compute():
        lazy = ds.chunk(time=400).xvae.block_maxima()
    with pytest.warns(UserWarning, match="'qc' marks"):
        xr.testing.assert_equal(lazy.compute(), CLEAN.where(~SOME).xvae.block_maxima())


@pytest.mark.parametrize("attrs", [{"valid_max": np.int16(2500)}, {"valid_range": [-3.0, 25.0]}])
def test_a_valid_range_packed_or_not(attrs, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    CLEAN.where(~SOME, 26).assign_attrs(attrs).to_netcdf(
        tmp_path / "a.nc", encoding={"sst": packing}
    )
    with pytest.warns(UserWarning, match="26 lie outside the field's valid range"):
        found = xr.load_dataset(tmp_path / "a.nc").xvae.block_maxima()
    xr.testing.assert_allclose(found, CLEAN.where(~SOME).xvae.block_maxima(), atol=0.006)
    with pytest.warns(UserWarning, match="out of date"):
        assert CLEAN.assign_attrs(valid_min=270.0).xvae.block_maxima().notnull().all()


@pytest.mark.parametrize(
    ("units", "value"), [("degF", 0.9), ("K", 0.5), ("delta_degC", 0.5), ("℃", 0.5)]
)
@pytest.mark.parametrize(
    "said", [{"long_name": "SST anomaly"}, {"units_metadata": "temperature: difference"}]
)
def test_a_difference_is_converted_without_an_offset(units, value, said):
    anomaly = plain_sst(days(2000, 2000), mean=0, swing=0).assign_attrs(said)
    found = anomaly.xvae.exceedance_probability(xr.DataArray(value, attrs={"units": units}))
    np.testing.assert_allclose(found, (anomaly > 0.5).mean("time"))


def test_other_thresholds_are_converted_or_named():
    rain = (CLEAN - 10).rename("pr").assign_attrs(units="mm day-1")
    found = rain.xvae.exceedance_probability(xr.DataArray(0.25, attrs={"units": "mm/hour"}))
    np.testing.assert_allclose(found, (rain > 6).mean("time"))
    with pytest.raises(ValueError, match="is an anomaly"):
        CLEAN.xvae.exceedance_probability(xr.DataArray(9, name="anomaly"))
    with pytest.raises(ValueError, match="cannot be converted"):
        rain.xvae.exceedance_probability(xr.DataArray(9, attrs={"units": "9**9**9**9"}))


@pytest.mark.filterwarnings("ignore:.*have no fit")
@pytest.mark.parametrize(("units", "frozen"), [("degC", False), ("1", False), ("degF", True)])
def test_ice_is_judged_by_units(units, frozen):
    values = stats.genextreme.rvs(0.2, 29.5, 0.15, (35, 200), random_state=0)
    status = (
        xr.DataArray(values, dims=("time", "cell"), attrs={"units": units}).xvae.fit_gev().status
    )
    assert bool((status == 4).any()) == frozen


@pytest.mark.parametrize("threshold", [22.1, [22.1], np.float64(22.1), xr.DataArray(22.1)])
def test_a_float32_ties_with_its_own_decimal(threshold):
    series = xr.DataArray(
        np.random.default_rng(0).normal(22, 0.3, 5000).round(1).astype("f4"), dims="time"
    )
    wanted = (series > 22.15).mean()
    assert series.xvae.exceedance_probability(threshold).item() == pytest.approx(float(wanted))


@pytest.mark.parametrize(
    "title", ["Bias-corrected SST", "Climate Change Initiative SST", "SST, error in"]
)
def test_a_temperature_is_not_taken_for_a_difference_by_its_name(title):
    kelvin = (CLEAN + 273.15).assign_attrs(units="K", long_name=title)
    limit = xr.full_like(CLEAN[0], 18).assign_attrs(long_name="mean plus two standard deviations")
    with no_warning():
        found = kelvin.xvae.exceedance_probability(limit)
    np.testing.assert_allclose(found, (CLEAN > 18).mean("time"))


def test_lazy_kelvin_named_as_a_difference_is_refused():
    kelvin = (CLEAN + 273.15).assign_attrs(units="K", long_name="change").chunk()
    with pytest.raises(ValueError, match="units_metadata"):
        kelvin.xvae.block_maxima().compute()


@pytest.mark.parametrize("steps", [1, 731])
@pytest.mark.parametrize("rain", [False, True])
def test_units_that_change_at_the_edge_of_a_chunk_are_noticed(steps, rain):
    field = plain_sst(days(2000, 2003), mean=5, swing=6)[:, 0].rename("pr" if rain else "tas")
    field = field.clip(0) if rain else field
    later = field[731:] / 86400 if rain else field[731:] * 1.8 + 32
    mixed = xr.concat([field[:731], later], "time").assign_attrs(units="mm" if rain else "degC")
    with pytest.raises(ValueError, match=r"(at|near) 200(2-01-01|1-12).*units"):
        mixed.chunk(time=steps).xvae.exceedance_probability(6).compute()


@pytest.mark.parametrize(("fill", "scale"), [(32.767, 0.1), (-3.2768, 0.1), (99.9, 7)])
def test_sentinels_among_other_quantities(fill, scale):
    values = scale * np.random.default_rng(0).weibull(2, CLEAN.shape)
    field = xr.DataArray(values, CLEAN.coords, attrs={"units": "m"})
    with pytest.warns(UserWarning, match=str(fill)):
        found = field.where(~SOME, fill).xvae.exceedance_probability(scale)
    np.testing.assert_allclose(found, (field > scale).where(~SOME).mean("time"))


def test_seasons_of_zeros_and_ordinary_pressures_are_data():
    ice = (CLEAN.drop_attrs() / 30).rename("ice").where(CLEAN.time.dt.month < 5, 0)
    pressure = (100 * CLEAN.drop_attrs()).round().rename("ps").assign_attrs(units="Pa")
    pressure += 99_999 - pressure.max()
    with no_warning():
        for field, limit in ((ice, 0.1), (pressure, 99_500)):
            found = field.xvae.exceedance_probability(limit)
            np.testing.assert_allclose(found, (field > limit).mean("time"))
