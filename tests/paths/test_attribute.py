import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.helpers import months, plain_sst, quick_fit

TIME = months(1961, 720)
WARMING = xr.DataArray(np.linspace(0, 1, 720), {"time": TIME}, name="warming")
WORLDS = {
    "time": "2020-02",
    "factual": {"warming": 1},
    "counterfactual": {"warming": 0},
    "n": 12_800,
}
SD = np.hypot(0.4, 0.3 / 2)  # of the mean of a row of four cells


@pytest.fixture(scope="module")
def warmed():
    """The southern row warms by 0.5 K, and the others do not."""
    field = plain_sst(TIME, swing=0)
    return quick_fit(
        field + 0.5 * WARMING * (field.lat == -42), trend=WARMING, max_steps=150, knots=4
    )


def rows(paths):
    return paths.isel(lat=[0, 3]).mean("lon", keep_attrs=True)


def test_a_known_response_and_none_are_both_found(warmed, tmp_path):
    event = xr.DataArray([16.8, 16.3], dims="lat")
    found = warmed.attribute(
        rows, event, **WORLDS | {"n": 51_200}
    )  # with which the ends are steady
    now, then = stats.norm.sf([[0.3, 0.3], [0.8, 0.3]], scale=SD)
    for name, true in (
        ("probability", [now, then]),
        ("probability_ratio", now / then),
        ("change", [0.5, 0]),
    ):
        assert ((found[f"{name}_lower"] <= true) & (true <= found[f"{name}_upper"])).all(), name
    assert found.probability_ratio_lower[0] > 2
    assert (found.change_upper - found.change_lower).max() < 0.5
    np.testing.assert_allclose(found.return_period, 1 / found.probability)
    np.testing.assert_allclose(found.return_period_upper, 1 / found.probability_lower)
    assert (found.probability.dims, found.change.units) == (("climate", "lat"), "degC")
    found.to_netcdf(tmp_path / "found.nc")
    ax = found.isel(lat=0).xvae.plot_attribution()
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), stats.norm.isf(1 / ax.lines[0].get_xdata(), 16.5, SD), atol=0.2
    )


def test_the_probability_is_the_share_of_paths_and_a_period_is_in_years(warmed):
    seen = []

    def hottest(paths):
        seen.append(paths)
        return paths.max(["time", "lat", "lon"])

    options = WORLDS | {"time": slice("2046", "2049"), "n": 640, "seed": 4}
    found = warmed.attribute(hottest, 17.9, **options)
    paths = warmed.project(64, time=options["time"], covariates={"warming": 1}, seed=4)
    chance = float((hottest(seen[0]) >= 17.9).mean())
    np.testing.assert_array_equal(seen[0][:64], paths)  # a small ensemble has 64 draws
    assert 0 < chance < 1
    assert found.probability[0] == chance
    years = seen[0].groupby("time.year").max(["time", "lat", "lon"])
    assert found.return_period[0] == pytest.approx(1 / float((years >= 17.9).mean()))


def test_an_event_that_needs_warming_has_an_infinite_ratio_and_a_finite_lower_end(warmed):
    worlds = WORLDS | {"factual": {"warming": 1.9}, "counterfactual": {"warming": -0.9}}
    found = warmed.attribute(lambda paths: rows(paths).isel(lat=0), 17.5, **worlds)
    assert found.probability_ratio == found.probability_ratio_upper == np.inf
    assert 3 < found.probability_ratio_lower < np.inf
    with pytest.raises(ValueError, match="no member reaches"):
        warmed.attribute(rows, 40, **WORLDS)


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (lambda paths: paths.mean(), {}, "keeps every `member`"),
        (rows, {"counterfactual": {"enso": 0}}, "no covariate 'enso'"),
        (rows, {"counterfactual": {"time": 1961}}, "moves the margins"),
        (rows, {"n": 10}, "at least 128"),
    ],
)
def test_attribute_refuses(warmed, statistic, options, message):
    with pytest.raises(ValueError, match=message):
        warmed.attribute(statistic, 17, **WORLDS | options)


def test_an_event_that_few_members_reach_has_a_lower_end_from_a_milder_one(warmed):
    level = 16.5 + 3 * SD
    found = warmed.attribute(lambda paths: rows(paths)[..., 0], level, **WORLDS | {"n": 204_800})
    mild, true = (stats.norm.sf(z) / stats.norm.sf(z + 0.5 / SD) for z in (0, 3))
    assert mild < found.probability_ratio_lower < true


def test_members_whose_statistic_is_missing_are_left_out(warmed):
    options = WORLDS | {"n": 6400}
    with pytest.warns(UserWarning, match="NaN for 1.00% of the members"):
        found = warmed.attribute(lambda x: rows(x).where(x.member % 100 > 0), 16.5, **options)
    wanted = warmed.attribute(rows, 16.5, **options)
    for name in ("probability", "change", "change_upper"):
        np.testing.assert_allclose(found[name], wanted[name], atol=0.01)


def test_an_event_may_be_defined_by_its_return_period(warmed):
    found = warmed.attribute(rows, period=5, **WORLDS | {"n": 25_600})
    true = 0.2 / stats.norm.sf(stats.norm.isf(0.2) + np.array([0.5, 0]) / SD)
    assert ((found.probability_ratio_lower < true) & (true < found.probability_ratio_upper)).all()
    # Of the 5,120 members that reach the value, one may tie with another in single precision.
    np.testing.assert_allclose(found.return_period.sel(climate="factual"), 5, rtol=1 / 5120)
    np.testing.assert_allclose(found.value, stats.norm.isf(0.2, [16.5, 16], SD), atol=0.1)
    for event in ({}, {"value": 17, "period": 5}):
        with pytest.raises(ValueError, match="either as a `value`"):
            warmed.attribute(rows, **event, **WORLDS)


def test_a_period_of_a_count_is_the_nearest_that_it_has_or_is_refused(warmed):
    def steps(size):
        return lambda paths: (rows(paths)[..., 0] / size).round()

    fine = warmed.attribute(steps(0.05), period=5, **WORLDS)
    by_value = warmed.attribute(steps(0.05), fine.value, **WORLDS)
    assert fine.return_period[0] == by_value.return_period[0] == pytest.approx(5, rel=0.1)
    with pytest.raises(ValueError, match=r"so many members tie.*The nearest is 1[78],"):
        warmed.attribute(steps(1), period=8, **WORLDS)


def test_a_mean_of_several_years_has_a_ratio_and_no_period(warmed):
    options = WORLDS | {"time": slice("2018", "2020"), "n": 1280}

    def mean(paths):
        return rows(paths)[..., 0].mean("time")

    result = warmed.attribute(mean, 16.3, **options)
    assert result.probability_ratio > 10
    assert not {"return_period", "return_level", "period"} & set(result.variables)
    with pytest.raises(ValueError, match="of 3 years together"):
        warmed.attribute(mean, period=5, **options)
