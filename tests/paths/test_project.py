import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from benchmarks.correlated import red_noise
from tests.helpers import ROOT, flat, months, no_compute, no_warning, quick_fit
from xvae_xr import open_model
from xvae_xr.model.paths import projection

TIME = months(1981, 480)
WARMING = pd.Series(np.linspace(0, 3, 80) ** 1.3 / 2, pd.RangeIndex(1981, 2061), name="warming")


def site(seed, lag_one=0.7, response=2.0):
    """Gaussian months of 0.5 K, with no position."""
    forced = 15 + 3 * np.cos(np.pi * TIME.month.values / 6) + response * WARMING[TIME.year].values
    noise = 0.5 * red_noise(np.random.default_rng(seed), lag_one, len(TIME))
    return xr.DataArray(forced + noise, {"time": TIME}, name="sst", attrs={"units": "degC"})


@pytest.fixture(scope="module")
def lone():
    return quick_fit(site(0), trend=WARMING, max_steps=100)


def test_paths_are_lazy_labelled_and_writable(model, tmp_path):
    with no_compute():
        paths = model.project(260, time=slice("2012-11", "2013-02"), seed=0)
    assert (paths.dims, paths.dtype, paths.units) == (
        ("member", "time", "lat", "lon"),
        "f4",
        "degC",
    )
    assert paths.refit.values.tolist() == [*range(256), *range(4)]
    paths.to_netcdf(tmp_path / "paths.nc")
    xr.testing.assert_equal(
        xr.load_dataarray(tmp_path / "paths.nc"), pickle.loads(pickle.dumps(paths))
    )
    assert paths.count() == 260 * 4 * 86


@pytest.mark.parametrize("outlook", [False, True])
def test_more_members_or_a_later_end_change_nothing(model, daily, outlook, monkeypatch):
    options = {"seed": 3, "after": daily.sel(time=slice("2011-02")) if outlook else None}
    whole = model.project(600, time=slice("2011-01", "2011-08"), **options).compute(
        scheduler="threads"
    )
    monkeypatch.setattr("xvae_xr.model.request.CHUNK_BYTES", 1)
    part = model.project(3, time=slice("2011-01", "2011-05"), **options)
    assert part.data.numblocks[1] == 5
    np.testing.assert_array_equal(part.compute(scheduler="synchronous"), whole[:3, :5])
    some = model.project(300, time=["2011-08", "2011-01", "2011-05"], **options)
    np.testing.assert_array_equal(some, whole[:300, [7, 0, 4]])


def test_a_month_has_the_dependence_of_simulate(model):
    path = model.project(
        6000, time=["2010-01", "2010-05"], uncertainty=False, scale="uniform", seed=0
    )[:, 1:]
    ours, theirs = flat(path), flat(model.simulate(6000, time="2010-05", scale="uniform", seed=1))
    assert "refit" not in path.coords
    for statistic in (lambda x: x[:, 0], lambda x: x.max(1), lambda x: x[:, 3] - x[:, 4]):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 0.001


def test_paths_have_the_records_memory_and_simulations_none(model):
    found = model.validate(n=20)
    normal = stats.norm.ppf(flat(model.observed("uniform")))
    seen, ours, independent = found.autocorrelation.transpose("series", ...).values
    assert seen[0] == pytest.approx(
        np.mean(normal[1:] * normal[:-1]) / np.mean(normal**2), abs=1e-3
    )
    assert seen[0] > 0.3
    np.testing.assert_allclose(ours[:2], seen[:2], atol=0.06)
    np.testing.assert_allclose(independent, 0, atol=0.05)
    assert found.year_with_one.sel(series="simulated") == pytest.approx(1 - 0.9**12, abs=0.05)
    assert found.three_hot_steps.sel(series="projected") > 4 * 0.1**3


def test_a_lone_site_follows_a_scenario(lone):
    def mean(**options):
        paths = lone.project(2000, time="2030-06", seed=0, **options)
        assert set(paths.coords) == {"member", "time", "refit"}
        return float(paths.mean())

    assert mean() == pytest.approx(12 + 2 * WARMING[2030], abs=0.35)
    assert mean(covariates={"warming": 1.3}) - mean(covariates={"warming": 0.3}) == pytest.approx(
        2, abs=0.4
    )
    assert mean(covariates=WARMING.to_xarray().rename(index="year")) == mean()


def test_an_index_that_ends_too_soon_or_goes_too_far_is_named(lone):
    with pytest.raises(ValueError, match="'warming' has no value at 2061-01 to 2070-12"):
        lone.project(time=slice("2050", "2070"))
    with pytest.raises(ValueError, match="2041-01 to 2045-12"):
        lone.project(time=slice("2030", "2045"), covariates={"warming": WARMING.loc[:2040]})
    with pytest.warns(UserWarning, match="extrapolates far: 'warming'"):
        lone.project(time="2030", covariates={"warming": 4})
    with no_warning():
        lone.project(time="2030")


def test_the_uncertainty_in_the_trend_is_that_of_its_sampling(lone):
    """The generalised least-squares error of the response, which is known here."""
    line = np.c_[np.ones(480), WARMING[TIME.year].values]
    correlation = 0.7 ** np.abs(np.subtract.outer(np.arange(480), np.arange(480)))
    weights = np.linalg.pinv(line)[1]
    low, high = (
        lone.project(6400, time="2000-06", covariates={"warming": x}, seed=0) for x in (0, 1)
    )
    response = (high - low).compute().groupby("refit").mean()
    assert 0.8 < response.std() / (0.5 * np.sqrt(weights @ correlation @ weights)) < 1.6


def test_low_frequency_variability_widens_the_trend():
    """A random walk and white noise whose years scatter alike leave very unlike uncertainty."""
    steps = np.random.default_rng(0).normal(0, 0.35, 40)
    walk = np.cumsum(steps) - np.polyval(np.polyfit(range(40), np.cumsum(steps), 1), range(40))
    slow, quick = (
        quick_fit(site(0, lag_one=0, response=0) + np.repeat(x, 12)).predictive_margins
        for x in (walk, np.random.default_rng(0).permutation(walk))
    )
    assert slow.mean_trend_error > 2 * quick.mean_trend_error


def test_an_outlook_of_an_autoregression_is_the_known_one(lone):
    past = site(0).sel(time=slice("2015"))
    climate = lone.project(
        4000, time=slice("2015-12", "2016-03"), uncertainty=False, seed=0
    ).compute()
    outlooks = []
    for anomaly in (-0.6, 0.6):
        past[-1] = climate[:, 0].mean() + anomaly
        outlooks.append(
            lone.project(4000, time=climate.time, after=past, uncertainty=False, seed=0).compute()
        )
        assert (outlooks[-1][:, 0] == past[-1].astype("f4")).all()
    np.testing.assert_allclose(
        (outlooks[1] - outlooks[0]).mean("member") / 1.2, 0.7 ** np.arange(4), atol=0.1
    )
    np.testing.assert_allclose(
        outlooks[0].std("member") / climate.std("member"),
        np.sqrt(1 - 0.49 ** np.arange(4)),
        atol=0.08,
    )


def test_an_outlook_reads_gaps_and_other_units_and_refuses_an_earlier_start(model, daily):
    past = daily.sst.sel(time=slice("2010", "2012-05-31"))
    wanted = model.project(200, time=slice("2012-05", "2012-06"), after=past, seed=0).compute()
    np.testing.assert_array_equal(wanted[7, 0], model.observed().sel(time="2012-05-01"))
    cloudy = (past + 273.15).assign_attrs(units="K").where(past.lon != past.lon[5])
    found = model.project(200, time=wanted.time, after=cloudy, seed=0).compute()
    assert found[:, 0, :, 5].isnull().all()
    assert abs(found[:, 1] - wanted[:, 1]).mean() < 0.05 < wanted[:, 1].std("member").min()
    with pytest.raises(ValueError, match="starts before `after`"):
        model.project(time="2009", after=past)


def test_two_indices_are_the_regression_on_both():
    enso = xr.DataArray(red_noise(np.random.default_rng(5), 0.9, 480), {"time": TIME})
    series = site(1) + 0.8 * enso
    trend = xr.Dataset({"enso": enso, "warming": ("time", WARMING[TIME.year].values)})
    design = np.c_[TIME.month.values[:, None] == np.arange(1, 13), trend.to_dataarray().T]
    terms = np.linalg.lstsq(design, series.values)[0]
    np.testing.assert_allclose(
        series.xvae.deseasonalize(trend=trend).baseline, design @ terms, atol=1e-6
    )
    model = quick_fit(series, trend=trend)
    low, high = (
        model.project(640, time="2000", covariates={"enso": x}, seed=0).mean() for x in (-1, 1)
    )
    assert float(high - low) / 2 == pytest.approx(terms[12], abs=0.02)


def test_annual_maxima_over_plain_years_follow_an_index():
    warming = WARMING.to_xarray().rename(index="year")
    maxima = 30 + 1.5 * warming + np.random.default_rng(0).gumbel(0, 0.4, 80)
    paths = quick_fit(maxima, trend=warming).project(
        3000, time=slice(2061, 2063), covariates={"warming": 1}, seed=0
    )
    assert paths.year.values.tolist() == [2061, 2062, 2063]
    np.testing.assert_allclose(
        np.quantile(paths, [0.1, 0.5, 0.9]),
        stats.gumbel_r.ppf([0.1, 0.5, 0.9], 31.5, 0.4),
        atol=0.2,
    )


def test_summers_run_through_the_winters_between():
    series = site(2, lag_one=0.8, response=0)
    model = quick_fit(series[series.time.dt.month.isin([1, 2, 3])])
    paths = model.project(3000, time=slice("2020", "2021"), uncertainty=False, seed=0).compute()
    correlation = np.corrcoef(paths.T)
    assert paths.time.dt.month.values.tolist() == [1, 2, 3] * 2
    assert correlation[0, 1] > 0.6 > 0.35 > correlation[2, 3]


@pytest.mark.parametrize("kind", ["uniform", "model"])
def test_kinds_with_no_fitted_margins_have_paths(kind, truth):
    field = truth.field[:, :40].assign_coords(time=months(2000, 100))
    field = field.copy(data=stats.rankdata(field, axis=0) / 101) if kind == "uniform" else field
    model = quick_fit(field, kind=kind, knots=5)
    ours, theirs = (
        draw(3000, time="2003-01", seed=0).values for draw in (model.project, model.simulate)
    )
    assert stats.ks_2samp(ours[:, 0, 0], theirs[:, 0, 0]).pvalue > 0.001
    outlook = model.project(5, time=slice("2008-04", "2008-05"), after=field, seed=0).values
    np.testing.assert_allclose(outlook[0, 0], field[-1], rtol=1e-6)
    assert np.isfinite(outlook).all()


@pytest.mark.parametrize("name", ["daily_series", "monthly_series", "station_maxima"])
def test_released_files_have_paths(name):
    model = open_model(ROOT / "tests" / "fixtures" / "v1" / f"{name}.nc")
    plain, uncertain = (
        model.project(400, time=None, uncertainty=x, seed=0).compute() for x in (False, True)
    )
    (low, high), observed = np.quantile(plain, [0.05, 0.95], axis=0), model.observed()
    assert 0.86 < ((observed > low) & (observed < high)).sum() / observed.count() < 0.95
    assert (
        abs((uncertain - plain).median())
        < 0.15 * plain.std("member").mean()
        < 0.15 * uncertain.std("member").mean()
    )


def test_undated_replicates_point_to_simulate(maxima_model):
    with pytest.raises(ValueError, match=r"undated replicates.*`simulate`"):
        maxima_model.project(time=3)


def test_a_fan_draws_the_quantiles(lone):
    paths = lone.project(300, time=slice("2020", "2021"), seed=0).compute()
    ax = paths.xvae.plot_fan(site(0).sel(time="2020"))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), paths.median("member"))
    outer = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert outer.max() == pytest.approx(float(paths.quantile(0.975, "member").max()))


def test_a_lazy_reduction_holds_few_chunks_however_long_the_paths(model, monkeypatch):
    monkeypatch.setattr("xvae_xr.model.request.CHUNK_BYTES", 1)  # a chunk for each step
    run, made, most = projection.Walk.run, [], []

    def counted(*arguments):
        values = run(*arguments)
        made.append(weakref.ref(values))
        most.append(sum(chunk() is not None for chunk in made))
        return values

    monkeypatch.setattr(projection.Walk, "run", counted)
    paths = model.project(4096, time=slice("2010", "2012"), seed=0)  # four blocks of a card
    paths.sum(["lat", "lon"]).compute(scheduler="threads", num_workers=2)
    assert len(made) > 100
    assert max(most) <= 4


def test_one_given_site_leaves_the_others_as_free_paths_with_its_value_have_them(model):
    options = {"time": "2010-02", "uncertainty": False, "scale": "anomaly"}
    free = model.project(4096, seed=0, **options).values[:, 0]
    low, level, high = np.quantile(free[:, 4, 4], [0.8, 0.85, 0.9])
    alike = free[(free[:, 4, 4] > low) & (free[:, 4, 4] < high)]
    seen = model.observed().sel(time=["2010-02-01"])[:, 4, 4]
    months = model.project(4096, seed=0, **options | {"scale": "data"})[:, 0, 4, 4]
    given = seen.copy(data=[np.quantile(months, 0.85)]).assign_attrs(cell_methods="time: maximum")
    paths = model.project(2048, given=given, seed=1, **options).values[:, 0]
    size = free.std(axis=0)
    assert abs(paths[0, 4, 4] - level) < 0.15 * size[4, 4]
    assert np.nanmean(np.abs(paths.mean(axis=0) - alike.mean(axis=0)) / size) < 0.12
    assert np.nanmean(np.abs(paths.std(axis=0) - alike.std(axis=0)) / size) < 0.08
