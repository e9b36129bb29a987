"""Daily models, on records whose law is known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from tests.helpers import days, no_compute, quick_fit
from xvae_xr import open_model

pytestmark = [pytest.mark.xdist_group("days"), pytest.mark.filterwarnings("ignore:the record is")]
DECAY, SPREAD, RISE = 0.9, 0.6, 0.03


def expected(time):
    years = time.dt.year + (time.dt.dayofyear - 1) / time.dt.days_in_year
    return 18 + 3 * np.cos(2 * np.pi * (years - 0.1)) + RISE * (years - 2000)


def sea(time, shape=(3, 4), seed=0):
    """A season, a trend and an autoregression, of which 80% is common to all cells."""
    rng, time = np.random.default_rng(seed), xr.DataArray(time, dims="time")
    news = 0.8**0.5 * rng.normal(size=(len(time), 1, 1)) + 0.2**0.5 * rng.normal(
        size=(len(time), *shape)
    )
    weather = lfilter([SPREAD * (1 - DECAY**2) ** 0.5], [1, -DECAY], news, axis=0)
    coords = {"time": time, "lat": -42 + np.arange(shape[0]), "lon": 148 + np.arange(shape[1])}
    values = weather + expected(time).values[:, None, None]
    return xr.DataArray(values.astype("f4"), coords, name="sst", attrs={"units": "degC"})


@pytest.fixture(scope="module")
def record():
    values = sea(days(1990, 2019))
    values[:, 0, 0] = np.nan
    return values


@pytest.fixture(scope="module")
def model(record):
    return record.chunk(time=1000, lon=2).xvae.fit(kind="daily", progress=False)


def test_paths_have_the_true_mean_spread_memory_and_dependence(model):
    with no_compute():
        paths = model.project(64, time=slice("2010", "2013"), uncertainty=False, seed=0)
    weather = (paths - expected(paths.time)).values[..., 1, :]
    assert abs(weather.mean()) < 0.06
    assert weather.std() == pytest.approx(SPREAD, rel=0.06)
    for lag in (1, 7, 30):
        found = np.corrcoef(weather[:, lag:].ravel(), weather[:, :-lag].ravel())[0, 1]
        assert found == pytest.approx(DECAY**lag, abs=0.05)
    assert np.corrcoef(weather[..., 0].ravel(), weather[..., 3].ravel())[0, 1] == pytest.approx(
        0.8, abs=0.04
    )
    assert paths.isel(lat=0, lon=0).isnull().all()


def test_heatwaves_of_paths_are_those_of_the_true_process(model, record):
    normal, time = record.xvae.climatology(), slice("2000", "2009")
    truth = xr.concat([sea(days(2000, 2009), seed=k) for k in range(1, 33)], "member")
    found, wanted = (
        x.isel(lat=[1, 2]).xvae.heatwave_summary(normal.isel(lat=[1, 2])).mean().compute()
        for x in (model.project(32, time=time, uncertainty=False, seed=0), truth)
    )
    assert abs(found["count"] / wanted["count"] - 1) < 0.15
    assert abs(found.days / found["count"] / (wanted.days / wanted["count"]) - 1) < 0.12


def test_an_outlook_is_the_autoregressions_own_forecast(model, record):
    seen = record.sel(time=slice(None, "2015-03-10")).copy()
    seen[-60:] += (
        np.linspace(0, 1, 60)[:, None, None] * (1.2 + expected(seen.time)[-1] - seen[-1]).values
    )
    paths = model.project(400, time=slice("2015-03", "2015-04"), after=seen, seed=0).compute()
    np.testing.assert_array_equal(paths[7, :10], seen[-10:])
    weather, kept = (paths - expected(paths.time))[:, 10:, 1:], DECAY ** np.arange(1, 52)
    np.testing.assert_allclose(weather.mean(["member", "lat", "lon"]), 1.2 * kept, atol=0.2)
    spread = weather.std("member").mean(["lat", "lon"])
    np.testing.assert_allclose(spread, SPREAD * np.sqrt(1 - kept**2), rtol=0.15)
    stress = model.project(3, time=slice("2014-11", "2015-03"), after=seen, seed=0)
    found, wanted = (
        x.xvae.degree_heating_weeks(20.0).dhw.sel(time="2015-03-10") for x in (stress, seen)
    )
    np.testing.assert_allclose(found[2], wanted, atol=1e-4)


def test_more_members_or_days_change_none_and_a_saved_model_draws_the_same(model, tmp_path):
    model.save(tmp_path / "days.nc")
    again = open_model(tmp_path / "days.nc")
    short = model.project(3, time=slice("2020-01-05", "2020-03-09"), seed=4)
    long = again.project(300, time=slice("2020-01-05", "2021"), seed=4)
    np.testing.assert_allclose(long[:3, : short.sizes["time"]], short, atol=1e-5)
    assert repr(again) == repr(model)
    assert "Heatwaves:" in repr(model)


def test_emulations_follow_the_days_that_they_are_given(model, record):
    with pytest.raises(ValueError, match="data=ds"):
        model.emulate(2)
    drawn, seen = model.emulate(20, data=record, time="2016", seed=0), record.sel(time="2016")
    assert drawn.sizes["time"] == 366
    assert (drawn.mean("member") - seen).std() < SPREAD / 2
    new = model.simulate(2000, time="2016-02-03", seed=0)
    assert abs(new.mean() - expected(new.time)) < 0.15


def test_attribution_finds_the_true_warming(model):
    def mean(fields):
        return fields.mean(["time", "lat", "lon"])

    found = model.attribute(mean, 22.0, time="2019-02", counterfactual={"time": 1990}, n=1280)
    assert found.change_lower < RISE * 29.1 < found.change_upper < 1.5


def test_validation_and_plots(model, record):
    scores = model.validate(n=2)
    seen, drawn = scores.mean_duration.values
    assert drawn == pytest.approx(seen, rel=0.15)
    assert abs(scores.chi.sel(source="simulated") - scores.chi.sel(source="observed")).max() < 0.1
    model.plot.summary(scores)
    assert "day" in model.plot.memory(scores).get_xlabel()
    model.plot.fields()
    plt.close("all")


FORMS = {
    "one site": lambda: sea(days(2000, 2007))[:, 0, 0].drop_vars(["lat", "lon"]),
    "stations": lambda: (
        sea(days(2000, 2007), (1, 3)).stack(site=("lat", "lon")).reset_index("site")
    ),
    "360 days": lambda: sea(xr.date_range("2000", periods=2880, calendar="360_day"), (2, 2)),
    "six-hourly": lambda: sea(xr.date_range("2000", "2007-12-31 18:00", freq="6h"), (2, 2)),
    "gaps": lambda: sea(days(2000, 2007), (2, 2))[np.random.default_rng(0).random(2922) > 0.2],
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_record(form):
    values = FORMS[form]()
    model = quick_fit(values, kind="daily")
    paths = model.project(64, time="2008", after=values, seed=0).compute()
    assert paths.sizes["time"] == (360 if form == "360 days" else 366)
    assert paths.notnull().all()
    assert abs((paths - expected(paths.time)).mean()) < 0.4


def test_a_record_of_summers_draws_summers(record):
    summers = record.sel(time=record.time.dt.month.isin([12, 1, 2]))
    paths = quick_fit(summers, kind="daily").project(64, time="2015", seed=0).compute()
    assert paths.sizes["time"] == 90
    assert float((paths - expected(paths.time)).std()) == pytest.approx(SPREAD, rel=0.2)


def test_monthly_values_are_refused(record, model):
    monthly = record.resample(time="MS").mean()
    with pytest.raises(ValueError, match="kind='series'"):
        monthly.xvae.fit(kind="daily")
    with pytest.raises(ValueError, match="daily steps"):
        model.project(time="2020", after=monthly)


def test_an_outlook_goes_on_from_the_last_value_of_a_padded_file(record, model):
    padded = record.reindex(time=days(1990, 2021))
    found, wanted = (model.project(2, time="2020-01", after=x, seed=0) for x in (padded, record))
    xr.testing.assert_identical(found, wanted)


@pytest.mark.parametrize("sites", [None, {"lat": [-42.0], "lon": [148.5]}])
def test_an_outlook_goes_on_with_the_heatwaves_and_stress_under_way(record, model, sites, tmp_path):
    normal = record.xvae.climatology()
    hot = record + 1.2 * (record.time.dt.year == 2019)

    def outlook(first, after=hot):
        return model.project(20, time=slice(first, "2020-01-20"), after=after, sites=sites, seed=0)

    def measured(paths):
        both = paths.xvae.heatwaves(normal).merge(paths.xvae.degree_heating_weeks(12.0))
        spells = paths.xvae.spells(normal.threshold, min_duration=9, freq="YS").days
        return both.assign(days=spells.sel(time="2020-01-01", drop=True)).sel(time="2020").compute()

    cut = outlook("2020-01-01")
    wanted = measured(outlook("2019-09-01"))
    assert wanted.dhw.min() > 0
    for paths in (cut, cut.compute(), outlook("2019-12-20")):
        xr.testing.assert_allclose(measured(paths), wanted)
    with pytest.raises(ValueError, match="have been changed"):
        measured((cut + 3).assign_attrs(cut.attrs))
    cut.to_netcdf(tmp_path / "paths.nc")
    saved = xr.load_dataarray(tmp_path / "paths.nc")
    assert saved.observed_until == "2019-12-31"
    for paths in (saved, outlook("2020-01-03"), outlook("2020-01-01", hot[-5:])):
        with pytest.raises(ValueError, match="days before it"):
            measured(paths)
