"""The lower tail is the upper one of the field negated, and results keep the data's sign."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import quick_fit, small_archive


@pytest.fixture(scope="module")
def sea():
    return small_archive(8, (3, 3)).sst


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["series", "daily", "maxima"])
def test_a_fit_equals_that_of_the_negated_field_negated(sea, kind):
    data = sea.xvae.block_maxima(tail="lower") if kind == "maxima" else sea
    lower, upper = (
        quick_fit(x, kind=kind, knots=2, tail=t) for x, t in ((data, "lower"), (-data, "upper"))
    )
    calls = [
        lambda model, _: model.observed(),
        lambda model, _: model.simulate(5, time="2005-02", seed=0),
        lambda model, _: model.project(5, time="2009", seed=0, scale="anomaly"),
        lambda model, own: model.project(5, time=slice("2008-12", "2009-02"), after=own, seed=0),
        lambda model, own: model.emulate(5, time="2005-02", data=own, seed=0),
        lambda model, _: model.predictive_margins["mean"],
    ]
    for call in calls:
        np.testing.assert_array_equal(call(lower, data), -call(upper, -data))
    np.testing.assert_allclose(lower.observed("uniform"), 1 - upper.observed("uniform"))
    if kind == "series":
        assert "minimum" in lower.observed("anomaly").long_name
        one, other = (x.validate(n=1) for x in (lower, upper))
        np.testing.assert_array_equal(one.chi, other.chi)
        np.testing.assert_array_equal(one.qq_lower, -other.qq_upper[:, ::-1])
        options = {"time": "2008-08", "counterfactual": {"time": 2001}, "n": 640}
        value = float(lower.observed().sel(time="2008-08").mean())
        one, other = (
            x.attribute(lambda paths: paths.mean(["lat", "lon"]), sign * value, **options)
            for x, sign in ((lower, 1), (upper, -1))
        )
        np.testing.assert_array_equal(one.probability, other.probability)
        np.testing.assert_array_equal(one.change_lower, -other.change_upper)


def test_minima_and_their_levels(sea):
    minima = sea.chunk(time=500).xvae.block_maxima("QS", tail="lower")
    np.testing.assert_array_equal(minima, sea.resample(time="QS").min())
    assert (minima.cell_methods, minima.long_name[:13]) == ("time: minimum", "block minimum")
    values = xr.DataArray(5 - np.random.default_rng(0).gumbel(size=4000), dims="year")
    assert float(values.xvae.fit_gev(tail="lower").location) == pytest.approx(5, abs=0.05)
    level = values.xvae.return_level(100, tail="lower").squeeze()
    assert level.lower < 5 + np.log(-np.log(0.99)) < level.upper
    assert level.lower.long_name.startswith("lower end")
    ours, negated = values.xvae.goodness_of_fit(tail="lower"), (-values).xvae.goodness_of_fit()
    assert ours.statistic == negated.statistic < values.xvae.goodness_of_fit().statistic


def test_areas_and_chances_below_a_threshold():
    field = xr.DataArray([[20, 23], [24, 25]], {"y": [0, 10], "x": [0, 10]})
    area = field.xvae.exceedance_area(24, tail="lower")
    assert (float(area), area.long_name) == (200, "area below 24")
    assert field.xvae.threshold_for_area(200, tail="lower") == 23
    members = xr.DataArray([20, 23, 24, 25], dims="member")
    assert members.xvae.exceedance_probability(23, tail="lower") == 0.25


def test_a_statistic_has_its_own_tail_in_a_joint_model():
    rng = np.random.default_rng(0)
    years = {"time": xr.date_range("1970", periods=40, freq="YS")}
    record = xr.Dataset({x: ("time", rng.normal(size=40)) for x in ("heat", "cold")}, years)
    model = quick_fit(record, variable=["heat", "cold"], tail={"cold": "lower"}, trend=False)
    asked = {"time": "2010", "periods": [2, 10], "n": 640}
    for statistic, sign in (
        (lambda x: x.cold.min("time"), -1),
        (lambda x: x.heat.max("time"), 1),
        (lambda x: (x.cold < -0.8).sum("time"), 1),
        (lambda x: (x.heat - x.cold).max("time"), 1),
    ):
        usual, rare = model.risk(statistic, **asked).return_level.values
        assert np.sign(rare - usual) == sign
    with pytest.raises(ValueError, match="with tail='lower' or 'upper'"):
        model.risk(lambda x: (x.cold > 0).sum("time"), **asked)


def test_a_model_of_monthly_maxima_does_not_answer_for_minima(model):
    asked = {"time": "2013-08", "periods": 2, "n": 128}
    for statistic, tail in (
        (lambda x: x.min(["time", "lat", "lon"]), "lower"),
        (lambda x: (x < 14).sum(["time", "lat", "lon"]), None),
    ):
        with pytest.raises(ValueError, match="only each month's highest sst"):
            model.risk(statistic, tail=tail, **asked)
