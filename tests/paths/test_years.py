"""Return periods are those of single years, however many years the paths run through."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import months, plain_sst, quick_fit
from xvae_xr.domain import Timeline
from xvae_xr.dynamics.clock import rows_by_year

STATISTICS = {
    "maximum": lambda x: x.max("time"),
    "mean": lambda x: x.mean("time"),
    "total": lambda x: (x - 19).clip(0).sum("time"),
}
DECADE = slice("2020", "2029")


@pytest.fixture(scope="module")
def steady():
    return quick_fit(plain_sst(months(1980, 480))[:, 0, 0], trend=False)


@settings(max_examples=5)
@given(
    st.sampled_from(list(STATISTICS)), st.integers(0, 11), st.integers(0, 11), st.integers(0, 99)
)
def test_a_return_level_is_the_same_from_one_year_as_from_ten(steady, name, start, extra, seed):
    steps = months(2020, 150)[start:]
    one, ten = (
        steady.risk(
            STATISTICS[name], time=slice(steps[0], steps[last]), periods=[2, 10], n=n, seed=seed
        ).return_level.values
        for last, n in ((11, 12_800), (119 + extra, 1280))
    )
    # The levels lie over a standard deviation apart, and their gap has an error of 0.02 of one.
    np.testing.assert_allclose(ten, one, atol=0.08 * np.ptp(one))


@pytest.mark.parametrize(
    ("statistic", "years"),
    [
        (lambda x: x.sum("time"), slice(None)),
        (lambda x: x.sel(time=slice("2027", "2029")).sum("time"), slice(7, None)),
        (lambda x: x.sel(time="2024").sum("time"), [4]),
        (lambda x: x[:, -12:].sum("time"), [9]),
        (lambda x: x.groupby("time.year").sum(), [0]),
    ],
)
def test_a_level_is_counted_among_the_years_that_the_statistic_takes(steady, statistic, years):
    result = steady.risk(statistic, time=DECADE, periods=4, n=256, uncertainty=False)
    paths = steady.project(256, time=DECADE, uncertainty=False, seed=0)
    totals = np.sort(paths.values.reshape(256, 10, 12).sum(axis=2)[:, years], axis=None)
    assert result.return_level.values.flat[0] == pytest.approx(totals[-len(totals) // 4], 1e-6)
    np.testing.assert_allclose(result["mean"], statistic(paths).mean("member"), 1e-5)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: x.sel(time="2021").mean("time") - x.sel(time="2020").mean("time"),
        lambda x: x.resample(time="2YS").max(),
        lambda x: x.shift(time=13).max("time"),
    ],
)
def test_a_statistic_that_needs_several_years_has_a_chance_and_no_level(steady, statistic):
    asked = {"time": slice("2020", "2023"), "n": 128}
    result = steady.risk(statistic, values=-99, **asked)
    assert (result.probability == 1).all()
    assert "return_level" not in result
    with pytest.raises(ValueError, match="has no return periods"):
        steady.risk(statistic, **asked)


def test_storylines_of_a_decade_have_a_year_at_the_level_and_are_no_event_set(steady, tmp_path):
    total = STATISTICS["total"]
    rare = steady.storylines(total, period=20, time=DECADE, n=1, members=128)
    level = steady.risk(total, periods=20, time=DECADE, n=128).return_level.item()
    assert float(rare.groupby("time.year").map(total).max()) == pytest.approx(rare.value.item())
    assert rare.value.item() == pytest.approx(level, 0.02)
    with pytest.raises(ValueError, match="have no frequency"):
        rare.xvae.to_event_set(tmp_path / "events.nc")


@pytest.mark.parametrize(
    ("first", "last", "calendar", "counts", "whole"),
    [
        ("2020-07-15", "2021-07-14", "standard", [365], [True]),
        ("2020-07-15", "2021-07-15", "standard", [365, 1], [True, False]),
        ("2020-02-29", "2022-02-28", "standard", [366, 365], [True, True]),
        ("2020-12-30", "2022-12-29", "360_day", [360, 360], [True, True]),
    ],
)
def test_years_start_on_the_first_days_date(first, last, calendar, counts, whole):
    days = xr.date_range(first, last, calendar=calendar)
    rows, marks = rows_by_year(Timeline.of("time", days))
    assert (list(map(len, rows)), marks) == (counts, whole)
