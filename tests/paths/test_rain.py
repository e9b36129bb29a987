"""Daily rain from known laws: memory that follows the level, and days that stay possible."""

import numpy as np
import pytest
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from tests.helpers import quick_fit


def red_fields(rng, steps, side, reach, memory):
    """Give (step, y, x) standard normal fields, whose correlation falls over `reach` cells."""
    cells = np.indices((side, side)).reshape(2, -1).T
    root = np.linalg.cholesky(np.exp(-cdist(cells, cells) / reach))
    shocks = rng.normal(size=(steps + 50, side**2)) @ root.T
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[50:].reshape(
        -1, side, side
    )


def labelled(values):
    steps = 0.1 * np.arange(values.shape[1])
    time = xr.date_range("1981", periods=len(values), calendar="noleap")
    coords = {"time": time, "lat": 28 + steps, "lon": 114 + steps}
    return xr.DataArray(values.round(1), coords, name="pr", attrs={"units": "mm"})


def spells_with_independent_amounts(years, side, seed):
    """Richardson's generator, in which a very wet day tells no more than a wet one."""
    rng = np.random.default_rng(seed)
    wet = red_fields(rng, 365 * years, side, 3, 0.6) > 0
    return wet * rng.gamma(0.7, 7, wet.shape)


@pytest.fixture(scope="module", params=[1, 2], ids=["one gauge", "four"])
def spells(request):
    record = labelled(spells_with_independent_amounts(40, request.param, 0))
    return request.param, quick_fit(record, kind="daily", trend=False)


@pytest.mark.xdist_group("spells")
def test_five_wet_days_add_up_as_in_the_law(spells):
    def ratio(years):
        """Of the mean wettest five days to the mean wettest day, in which the margins cancel."""
        return sliding_window_view(years, 5, axis=1).sum(-1).max(1).mean() / years.max(1).mean()

    side, model = spells
    truth = spells_with_independent_amounts(4000, side, 1).reshape(4000, 365, side, side)
    drawn = model.project(4096, time="2000", uncertainty=False, seed=0).values
    assert "by level" in repr(model)
    assert ratio(drawn) == pytest.approx(ratio(truth), rel=0.06)


@pytest.mark.xdist_group("spells")
def test_memory_that_follows_the_level_leaves_the_margins_from_the_first_step_on(spells):
    model = spells[1]
    drawn = model.project(2048, time="2000", scale="uniform", seed=0).values
    for chance in (0.5, 0.1, 0.01, 0.001):
        assert (drawn > 1 - chance).mean() == pytest.approx(chance, rel=0.12)
    assert stats.kstest(drawn[:, 0, 0, 0], "uniform").pvalue > 0.001


@pytest.mark.xdist_group("spells")
def test_such_a_path_is_the_same_whichever_of_its_steps_are_asked_for(spells):
    model = spells[1]
    whole = model.project(3, time=slice("2000", "2001"), seed=0)
    some = whole.time[[0, *range(400, 440)]]
    np.testing.assert_allclose(model.project(3, time=some, seed=0), whole.sel(time=some), atol=1e-3)


def monsoon(years, side, reach, contrast, seed):
    """Weibull amounts, which are both more frequent and larger in the wet season."""
    rng = np.random.default_rng(seed)
    season = contrast * np.cos(2 * np.pi * np.arange(365 * years) / 365)[:, None, None]
    wetness = stats.norm.sf(red_fields(rng, 365 * years, side, reach, 0.4))
    rarity = (wetness / (0.35 * (1 + season))).clip(max=1)
    return stats.weibull_min(0.8).isf(rarity) * 8 * (1 + season / 2)


@pytest.mark.parametrize("reach", [40, 1.5], ids=["dense", "sparse"])
@pytest.mark.parametrize("seed", [0, 1])
def test_no_day_has_three_times_the_most_that_the_law_gives(reach, seed):
    contrast = np.random.default_rng(seed).uniform(0.5, 0.9)
    record = labelled(monsoon(30, 4, reach, contrast, seed))
    model = quick_fit(record, kind="daily", trend=False)
    drawn = model.project(8, time=None, seed=seed).values
    assert drawn.max() < 3 * monsoon(8 * 30, 4, reach, contrast, seed + 1).max()
