import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import genextreme

from tests.helpers import flat, no_compute, quick_fit
from xvae_xr.synthetic import paper_model


def chi_gap(first, second):
    curves = [x.xvae.chi_by_distance([28, 60, 120], [0.8, 0.95]).estimate for x in (first, second)]
    return float(abs(curves[0] - curves[1]).max())


def test_observed_months_are_the_maxima_of_the_input_and_of_its_anomaly(daily, model):
    anomaly = daily.xvae.deseasonalize().anomaly
    np.testing.assert_allclose(model.observed("anomaly"), anomaly.xvae.block_maxima(), atol=1e-5)
    np.testing.assert_array_equal(model.observed(), daily.sst.resample(time="MS").max())


def test_emulations_keep_dependence_and_margins_and_are_no_copies(model):
    assert model.history.converged
    seen, drawn = model.observed("uniform"), model.emulate(20, scale="uniform", seed=0).compute()
    assert chi_gap(seen, drawn) < 0.04
    assert (flat(drawn) > 0.97).mean() == pytest.approx((flat(seen) > 0.97).mean(), rel=0.2)
    assert 0.9 < np.corrcoef(ndtri(flat(seen)).ravel(), ndtri(flat(drawn[0])).ravel())[0, 1] < 0.99
    assert "correlated" in repr(model)


def test_scales_are_one_draw_under_the_fitted_margins(daily, model):
    when = {"time": "2005-07"}
    data, anomaly, uniform = (
        model.emulate(3, **when, scale=s, seed=1) for s in ("data", "anomaly", "uniform")
    )
    law = model.margins.sel(when)
    np.testing.assert_allclose(
        genextreme.cdf(anomaly, -law["shape"], law.location, law.scale), uniform, atol=1e-4
    )
    parts = daily.xvae.deseasonalize().sel(when)
    parts = parts.isel(time=parts.anomaly.fillna(-9).argmax("time")).drop_vars("time")
    highest = daily.sst.sel(when).max("time")
    np.testing.assert_allclose((anomaly - parts.anomaly) * parts.spread + highest, data, atol=1e-4)
    assert (data.dims, data.units) == (("member", "time", "lat", "lon"), "degC")


@pytest.mark.parametrize("options", [None, {"dependence": "copula"}, {"dependence": "independent"}])
def test_a_seed_fixes_each_member_and_month(model, options):
    def draw(n, time, seed=5):
        with no_compute():
            method = model.emulate if options is None else model.simulate
            return method(n, time=time, seed=seed, **(options or {}))

    many = draw(300, "2004").compute(scheduler="threads")
    np.testing.assert_array_equal(
        draw(300, "2004-03").compute(scheduler="synchronous"), many.sel(time="2004-03")
    )
    np.testing.assert_allclose(draw(2, ["2004-05", "2001-01"])[:, 0], many[:2, 4], atol=1e-4)
    assert abs(draw(1, "2004-01", seed=6)[0, 0] - many[0, 0]).mean() > 0.01
    assert len(np.unique(many[:, :, 0, 0])) > 3500
    unseeded = draw(1, "2004-01", seed=None)
    np.testing.assert_array_equal(unseeded.values, unseeded.values)


def test_simulations_are_new_calibrated_and_dependent(model):
    seen, drawn = (
        model.observed("uniform"),
        model.simulate(2000, time="2006", scale="uniform", seed=0).compute(),
    )
    assert drawn.dependence == "copula"
    assert chi_gap(seen, drawn) < 0.06
    for level, tolerance in ((0.5, 0.03), (0.99, 0.15), (0.999, 0.3)):
        assert (flat(drawn) > level).mean() == pytest.approx(1 - level, rel=tolerance)
    old, new = ndtri(flat(seen)), ndtri(flat(drawn))[::50]
    assert np.median(cdist(new, old).min(1)) > 0.8 * np.median(np.sort(cdist(old, old))[:, 1])


def test_simulate_follows_season_and_trend_beyond_the_record(daily, model):
    with pytest.warns(UserWarning, match="extrapolates"):
        later = model.simulate(500, time=["2040-02", "2300-02", "2040-08"], seed=0).mean(
            ["member", "lat", "lon"]
        )
    now = (
        model.simulate(500, time=["2010-02", "2010-08"], seed=0)
        .mean(["member", "lat", "lon"])
        .values
    )
    baseline = daily.xvae.deseasonalize().baseline.mean(["lat", "lon"])
    slope = float(baseline.sel(time="2011-02-15") - baseline.sel(time="2001-02-15")) / 10
    assert later.time.dt.year.values.tolist() == [2040, 2300, 2040]
    assert float(later[0]) - now[0] == pytest.approx(30 * slope, abs=0.3)
    assert now[0] - now[1] == pytest.approx(
        float(baseline.sel(time="2010-02-15") - baseline.sel(time="2010-08-15")), abs=0.5
    )


def test_the_papers_months_vary_with_their_days_as_observed_ones_do_when_the_season_is_steep(daily):
    model = quick_fit(daily, preset="paper", max_steps=2)
    months = [f"{year}-{month:02d}" for year in range(2001, 2013) for month in (5, 11)]
    anomaly, data = (
        model.simulate(200, time=months, scale=s, seed=0).compute() for s in ("anomaly", "data")
    )
    seen = [model.observed(s).sel(time=data.time) for s in ("anomaly", "data")]

    def from_the_day(anomaly, data, dim):
        return float(np.sqrt((data.var(dim) * (1 - xr.corr(anomaly, data, dim) ** 2)).mean()))

    in_may = [x[::2] - x[::2].mean("time") for x in seen]
    assert from_the_day(anomaly[:, ::2], data[:, ::2], "member") == pytest.approx(
        from_the_day(*in_may, "time"), rel=0.3
    )


def test_new_data_are_encoded_like_the_training_months(daily, model):
    new = daily.sel(time="2003").sortby("lat", ascending=False).transpose("lon", "time", "lat")
    new = (new + 273.15).assign(sst=lambda x: x.sst.assign_attrs(units="K"))
    np.testing.assert_allclose(
        model.emulate(2, data=new, scale="anomaly", seed=0),
        model.emulate(2, time="2003", scale="anomaly", seed=0),
        atol=0.002,
    )
    with pytest.warns(UserWarning, match="beyond a fitted GEV end point"):
        assert model.emulate(1, data=daily.sel(time="2003") + 9).count() == 12 * 86
    with pytest.raises(ValueError, match="another grid"):
        model.emulate(data=daily.assign_coords(lon=daily.lon + 0.1))


def test_other_sites_get_interpolated_margins(daily, model):
    when = {"time": "2003-06", "seed": 0}
    grid = model.emulate(200, **when).mean("member")
    between = xr.Dataset(
        coords={"lat": daily.lat.values[:4] + 0.1, "lon": daily.lon.values[:5] + 0.1 - 360}
    )
    found = model.emulate(200, sites=between, **when).mean("member")
    np.testing.assert_allclose(
        found, grid.interp(lat=between.lat, lon=between.lon + 360), atol=0.15
    )
    with pytest.warns(UserWarning, match="1 of 2 `sites` lie outside"):
        scattered = model.emulate(sites={"lat": [-42.0, 10.0], "lon": [149.0, 149.0]}, **when)
    assert scattered.notnull().values.ravel().tolist() == [True, False]


def test_covariates_move_the_margins(maxima):
    index = xr.DataArray(
        np.random.default_rng(0).normal(size=40), {"time": maxima.time}, name="index"
    )
    model = quick_fit(
        (maxima + 10 * index).drop_attrs(),
        knots=4,
        covariates=index.to_dataset(),
        margin_covariates=index,
    )
    low, high = (
        model.simulate(300, time=3, covariates={"index": x}, seed=0).compute().median()
        for x in (-1, 1)
    )
    assert float(high - low) == pytest.approx(20, abs=2)
    assert model.parameters.alpha.std() > 1e-4
    with pytest.raises(ValueError, match="no covariate 'enso'"):
        model.simulate(covariates={"enso": 1})


def test_uniform_input_and_other_calendars(model):
    uniform = model.observed("uniform").convert_calendar("360_day", align_on="date")
    fitted = quick_fit(uniform, kind="uniform", knots=8, noise="white")
    drawn = fitted.simulate(2, time="2003-02").compute()
    assert drawn.time.dt.calendar == "360_day"
    assert 0 < drawn.min() < drawn.max() < 1
    assert "white; Fréchet" in repr(fitted)
    xr.testing.assert_equal(fitted.observed(), uniform)


def test_emulations_follow_data_that_are_far_from_gev():
    field = paper_model("IV", sites=60, replicates=400).field
    flat_ranks = field.copy(data=field.values.argsort(0).argsort(0) / 400)
    model = quick_fit(flat_ranks, knots=10, max_steps=50)
    assert "widely rejected" in repr(model)
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    np.testing.assert_allclose(np.quantile(model.emulate(5, seed=0), levels), levels, atol=0.015)


def test_validate_sets_generated_beside_observed(model):
    scores = model.validate(distance=[28, 100], u=[0.8, 0.9], n=3)
    wanted = model.observed("anomaly").xvae.chi_by_distance([28, 100], [0.8, 0.9])
    np.testing.assert_allclose(scores.chi.sel(source="observed"), wanted.estimate)
    np.testing.assert_allclose(
        scores.qq[0], np.nanquantile(model.observed("anomaly"), scores.probability), atol=1e-5
    )
    assert ((scores.qq_lower <= scores.qq + 1e-5) & (scores.qq <= scores.qq_upper + 1e-5)).all()
    assert abs(scores.extremal_coefficient.diff("source")).max() < 0.05


def test_the_model_is_in_the_graph_once(model):
    graph = dict(model.simulate(2000).data.__dask_graph__())
    assert len(graph) < 20
    assert sum(dask.utils.key_split(key).startswith("xvae-model") for key in graph) == 1


@pytest.mark.parametrize("change", [3, -4])
def test_a_month_beyond_any_in_training_is_reproduced(daily, model, change):
    month = daily.sst.sel(time="2011-02")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*beyond a fitted GEV end point")
        drawn = model.emulate(20, data=month + change, seed=0).mean("member").compute()
    assert abs(drawn - model.observed().sel(time="2011-02") - change).mean() < 0.2
