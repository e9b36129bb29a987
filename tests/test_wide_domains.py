"""Zones and patches, made small enough to test, and networks too small for knots."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from tests.helpers import months, quick_fit
from xvae_xr import open_model
from xvae_xr._util.scores import uniform_ranks
from xvae_xr.dependence.sample import patches as streams
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.vae import fitting, reconstruction
from xvae_xr.domain.space import patches
from xvae_xr.fit import preparation
from xvae_xr.model import stages
from xvae_xr.model.paths import given
from xvae_xr.model.paths.walk import Walk

pytestmark = pytest.mark.xdist_group("wide")


@pytest.fixture(scope="module")
def ocean():
    """A band across the date line, smooth in the west and rough in the east."""
    rng = np.random.default_rng(0)
    parts = [
        gaussian_filter(rng.normal(size=(240, 14, 72)), (0, x, x), mode="wrap") for x in (4, 1)
    ]
    smooth, rough = (x / x.std() for x in parts)
    east = np.arange(72) >= 36
    swing = lfilter([1], [1, -1.4, 0.93], rng.normal(size=(240, 1, 1)), axis=0)
    values = smooth + 0.9 * east * rough + 0.7 * swing / swing.std()
    values[:, :8, :8] = np.nan
    coords = {
        "time": months(2000, 240),
        "lat": np.arange(14.0),
        "lon": (np.arange(72.0) + 324) % 360 - 180,
    }
    return xr.DataArray(20 + values.astype("f4"), coords, name="sst", attrs={"units": "degC"})


@pytest.fixture(scope="module")
def model(ocean, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "_SITES_A_SEA", 500)
        patch.setattr(fitting, "_KNOTS_A_BLOCK", 100)
        patch.setattr(reconstruction, "_KNOTS_A_ZONE", 70)
        path = tmp_path_factory.mktemp("wide") / "model.nc"
        quick_fit(ocean, kind="maxima", harmonics=0, max_steps=50).save(path)
    return open_model(path)


@pytest.fixture
def in_patches(monkeypatch):
    for module in (patches, stages, given):
        monkeypatch.setattr(module, "WIDE", 900)
    monkeypatch.setattr(patches, "_CELLS_A_PATCH", 64)
    monkeypatch.setattr(streams, "_RUN", 40)


def correlations(fields):
    """Along each row: between neighbours, and between places half the band apart."""
    values = fields.values.reshape(-1, 14, 72)[:, 8:]
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    return [(values[..., k:] * values[..., :-k]).mean(axis=(0, 1)) for k in (1, 36)]


def test_seas_get_their_own_knots_alpha_and_noise(model):
    found = model.parameters.isel(time=0)
    east = found.knot_lon.values < 0
    assert east.sum() > 1.5 * (~east).sum()
    assert found.local_alpha[east].mean() > found.local_alpha[~east].mean() + 0.02
    assert len(model._model.fitted.noise.seas.middles) > 2
    assert "from sea to sea" in repr(model)


@pytest.mark.parametrize("verb", ["emulate", "simulate", "project"])
def test_no_seam_shows_between_zones_or_patches(verb, model, ocean, in_patches):
    drawn = getattr(model, verb)(16, time=slice("2000", "2004"), seed=0)
    assert drawn.data.numblocks[2:] == (2, 9)
    drawn = drawn.compute()
    np.testing.assert_array_equal(drawn[0, 0].isnull(), ocean[0].isnull())
    near, far = correlations(drawn)
    wanted = correlations(ocean[:60] if verb == "emulate" else ocean)
    beside = np.arange(71) != 35  # the sharp front between the two seas
    np.testing.assert_allclose(near[beside], wanted[0][beside], atol=0.06)
    np.testing.assert_allclose(far, wanted[1], atol=0.12)
    assert abs(drawn.std(["member", "time"]) / ocean.std("time") - 1).mean() < 0.1


def test_a_region_draws_only_its_own_patches(model, ocean, in_patches, monkeypatch):
    drawn, fields, run = set(), Sampler.fields, Walk.run

    def noted(function, sampler):
        def call(own, *arguments):
            drawn.add(sampler(own).recipe.patch.number)
            return function(own, *arguments)

        return call

    monkeypatch.setattr(Sampler, "fields", noted(fields, lambda own: own))
    monkeypatch.setattr(Walk, "run", noted(run, lambda own: own.dependence))
    box = {"lat": slice(9, 12), "lon": slice(14, 18)}
    for lazy in (
        model.simulate(4, time="2010", seed=0),
        model.project(4, time="2020", after=ocean, seed=0),
    ):
        drawn.clear()
        part = lazy.isel(box).values
        assert drawn == {10, 11}
        np.testing.assert_array_equal(part, lazy.compute().isel(box))


def test_patches_forecast_the_coupled_patterns_as_the_whole_domain_does(model, ocean, request):
    past = ocean[: 1 + int(ocean[100:].mean(["lat", "lon"]).argmax("time")) + 100]
    time = ocean.time[len(past) : len(past) + 4]

    def outlook():
        paths = model.project(128, time=time, after=past, uncertainty=False, seed=0)
        paths = paths.compute()
        steps = abs(paths.diff("lon")).mean(["member", "time", "lat"]).values
        return paths.mean(["member", "lat"]).coarsen(lon=8).mean().values, steps

    whole = outlook()
    request.getfixturevalue("in_patches")
    assert model.dynamics.coupled[0]
    means, steps = outlook()
    np.testing.assert_allclose(means, whole[0], atol=0.3)
    np.testing.assert_allclose(steps, whole[1], rtol=0.25)  # so no seam shows


def test_validation_keeps_to_the_cells_around_its_reference(model, in_patches):
    west, east = (
        model.validate(n=1, distance=111, u=0.8, reference={"lat": 7, "lon": lon}).chi.squeeze()
        for lon in (165, -160)
    )
    assert (west > east + 0.1).all()


def test_the_size_limit_counts_sea_cells(maxima, monkeypatch):
    monkeypatch.setattr(preparation, "MOST_CELLS", 86)
    assert quick_fit(maxima, max_steps=1).observed()[0].count() == 86 < maxima[0].size
    with pytest.raises(ValueError, match=r"90 cells.*size limit"):
        quick_fit(maxima.fillna(maxima.mean()))


def test_a_few_stations_keep_the_dependence_of_each_pair():
    """Distance tells nothing here: stations are alike by their type of shore."""
    shore = np.arange(10) % 2
    truth = np.where(shore[:, None] == shore, 0.8, 0.1) + 0.2 * np.eye(10)
    values = stats.multivariate_normal(cov=truth).rvs(2400, random_state=0)
    coords = {"x": ("site", np.arange(10.0)), "y": ("site", np.zeros(10))}
    model = quick_fit(
        xr.DataArray(stats.norm.cdf(values), coords, ("time", "site")), kind="uniform"
    )
    drawn = model.simulate(20_000, time=0, seed=0).values[:, 0]
    np.testing.assert_allclose(np.corrcoef(stats.norm.ppf(drawn).T), truth, atol=0.08)
    np.testing.assert_allclose((drawn > 0.99).mean(axis=0), 0.01, atol=0.003)
    assert "of the sites themselves" in repr(model)


def test_ranks_are_scipys_with_ties_and_gaps():
    values = np.random.default_rng(0).integers(12, size=(50, 40)).astype("f4")
    values[values == 11] = np.nan
    wanted = stats.rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(0) + 1)
    np.testing.assert_allclose(uniform_ranks(values), wanted, rtol=1e-6)


@pytest.mark.parametrize("verb", ["simulate", "project"])
def test_areas_that_skip_the_land_are_those_of_the_fields(verb, model):
    lazy = getattr(model, verb)(5, time="2010", seed=0)
    regions = {"west": {"lon": (150, 170)}, "east": {"lon": (-170, -150)}}
    for name, levels in (("exceedance_area", [20.0, 21.0]), ("threshold_for_area", 5e5)):
        found, wanted = (
            getattr(x.xvae, name)(levels, regions=regions) for x in (lazy, lazy.compute())
        )
        xr.testing.assert_allclose(found, wanted)
