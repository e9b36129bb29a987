"""Dependence that changes with the level of the field and with the season."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats

from tests.helpers import months, quick_fit
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.state import NORMAL_GRID, ByLevel, Copula


def chi(fields, u):
    """The mean over all pairs, in the upper tail or for u below a half in the lower."""
    ranks = stats.rankdata(fields, axis=0) / (len(fields) + 1)
    events = 1.0 * (ranks > u if u > 0.5 else ranks < u)
    return (events.T @ events / events.sum(axis=0))[~np.eye(fields.shape[1], dtype=bool)].mean()


def maxima(values):
    xy = np.random.default_rng(1).random((2, values.shape[1]))
    coords = {"time": months(1901, len(values)), "x": ("site", xy[0]), "y": ("site", xy[1])}
    gumbel = stats.gumbel_r.ppf(stats.rankdata(values, axis=0) / (len(values) + 1))
    return xr.DataArray(gumbel, coords, ("time", "site"))


def test_each_row_stays_standard_normal_in_every_season_and_rotation():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(6, 5)) + 2 * np.eye(5)[0]
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    law = ByLevel(np.eye(5)[:, :3], np.arange(2), 0.3 * rng.normal(size=(12, 3, 3)))
    copula = Copula(factor, np.inf, np.tile(NORMAL_GRID, (6, 1)), True, law)
    normals, cpu = rng.normal(size=(5, 100_000)).astype("f4"), torch.device("cpu")
    seasons, rotation = np.repeat([2, 7], 50_000), stats.ortho_group.rvs(5, random_state=0)
    drawn = CopulaSampler(copula, cpu).of(torch.tensor(normals), seasons)[0].numpy()
    for row in drawn.reshape(12, -1):
        assert stats.kstest(row, "norm").statistic < 0.01
        assert np.mean(row > 3) == pytest.approx(stats.norm.sf(3), 0.4)
    turned = torch.tensor((rotation.T @ normals).astype("f4"))
    again = CopulaSampler(copula.turned(rotation), cpu).of(turned, seasons)[0].numpy()
    np.testing.assert_allclose(again, drawn, atol=2e-3)


@pytest.mark.parametrize("sites", [15, 640], ids=["a network", "knots"])
def test_both_tails_are_kept_where_the_upper_is_far_more_dependent(sites):
    """A Gumbel copula, with smooth noise where there are knots. It is none of the model's laws."""
    rng, like = np.random.default_rng(0), maxima(np.zeros((900, sites)))
    frailty = stats.levy_stable.rvs(0.55, 1, size=(900, 1), random_state=0)
    waves = np.cos(6 * rng.normal(size=(40, 2)) @ [like.x, like.y] + 7 * rng.random((40, 1)))
    noise = rng.normal(size=(900, 40)) @ (waves / np.linalg.norm(waves, axis=0))
    noise = stats.norm.sf(noise) if sites > 600 else rng.random((900, sites))
    record = maxima(frailty / -np.log1p(-noise))
    assert chi(record.values, 0.95) > chi(record.values, 0.05) + 0.2
    model = quick_fit(record, kind="maxima", harmonics=0, max_steps=100)
    assert "follows the level" in repr(model)
    for verb in (model.simulate, model.project):
        drawn = verb(12, time=None, scale="uniform", seed=0).values.reshape(-1, sites)
        assert abs(np.mean(drawn > 0.99) - 0.01) < 0.003
        for u in (0.95, 0.8, 0.2):
            assert abs(chi(drawn, u) - chi(record.values, u)) < 0.03, u


def test_dependence_follows_the_season_where_years_left_out_show_it():
    rng, shared = (
        np.random.default_rng(0),
        0.55 + 0.25 * np.cos(np.arange(720) * np.pi / 6)[:, None],
    )
    values = shared**0.5 * rng.normal(size=(720, 1)) + (1 - shared) ** 0.5 * rng.normal(
        size=(720, 12)
    )
    model = quick_fit(maxima(values), kind="maxima", knots=2)
    for verb in (model.simulate, model.project):
        drawn = verb(4000, time=["1950-01", "1950-07"], scale="uniform", seed=0).values
        found = [np.corrcoef(stats.norm.ppf(x).T)[0, 1:].mean() for x in drawn.swapaxes(0, 1)]
        assert np.mean(found) == pytest.approx(0.55, abs=0.07)
        assert 2 / 3 < (found[0] - found[1]) / 0.5 < 1.2  # the ridge shrinks the season
