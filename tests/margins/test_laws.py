"""The families of laws, against SciPy's L-moments and distributions."""

import doctest

import numpy as np
import pytest
from scipy import stats

from xvae_xr.margins.laws import base
from xvae_xr.margins.laws.gev import GEV
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.predictive.posterior import Panel, PredictiveMargins

LEVELS = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
KNOTS = (-2.3, -1.3, 0, 1.3, 2.3, 3)
NORMAL, GUMBEL = Spline.through("normal", KNOTS), Spline.through("gumbel", KNOTS)
BENT = [0.05, -0.03, 0.02, 0.04, -0.02, 0.03]


@pytest.mark.parametrize(
    ("family", "ratios"), [(GEV, [0.02]), (GEV, [0.3]), (NORMAL, BENT), (GUMBEL, BENT)]
)
def test_a_standard_law_has_the_l_moments_that_it_states(family, ratios):
    law = family.standard(list(np.array(ratios)[:, None]))
    values = law.at_normal_scores(LEVELS)
    stated = [0, np.pi**-0.5, *family.l_ratios @ [1, *ratios]]
    np.testing.assert_allclose(stats.lmoment(values, 1 + np.arange(len(stated))), stated, atol=2e-3)
    np.testing.assert_allclose(law.normal_scores(values)[50:-50], LEVELS[50:-50], atol=1e-3)


@pytest.mark.parametrize(("family", "law"), [(NORMAL, stats.norm), (GUMBEL, stats.gumbel_r)])
def test_a_spline_with_no_bend_is_its_base(family, law):
    values = family.standard(list(np.zeros((6, 1)))).at_normal_scores(LEVELS)
    assert np.corrcoef(values, law.ppf(stats.norm.cdf(LEVELS)))[0, 1] == pytest.approx(1, abs=1e-9)


def test_a_gevs_influences_are_scipys_l_moments_plus_the_jackknifes():
    def moments(x):
        mean, scale, skewness = stats.lmoment(x, [1, 2, 3])
        return np.array([mean, np.log(np.pi**0.5 * scale), skewness])

    sample = np.random.default_rng(0).gumbel(size=400)
    gappy = np.insert(sample, [3, 90], np.nan)[None]
    found = GEV.influence(gappy, [np.zeros(1)])[:, np.isfinite(gappy)]
    np.testing.assert_allclose(found.mean(axis=1), moments(sample), atol=2e-3)
    pseudo = [400 * moments(sample) - 399 * moments(np.delete(sample, k)) for k in range(25)]
    np.testing.assert_allclose(found[:, :25].T, pseudo, rtol=0.06, atol=0.02)  # but for O(1/n)


@pytest.mark.parametrize("family", [NORMAL, GUMBEL])
def test_a_splines_mean_influence_is_the_change_to_a_nearby_law(family):
    ratios, change = np.array(BENT)[:, None], 1e-4 * np.array([1, -1, 2, 1, -2, 1])
    nearby = family.standard(list(ratios + change[:, None])).rescaled(3e-4, 1 + 4e-4)
    scores = np.linspace(-7, 7, 100_001)
    found = family.influence(nearby.at_normal_scores(scores)[None], list(ratios))[:, 0]
    mean = np.average(found, axis=1, weights=stats.norm.pdf(scores))
    np.testing.assert_allclose(mean, [3e-4, 4e-4, *change], rtol=0.1)


def fitted(values, years, harmonics, family=NORMAL):
    steps = Predictors(years, {})
    points = np.arange(values.shape[1], dtype=float)[:, None]
    runs = np.zeros(len(years), int)
    panel = Panel(values, points, steps, years.astype(int), runs, None, points[:, :0])
    margins = PredictiveMargins.fit(panel, family, harmonics, "auto", quantity="other", seed=0)
    return margins.draw(None)


@pytest.mark.parametrize(
    "law",
    [stats.t(5), stats.gamma(2), stats.beta(2, 5), stats.beta(5, 2)],
    ids=["two heavy tails", "a long tail", "skewed but bounded", "a ceiling"],
)
def test_both_tails_are_those_of_the_law_whatever_its_bulk(law):
    years = np.arange(30 * 365) / 365
    laws = fitted(law.rvs((len(years), 8), random_state=0), years, [0] * 8)
    chances = np.array([0.005, 0.5, 0.99, 0.999])
    scores = np.broadcast_to(stats.norm.ppf(chances)[:, None], (1, 4, 8))
    levels = laws(Predictors(years[:1], {})).at_normal_scores(scores)[0].mean(axis=1)
    np.testing.assert_allclose(levels, law.ppf(chances), atol=0.15 * law.std())


def test_a_tail_follows_the_season_and_the_site():
    years = np.arange(40 * 365) / 365

    def quantile(scores, years):
        weight = np.outer(1 + np.cos(2 * np.pi * years), [0, 0, 0, 0.5, 0.5, 0.5])
        return scores + weight * np.maximum(scores - 1.3, 0)

    laws = fitted(
        quantile(np.random.default_rng(0).normal(size=(len(years), 6)), years),
        years,
        [2, 4, 2, 2, 1, 1, 0, 0],
    )
    seasons = np.array([0, 0.5])
    levels = laws(Predictors(seasons, {})).at_normal_scores(np.full((2, 1, 6), 2.6))[:, 0]
    np.testing.assert_allclose(levels, quantile(2.6, seasons), atol=0.3)


def test_the_contracts_own_example_is_a_family_that_can_be_fitted():
    names = dict(vars(base))
    for example in doctest.DocTestParser().get_examples(base.__doc__):
        exec(example.source, names)
    years = np.arange(1200) / 12
    truth = stats.logistic(5 + np.cos(2 * np.pi * years)[:, None], 2)
    values = truth.rvs((len(years), 6), random_state=0)
    values[100:, 0] = np.nan
    law = fitted(values, years, [1, 0], names["Logistic"]())(Predictors(years, {}))
    levels = law.at_normal_scores(np.full((len(years), 1, 6), stats.norm.ppf(0.99)))[:, 0]
    assert np.abs(levels - truth.ppf(0.99)).mean() < 0.3
    assert law.normal_scores(values[:, None])[..., 1:].std() == pytest.approx(1, abs=0.02)
