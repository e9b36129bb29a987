"""Units convert or are refused, differences are marked, and no name of a user's is in the way."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import box_km2, days, months, no_warning, plain_sst, quick_fit
from xvae_xr import open_model
from xvae_xr.domain.names import TAKEN
from xvae_xr.io.archive import open_archive

DIFFERENCE = "temperature: difference"


def quantity(value, units):
    return xr.DataArray(value, attrs={"units": units})


@pytest.mark.parametrize(
    ("value", "units", "same", "other"),
    [
        (0.15, "1", 15, "%"),
        (15, "percent", 0.15, "(0 - 1)"),
        (1852 / 3600, "m s**-1", 1, "kts"),
        (1 / 86400, "kg m-2 s-1", 1, "mm/day"),
        (25.4, "mm", 1, "inch"),
        (2, "mm", 2, "mm d-1"),  # as the steps are days
        (0.3048**3, "m3 s-1", 1, "cfs"),
        (4, "degC week", 50.4, "degF day"),
        (35, "psu", 35, "1e-3"),
    ],
)
def test_thresholds_are_converted(value, units, same, other):
    field = quantity(value * np.array([0.999, 1.001]), units).rename(dim_0="time")
    field = field.assign_coords(time=days(2020, 2020)[:2])
    with no_warning():
        assert field.xvae.exceedance_probability(quantity(same, other)) == 0.5


def test_other_quantities_and_unknown_units_are_refused(model):
    field = quantity([1.0, 2], "m s-1").rename(dim_0="member")
    with pytest.raises(ValueError, match="'hPa', which cannot be converted to the field's 'm s-1'"):
        field.xvae.exceedance_probability(quantity(1.5, "hPa"))
    with pytest.raises(ValueError, match="'Bft', which cannot be converted"):
        field.xvae.exceedance_probability(quantity(1.5, "Bft"))
    with pytest.raises(ValueError, match="`after` is in 'mm'"):
        model.project(time="2013-01", after=model.observed().assign_attrs(units="mm"))


def test_joined_files_take_the_units_and_the_grid_of_the_first(tmp_path):
    whole = plain_sst(months(2000, 24), lat=(10.05, 10.15, 10.25))
    later = (whole[12:] + 273.15).assign_attrs(units="K").assign_coords(lat=whole.lat.astype("f4"))
    whole[:12].to_netcdf(tmp_path / "a.nc")
    later.to_netcdf(tmp_path / "b.nc")
    xr.testing.assert_allclose(open_archive([str(tmp_path / "*.nc")]).sst, whole)
    doubled = xr.concat([whole[:12], whole[12:].assign_coords(lat=later.lat)], "time", join="outer")
    with pytest.warns(UserWarning, match="only by rounding"):
        areas = doubled.to_dataset().xvae.exceedance_area(0)
    np.testing.assert_allclose(areas, box_km2(10, 10.3, 2), rtol=1e-4)


def test_spreads_errors_and_changes_are_marked_as_differences():
    data = plain_sst(months(2000, 60)).assign_attrs(units_metadata="temperature: on_scale")
    gev, parts = data.xvae.fit_gev(), data.xvae.deseasonalize()
    marked = gev.scale, gev.location_se, parts.spread, data.xvae.trend().upper
    assert {x.units_metadata for x in marked} == {DIFFERENCE}
    assert {gev.location.units_metadata, parts.baseline.units_metadata} == {data.units_metadata}
    assert "units_metadata" not in gev.shape_se.attrs


def test_a_saved_model_of_differences_gives_differences(tmp_path):
    data = plain_sst(months(2000, 60), mean=0, swing=0).assign_attrs(
        units="K", units_metadata=DIFFERENCE
    )
    quick_fit(data, knots=2, max_steps=1).save(tmp_path / "model.nc")
    paths = open_model(tmp_path / "model.nc").project(8, time="2005", seed=0).compute()
    found = paths.xvae.exceedance_probability(quantity(0.5, "degC"))
    np.testing.assert_array_equal(found, (paths > 0.5).mean("member"))


def test_cell_methods_are_appended_to():
    data = plain_sst(days(2000, 2001)).assign_attrs(cell_methods="area: mean time: mean")
    twice = data.xvae.block_maxima().xvae.block_maxima("YS")
    assert twice.cell_methods == "area: mean time: mean time: maximum"


def test_a_coarse_curvilinear_grid_with_a_halo_has_the_area_of_its_band():
    lat, lon = np.meshgrid(np.arange(-55, 56, 10.0), np.arange(-5, 366, 10.0) % 360, indexing="ij")
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    area = xr.DataArray(np.ones(lat.shape), coords, ("y", "x")).xvae.exceedance_area(0)
    np.testing.assert_allclose(area, box_km2(-60, 60, 360), rtol=2e-3)


POINT, EVERYWHERE = {"lat": -42, "lon": 148}, {"all": {"lat": (-50, 0), "lon": (140, 150)}}
CALLS = {
    "deseasonalize": lambda x: x.xvae.deseasonalize(),
    "fit_gev": lambda x: x[::20].xvae.fit_gev(harmonics=1),
    "goodness_of_fit": lambda x: x[::20].xvae.goodness_of_fit(),
    "chi": lambda x: x.xvae.chi(POINT, [0.8, 0.9]).to_dataset(),
    "area": lambda x: x.xvae.exceedance_area(
        [16, 17], weights=xr.ones_like(x[0]).drop_attrs(), regions=EVERYWHERE
    ).to_dataset(),
    "hotspots": lambda x: x.xvae.hotspots([16, 17]),
    "trend": lambda x: x.xvae.trend(),
    "heatwaves": lambda x: x.xvae.heatwaves(x.xvae.climatology()),
    "summary": lambda x: x.xvae.heatwave_summary(),
    "climatology": lambda x: x.xvae.climatology(),
    "stress": lambda x: x.xvae.degree_heating_weeks(x.mean("time")),
}


def stations(name, last=2002):
    data = plain_sst(days(2000, last)).isel(lat=("a", [0, 1, 2]), lon=("a", [0, 2, 1]))
    return data.rename(a=name).assign_coords({name: list("xyz")})


@pytest.mark.filterwarnings("ignore:the (baseline|record) is short")
@pytest.mark.parametrize("call", CALLS)
def test_a_dimension_may_have_the_name_of_a_result(call):
    wanted = CALLS[call](stations("station"))
    names = set(wanted.variables) - {"time", "lat", "lon", "station"}
    assert names <= TAKEN
    for name in (min(names), max(names), "location"):
        found = CALLS[call](stations(name))
        own = {"station": f"{name}_" if name in names else name} if "station" in wanted.dims else {}
        xr.testing.assert_equal(found, wanted.rename(own))


def test_a_models_results_may_too():
    model = quick_fit(stations("location", 2004), knots=1, max_steps=1)
    assert model.observed().dims == ("time", "location")
    for table in (model.margins, model.predictive_margins):
        assert table["location_"].values.tolist() == list("xyz")
        assert set(table.variables) - {"time", "lat", "lon", "location_"} <= TAKEN
