"""Climate models as the prior of the response to warming."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.helpers import hurried, no_compute, quick_fit
from xvae_xr import open_model
from xvae_xr.cli.command import main

YEARS = np.arange(1950, 2100)
WARMING = xr.DataArray(
    4 * ((YEARS - 1950) / 150) ** 2, {"year": YEARS}, name="warming", attrs={"units": "K"}
)
FINE = {"lat": 40 + np.arange(3.0), "lon": 10 + 2 * np.arange(4.0)}
COARSE = {"lat": 37 + 2 * np.arange(5.0), "lon": 6 + 2 * np.arange(8.0)}


def run(slope, first=1950, last=2099, grid=COARSE, freq="YS", seed=0, noise=1.0, **options):
    """A run whose `slope` is a number, or a function of its coordinates."""
    time = xr.date_range(str(first), f"{last}-12-30", freq=freq, **options)
    shape = len(time), *map(len, grid.values())
    rng = np.random.default_rng(seed)
    weather = 0.9 * rng.normal(size=(len(time), 1, 1)) + 0.4 * rng.normal(size=shape)
    field = xr.DataArray(20 + noise * weather, {"time": time, **grid})
    warming = WARMING.sel(year=field.time.dt.year).drop_vars("year")
    field = field + warming * (slope(field) if callable(slope) else slope)
    return xr.Dataset({"tas": field.assign_attrs(units="degC"), "warming": warming})


def ensemble(slopes, **options):
    return {f"m{k}": run(x, seed=k + 1, **options) for k, x in enumerate(slopes)}


def fit(record, models, **options):
    return quick_fit(record.tas, trend=WARMING, models=models, max_steps=1, knots=2, **options)


def response(model):
    margins = model.predictive_margins
    return margins.mean_trend.mean().item(), margins.mean_trend_error.mean().item()


@pytest.fixture(scope="module")
def models():
    return ensemble(np.linspace(1.2, 1.8, 12), noise=0.5)


@pytest.fixture(scope="module")
def record():
    return run(1.5, 1981, 2020, FINE)


@pytest.fixture(scope="module")
def constrained(record, models):
    return fit(record, models)


@pytest.mark.parametrize("truth, first, last", [(1.5, 1981, 2020), (3.0, 1951, 2050)])
def test_the_response_is_the_posterior_under_a_t_prior(models, truth, first, last):
    place = {"lat": [41.0], "lon": [12.0]}
    record = run(truth, first, last, place).squeeze()
    model = quick_fit(record.tas, trend=WARMING, models=models, max_steps=1)
    slopes = [
        stats.linregress(x.warming, x.tas.sel(place).squeeze()).slope for x in models.values()
    ]
    line = stats.linregress(record.warming, record.tas)
    constraint = model.stages.margins[0].predictive.constraint
    centre, scale = constraint.of_models[:, 0]
    seen, error = constraint.of_record[:, 0]
    assert centre == pytest.approx(np.mean(slopes), 1e-5)
    assert 1 < scale / np.std(slopes, ddof=1) < 1.4
    assert seen == pytest.approx(line.slope, abs=line.stderr / 2)
    grid = np.linspace(-5, 8, 5000)
    density = stats.t(4, centre, scale).pdf(grid) * stats.norm(seen, error).pdf(grid)
    mean = np.average(grid, weights=density)
    deviation = np.average((grid - mean) ** 2, weights=density) ** 0.5
    assert response(model) == pytest.approx((mean, deviation), 0.03)


@pytest.mark.parametrize("truth", [0.75, 3.0])
def test_a_long_record_overrules_models_that_are_wrong_twofold_and_says_so(models, truth):
    model = fit(run(truth, 2000, 2099, FINE, noise=0.7), models)
    assert abs(response(model)[0] - truth) < 0.2
    assert not model.verdicts.passed["response to warming"] or truth < 1
    if truth > 1:
        assert "the record and the climate models disagree" in repr(model).splitlines()[1]


def test_a_model_with_no_response_is_no_certainty():
    silent = run(0, noise=0.01)
    assert response(fit(run(1.5, 1981, 2020, FINE), silent))[1] > 0.1
    assert response(fit(run(1.5, 1960, 2060, FINE), silent))[0] > 1.2


def test_a_seasons_maxima_and_annual_means_take_their_own_response():
    def slope(field):
        return 1.5 + np.cos(np.pi * (field.time.dt.month - 7) / 6)

    model = run(slope, freq="MS", noise=0.01)
    months = run(slope, 1981, 2020, FINE, "MS").tas
    winters = months[months.time.dt.season == "DJF"].xvae.block_maxima("YS-JUL")
    means = months.resample(time="YS").mean().assign_attrs(cell_methods="time: mean")
    for record, truth in ((winters, 1.5 - np.cos(np.pi / 6)), (means, 1.5)):
        constraint = fit(record.to_dataset(), model).stages.margins[0].predictive.constraint
        assert constraint.of_models[0] == pytest.approx(truth, abs=0.02)


def test_a_short_record_leans_on_the_models_and_paths_follow(record, constrained, tmp_path):
    alone = fit(record, None)
    assert response(constrained)[1] < 0.5 * response(alone)[1]
    assert constrained.verdicts.passed["response to warming"]
    constrained.save(tmp_path / "model.nc")
    opened = open_model(tmp_path / "model.nc")
    assert repr(opened) == repr(constrained)
    assert "% on 12 climate models (+1.5 ± " in repr(opened)
    paths = opened.project(512, time="2090", seed=0)  # with no warning of extrapolation
    assert paths.values.mean() == pytest.approx(20 + 1.5 * WARMING.sel(year=2090), abs=0.5)


def test_a_models_level_units_and_baseline_do_not_enter(record, models, constrained):
    biased = {}
    for k, (name, x) in enumerate(models.items()):
        tas = (1.8 * (x.tas + k) + 32).assign_attrs(units="degF").rename("t2m")
        biased[name] = xr.merge([tas, x.warming + k]).isel(lat=slice(None, None, -1))
    stacked = xr.concat(biased.values(), xr.DataArray(list(biased), dims="model"))
    assert response(fit(record, stacked)) == pytest.approx(response(constrained), 1e-4)


def test_responses_follow_place_and_season_and_land_lends_its_nearest_sea():
    def slope(field):
        return 1 + 0.1 * field.lon + 0.5 * np.cos(np.pi * (field.time.dt.month - 7) / 6)

    models = ensemble([slope] * 2, freq="MS", noise=0.2, calendar="360_day", first=2000)
    for x in models.values():
        x["tas"] = x.tas.where(x.lon < 15)
    record = run(slope, 2012, 2020, FINE, "MS")
    trends = fit(record, models).predictive_margins.mean_trend_by_month.squeeze()
    expected = 1 + 0.1 * trends.lon.clip(max=14) + 0.5 * np.cos(np.pi * (trends.month - 7) / 6)
    assert abs((trends - expected).mean("month")).max() < 0.1
    assert abs(trends - expected).max() < 0.3


def test_finer_steps_give_the_response_of_their_maxima(record):
    def slope(field):
        return 1.0 + (field.time.dt.dayofyear == 200)

    days = run(slope, 2040, grid={"lat": [41.0], "lon": [12.0]}, freq="D", noise=0.01)
    model = fit(record, days.assign(tas=days.tas + 5 * (days.time.dt.dayofyear == 200)))
    assert model.stages.margins[0].predictive.constraint.of_models[0] == pytest.approx(2, 0.01)


def test_rain_takes_the_relative_response_of_a_model_that_is_twice_too_wet():
    def rain(first, last, mean, seed):
        days = run(0, first, last, {"lat": [40.0], "lon": [10.0, 11.0]}, "D", seed)
        amounts = (days.tas - 20).clip(0) ** 2 * mean * np.exp(0.1 * days.warming)
        return days.drop_vars("tas").assign(pr=amounts.drop_attrs(deep=False))

    model = rain(1990, 2099, 16 / 86400, 1)
    model.pr.attrs["units"] = "kg m-2 s-1"
    record = rain(2005, 2020, 8, 0).pr.assign_attrs(units="mm")
    fitted = quick_fit(record, kind="daily", trend=WARMING, models=model, max_steps=1)
    of_model = fitted.stages.margins[0].predictive.constraint.of_models[0]
    assert of_model == pytest.approx(0.1 / 2, abs=0.02)  # on the scale of the square root
    margins = fitted.predictive_margins.mean()
    assert abs(margins.log_factor - 0.1) < margins.log_factor_error


def test_members_are_pooled_and_only_the_cells_near_the_sites_are_read(record):
    members = xr.concat(ensemble([1.0, 2.0], noise=0.1).values(), "member", data_vars=["tas"])
    reads = []

    def read(values, block_id):
        reads.append(block_id[-1])
        return values

    members = members.pad(lon=(0, 8), mode="edge").assign_coords(lon=6 + 2 * np.arange(16))
    lazy = da.from_array(members.tas.values, (1, 1, -1, 8))
    members.tas.data = lazy.map_blocks(read, meta=lazy)
    with no_compute(), pytest.raises(ValueError, match="harmonics"):
        fit(record, members, harmonics=-1)
    assert not reads
    constraint = fit(record, members).stages.margins[0].predictive.constraint
    assert constraint.of_models[0] == pytest.approx(1.5, 0.01)
    assert reads.count(1) < 0.1 * reads.count(0)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda x: x.assign(tas=x.tas.assign_attrs(units="mm")), "is in 'mm'"),
        (lambda x: x.assign_coords(lon=x.lon + 100), "does not cover the field"),
        (lambda x: x.drop_vars("warming"), "has no 'warming'"),
        (lambda x: x.assign(warming=0 * x.warming), "'warming' is constant"),
        (lambda x: x.assign(tas=x.tas.where(False)), "holds no data"),
        (lambda x: x.isel(time=slice(5)), "has 5 years"),
        (lambda x: x.assign(tas=x.tas.expand_dims(depth=2)), "2 levels along 'depth'"),
    ],
)
def test_a_faulty_model_is_named(record, models, spoil, cause):
    with pytest.raises(ValueError, match=f"climate model 'odd'.*{cause}"):
        fit(record, {"m0": models["m0"], "odd": spoil(models["m1"])})


def test_models_need_a_series_and_a_checkpoint_tells_them_apart(record, models, tmp_path):
    with pytest.raises(ValueError, match="observed series as `trend`"):
        quick_fit(record.tas, models=models)
    for _ in range(2):
        model = fit(record, models["m0"], checkpoint=tmp_path / "fit.nc")
        assert "1 climate model " in repr(model)
    with pytest.raises(ValueError, match="other data or options"):
        fit(record, models["m1"], checkpoint=tmp_path / "fit.nc")


def test_the_command_takes_a_file_or_a_pattern_for_each_model(
    record, models, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    record.tas.to_netcdf("record.nc")
    WARMING.to_pandas().to_csv("warming.csv")
    models["m0"].to_netcdf("one.nc")
    models["m11"].isel(time=slice(65)).to_netcdf("past_historical.nc")
    models["m11"].isel(time=slice(65, None)).to_netcdf("past_ssp.nc")
    with hurried():
        line = "fit record.nc -o fit --quiet --trend warming.csv --models one.nc two=past_*.nc"
        assert main(line.split()) == 0
    constraint = open_model("fit/model.nc").stages.margins[0].predictive.constraint
    assert constraint.models == ("one", "two")
    assert constraint.of_models[0] == pytest.approx(1.5, abs=0.05)
