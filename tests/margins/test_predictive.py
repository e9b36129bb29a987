"""The estimator of the predictive margins, on plain arrays whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.api import OLS

from benchmarks.correlated import red_noise
from xvae_xr.margins.laws.gev import GEV
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.predictive.posterior import DRAWS, Panel, PredictiveMargins

MONTHS = 1981 + np.arange(420) / 12
SEASON = 16 + 3 * np.cos(2 * np.pi * MONTHS)


def fit(values, years=MONTHS, response="auto", seed=0):
    units = np.unique(np.floor(years), return_inverse=True)[1]
    points = np.arange(values.shape[1], dtype=float)[:, None]
    changes = np.full(len(points), np.nan)
    runs = np.zeros(len(years), int)
    panel = Panel(values, points, at(years), units, runs, changes, points[:, :0])
    harmonics = [6, 2, 0] if np.ptp(years % 1) else [0, 0, 0]
    return PredictiveMargins.fit(panel, GEV, harmonics, response, quantity="other", seed=seed)


def at(years):
    return Predictors(np.asarray(years, float), {"time": np.asarray(years, float)})


def quantiles(margins, years, chance, draws=None):
    """(step, draw, site)"""
    law = margins.draw(draws)(at(years))
    return law.values(np.full(law.location.shape, -np.log(-np.log(chance)), "f4"))


def weather(seed, sites, shared=0.8, lag_one=0.6):
    rng = np.random.default_rng(seed)
    common, own = red_noise(rng, lag_one, 420, 1), red_noise(rng, lag_one, 420, sites)
    return shared**0.5 * common + (1 - shared) ** 0.5 * own


def test_a_long_record_gives_the_law_that_scipy_fits_given_the_true_trend():
    years, rise = 1000.0 + np.arange(1500), np.linspace(0, 3, 1500)
    sample = stats.genextreme.rvs(0.15, 20, 1.5, 1500, random_state=0)
    margins = fit((sample + rise)[:, None], years)
    law = stats.genextreme(*stats.genextreme.fit(sample, 0.1, loc=20, scale=1.5))
    for chance in (0.1, 0.5, 0.99):
        found = quantiles(margins, years[[0, -1]], chance).ravel()
        np.testing.assert_allclose(found, law.ppf(chance) + rise[[0, -1]], atol=0.3)


def test_the_error_of_a_trend_is_that_of_its_sampling_under_low_frequency_variability():
    years, ratios = 1950.0 + np.arange(60), []
    for seed in range(60):
        margins = fit(red_noise(np.random.default_rng(seed), 0.5, 60, 1), years)
        ratios.append(np.diff(quantiles(margins, [1950, 2010], 0.5, np.arange(DRAWS)), axis=0))
    ratios = np.reshape(ratios, (60, -1))
    assert 0.75 < np.sqrt(np.mean((ratios.mean(1) / ratios.std(1)) ** 2)) < 1.25


def test_draws_have_the_stated_errors_and_the_sites_correlation_whatever_the_seed():
    values, ends = SEASON[:, None] + weather(0, 8), []
    for seed in range(4):
        margins = fit(values, seed=seed)
        slopes = margins.coefficients(np.arange(DRAWS))[3]
        stated = margins.errors(np.eye(len(margins.shared))[[3]])[0]
        np.testing.assert_allclose(slopes.std(axis=0), stated, rtol=0.06)
        assert np.corrcoef(slopes.T).min() > 0.6
        ends.append(np.quantile(slopes.mean(axis=1), [0.025, 0.975]))
    assert np.ptp(ends, axis=0).max() < 0.05 * np.diff(ends[0])
    some = margins.take(np.array([5, 2])).coefficients(np.arange(7))
    np.testing.assert_allclose(some, margins.coefficients(np.arange(7))[..., [5, 2]], atol=1e-5)


def test_the_spread_has_a_trend_only_where_the_data_show_one():
    def growth(values, response="auto"):
        margins = fit(SEASON[:, None] + values, response=response)
        low, high = (quantiles(margins, [1981, 2016], x).ravel() for x in (0.1, 0.9))
        return np.log(np.divide(*(high - low)[::-1]))

    noise = [weather(seed, 1, lag_one=0) for seed in range(8)]
    assert np.std([growth(x) for x in noise]) < np.std([growth(x, "both") for x in noise]) / 3
    widening = noise[0] * np.exp(np.linspace(0, 1, 420))[:, None]
    assert growth(widening) == pytest.approx(1, abs=0.25)
    assert growth(widening, "shift") == pytest.approx(0, abs=1e-4)


def test_a_short_site_learns_that_its_years_were_warm():
    values = SEASON[:, None] + weather(1, 6, shared=0.95)
    values[200:236] += 1.5
    values[:, 0] += 4
    short = values.copy()
    short[:200, 0] = short[236:, 0] = np.nan
    found, wanted = (quantiles(fit(x), MONTHS, 0.5)[..., 0].mean() for x in (short, values))
    assert np.nanmean(short[:, 0]) - values[:, 0].mean() > 1
    assert found == pytest.approx(wanted, abs=0.2)
    short[200:236, 0] = 20 + SEASON[:36] - 16 + np.random.default_rng(0).normal(size=36)
    assert fit(short).fits.correlation[0] < 0.4  # and one that follows nobody borrows no weather


spans = st.tuples(st.integers(0, 384), st.integers(36, 300), st.sampled_from([0, 0.25]))


@settings(max_examples=30)
@given(st.lists(spans, min_size=1, max_size=5), st.integers(0, 99), st.sampled_from([0.1, 0.8]))
def test_ragged_cuts_give_sharp_levels_that_hold_the_truth_and_spoil_no_long_site(
    cuts, seed, shared
):
    rng = np.random.default_rng(seed)
    whole = SEASON[:, None] + 0.02 * (MONTHS[:, None] - 1981) + 0.6 * weather(seed, 7, shared)
    offsets = rng.uniform(-5, 5, 7)
    whole += offsets
    ragged = whole.copy()
    for site, (first, length, gaps) in enumerate(cuts):
        kept = np.zeros(420, bool)
        kept[first : first + length] = True
        ragged[~kept | (rng.random(420) < gaps), site] = np.nan
    margins, years = fit(ragged), np.r_[MONTHS[:12], 2025 + np.arange(12) / 12]
    means = offsets + (SEASON[:24] + 0.02 * (years - 1981))[:, None]
    for chance in (0.001, 0.5, 0.999):
        truth = stats.norm.ppf(chance, means, 0.6)
        misses = quantiles(margins, years, chance, np.arange(DRAWS)) - truth[:, None]
        bias = np.abs(misses.mean(axis=1))
        stated = misses.std(axis=1)
        assert bias.mean() < 0.45  # K, where the weather has 0.6
        assert stated.max() < 1
        assert np.sqrt(np.mean((bias / stated) ** 2)) < 2.2  # the sites share one error
        assert np.abs(misses / stated[:, None]).max() < 8  # no absurd draw
    found, wanted = (quantiles(x, MONTHS, 0.95)[..., len(cuts) :] for x in (margins, fit(whole)))
    assert np.abs(found - wanted).mean() < 0.12


@pytest.mark.parametrize("months", [3, 9])
def test_a_site_that_lacks_seasons_keeps_its_own_and_borrows_the_others(months):
    whole = SEASON[:, None] + 0.6 * weather(3, 5)
    seasonal = whole.copy()
    seasonal[np.arange(420) % 12 >= months, 0] = np.nan
    found, wanted = (quantiles(fit(x), MONTHS[200:212], 0.95)[:, 0, 0] for x in (seasonal, whole))
    np.testing.assert_allclose(found[:months], wanted[:months], atol=0.15)
    np.testing.assert_allclose(found, wanted, atol=0.6)


@pytest.mark.parametrize("response", ["auto", "shift", "scale"])
def test_a_trend_far_larger_than_the_weather_is_that_of_least_squares(response):
    years = 1850.0 + np.arange(250)
    values = 300 + 0.05 * (years - 1850) + 0.3 * np.random.default_rng(0).normal(size=250)
    found = quantiles(fit(values[:, None], years, response), years[[0, -1]], 0.5).ravel()
    np.testing.assert_allclose(
        found, np.polyval(np.polyfit(years, values, 1), [1850, 2099]), atol=0.15
    )


def test_sites_that_never_overlap_are_sharp_in_their_own_years_and_unsure_of_the_others():
    values = SEASON[:, None] + 0.6 * weather(4, 7)
    values[np.arange(420)[:, None] // 60 != np.arange(7)] = np.nan
    margins = fit(values)
    own, other = quantiles(margins, [1983, 2013], 0.5, np.arange(DRAWS))[..., 0]
    assert abs(own.mean() - 19) < 3 * own.std() < 1
    assert abs(other.mean() - 19) < 3 * other.std() < 6
    assert other.std() > 1.5 * own.std()


@pytest.mark.parametrize("sites", [1, 300])
def test_three_years_everywhere_give_the_spread_no_trend_of_its_own(sites):
    for seed in range(12 if sites == 1 else 2):
        values = SEASON[:36, None] + np.expm1(0.4 * weather(seed, sites, shared=0.98)[:36]) / 0.4
        assert np.abs(fit(values, MONTHS[:36]).trends(1)[0]).max() < 0.05  # a year


def test_one_site_in_other_units_spoils_no_other():
    values = SEASON[:, None] + 0.6 * weather(5, 6)
    found, wanted = (
        quantiles(fit(x), [2015], 0.9)[..., 1:] for x in (values * [1000, 1, 1, 1, 1, 1], values)
    )
    np.testing.assert_allclose(found, wanted, atol=0.1)


def test_a_jump_is_found_and_a_trend_a_bend_or_a_swing_is_none():
    noise = SEASON[:, None] + 0.6 * weather(2, 5, shared=0)
    time = MONTHS - 1981
    changes = [
        2.0 * (MONTHS >= 2001),
        0.1 * time,
        0.3 * np.maximum(time - 22, 0),
        np.sin(time / 4),
        0 * time,
    ]
    years, sizes = fit(noise + np.transpose(changes)).jumps
    np.testing.assert_allclose(years, [2001, *[np.nan] * 4], atol=0.2)
    assert sizes[0] == pytest.approx(2, abs=0.5)


def test_a_step_leaves_the_trend_and_its_error_those_of_least_squares_with_that_step():
    after = MONTHS >= 1999.5
    values = SEASON + 0.02 * (MONTHS - 1981) + 2 * after + 0.6 * weather(7, 1, lag_one=0)[:, 0]
    margins = fit(values[:, None])
    wanted = OLS(values - SEASON, np.column_stack([np.ones(420), MONTHS - 1981, after])).fit()
    slope, error = np.ravel(margins.trends(0))
    assert slope == pytest.approx(wanted.params[1], abs=wanted.bse[1] / 2)
    assert 0.8 < error / wanted.bse[1] < 1.5
    rise = np.diff(quantiles(margins, [1999, 2000], 0.5).ravel())
    assert rise == pytest.approx(wanted.params[1:].sum(), abs=0.1)


def test_a_trend_follows_the_season_only_where_the_data_show_that():
    def by_season(values):
        margins = fit(values[:, None])
        return np.array([margins.trends(0, season)[0].item() for season in (0, 0.5)])

    noise = [SEASON + 0.6 * weather(seed, 1)[:, 0] for seed in range(8)]
    assert np.abs([np.diff(by_season(x)) for x in noise]).mean() < 0.004  # half of least squares'
    summers = 0.03 * (1 + np.cos(2 * np.pi * MONTHS)) * (MONTHS - 1981)
    slopes = np.mean([by_season(x + summers) for x in noise], axis=0)
    np.testing.assert_allclose(slopes, [0.06, 0], atol=0.006)
