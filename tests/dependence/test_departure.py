"""Dependence that changes with the level of the field and with the season."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats

from tests.helpers import months, quick_fit
from xvae_xr.dependence.calibrate import choice
from xvae_xr.dependence.calibrate.copula import copula_of_sites
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.state import Copula, Departure, Scores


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
    cubics = 0.03 * rng.normal(size=(2, 12, 2, 4)) * [1, 4, 2, 1]
    law = Departure(
        np.arange(2), 0.8 + 0.4 * rng.random((12, 3)), cubics[0], cubics[1] + [1, 0, 0, 0], 2.7
    )
    copula = Copula(factor, np.eye(5)[:, :3], 100, law)
    normals, cpu = rng.normal(size=(5, 100_000)).astype("f4"), torch.device("cpu")
    seasons, rotation = np.repeat([2, 7], 50_000), stats.ortho_group.rvs(5, random_state=0)
    drawn = CopulaSampler(copula, cpu).of(torch.tensor(normals), seasons).numpy()
    for row in drawn.reshape(12, -1):
        assert stats.kstest(row, "norm").statistic < 0.01
        assert np.mean(row > 3) == pytest.approx(stats.norm.sf(3), 0.4)
    turned = torch.tensor((rotation.T @ normals).astype("f4"))
    again = CopulaSampler(copula.turned(rotation), cpu).of(turned, seasons).numpy()
    np.testing.assert_allclose(again, drawn, atol=2e-3)


def fitted(values):
    scores = stats.norm.ppf(stats.rankdata(values, axis=0) / (len(values) + 1)).astype("f4")
    count = values.shape[1]
    record = Scores(np.arange(count), scores, None, np.arange(len(values)))
    return copula_of_sites(np.random.default_rng(0).random((count, 2)), record)


def test_short_gaussian_records_seldom_get_any_departure():
    rng = np.random.default_rng(0)
    records = rng.normal(size=(30, 40, 1)) + rng.normal(size=(30, 40, 12))
    assert sum(fitted(x).departure is not None for x in records) <= 8


def test_a_pattern_that_bends_with_the_level_gives_each_side_its_own_tail():
    """The east follows high levels and the west low ones, as under El Niño and La Niña."""

    def fields(count):
        level = rng.normal(size=(count, 1))
        bend = 0.25 * (level**2 - 1) * np.repeat([1, -1], 4)
        return level + bend + 0.5 * rng.normal(size=(count, 8))

    rng = np.random.default_rng(0)
    sampler = CopulaSampler(fitted(fields(800)), torch.device("cpu"))
    drawn = sampler.draw(40_000, torch.Generator().manual_seed(0)).numpy().T
    truth = fields(40_000)
    for u in (0.9, 0.1):  # a Gaussian copula would have no such contrast
        ours, true = (chi(x[:, :4], u) - chi(x[:, 4:], u) for x in (drawn, truth))
        assert abs(true) > 0.3
        assert 1 / 3 < ours / true < 1.2


@pytest.mark.parametrize("sites", [15, 200], ids=["a network", "knots"])
def test_both_tails_are_kept_where_the_upper_is_far_more_dependent(sites, monkeypatch):
    """A Gumbel copula, with smooth noise where there are knots. It is none of the model's laws."""
    monkeypatch.setattr(choice, "MOST_ROWS", 100)
    rng, like = np.random.default_rng(0), maxima(np.zeros((20, sites)))
    frailty = stats.levy_stable.rvs(0.55, 1, size=(20_000, 1), random_state=0)
    waves = np.cos(6 * rng.normal(size=(40, 2)) @ [like.x, like.y] + 7 * rng.random((40, 1)))
    noise = rng.normal(size=(20_000, 40)) @ (waves / np.linalg.norm(waves, axis=0))
    noise = stats.norm.sf(noise) if sites > 15 else rng.random((20_000, sites))
    truth = frailty / -np.log1p(-noise)
    assert chi(truth, 0.95) > chi(truth, 0.05) + 0.2
    record = maxima(truth[:900])
    model = quick_fit(record, kind="maxima", harmonics=0, max_steps=100)
    scores = stats.norm.ppf(stats.gumbel_r.cdf(record.values))
    gaussian = rng.normal(size=(10_000, 900)) @ scores

    def error(fields):
        return max(abs(chi(fields, u) - chi(truth, u)) for u in (0.95, 0.8, 0.2, 0.05))

    for verb in (model.simulate, model.project):
        drawn = verb(12, time=None, scale="uniform", seed=0).values.reshape(-1, sites)
        assert abs(np.mean(drawn > 0.99) - 0.01) < 0.003
        assert error(drawn) < error(gaussian) / 2


def test_dependence_follows_the_season():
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
        assert 2 / 3 < (found[0] - found[1]) / 0.5 < 1.2
