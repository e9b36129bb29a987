"""The Kalman smoother and the systems, against dense Gaussian algebra."""

import numpy as np
import pytest

from xvae_xr.dynamics.clock import MONTHS, Clock
from xvae_xr.dynamics.conditioning.kalman import Smoother
from xvae_xr.dynamics.filters import System

CLOCK, STEPS, SERIES = Clock(0, 3, 4.0, MONTHS), 16, 2


@pytest.fixture(scope="module")
def system():
    rng = np.random.default_rng(0)
    shapes = (3, 3), (3, SERIES), (SERIES, 3), (SERIES, SERIES)
    transition, *others = (rng.normal(size=(4, *shape)) for shape in shapes)
    return System.stationary(0.45 * transition, *others)


@pytest.fixture(scope="module")
def covariance(system):
    """Of all the steps and series, each written as a sum of the shocks since long before."""
    count = 200 + STEPS
    state, rows = np.zeros((3, count * SERIES)), []
    for step, shock in enumerate(np.eye(count * SERIES).reshape(count, SERIES, -1)):
        rows.append(system.readout[step % 4] @ state + system.direct[step % 4] @ shock)
        state = system.transition[step % 4] @ state + system.shock[step % 4] @ shock
    rows = np.concatenate(rows[200:])
    return rows @ rows.T


def test_the_moments_of_a_system_are_those_of_its_shocks(system, covariance):
    blocks = covariance.reshape(STEPS, SERIES, STEPS, SERIES)
    np.testing.assert_allclose(system.variances(), [blocks[k, :, k] for k in range(4)])
    lagged = [np.mean([blocks[k + lag, :, k].diagonal() for k in range(4)], 0) for lag in (1, 2, 3)]
    np.testing.assert_allclose(system.autocovariance(np.arange(1, 4)).T, lagged)


@pytest.mark.parametrize("pushed", [[], [2, 7, 13]])
def test_the_smoother_gives_the_conditional_mean_and_covariance(system, covariance, pushed):
    rng, steps, pushed = np.random.default_rng(1), np.array([4, 5, 7, 11]), np.array(pushed, int)
    seen = np.array([[1, 1], [0, 1], [1, 0], [1, 1]], bool)
    values, weights = rng.normal(size=(4, SERIES, 5)), rng.normal(size=(len(pushed), SERIES, 5))
    every = np.arange(STEPS)
    smoother = Smoother(system, CLOCK, steps, seen, pushed, every)
    found = smoother.at(smoother(values, weights), every)

    known, others = (SERIES * x[:, None] + np.arange(SERIES) for x in (steps, pushed))
    gain = covariance[:, known[seen]] @ np.linalg.inv(covariance[np.ix_(*[known[seen]] * 2)])
    left = covariance - gain @ covariance[known[seen]]
    wanted = gain @ values[seen] + left[:, others.ravel()] @ weights.reshape(-1, 5)
    np.testing.assert_allclose(found.reshape(wanted.shape), wanted, atol=1e-3)
