"""The rule that chooses the law of new events, and how that law does against the truth."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xvae_xr
from tests.helpers import months, quick_fit
from xvae_xr.dependence.calibrate.choice import joint_chances, log_score, pair_counts


def pairs_chi(fields):
    events = 1.0 * (stats.rankdata(fields, axis=0) > 0.95 * (len(fields) + 1))
    return events.T @ events / events.sum(axis=0)


def test_the_score_is_that_of_a_loop_under_the_bivariate_normal_law():
    rng = np.random.default_rng(0)
    truth = np.array([[1, 0.6], [0.6, 1]])
    fields = rng.normal(size=(400_000, 2)) @ np.linalg.cholesky(truth).T
    ranks = stats.norm.cdf(fields[:300])
    ranks[::7, 0] = np.nan
    wanted = 0
    for level, (first, second) in itertools.product((0.2, 0.8, 0.95), ranks):
        if not np.isnan(first):
            signs = np.where([first > level, second > level], -1, 1)
            limits = signs * stats.norm.ppf(level)
            chance = stats.multivariate_normal(cov=truth * np.outer(signs, signs)).cdf(limits)
            wanted += np.log(chance / stats.norm.cdf(limits).prod())
    counts = pair_counts(ranks) * [[0, 1], [0, 0]]
    assert log_score(joint_chances(fields), counts) == pytest.approx(wanted, rel=0.02)


def test_the_xvae_is_chosen_on_max_stable_fields_and_beats_a_gaussian_copula():
    truth = np.log(xvae_xr.synthetic.paper_model("V", sites=300, replicates=4000).field)
    model = truth[:100].xvae.fit(kind="maxima", progress=False)
    assert "independent prior, from" in repr(model)
    assert "for a plain Gaussian copula" in repr(model)
    drawn = model.simulate(8000, time=0, scale="uniform", seed=0).values[:, 0]
    np.testing.assert_allclose((drawn > 0.99).mean(), 0.01, rtol=0.2)
    scores = stats.norm.ppf(stats.rankdata(truth[:100], axis=0) / 101)
    rival = np.random.default_rng(0).normal(size=(8000, 100)) @ scores
    errors = [np.linalg.norm(pairs_chi(x) - pairs_chi(truth.values)) for x in (drawn, rival)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_sites_are_all_high_at_once_as_often_as_in_their_law(seed):
    places = np.arange(8.0)
    truth = np.exp(-np.abs(places - places[:, None]) / 4)
    values = np.random.default_rng(seed).normal(size=(480, 8)) @ np.linalg.cholesky(truth).T
    coords = {"time": months(1981, 480), "x": ("site", places), "y": ("site", 0 * places)}
    model = quick_fit(xr.DataArray(values, coords, ("time", "site")), trend=False)
    drawn = model.project(4096, time="2000", scale="uniform", seed=0).values
    wanted = stats.multivariate_normal(cov=truth).cdf(np.full(8, stats.norm.ppf(0.2)))
    assert 1 / 1.6 < (drawn > 0.8).all(axis=-1).mean() / wanted < 1.6


def test_the_interval_of_a_risk_allows_for_a_correlation_that_is_poorly_known():
    """On the uniform scale the margins' errors drop out, so only that is left."""
    values = (
        np.random.default_rng(0).normal(size=(40, 2)) @ np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
    )
    coords = {"time": np.arange(1981, 2021), "x": ("site", [0, 1]), "y": ("site", [0, 0])}
    model = quick_fit(xr.DataArray(values, coords, ("time", "site")), kind="maxima")
    risk = model.risk(
        lambda x: x.min(["time", "site"]), time=2000, values=[0.5], periods=2, scale="uniform"
    )
    # Sheppard's formula for the chance that both pass their median, at Fisher's interval.
    ends = np.array(stats.pearsonr(*values.T).confidence_interval())
    wanted = 1 / 4 + np.arcsin(ends) / (2 * np.pi)
    found = [risk.probability_lower.item(), risk.probability_upper.item()]
    np.testing.assert_allclose(found, wanted, atol=0.02)
