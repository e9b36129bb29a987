"""The filters against textbook time-series results."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from xvae_xr.dependence.laws.copula import independent_levels
from xvae_xr.dependence.state import NORMAL_GRID
from xvae_xr.dynamics.clock import DAYS, MONTHS, Clock
from xvae_xr.dynamics.filters import Filters, autocorrelation, filters_of
from xvae_xr.dynamics.simulation import FilteredNormals

MONTHLY, DAILY = Clock(0, 1, 12.0, MONTHS), Clock(0, 0, 365.0, DAYS)
WEIGHTS, LAGS = np.array([0.2, 0, 0, 0.4, 0, 0, 0.15, 0.1, 0]), np.arange(60)
TRUE = 0.4 * 0.65**LAGS + 0.15 * 0.95**LAGS + 0.1 * (LAGS == 1) + 0.35 * (LAGS == 0)
TRUE += 0.1 * np.exp(-LAGS / 24) * np.cos(np.pi * LAGS / 6)
FILTERS = Filters.of(WEIGHTS[None, None], MONTHLY)


class Normals:
    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def fill(self, target, members):
        return target.normal_(generator=self.generator)


def filtered(filters, span, phases, skip=()):
    spans, normals, series = FilteredNormals(filters, [1000], span, "cpu"), Normals(), []
    state = spans.start(200, normals)
    for number, own in enumerate(phases.reshape(-1, span)):
        state, values = spans.run(state, None if number in skip else own, normals)
        series += [] if values is None else list(values.transpose(0, 1).flatten(1).numpy())
    return np.array(series)


@pytest.mark.parametrize("span", [1, 6])
def test_a_filtered_series_is_stationary_from_its_first_step_and_past_a_skipped_span(span):
    kept = np.flatnonzero(np.arange(18) // span != 1)
    found = np.cov(filtered(FILTERS, span, np.zeros(18), skip=[1]))
    np.testing.assert_allclose(found, toeplitz(TRUE)[np.ix_(kept, kept)], atol=0.012)


def test_memory_follows_the_season_and_the_variance_does_not():
    weights = 0.99 * np.array([DAYS.decays == 0.94, DAYS.decays == 0.55])[:, None]
    series = filtered(Filters.of(weights, DAILY), 20, np.arange(200) / 200)
    np.testing.assert_allclose(series.var(axis=1), 1, atol=0.015)
    lag_one = (series[1:] * series[:-1]).mean(axis=1)
    np.testing.assert_allclose(lag_one[[50, 150]], [0.93, 0.545], atol=0.015)


def test_the_forecast_is_the_best_linear_one():
    past = np.random.default_rng(0).normal(size=55)
    series, leads = np.r_[past, np.nan][:, None, None], np.arange(1, 4)
    found = FILTERS.forecasts(series, np.zeros(60), np.array([55]), leads).ravel()
    weights = [np.linalg.solve(toeplitz(TRUE[:55]), TRUE[lead : 55 + lead]) for lead in (1, 2, 3)]
    np.testing.assert_allclose(found, np.array(weights) @ past[::-1], atol=1e-3)


@pytest.mark.parametrize("kept", [12, 3])
def test_an_autoregression_is_recovered_from_all_months_or_from_summers(kept):
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(2400, 100)), axis=0)
    values[np.arange(2400) % 12 >= kept] = np.nan
    correlation, pairs = autocorrelation(values, LAGS[1:25], None)
    filters = filters_of(correlation[:, None], pairs, LAGS[1:25], MONTHLY)
    fitted = filters.system(0, 12).autocovariance(LAGS[1:13])[0]
    np.testing.assert_allclose(fitted, 0.7 ** LAGS[1:13], atol=0.025)


def test_the_independent_prior_has_the_known_quantiles_at_one_half():
    levels, chance = (
        independent_levels(0.5, np.log([1e-12, 0.2])),
        stats.norm.cdf(NORMAL_GRID),
    )
    wanted = [stats.levy.ppf(chance, scale=0.5), stats.invgauss.ppf(chance, 5, scale=0.5)]
    np.testing.assert_allclose(levels, np.log(wanted), atol=0.02)
