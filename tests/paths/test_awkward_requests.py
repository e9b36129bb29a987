"""Outlooks, scenarios and events that come in another form than the fit's."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import months, no_warning, plain_sst, quick_fit
from xvae_xr import open_model

FIELD = plain_sst(months(1990, 360))[:, 0, 0].drop_vars(["lat", "lon"])
YEARS = np.arange(1980, 2052)
WARMING = xr.DataArray(np.linspace(0, 2, 72), {"time": YEARS}, name="warming", attrs={"units": "K"})
SUMMER = slice("2019-10", "2020-02")


@pytest.fixture(scope="module")
def tied(tmp_path_factory):
    path = tmp_path_factory.mktemp("tied") / "model.nc"
    quick_fit(
        FIELD, trend=WARMING.to_series().rename(index=str).to_xarray().assign_attrs(units="K")
    ).save(path)
    return open_model(path)


@pytest.fixture(scope="module")
def annual():
    return quick_fit(FIELD.xvae.block_maxima("YS-JUL"), trend=WARMING)


def test_after_is_converted_whatever_its_name(tied):
    kelvin = (FIELD + 273.15).assign_attrs(units="K", long_name="Bias-corrected SST")
    with no_warning():
        found, wanted = (tied.project(4, time=SUMMER, after=x, seed=0) for x in (kelvin, FIELD))
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("after", "cause"),
    [
        ((FIELD + 273.15).drop_attrs(), "values of about 28"),
        ((FIELD - 16).rename("anomaly"), "fitted to 1"),
    ],
)
def test_an_odd_past_is_refused(tied, after, cause):
    with pytest.raises(ValueError, match=cause):
        tied.project(2, time=SUMMER, after=after)


def test_a_gap_in_the_past_is_named(tied):
    with pytest.warns(UserWarning, match="1 values are NaN"):
        tied.project(2, time=SUMMER, after=FIELD.drop_sel(time="2019-11-01"))


def test_one_step_is_a_past(tied):
    found = tied.project(2, time=slice("2019-12", "2020-01"), after=FIELD[-1])
    np.testing.assert_allclose(found[:, 0], FIELD[-1], rtol=1e-6)


def test_the_past_must_have_the_models_blocks(annual):
    for after in (FIELD.xvae.block_maxima("YS"), FIELD.sel(time="2019-08")):
        with pytest.raises(ValueError, match="12 months, from month 7"):
            annual.project(2, time="2021", after=after)


def test_a_scenario_must_cover_its_steps_in_the_fitted_units(tied, annual):
    decades = pd.Series([1.0, 2, 3], pd.to_datetime(["2030", "2040", "2050"]))
    with pytest.raises(ValueError, match="no value at 2039-02"):
        tied.project(time="2039-02", covariates={"warming": decades})
    with pytest.raises(ValueError, match="too few for 2030"):
        annual.project(time="2030", covariates={"warming": pd.Series(1.0, months(2029, 19))})
    with pytest.raises(ValueError, match="fitted in 'K'"):
        tied.project(time="2030", covariates={"warming": WARMING.assign_attrs(units="degF")})


def test_a_date_will_do_as_the_time_of_a_straight_trend():
    model = quick_fit(FIELD + np.linspace(0, 2, 360))
    wanted, *others = (
        model.project(2, time="2019-02", covariates={"time": when}, seed=0)
        for when in (1995.5, np.datetime64("1995-07-01"), "1995-07", pd.Timestamp("1995-07-01"))
    )
    for found in others:
        xr.testing.assert_allclose(found, wanted)


def test_an_event_is_converted_and_counted_in_the_years_asked_for(tied):
    found = tied.attribute(
        lambda paths: paths.max("time", keep_attrs=True),
        xr.DataArray(20.5 + 273.15, attrs={"units": "K"}),
        time=["2006-02", "2016-02"],
        counterfactual={"warming": 0},
        n=128,
    )
    assert found.value == pytest.approx(20.5)
    # A member that reaches the value does so in one of its two years, or in both.
    hits = 2 / found.return_period
    assert ((found.probability <= hits + 1e-9) & (hits < 2 * found.probability)).all()


def test_a_lone_site_can_be_validated(tied):
    found = tied.validate(n=2)
    assert np.isfinite(found.autocorrelation).all()
    assert tied.plot.memory().lines
    assert tied.plot.qq().lines
    plt.close("all")


def test_a_monthly_scenario_names_each_year_of_an_annual_model_once(annual):
    scenario = xr.DataArray(np.linspace(1, 2, 36), {"time": months("2010-07", 36)})
    drawn = annual.simulate(2, covariates={"warming": scenario}, seed=0)
    assert drawn.time.dt.year.values.tolist() == [2010, 2011, 2012]


def test_a_scenario_on_another_reference_period_is_named(tied):
    with pytest.raises(ValueError, match=r"differs by -0.85 from the series that was fitted"):
        tied.project(time="2030", covariates=WARMING - 0.85)
    with no_warning():
        tied.project(time="2030", covariates=WARMING + 0.05)
        tied.project(time="2010", covariates=WARMING - 0.85)
