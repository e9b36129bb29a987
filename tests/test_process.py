"""Each closed form of the max-id process against simulation."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from xvae_xr import MaxIdProcess

KNOTS, GAMMA = np.array([[0.0, 0], [2, 0], [4, 0], [9, 0]]), np.array([0.0, 0.05, 0.3, 0.0])
SITES = {"x": [0.2, 0.9, 3.0, 3.5, 8.5], "y": [0.1, 0.0, 0.3, 0.0, 0.0]}
FIRST, COUNT = {"x": 0.2, "y": 0.1}, 200_000


@pytest.fixture(scope="module", params=[(0.5, "wendland"), (0.25, "wendland"), (0.7, "gaussian")])
def case(request):
    alpha, basis = request.param
    process = MaxIdProcess(KNOTS, 2.5, alpha=alpha, gamma=GAMMA, alpha0=0.3, tau=2, basis=basis)
    return process, process.simulate(SITES, COUNT, seed=0)


def test_margins_and_quantiles(case):
    process, sample = case
    quantile = process.quantile([0.1, 0.5, 0.99], SITES)
    np.testing.assert_allclose((sample <= quantile).mean("time") - quantile.u, 0, atol=0.004)
    np.testing.assert_allclose(process.cdf(quantile, SITES) - quantile.u, 0, atol=1e-10)
    np.testing.assert_allclose(process.cdf(2.5, SITES), (sample <= 2.5).mean("time"), atol=0.004)
    assert (process.cdf(-1, SITES) < 1e-30).all()


def test_joint_distribution(case):
    process, sample = case
    levels = process.quantile([0.6, 0.9], SITES) * xr.DataArray([1, 1.2, 0.9, 1, 2], dims="site")
    wanted = (sample <= levels).all("site").mean("time")
    np.testing.assert_allclose(process.joint_cdf(levels, SITES), wanted, atol=0.004)


@pytest.mark.parametrize("u", [0.5, 0.95])
def test_chi_at_a_level(case, u):
    process, sample = case
    np.testing.assert_allclose(
        process.chi(FIRST, SITES, u)[1:], sample.xvae.chi(FIRST, u)[1:], atol=0.02
    )


def test_limits_of_chi_and_eta(case):
    process, sample = case
    for reference in (FIRST, {"x": 3.0, "y": 0.3}):
        near, nearer = (process.chi(reference, SITES, 1 - p) for p in (1e-9, 1e-10))
        np.testing.assert_allclose(process.chi(reference, SITES), nearer, atol=2e-3)
    if process.chi(FIRST, SITES)[2] == 0:
        near, nearer = (process.chi(FIRST, SITES, 1 - p) for p in (1e-7, 1e-8))
        # Sites 2 and 3 are the theorem's case (b), for which the paper gives α/(α + 1).
        np.testing.assert_allclose(
            process.eta(FIRST, SITES), 1 / (1 + np.log10(near / nearer)), atol=0.01
        )
        assert process.eta(FIRST, SITES).values.tolist() == [1, 1, 0.5, 0.5, 0.5]
        assert process.chi(FIRST, SITES)[1] == pytest.approx(
            float(sample.xvae.chi(FIRST, 0.998)[1]), abs=0.07
        )


def test_map_of_lasting_dependence():
    grid = xr.Dataset(coords={"y": [0.0, 1.0], "x": [0.5, 3.0, 20.0]})
    found = MaxIdProcess(KNOTS, 2.5, alpha=0.5, gamma=GAMMA).tail_dependence(grid)
    raw = np.clip(1 - cdist([[0.5, 0]], KNOTS) / 2.5, 0, None) ** 2
    np.testing.assert_allclose(found[0], [raw[0, 0] / raw.sum(), 0, np.nan], atol=1e-9)


@pytest.mark.parametrize("bad", [{"alpha": 1}, {"gamma": -1}, {"gamma": [1, 2]}, {"tau": 0}])
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        MaxIdProcess(KNOTS, 2, **{"alpha": 0.5, "gamma": 0, **bad})
