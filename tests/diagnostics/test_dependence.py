import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scores.probability import crps_for_ensemble, tail_tw_crps_for_ensemble

from tests.helpers import RADIUS, cell_distances
from xvae_xr import MaxIdProcess
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.diagnostics import skill

REFERENCE = {"lat": -42.4, "lon": 148.6}  # nearest to row 2, column 2


@pytest.fixture(params=["plain", "gaps and ties"])
def fields(request, daily):
    found = daily.xvae.deseasonalize().anomaly.xvae.block_maxima()
    if request.param == "plain":
        return found
    return found.round(1).where(np.random.default_rng(0).random(found.shape) > 0.15)


def uniform(fields):
    values = fields.values.reshape(len(fields), -1)
    return stats.rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(0) + 1)


def counts(fields, u):
    ranks = uniform(fields)
    above = (ranks > u).astype(float)
    return above.T @ above, above.T @ np.isfinite(ranks)


def test_raster_and_are_equal_brute_force(fields):
    joint, total = counts(fields, 0.85)
    chi = joint[22] / np.where(total[22] > 0, total[22], np.nan)
    np.testing.assert_allclose(fields.xvae.chi(REFERENCE).values.ravel(), chi)
    band = np.sin(np.radians(fields.lat + 0.125)) - np.sin(np.radians(fields.lat - 0.125))
    area = np.repeat(RADIUS**2 * np.radians(0.25) * band.values, 10)
    found = fields.xvae.are(REFERENCE, 0.85)
    assert found.estimate == pytest.approx(np.sqrt(np.nansum(area * chi) / np.pi))
    assert found.lower < found.estimate < found.upper


@pytest.mark.parametrize("partners", [40, 255, 256, 4095, 4096])
def test_counts_of_many_partners_are_exact(partners):
    """Levels share one float32, and here each count reaches the most that its digit must hold."""
    rng, levels = np.random.default_rng(0), np.linspace(0.1, 0.8, 7)
    values = np.arange(20.0)[:, None] + rng.normal(0, 2, (20, 4100))
    values[-1] = 99
    paired = rng.permuted(np.tile(np.arange(4100) < partners, (3, 1)), axis=1)
    above = levels[:, None, None] < stats.rankdata(values, axis=0).T / 21
    found, seen = Exceedances(values, levels).partners(slice(None), paired)
    np.testing.assert_array_equal(found, paired.astype(int) @ above)
    assert found.max() == seen.max() == partners


def test_curves_by_distance_equal_brute_force(fields):
    distance, ranks = cell_distances(fields), uniform(fields)
    chi = fields.xvae.chi_by_distance([28, 100], [0.8, 0.95]).estimate
    theta = fields.xvae.extremal_coefficient([28, 100]).estimate
    for lag in (28, 100):
        ring = np.abs(distance - lag) < 0.2 * lag
        for u in (0.8, 0.95):
            joint, total = counts(fields, u)
            assert chi.sel(distance=lag, u=u) == pytest.approx(
                joint[ring].sum() / total[ring].sum()
            )
        first, second = np.nonzero(ring)
        twice = np.nanmean(np.abs(ranks[:, first] - ranks[:, second]))
        assert theta.sel(distance=lag) == pytest.approx((1 + twice) / (1 - twice), rel=1e-5)


def test_members_and_steps_are_pooled(fields):
    split = xr.concat([fields[:72], fields[72:].assign_coords(time=fields.time[:72])], "member")
    np.testing.assert_allclose(split.xvae.chi(REFERENCE), fields.xvae.chi(REFERENCE))


def test_bands_cover_where_the_papers_do_not():
    """A single knot gives the logistic law, with θ = 2^α at every distance."""
    process = MaxIdProcess([[0, 0]], 99, alpha=0.6, gamma=0)
    sites = {"x": np.arange(30.0), "y": np.zeros(30)}
    chi, held, thetas = (1 - 2 * 0.8 + 0.8 ** (2**0.6)) / 0.2, [], []
    for seed in range(100):
        sample = process.simulate(sites, 200, seed=seed).xvae
        bands = [sample.chi_by_distance(10, 0.8, band=band) for band in ("bootstrap", "binomial")]
        held.append([band.lower <= chi <= band.upper for band in bands])
        theta = sample.extremal_coefficient(10)
        thetas.append(theta.estimate)
        held[-1].append(theta.lower <= 2**0.6 <= theta.upper)
    bootstrap, binomial, of_theta = np.mean(held, axis=0)
    assert bootstrap >= 0.9
    assert binomial < 0.6
    assert 0.9 <= of_theta <= 0.99
    assert abs(np.mean(thetas) - 2**0.6) < 3 * stats.sem(thetas)


def test_crps_equals_an_independent_library():
    rng = np.random.default_rng(0)
    members = xr.DataArray(rng.gumbel(size=(30, 8)), dims=("member", "site"))
    seen = xr.DataArray(rng.gumbel(size=8), dims="site")
    wanted = crps_for_ensemble(members, seen, "member", preserve_dims="site")
    np.testing.assert_allclose(skill.crps(members.values, seen.values), wanted)
    wanted = tail_tw_crps_for_ensemble(members, seen, "member", 0.7, preserve_dims="site")
    np.testing.assert_allclose(skill.tail_weighted_crps(members.values, seen.values, 0.7), wanted)


def test_the_influence_of_a_replicate_is_what_leaving_it_out_does():
    """So the band's width is the jackknife's, which ranks afresh each time."""
    sites = {"x": np.arange(8.0), "y": np.zeros(8)}
    sample = MaxIdProcess([[0, 0]], 99, alpha=0.6, gamma=0).simulate(sites, 400, seed=0)
    first, second, left_out = np.arange(6), np.arange(2, 8), []
    for row in range(400):
        ranks = stats.rankdata(np.delete(sample.values, row, axis=0), axis=0) / 400
        twice = np.abs(ranks[:, first] - ranks[:, second]).mean()
        left_out.append((1 + twice) / (1 - twice))
    # The band allows for whatever autocorrelation one order of the replicates has by chance.
    orders = (np.random.default_rng(k).permutation(400) for k in range(9))
    bands = (sample.copy(data=sample.values[x]).xvae.extremal_coefficient(2) for x in orders)
    assert np.median([band.upper - band.lower for band in bands]) == pytest.approx(
        2 * 1.97 * np.std(left_out) * 399**0.5, rel=0.15
    )


def test_a_level_that_few_replicates_pass_warns(fields):
    with pytest.warns(UserWarning, match="too short for a reliable band"):
        fields.xvae.are(REFERENCE, 0.98)
