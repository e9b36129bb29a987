from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xvae_xr.model.decisions.outcomes import Outcomes

FARMS = pd.DataFrame({"lat": [-42.1, -42.6], "lon": [149.9, 148.4]}, pd.Index([*"ab"], name="farm"))
ASKED = {"time": slice("2013-01", "2013-03"), "sites": FARMS}


def warmest(paths):
    return paths.max(["time", "farm"])


def farms_hit(paths):
    return (paths.xvae.spells(above=19, min_duration=2).longest >= 2).sum("farm")


def test_risk_counts_the_paths_and_its_ends_are_those_of_the_draws(model, tmp_path):
    found = model.risk(warmest, values=[20], periods=[10], n=51_200, **ASKED)
    drawn = warmest(model.project(4 * 51_200, seed=0, **ASKED)).values
    assert found.probability == (drawn[:51_200] >= 20).mean()
    assert found.return_level == np.sort(drawn[:51_200])[-5120]
    by_draw = drawn.reshape(-1, 256)
    for name, own in (
        ("probability", (by_draw >= 20).mean(axis=0)),
        ("return_level", np.quantile(by_draw, 0.9, axis=0)),
        ("mean", by_draw.mean(axis=0)),
    ):
        wanted = np.quantile(own, [0.025, 0.975])
        ends = [found[f"{name}_{end}"].item() for end in ("lower", "upper")]
        np.testing.assert_allclose(ends, wanted, atol=0.1 * np.ptp(wanted), err_msg=name)
    found.to_netcdf(tmp_path / "risk.nc")
    np.testing.assert_array_equal(found.xvae.plot_risk().lines[0].get_ydata(), found.return_level)


def test_the_lower_tail_mirrors_the_upper_and_known_margins_have_no_interval(model):
    options = ASKED | {"n": 2560, "periods": [5]}
    upper = model.risk(warmest, values=20, **options)
    lower = model.risk(lambda x: -warmest(x), values=-20, tail="lower", **options)
    np.testing.assert_array_equal(lower.probability_upper, upper.probability_upper)
    np.testing.assert_array_equal(lower.return_level_lower, -upper.return_level_upper)
    fixed = model.risk(warmest, values=20, uncertainty=False, **options)
    assert fixed.probability_lower == fixed.probability_upper


def test_the_spread_of_an_ensemble_forecast_is_weather_and_not_uncertainty(model):
    month = model.observed().isel(time=[-12]).assign_coords(time=[np.datetime64("2013-01", "ns")])
    forecast = month + xr.DataArray([-1, 1], dims="member")
    limit = float(month.sel(FARMS.loc["a"].to_dict(), method="nearest")[0])
    found = model.risk(
        lambda x: x[:, 0, 0], values=limit, periods=3, given=forecast, n=1280, **ASKED
    )
    assert [found[f"probability{x}"].item() for x in ("", "_lower", "_upper")] == [0.5] * 3


def loss(paths):
    return 1000 * (warmest(paths) - 19).clip(0)


@pytest.mark.parametrize(
    ("statistic", "wanted"),
    [
        (warmest, ("projected synthetic sea surface temperature", "degC")),
        (lambda x: warmest(x).rename("peak_heat"), ("peak heat", "degC")),
        (loss, ("loss", "1")),
        (lambda x: loss(x).rename("cost").assign_attrs(units="AUD"), ("cost", "AUD")),
        (lambda x: loss(x).assign_attrs(long_name="claims", units="AUD"), ("claims", "AUD")),
        (farms_hit, ("farms hit", "1")),
        (lambda x: x.xvae.spells(19).longest.max("farm"), ("longest spell above 19 °C", "month")),
        (lambda x: warmest(x) > 20, ("the statistic", "1")),
        (lambda x: warmest(x) + 273.15, ("the statistic", "1")),
        (lambda x: 1.8 * warmest(x), ("the statistic", "1")),
        (lambda x: x.sum("time").max("farm"), ("the statistic", "1")),
        (lambda x: loss(x).assign_attrs(long_name="claims"), ("claims", "1")),
    ],
)
def test_a_statistic_keeps_only_the_labels_that_still_hold(model, statistic, wanted):
    found = model.risk(statistic, periods=2, n=128, **ASKED).return_level
    assert (found.long_name, found.units) == wanted


def test_storylines_are_members_at_the_return_level(model):
    rare = model.storylines(warmest, period=20, n=5, members=5120, **ASKED)
    level = model.risk(warmest, periods=20, n=5120, **ASKED).return_level.item()
    assert rare.chunks and rare.dims == ("member", "time", "farm")
    np.testing.assert_array_equal(warmest(rare), rare.value)
    assert rare.value[0] == level
    np.testing.assert_allclose(rare.value, level, atol=0.02)
    assert len(set(rare.member.values)) == 5


def test_questions_that_cannot_be_answered_say_why(model):
    with pytest.raises(ValueError, match="one number a member"):
        model.storylines(lambda x: x.max("time"), period=2, members=128, **ASKED)
    with pytest.raises(ValueError, match="too few for 10 storylines"):
        model.storylines(warmest, period=100, members=128, **ASKED)
    with pytest.raises(ValueError, match="`periods` must be above 1"):
        model.risk(warmest, periods=[1], **ASKED)
    with pytest.raises(TypeError, match="'site'"):
        model.risk(warmest, time="2013", site=FARMS)
    with pytest.warns(UserWarning, match="beyond the 200-year level"):
        model.risk(warmest, n=1280, **ASKED)


def test_a_value_in_other_units_is_converted_as_what_the_statistic_is(model):
    def chance(statistic, value, units):
        values = xr.DataArray([value], attrs={"units": units})
        return model.risk(statistic, values=values, periods=2, n=640, **ASKED).probability.item()

    def contrast(paths):
        return (paths[..., 0] - paths[..., 1]).max("time")

    assert 0 < chance(contrast, 0.9, "degF") == chance(contrast, 0.5, "degC") < 1
    assert 0 < chance(warmest, 68, "degF") == chance(warmest, 20, "degC") < 1
    texts = model.risk(warmest, values=["68 degF", "293.15 K"], periods=2, n=640, **ASKED)
    np.testing.assert_array_equal(texts.probability, [chance(warmest, 20, "degC")] * 2)
    with pytest.raises(ValueError, match="a temperature or a difference"):
        chance(lambda x: warmest(x) - 19, 1, "K")


def test_a_bound_is_reached_by_the_members_that_are_at_it(model):
    def capped(paths):
        return warmest(paths).clip(max=np.float32(19.3))  # which is just under 19.3

    asked = {"values": 19.3, "periods": 2, "n": 640} | ASKED
    wanted = model.risk(warmest, **asked).probability
    assert 0 < wanted == model.risk(capped, **asked).probability


@pytest.mark.filterwarnings("ignore:the model was fitted to days")
def test_every_member_of_a_forecast_counts_equally(model):
    month = model.observed().isel(time=[-12]).assign_coords(time=[np.datetime64("2013-01", "ns")])
    forecast = month + xr.DataArray(np.arange(7) - 3.5, dims="member")
    limit = float(month.sel(FARMS.loc["a"].to_dict(), method="nearest")[0])
    result = model.risk(
        lambda x: x[:, 0, 0], values=limit, periods=2, given=forecast, n=128, **ASKED
    )
    assert (result.probability.item(), result.members) == (3 / 7, 7 * 64)


def test_storylines_at_a_level_that_many_share_state_its_period(model):
    def hit(paths):
        return warmest(paths) > 20

    rare = model.storylines(hit, period=50, n=2, members=2560, **ASKED)
    chance = model.risk(hit, values=1, periods=2, n=2560, **ASKED).probability.item()
    assert rare.period == pytest.approx(1 / chance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": np.arange(1e6)}, "`values` has 1,000,000 values, past the size limit"),
        ({"periods": 2 + np.arange(1e6)}, "`periods` has 1,000,000 values, past the size limit"),
        ({"periods": 1e6}, "too few to place it"),
        ({"n": 10**7, "time": slice("2013", "2017")}, "members × 120 elements"),
    ],
)
def test_absurd_requests_are_refused_before_the_ensemble_is_drawn(model, options, message):
    with (
        mock.patch.object(Outcomes, "computed", side_effect=AssertionError),
        pytest.raises(ValueError, match=message),
    ):
        model.risk(lambda x: x, **ASKED | {"n": 1280} | options)


@pytest.mark.parametrize("least", [20, 99])
def test_a_statistic_that_many_members_lack_is_refused(model, least):
    with pytest.raises(ValueError, match=r"NaN for \d+% of the members"):
        model.risk(lambda x: warmest(x.where(x > least)), periods=2, n=640, **ASKED)
