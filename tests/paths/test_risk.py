import numpy as np
import pandas as pd
import pytest
import xarray as xr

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
