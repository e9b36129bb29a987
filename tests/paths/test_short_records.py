"""`reference`, `replicates` and `response`, and what a model says of its margins."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from benchmarks.correlated import red_noise
from tests.helpers import ROOT, days, months, plain_sst, quick_fit
from xvae_xr import open_model
from xvae_xr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:the record is short")
TIME = months(1981, 420)


def satellite(time, side=3):
    """A sea of 0.6 K whose years 2001 to 2003 were 1 K warm."""
    lag_one, dates = 0.6 if len(time) < 1000 else 0.95, xr.DataArray(time, dims="time").dt
    common = 0.6 * red_noise(np.random.default_rng(0), lag_one, len(time)) + dates.year.isin(
        [2001, 2002, 2003]
    )
    places = {"lat": -42 + np.arange(side) / 4, "lon": 148 + np.arange(side) / 4}
    season = plain_sst(time, **places, swing=3)
    smooth = 16 + 3 * np.cos(2 * np.pi * (dates.dayofyear - 45) / 365.25)
    return (smooth + 0.2 * (season - smooth) + common).rename("sst").assign_attrs(units="degC")


def logger(sea):
    own = sea[:, 1, 1] + 2 + 0.1 * np.random.default_rng(1).normal(size=len(sea))
    return own.rename("temp").assign_attrs(units="degC")


@pytest.mark.parametrize(("kind", "time"), [("series", TIME), ("daily", days(1991, 2010))])
def test_a_logger_takes_its_other_years_from_a_reference(kind, time, tmp_path):
    sea = satellite(time, side=24 if kind == "series" else 3)
    whole, kelvin = logger(sea), (sea + 273.15).assign_attrs(units="K").chunk(time=200)
    quick_fit(whole.sel(time=slice("2001", "2003")), kind=kind, reference=kelvin).save(
        tmp_path / "m.nc"
    )
    model = open_model(tmp_path / "m.nc")
    assert whole.sel(time=slice("2001", "2003")).mean() - whole.mean() > 0.5
    for paths in (
        model.project(64, time=slice("1991", "2010"), seed=0),
        model.simulate(64, time="2002", seed=0),
    ):
        assert paths.dims == ("member", "time")
        assert float(paths.mean()) == pytest.approx(float(whole.mean()), abs=0.2)
    assert model.predictive_margins.borrowed > 0.9
    assert f"Reference:  {8 if kind == 'series' else 9} sites from 19" in repr(model)
    assert "the record is short: 3 years" in repr(model).lower()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.convert_calendar("noleap"), {}, "one calendar"),
        (lambda x: x.resample(time="YS").max(), {}, "in `reference`.*monthly or finer"),
        (lambda x: x.resample(time="YS").max(), {"kind": "maxima"}, "not as long"),
        (lambda x: x.rename(lat="y", lon="x"), {}, "not on their map"),
        (lambda x: x[x.time.dt.month < 9], {}, r"never has the calendar months \[9, 10, 11, 12\]"),
        (lambda x: x.assign_attrs(units="mm"), {}, "cannot be converted"),
        (lambda x: x, {"kind": "uniform"}, "are for `project`"),
    ],
)
def test_an_unsuitable_reference_is_refused(change, options, message):
    sea = satellite(TIME)
    with pytest.raises(ValueError, match=message):
        quick_fit(logger(sea)[-48:], reference=change(sea), **options)


def test_a_jump_in_the_reference_is_named():
    sea = satellite(TIME)
    with pytest.warns(UserWarning, match="in `reference`, the record has a jump.*1995"):
        model = quick_fit(logger(sea)[-36:], reference=sea + 4 * (sea.time.dt.year >= 1995))
    assert "jump" in repr(model)


def test_empty_years_around_a_record_change_no_trend():
    whole = logger(satellite(days(1991, 2010)))
    padded = whole.where(whole.time.dt.year > 2006)
    found, wanted = (
        quick_fit(x, kind="daily").predictive_margins for x in (padded, padded.dropna("time"))
    )
    xr.testing.assert_allclose(
        found[["mean_trend", "years"]], wanted[["mean_trend", "years"]], atol=1e-3
    )


def test_a_run_that_repeats_another_adds_nothing():
    field = runs(months(2001, 48))[0]
    found, wanted = (
        quick_fit(field.isel(run=x), replicates="run", knots=2).predictive_margins
        for x in ([0, 0, 1], [0, 1])
    )
    xr.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_hindcast_does_not_see_the_later_years_of_its_reference():
    sea = satellite(TIME)
    own, spoilt = logger(sea).sel(time=slice("2006", None)), sea + 30 * (sea.time.dt.year > 2012)
    with pytest.warns(UserWarning, match="training stopped"):
        found, wanted = (
            own.xvae.hindcast(first=7, n=50, max_steps=1, progress=False, reference=x)
            for x in (spoilt, sea)
        )
    xr.testing.assert_allclose(found, wanted)


def test_a_short_cell_is_named_and_plausible_in_every_verb():
    field = plain_sst(TIME)
    field[:-28, 1, 2] = np.nan
    model = quick_fit(field, knots=4)
    assert "short at (lat -41.5, lon 149): 2 years" in repr(model)
    for draw in (model.project, model.simulate, model.emulate):
        cell = draw(2000, time="1985-02", seed=0).values[:, 0, 1, 2]
        assert cell.mean() == pytest.approx(19.9, abs=0.6)
        assert 16 < cell.min() < cell.max() < 24


def test_a_jump_is_named_with_its_station_as_text():
    field = plain_sst(TIME)[:, 0].rename(lon="station")
    field = field.assign_coords(lon=field.station, station=["a", "<b>", "c", "d"])
    field.loc["2000":, "<b>"] += 1.5
    with pytest.warns(
        UserWarning, match=r"jump at station '<b>', of \+1.\d degC around the start of 2000"
    ):
        model = quick_fit(field)
    assert "&lt;b&gt;" in model._repr_html_()
    assert model.predictive_margins.jump_year.count() == 1
    assert "of the sites themselves" in repr(model)


def test_rain_is_scaled_and_heat_is_shifted(tmp_path):
    warming = xr.DataArray(np.linspace(0, 2, 600), {"time": 1400 + np.arange(600)}, name="warming")
    factor = np.exp(0.15 * warming)
    values = factor * stats.genextreme.rvs(-0.1, 50, 15, 600, random_state=0)

    def growth(model):
        """Of the 10% and the 90% levels."""
        paths = (
            model.project(2000, time=1999, covariates={"warming": x}, uncertainty=False, seed=0)
            for x in (0, 2)
        )
        return [np.quantile(x, [0.1, 0.9]) for x in paths]

    rain = quick_fit(values.rename("rx1day").assign_attrs(units="mm"), trend=warming)
    before, after = growth(rain)
    np.testing.assert_allclose(after / before, np.exp(0.3), rtol=0.08)
    found = rain.predictive_margins.sel(covariate="warming")
    assert abs(found.log_factor - 0.15) < 2.5 * found.log_factor_error
    assert found.log_factor_error < values.std() / values.mean() / warming.std() / 600**0.5
    found.to_netcdf(tmp_path / "margins.nc")
    before, after = growth(quick_fit(values.rename("t"), trend=warming, response="shift"))
    assert np.ptp(after - before) < 1e-3
    with pytest.raises(ValueError, match="never negative"):
        quick_fit(values - 60, trend=warming, response="scale")
    with pytest.raises(ValueError, match="response"):
        quick_fit(values, response="stretch")


def test_the_labelled_margins_are_those_of_the_paths(model):
    found = model.predictive_margins.isel(lat=2, lon=3).sel(month=2)
    paths = model.project(20_000, time="2007-02", uncertainty=False, scale="anomaly", seed=0)
    assert stats.lmoment(paths.values[:, 0, 2, 3], 3) == pytest.approx(
        float(found.l_skewness), abs=0.02
    )
    knots = [-np.inf, -2.1, -1.3, 0, 1.3, 2.1, np.inf]
    segments = (stats.norm.expect(lambda x, k=k: np.clip(x, *knots[k : k + 2])) for k in range(6))
    mean = sum(float(found[f"slope_{k}"]) * x for k, x in enumerate(segments))
    assert float(found.location + found.scale * mean) == pytest.approx(
        float(found["mean"]), abs=0.01
    )
    assert found.years == 12


def test_undated_maxima_have_predictive_margins_but_under_the_preset(maxima, maxima_model):
    margins = maxima_model.predictive_margins
    error = maxima.std("time") / np.sqrt(len(maxima))
    assert (abs(margins["mean"] - maxima.mean("time")) / error).max() < 1
    assert (margins.mean_error / error).mean() == pytest.approx(1, abs=0.3)
    with pytest.raises(ValueError, match="no predictive margins"):
        _ = quick_fit(maxima, preset="paper", max_steps=2).predictive_margins


def test_an_older_file_gains_its_stages_once(tmp_path):
    old = open_model(ROOT / "tests" / "fixtures" / "v3" / "days.nc")
    old.save(tmp_path / "new.nc")
    new = open_model(tmp_path / "new.nc")
    xr.testing.assert_equal(new.predictive_margins, old.predictive_margins)
    xr.testing.assert_equal(*(x.project(3, time="2006-01", seed=0) for x in (old, new)))


def runs(time, dim="run"):
    """Three runs that warm at their own rates, and all respond by 2 K per K."""
    labels, rng = xr.DataArray(["a", "b", "c"], dims=dim), np.random.default_rng(0)
    warming = np.outer([0.5, 1, 2], np.linspace(0, 1, len(time)))
    warming = xr.DataArray(warming, {dim: labels, "time": time}, name="warming")
    field = plain_sst(time, (-42, -41), (148, 149), swing=0) * 0 + 16 + 2 * warming
    return field + 0.5 * rng.normal(size=field.shape), warming


@pytest.mark.parametrize(
    ("kind", "time"),
    [
        ("maxima", np.arange(1971, 2011)),
        ("series", months(2001, 120)),
        ("series", days(2007, 2010)),
        ("daily", days(2007, 2010)),
    ],
)
def test_runs_pool_and_keep_their_dates_and_their_own_index(kind, time, tmp_path):
    field, warming = runs(months(2000, 40) if kind == "maxima" else time)
    field, warming = (x.assign_coords(time=time) for x in (field.rename("t"), warming))
    options = {"kind": kind, "replicates": "run", "knots": 2}
    quick_fit(field.chunk(run=1), trend=warming[::-1], **options).save(tmp_path / "model.nc")
    model = open_model(tmp_path / "model.nc")
    found = model.predictive_margins.sel(covariate="warming")
    assert (abs(found.mean_trend - 2) < 3 * found.mean_trend_error).all()
    assert found.mean_trend_error.max() < 0.12
    seen = model.observed()
    assert seen.dims == ("run", "time", "lat", "lon")
    if len(time) < 1000:
        xr.testing.assert_allclose(seen, field.transpose(*seen.dims))
    paths = model.project(64, time="2010" if kind != "maxima" else 2010, seed=0)
    assert paths.dims == ("member", "time", "lat", "lon")
    assert float(paths.mean() - seen.sel(run="a", time=seen.time[-1]).mean()) == pytest.approx(
        0, abs=0.6
    )
    assert "in each of 3 runs along run" in repr(model)
    assert model.parameters.time.to_index().is_unique


def test_every_view_of_a_model_with_runs():
    field, warming = runs(months(2001, 120), "member")
    model = quick_fit(field, trend=warming, replicates="member", knots=2)
    drawn = model.emulate(50, time=slice("2010-11", "2010-12"), seed=0)
    assert dict(drawn.sizes) == {"member": 50, "member_": 3, "time": 2, "lat": 2, "lon": 2}
    np.testing.assert_allclose(drawn.mean(["member", "time", "lat", "lon"]), [17, 18, 20], atol=0.5)
    assert model.simulate(2, seed=0).sizes["time"] == model.margins.sizes["time"] == 120
    assert np.isfinite(model.validate(n=2).autocorrelation).all()
    observed, *emulated = model.plot.fields("2010-12").axs[0]
    shown = [ax.collections[0].get_array() for ax in (observed, *emulated)]
    np.testing.assert_allclose(shown[0], field.sel(member="a")[-1], rtol=1e-6)  # the first run
    assert len(emulated) == 2
    assert not np.allclose(shown[1], shown[2])
    assert np.mean(shown[1:]) == pytest.approx(17, abs=0.6)  # the other runs are at 18 and 20
    plt.close("all")
    for options, message in (
        ({"replicates": "lat"}, "independent runs"),
        ({"replicates": "member", "trend": warming[:2]}, "lacks some of the field's runs"),
        ({"replicates": "member", "reference": field[..., 0]}, "one run of weather"),
    ):
        with pytest.raises(ValueError, match=message):
            quick_fit(field, **options)


def test_the_command_takes_a_reference_runs_and_a_response(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sea = satellite(TIME)
    sea.to_netcdf("sea.nc")
    logger(sea)[-30:].to_netcdf("logger.nc")
    field, warming = runs(months(2001, 48))
    field.rename("t").to_netcdf("runs.nc")
    warming.to_netcdf("warming.nc")
    common = ["--max-steps", "1", "--members", "2", "--quiet"]
    assert main(["fit", "logger.nc", "--reference-files", "sea.nc", "-o", "a", *common]) == 0
    assert xr.load_dataset("a/predictive_margins.nc").borrowed > 0.9
    assert "The record is short" in (tmp_path / "a" / "report.html").read_text("utf-8")
    assert (
        main(
            [
                "fit",
                "runs.nc",
                "--replicates",
                "run",
                "--response",
                "shift",
                "--trend",
                "warming.nc",
                "--kind",
                "maxima",
                "-o",
                "b",
                *common,
            ]
        )
        == 0
    )
    assert "spread_trend" not in xr.load_dataset("b/predictive_margins.nc")
    assert open_model("b/model.nc").observed().sizes["run"] == 3
