import numpy as np
import pytest
import xarray as xr

from tests.helpers import no_compute
from xvae_xr.synthetic import paper_model, sst


@pytest.mark.parametrize(
    ("name", "zeros"), [("II", []), ("III", [5, 12, 17]), ("IV", range(1, 26))]
)
def test_untilted_knots_are_the_papers(name, zeros):
    gamma = paper_model(name, sites=10, gamma_rise=4).gamma
    assert (np.flatnonzero(gamma[0] == 0) + 1).tolist() == list(zeros)
    np.testing.assert_allclose(gamma[-1], 4 * gamma[0])


def test_model_one_has_the_matern_correlation():
    field = paper_model("I", sites={"x": [0.0, 3.0], "y": [0.0, 0.0]}, replicates=50_000).field
    wanted = (1 + 5**0.5 + 5 / 3) * np.exp(-(5**0.5))
    np.testing.assert_allclose(np.cov(field.T), [[1, wanted], [wanted, 1]], atol=0.02)


def test_model_five_has_unit_frechet_margins():
    field = paper_model("V", sites=5, replicates=50_000).field
    np.testing.assert_allclose((field < 2).mean("time"), np.exp(-0.5), atol=0.01)


def test_rising_tilt_thins_the_tail():
    above = paper_model("II", sites=50, replicates=4000, gamma_rise=30).signal > 1.5
    assert above[:500].mean() > 2 * above[-500:].mean()


def test_archive_is_lazy_at_any_size_and_repeats():
    mask = xr.DataArray(
        np.ones((600, 900), bool),
        {"lat": np.linspace(-30, 30, 600), "lon": np.linspace(0, 90, 900)},
    )
    with no_compute():
        assert sst(mask, years=40).sst.nbytes > 3e10
    xr.testing.assert_equal(sst(years=1).compute(), sst(years=2).sel(time="1996").compute())


def test_archive_follows_the_given_gev():
    coords = {"lat": [0.0], "lon": [0.0, 40.0, 80.0]}
    maps = {"location": [[0, 0, np.nan]], "scale": [[1, 1, 1]], "shape": [[-0.3, 0.1, 0]]}
    gev = xr.Dataset({name: (("lat", "lon"), values) for name, values in maps.items()}, coords)
    fit = sst(gev=gev, years=60).xvae.deseasonalize().anomaly.xvae.block_maxima().xvae.fit_gev()
    np.testing.assert_allclose(fit["shape"], [[-0.3, 0.1, np.nan]], atol=0.08)
