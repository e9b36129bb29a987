import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import no_compute, no_warning
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.state import MOST_AXES, Copula
from xvae_xr.dynamics.thinning import patterns_at

FARMS = pd.DataFrame(
    {"farm": ["b", "a", "twin"], "lat": [-42.1, -42.6, -42.61], "lon": [149.9, 148.4, 148.41]}
)
CELLS = {name: xr.DataArray(FARMS[name], dims="farm") for name in ("lat", "lon")}
SUMMER = slice("2013-01", "2013-03")


@pytest.mark.parametrize("known", ["nothing", "the past", "another cell"])
def test_paths_at_sites_have_the_law_of_their_cells_in_the_whole_field(model, daily, known):
    warm = 1 + model.observed().isel(time=[-12], lat=[3], lon=[6])
    warm = warm.assign_coords(time=[np.datetime64("2013-01-01", "ns")])
    options = {"the past": {"after": daily}, "another cell": {"given": warm}}.get(known, {})
    few = model.project(8192, time=SUMMER, sites=FARMS, seed=0, **options).compute()
    whole = model.project(8192, time=SUMMER, seed=1, **options).compute()
    whole = whole.sel(CELLS, method="nearest")
    spread = whole.std("member").values
    np.testing.assert_allclose(
        few.mean("member") / spread, whole.mean("member") / spread, atol=0.06
    )
    np.testing.assert_allclose(few.std("member"), spread, rtol=0.05)
    np.testing.assert_allclose(
        *(np.corrcoef(x.values.reshape(8192, -1).T) for x in (few, whole)), atol=0.05
    )


def test_few_sites_need_few_patterns_and_keep_each_bands_covariance():
    factor = np.random.default_rng(0).normal(size=(400, 300)) / np.arange(1, 301) ** 0.5
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    every = Eofs.of(Copula.gaussian(factor, 500), None)
    sites = np.array([3, 77, 250])
    few = patterns_at(every, sites, coupled=12)
    assert few.copula.rank <= MOST_AXES + 3 * 3  # three sites in each of the last three bands
    np.testing.assert_allclose(few.maps()[:, :12], every.maps()[:, :12], atol=1e-6)
    for old, new in zip(every.bands, few.bands, strict=True):
        before = np.vstack([every.maps(old)[sites], every.copula.axes[old].T])
        after = np.vstack([few.maps(new)[sites], few.copula.axes[new].T])
        np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-6)


def test_tables_keep_their_names_and_columns(model, tmp_path):
    points = geopandas.points_from_xy(FARMS.lon, FARMS.lat, crs=4326)
    projected = geopandas.GeoDataFrame(FARMS[["farm"]], geometry=points).to_crs(32755)
    with no_warning(), no_compute():
        first, *others = (
            model.project(3, time=SUMMER, sites=x, seed=0)
            for x in (FARMS.assign(tonnes=[1, 2, 3]), FARMS.set_index("farm"), projected)
        )
    assert (first.dims, first.farm.values.tolist()) == (("member", "time", "farm"), [*FARMS.farm])
    assert first.tonnes.values.tolist() == [1, 2, 3]
    for other in others:
        np.testing.assert_array_equal(other, first)
    np.testing.assert_array_equal(first.sel(farm="a"), first.sel(farm="twin"))
    first.to_netcdf(tmp_path / "paths.nc")


def test_a_site_on_land_moves_to_the_sea_with_a_warning_and_a_map_keeps_its_land(model, daily):
    ashore = pd.DataFrame({"lat": [-41.125], "lon": [148.375]}, ["ashore"])
    with pytest.warns(UserWarning, match=r"no data at 'ashore' \(21 km away\)"):
        paths = model.project(2, time=SUMMER, sites=ashore, seed=0)
    assert paths.notnull().all()
    assert paths.cell_distance.item() == pytest.approx(111.19 * 0.25 * np.cos(0.7178), 1e-3)
    corner = daily.sst[0, -3:, :3].drop_vars("time")
    mapped = model.project(2, time=SUMMER, sites=corner, seed=0)
    np.testing.assert_array_equal(mapped[0, 0].isnull(), corner.isnull())


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (FARMS.assign(lat=[-42.1, 42.6, -42.6]), r"'a' \(9,2\d\d km away\).*negative"),
        (FARMS.assign(lat=[-42.1, None, -42.6]), "'lat' of 'a'"),
        (FARMS.assign(farm="a"), "two rows named 'a'"),
        (FARMS[:0], "no rows"),
        (FARMS[["farm"]], "no horizontal coordinates"),
    ],
)
def test_sites_that_cannot_be_drawn_are_refused_by_name(model, sites, message):
    with pytest.raises(ValueError, match=message):
        model.project(time=SUMMER, sites=sites)


def test_land_is_nan_at_a_step_that_is_wholly_given(model):
    months = model.observed()[5:9]
    paths = model.project(4, time=months.time, given=months[[1]], seed=0)
    assert (paths.isnull() == months.isnull()).all()
