"""The shrunk correlation, against the truth behind synthetic records."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from xvae_xr.dependence.calibrate.copula import correlation, root, shrunk_correlation
from xvae_xr.dependence.laws.copula import CopulaSampler, wishart_root
from xvae_xr.dependence.state import Copula

GRID = np.stack(np.meshgrid(np.arange(12.0), np.arange(12.0)), -1).reshape(-1, 2)


def sample(truth, steps, seed=0):
    normals = np.random.default_rng(seed).normal(size=(steps, len(truth)))
    return (normals @ np.linalg.cholesky(truth).T).astype("f4")


def estimate(scores, points):
    matrix = shrunk_correlation(scores, points, np.arange(len(scores)))[0]
    factor = root(matrix)
    return factor @ factor.T


def error(matrix, truth):
    return np.sqrt(np.mean((matrix - truth) ** 2))


def test_a_field_with_a_direction_is_nearer_the_truth_than_any_function_of_distance():
    stretched = GRID * [1, 0.25]
    truth = np.exp(-cdist(stretched, stretched))
    lags = np.unique(cdist(GRID, GRID).round(6), return_inverse=True)[1].ravel()
    isotropic = (np.bincount(lags, truth.ravel()) / np.bincount(lags))[lags].reshape(truth.shape)
    scores = sample(truth, 50)
    assert error(estimate(scores, GRID), truth) < 0.7 * error(isotropic, truth)
    assert error(estimate(scores, GRID), truth) < 0.5 * error(np.corrcoef(scores.T), truth)


def test_pairs_keep_their_own_correlation_where_distance_tells_nothing():
    catchment = np.random.default_rng(1).integers(3, size=30)
    truth = np.where(catchment[:, None] == catchment, 0.8, 0.1) + 0.2 * np.eye(30)
    scores = sample(truth, 300)
    assert error(estimate(scores, GRID[:30]), truth) < 1.05 * error(np.corrcoef(scores.T), truth)


def test_a_smooth_field_stays_as_smooth():
    """To drop the estimate's negative eigenvalues would add white noise."""
    truth = np.exp(-((cdist(GRID, GRID) / 5) ** 2)) + 1e-3 * np.eye(len(GRID))
    beside = cdist(GRID, GRID) == 1
    scores = sample(truth / 1.001, 60)
    roughness = [np.mean(1 - x[beside]) for x in (estimate(scores, GRID), correlation(scores))]
    assert roughness[0] == pytest.approx(roughness[1], rel=0.15)


def test_stations_that_never_overlap_take_the_correlation_of_their_distance():
    truth = np.exp(-cdist(GRID[:48], GRID[:48]) / 4)
    scores = sample(truth, 400)
    scores[:200, 5] = scores[200:, 6] = np.nan
    assert estimate(scores, GRID[:48])[5, 6] == pytest.approx(truth[5, 6], abs=0.1)


def test_the_sample_size_is_bartletts():
    scores = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(4000, 12)), axis=0)
    size = shrunk_correlation(scores.astype("f4"), GRID[:12], np.arange(4000) // 100)[1]
    assert size == pytest.approx(4000 * (1 - 0.64) / (1 + 0.64), rel=0.2)


def test_the_draws_of_a_covariance_are_wisharts():
    roots = np.array([wishart_root(3, 12.5, seed) for seed in range(3000)])
    wanted = stats.wishart(12.5, np.eye(3) / 12.5)
    np.testing.assert_allclose((roots @ roots).mean(axis=0), wanted.mean(), atol=0.03)
    np.testing.assert_allclose((roots @ roots).var(axis=0), wanted.var(), rtol=0.15)


def test_posterior_correlations_scatter_as_fisher_says_and_keep_the_margins():
    copula = Copula.gaussian(np.linalg.cholesky([[1, 0.7], [0.7, 1]]), 40)
    normals = torch.tensor(np.random.default_rng(0).normal(size=(2, 4000 * 256)).astype("f4"))
    drawn = CopulaSampler(copula, torch.device("cpu")).of(normals, draws=np.arange(256))
    first, second = drawn.numpy().reshape(2, -1, 256)
    np.testing.assert_allclose([first.std(axis=0), second.std(axis=0)], 1, atol=0.05)
    fisher = np.arctanh(stats.pearsonr(first, second).statistic)
    assert fisher.mean() == pytest.approx(np.arctanh(0.7), abs=0.04)
    assert fisher.std() == pytest.approx(38**-0.5, rel=0.15)
