"""Public files as they come. Those from the data folder skip where it is absent."""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from benchmarks.common import GRID_LAGS, chi_error
from tests.helpers import RADIUS, flat, public_data, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*cells with data have no fit")


def real(name):
    return xr.open_dataset(public_data(f"files/{name}.nc"))


def assert_finite(model):
    fitted = model.margins.status == 0
    assert fitted.any()
    for drawn in (model.emulate(1, seed=0), model.simulate(1, seed=0)):
        assert (np.isfinite(drawn) == fitted).all()


def tasmania():
    return xr.open_mfdataset(sorted(public_data("oisst_tasmania").glob("*.nc")))


def test_four_cells():
    assert_finite(real("oisst_four_cells").xvae.fit(progress=False))


def test_seas_that_freeze_are_fitted_unless_they_hardly_thaw():
    source = real("mpi_curvilinear_ice")
    with pytest.warns(UserWarning, match="mostly at floor"):
        model = source.xvae.fit(progress=False)
    frozen, thawed = (source.tos < -1.8).mean("time") > 0.5, (source.tos > -1.6).sum("time")
    status = model.margins.status.values
    assert set(status[frozen & (thawed >= 20)]) == {0}
    assert set(status[frozen & (thawed < 20)]) == {4}
    assert model.project(50, time=None, seed=0).min() >= source.tos.min()
    assert_finite(model)


@pytest.mark.parametrize("variable", ["tasmax", "pr"])
def test_stations(variable):
    with pytest.raises(ValueError, match=r"tasmax.*pr"):
        real("ahccd_stations").xvae.fit()
    model = real("ahccd_stations").xvae.fit(variable=variable, progress=False)
    assert (model.margins.status == 0).all()
    assert_finite(model)


def test_rotated_pole_warns_that_it_is_short():
    with pytest.warns(UserWarning, match="record is short"):
        assert_finite(real("cordex_rotated_pole").xvae.fit(progress=False))


@pytest.mark.parametrize(("name", "months"), [("oisst_two_years", 24), ("hadgem_360_day", 12)])
def test_short_records_give_maxima_but_no_fit(name, months):
    maxima = real(name).xvae.block_maxima()
    xr.testing.assert_equal(
        maxima.variable, real(name)[maxima.name].resample(time="MS").max().variable
    )
    assert len(maxima) == months
    with pytest.raises(ValueError, match="at least 36 whole months"):
        real(name).xvae.fit()


@pytest.mark.parametrize(
    ("name", "share"),
    [("oisst_zlev_one_day", None), ("cesm_pop_grid", 0.71), ("icon_unstructured", 1)],
)
def test_global_snapshots(name, share):
    source = real(name)
    if share is None:
        share = source.sst.notnull().weighted(np.cos(np.radians(source.lat))).mean().item()
    area = source.xvae.exceedance_area(200 if share == 1 else -5)
    assert area.item() / (4 * np.pi * RADIUS**2) == pytest.approx(
        share, abs=0.02 if share == 0.71 else 1e-5
    )
    artist = source.xvae.plot_map()
    artist.figure.canvas.draw()
    plt.close(artist.figure)
    with pytest.raises(ValueError, match="too short"):
        source.xvae.fit()


def test_new_fields_on_the_authors_grid_keep_the_upper_tail():
    """The paper's prior nearly fits, and a copula of the sites misses χ there by 0.06."""
    truth = xr.load_dataset(public_data("paper/grid_comparison.nc")).truth
    new = truth.xvae.fit(progress=False).simulate(20, seed=0).compute()
    assert chi_error(truth, new, GRID_LAGS)[0] < 0.025


def test_all_land():
    with pytest.raises(ValueError, match="no valid cell"):
        real("oisst_all_land").xvae.fit()


def test_stations_with_gaps_and_whole_degrees():
    assert_finite(quick_fit(xr.open_dataset(public_data("ushcn_summer_maxima.nc")), max_steps=100))


@pytest.mark.filterwarnings("ignore:the record is short")
@pytest.mark.parametrize("name", ["A1B_north_america", "ostia_monthly"])
def test_iris_samples(name):
    assert_finite(quick_fit(xr.open_dataset(Path(iris_sample_data.path) / f"{name}.nc"), knots=60))


def test_tasmania_in_another_dress(tmp_path):
    clean = tasmania().load()
    dressed = (
        (clean.sst.astype(float) + 273.15)
        .assign_attrs(units="kelvin")
        .sortby("lat", False)
        .expand_dims(depth=[0.5], axis=1)
    )
    dressed = dressed.rename(lat="nav_lat", lon="nav_lon", time="time_counter").rename(
        "analysed_sst"
    )
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -32768}
    dressed.to_netcdf(tmp_path / "sst.nc", encoding={"analysed_sst": packing})
    found, wanted = (
        x.xvae.deseasonalize().anomaly.xvae.block_maxima().compute()
        for x in (xr.open_dataset(tmp_path / "sst.nc", chunks={}), clean)
    )
    np.testing.assert_allclose(found[:, ::-1], wanted, atol=1e-4)
    fits = [x.xvae.fit_gev(harmonics=2) for x in (found[:, ::-1], wanted)]
    for name in ("location", "scale", "shape"):
        np.testing.assert_allclose(fits[0][name], fits[1][name], atol=2e-4)


def test_tasmania_with_defaults():
    model = tasmania().xvae.fit(progress=False)
    seen = model.observed("uniform")
    by_month = (seen > 0.95).where(seen.notnull()).groupby("time.month").mean(...)
    assert 0.03 <= by_month.min() <= by_month.max() <= 0.075
    fields = [model.observed("anomaly"), model.emulate(5, scale="anomaly", seed=0)]
    fields.append(model.simulate(500, time="2016", scale="anomaly", uncertainty=False, seed=0))
    observed, emulated, simulated = (
        x.xvae.chi_by_distance([28, 60, 120, 250, 500], [0.8, 0.95]).estimate for x in fields
    )
    assert abs(emulated - observed).max() <= 0.03
    assert abs(simulated - observed).max() <= 0.04
    drawn = flat(model.emulate(5, scale="uniform", seed=0).compute())
    assert (drawn > 0.99).mean() == pytest.approx((flat(seen) > 0.99).mean(), rel=0.2)
