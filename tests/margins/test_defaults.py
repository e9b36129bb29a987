"""Default fits of records whose truth is known: their months, trends, steps and new events."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from benchmarks.correlated import red_noise
from tests.helpers import days, no_warning, quick_fit

YEARS = xr.date_range("1980", periods=45, freq="YS")


def sea(first, last, seed=0, memory=0.95):
    """One site, whose season of ±6 K cools fastest in May."""
    time = days(first, last)
    season = 6 * np.cos(2 * np.pi * (time.day_of_year.values - 45) / 365.25)
    noise = 0.6 * red_noise(np.random.default_rng(seed), memory, len(time), 1)[:, 0]
    return xr.DataArray(14 + season + noise, {"time": time}, name="sst", attrs={"units": "degC"})


def stations(values, time=YEARS, name="tasmax", unit="degC"):
    lat = 40 + np.arange(values.shape[-1]) / 2
    coords = {"time": time, "lat": ("site", lat), "lon": ("site", 0 * lat)}
    dims = ("run", "time", "site")[-values.ndim :]
    return xr.DataArray(values, coords, dims, name, {"units": unit})


@pytest.fixture(scope="module")
def shelf():
    record = sea(1940, 2019)
    return record, quick_fit(record, trend=False)


def test_an_observed_month_is_its_maximum_but_under_the_papers_preset(shelf):
    record, model = shelf
    maxima = record.resample(time="MS").max()
    np.testing.assert_array_equal(model.observed(), maxima)
    papers = quick_fit(record[-7305:], preset="paper", max_steps=2).observed()
    assert (papers < maxima).mean() > 0.3 and not (papers > maxima).any()


@pytest.mark.parametrize("verb", ["simulate", "project", "emulate"])
def test_a_new_may_has_the_law_of_its_true_maximum(shelf, verb):
    mays = sea(1700, 2250, seed=1).resample(time="MS").max()[4::12]
    time = [f"{year}-05" for year in range(1940, 2020)]
    drawn = getattr(shelf[1], verb)(256, time=time, seed=0).values
    chances = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(drawn, chances), mays.quantile(chances), atol=0.25)


def test_new_anomalies_are_on_the_scale_of_the_observed_ones(shelf):
    observed = shelf[1].observed("anomaly").values.reshape(-1, 12)
    drawn = shelf[1].project(4000, time="2000", scale="anomaly", uncertainty=False, seed=0).values
    np.testing.assert_allclose(drawn.mean(axis=0), observed.mean(axis=0), atol=0.15)
    np.testing.assert_allclose(drawn.std(axis=0), observed.std(axis=0), rtol=0.2)


@pytest.mark.parametrize("time", [YEARS[:30], np.arange(30)], ids=["dated", "replicates"])
def test_simulate_gives_the_hundred_year_level_its_chance_at_every_site(time):
    law = stats.genextreme(0.2, 30, 1)
    model = quick_fit(stations(law.rvs((30, 24), random_state=1), time), trend=False)
    chance = (model.simulate(10_000, time=time[:1], seed=0) > law.isf(0.01)).mean("member")
    assert chance.min() > 0.001
    assert 0.007 < chance.mean() < 0.02


def test_simulate_and_project_have_the_same_margins(model):
    chances = [0.01, 0.5, 0.99]
    for uncertainty in (True, False):
        simulated, projected = (
            verb(8192, time="2012-11", uncertainty=uncertainty, seed=0).quantile(chances, "member")
            for verb in (model.simulate, model.project)
        )
        assert abs(simulated - projected).mean(["lat", "lon"]).max() < 0.06


@pytest.mark.parametrize("time", [YEARS, YEARS.year], ids=["dates", "plain years"])
def test_annual_maxima_get_the_default_trend_which_is_no_dependence(time):
    law = stats.genextreme(0.2, 20 + 0.03 * np.arange(45)[:, None], 0.4)
    record = stations(law.rvs((45, 6), random_state=1), time)
    drawn = quick_fit(record).project(2000, time="2040", uncertainty=False, seed=0).values[:, 0]
    assert drawn.mean() == pytest.approx(law.mean()[0, 0] + 0.03 * 60, abs=0.2)
    assert np.corrcoef(drawn.T)[np.triu_indices(6, 1)].mean() < 0.1  # the record's is 0.45
    level = quick_fit(record, trend=False).project(2000, time="2040", seed=0).mean()
    assert level == pytest.approx(float(record.mean()), abs=0.1)


@pytest.mark.parametrize("kind", ["series", "daily"])
def test_a_jump_is_a_step_in_the_records_years_and_is_not_continued(kind):
    record = sea(1990, 2019, memory=0.8)
    jumped = record.where(record.time < np.datetime64("2005-07-01"), record + 2)
    with pytest.warns(UserWarning, match=r"jump, of \+2.*fitted as a step"):
        model = quick_fit(jumped, kind=kind)
    for year, step in (("1995", 0), ("2035", 2)):
        drawn, wanted = (
            x.project(256, time=year, seed=0) for x in (model, quick_fit(record, kind=kind))
        )
        assert float(drawn.mean() - wanted.mean()) == pytest.approx(step, abs=0.3)
        assert float(drawn.std("member").mean() / wanted.std("member").mean()) < 1.3


def test_a_logger_that_comes_to_read_more_often_has_a_step_and_no_trend():
    time = xr.date_range("2008", "2019-12-31T21", freq="3h")
    values = 15 + np.random.default_rng(0).normal(size=len(time))
    record = xr.DataArray(values, {"time": time}, name="sst", attrs={"units": "degC"})
    record = record[(time.hour == 0) | (time >= "2017-04")]  # too late for a search to find it
    with pytest.warns(UserWarning) as caught:
        model = quick_fit(record)
    assert any("fitted as a step" in str(x.message) for x in caught)
    largest = stats.norm.ppf(0.5 ** (1 / 243))  # the median of a month's 243 readings
    drawn = model.project(500, time="2030", seed=0)
    assert float(drawn.compute().median()) == pytest.approx(15 + largest, abs=0.3)


def test_months_under_scattered_cloud_are_used_and_half_months_are_not():
    record = sea(1990, 2019, memory=0.9)
    cloudy = record.where(np.random.default_rng(0).random(len(record)) > 0.35)
    cloudy.loc["2000-05-01":"2000-05-12"] = np.nan
    with no_warning():
        observed = quick_fit(cloudy.chunk(time=100)).observed()
    assert len(observed) > 350 and np.datetime64("2000-05-01") not in observed.time
    assert 0 < (record.resample(time="MS").max() - observed).mean() < 0.1
    with pytest.warns(UserWarning, match="monthly maxima are missing"):
        quick_fit(cloudy, min_coverage=0.65)


def test_runs_that_share_their_past_count_it_once():
    values = np.random.default_rng(0).gumbel(30, size=(3, 45, 2))
    values[:, :40] = values[0, :40]
    masked = values.copy()
    masked[1:, :40] = np.nan
    shared, once = (
        quick_fit(stations(x), replicates="run").predictive_margins for x in (values, masked)
    )
    xr.testing.assert_allclose(shared, once)


def test_monthly_values_keep_their_sites_in_chunks_along_longitude(daily):
    monthly = daily.sst.resample(time="MS").mean()
    observed = quick_fit(monthly.chunk(lon=3), max_steps=1, knots=2).observed()
    np.testing.assert_allclose(observed, monthly, rtol=1e-6)
