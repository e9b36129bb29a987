"""Daily paths of a river, which rain fills at once and which drains ever more slowly."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import skew

from tests.helpers import days, quick_fit
from xvae_xr.dynamics import stage


def river(years, runs, seed):
    """(run, day) outflow of a reservoir that gives off the square of what it holds."""
    rng = np.random.default_rng(seed)
    shape = 365 * years, runs
    rain = rng.gamma(0.5, 0.2, shape) * (rng.random(shape) < 0.4)
    storage, flow = np.ones(runs), np.empty(shape)
    for day, inflow in enumerate(rain):
        storage = (storage + inflow) / (1 + 0.05 * (storage + inflow))
        flow[day] = 100 * storage**2
    return flow.T


@pytest.fixture(scope="module")
def paths():
    time = days(1980, 2019)[: 365 * 40]
    record = xr.DataArray(
        river(40, 1, 0)[0], {"time": time}, name="flow", attrs={"units": "m3 s-1"}
    )
    with pytest.MonkeyPatch.context() as patch:  # the usual sample leaves 1% of error in the floods
        patch.setattr(stage, "_SPANS", 10 * stage._SPANS)
        model = quick_fit(record, kind="daily", trend=False)
    return model.project(8192, time="2001", uncertainty=False, seed=0).values


def test_a_river_rises_faster_than_it_falls(paths):
    changes = np.diff(np.log(paths)).ravel()
    assert np.mean(changes > 0) < 0.43
    assert skew(changes) > 0.5


def test_annual_floods_are_those_of_the_river(paths):
    floods = river(2, 2000, 1)[:, 365:].max(axis=1)
    assert paths.max(axis=1).mean() == pytest.approx(floods.mean(), 0.1)
    assert np.quantile(paths.max(axis=1), 0.9) == pytest.approx(np.quantile(floods, 0.9), 0.1)
