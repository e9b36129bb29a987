"""Covariates are averaged over each step, and have their whole effect."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import days, months, no_warning, plain_sst, quick_fit
from xvae_xr.domain import Field
from xvae_xr.domain.time.covariates import line_up

RNG = np.random.default_rng(0)
DAILY = xr.DataArray(RNG.normal(size=4383), {"time": days(2000, 2011)})
MONTHLY = DAILY.resample(time="MS").mean()


@pytest.mark.parametrize("freq", ["MS", "ME", "QS-DEC", "QE-NOV", "YS", "YE", "YS-JUL", "YE-JUN"])
@pytest.mark.parametrize("made_by", ["resample", "block_maxima"])
def test_a_finer_covariate_is_averaged_over_each_block(freq, made_by):
    blocks = DAILY.resample(time=freq).max()
    if made_by == "block_maxima":
        blocks = DAILY.xvae.block_maxima(freq)
    for index in (
        DAILY,
        MONTHLY,
        MONTHLY.to_series(),
        MONTHLY.convert_calendar("360_day", align_on="date"),
    ):
        wanted = (DAILY if index is DAILY else MONTHLY).resample(time=freq).mean()
        with no_warning():
            np.testing.assert_allclose(
                line_up("x", index, Field.of(blocks).timeline), wanted, atol=1e-8
            )


@pytest.mark.parametrize("freq", ["QS-DEC", "YS", "YS-JUL"])
def test_a_coarser_covariate_holds_through_its_block(freq):
    index = DAILY.resample(time=freq).mean()
    for steps in (DAILY, MONTHLY):
        wanted = index.reindex(time=steps.time, method="ffill")
        np.testing.assert_allclose(line_up("x", index, Field.of(steps).timeline), wanted, atol=1e-8)


def test_plain_years_serve_on_either_side():
    annual, southern = MONTHLY.groupby("time.year").mean(), DAILY.xvae.block_maxima("YS-JUL")[1:-1]
    np.testing.assert_allclose(line_up("x", MONTHLY, Field.of(annual).timeline), annual)
    np.testing.assert_allclose(
        line_up("x", annual, Field.of(southern).timeline), annual.rolling(year=2).mean()[1:]
    )


def test_a_year_of_unknown_start_and_a_sentinel_are_named():
    steps = xr.DataArray(
        np.zeros(11), {"time": [np.datetime64(f"{y}-07-01") for y in range(2000, 2011)]}
    )
    timeline = Field.of(steps).timeline
    ramp = MONTHLY.copy(data=np.arange(len(MONTHLY)))
    np.testing.assert_allclose(np.diff(line_up("x", ramp, timeline)), 12)  # whatever the start
    with pytest.raises(ValueError, match="when the year starts"):
        line_up("x", np.sin(ramp / 7), timeline)
    spoilt = MONTHLY.where(MONTHLY.time.dt.year < 2011, -99.9)
    with (
        pytest.warns(UserWarning, match="-99.9"),
        pytest.raises(ValueError, match="2011-01 to 2011-12"),
    ):
        line_up("x", spoilt, Field.of(MONTHLY).timeline)


@pytest.mark.parametrize(
    ("rise", "swing", "own_trend"), [(1, 0.08, 0), (1, 0.001, 0), (1, 0.4, 1.5)]
)
def test_a_margin_covariate_has_its_whole_effect_beside_the_trend(rise, swing, own_trend):
    time, line = months(1985, 360), np.linspace(0, 1, 360)
    values = rise * line + swing * np.repeat(np.random.default_rng(1).normal(size=30), 12)
    index = xr.DataArray(values, {"time": time}, name="warming")
    field = plain_sst(time) + (2 * values + own_trend * line)[:, None, None]
    model = quick_fit(field, margin_covariates=index, knots=3)
    low, high = (
        model.simulate(500, time="2000-02", covariates={"warming": x}, seed=0).mean()
        for x in (0.2, 0.8)
    )
    assert float(high - low) / 0.6 == pytest.approx(2, abs=0.2)


def test_time_as_a_covariate_moves_the_trend():
    field = plain_sst(months(2000, 144)) + (np.arange(144) / 24)[:, None, None]
    model = quick_fit(field, knots=3, max_steps=1)
    early, late = (
        model.simulate(200, time="2002-02", covariates={"time": year}, seed=0)
        for year in (2002, 2010)
    )
    assert float((late - early).mean()) == pytest.approx(4, abs=0.3)


def test_a_covariate_that_can_have_no_effect_is_not_accepted_silently():
    field, index = plain_sst(months(2000, 144)), MONTHLY.rename("x")
    with pytest.raises(ValueError, match="follows the season"):
        quick_fit(field, margin_covariates=(index.time.dt.month % 5).rename("x"))
    model = quick_fit(
        field, covariates=index, margin_covariates={"y": index**2}, knots=3, max_steps=1
    )
    with pytest.warns(UserWarning, match="'x' has no effect on dependence"):
        model.simulate(covariates={"x": 0}, dependence="copula")
    with pytest.warns(UserWarning, match="'y' has no effect on the uniform scale"):
        model.simulate(covariates={"y": 0.03}, scale="uniform")
