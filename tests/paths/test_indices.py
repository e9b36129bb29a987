"""Indices in the state, on records that follow one with a known lag and season."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.correlated import red_noise
from tests.helpers import days, months, quick_fit
from xvae_xr import open_model
from xvae_xr.cli import main

pytestmark = pytest.mark.xdist_group("indices")
TIME, DECAY = months(1901, 1320), 0.9
ONI = pd.Series(red_noise(np.random.default_rng(0), DECAY, len(TIME)), TIME, name="oni")
INDEX = ONI.rename_axis("time").to_xarray()
NEXT = slice("2001-01", "2001-12")


def reef(time, effect):
    """Three cells, which share part of their own weather too."""
    noise = red_noise(np.random.default_rng(1), 0.3, len(time), 4)
    values = 28 + np.asarray(effect)[:, None] + 0.3 * noise[:, :1] + 0.3 * noise[:, 1:]
    coords = {"time": time, "lat": [7.0], "lon": [80.0, 81.0, 82.0]}
    return xr.DataArray(values[:, None], coords, name="sst", attrs={"units": "degC"})


@pytest.fixture(scope="module")
def field():
    """It follows the index of the month before, in March three times as much as in September."""
    slope = 0.6 + 0.3 * np.cos(np.pi * (TIME.month - 3) / 6)
    return reef(TIME[:1200], (slope * ONI.shift(fill_value=0))[:1200])


@pytest.fixture(scope="module")
def model(field):
    return quick_fit(field, trend=False, indices=ONI)


def mean(model, **options):
    paths = model.project(1024, **{"time": NEXT, "uncertainty": False, "seed": 0} | options)
    return paths.mean(["member", "lat", "lon"]).values


def test_a_given_index_acts_with_its_lag_and_its_season(model):
    steady = pd.Series(1.0, months(2000, 24))
    effect = (mean(model, given={"oni": steady}) - mean(model, given={"oni": -steady})) / 2
    np.testing.assert_allclose(
        effect, 0.6 + 0.3 * np.cos(np.pi * (np.arange(12) - 2) / 6), atol=0.1
    )
    pulse = (0 * steady).mask(steady.index == "2001-03", 1.0)
    effect = mean(model, given=pulse) - mean(model, given=0 * pulse)
    assert effect.argmax() == 3
    assert effect.sum() == pytest.approx(0.86, abs=0.2)
    np.testing.assert_allclose(effect[:3], 0, atol=0.08)
    assert "Indices:    oni" in repr(model)


def test_an_outlook_knows_the_index_as_far_as_its_past_and_no_further(model, field):
    wanted = 28 + (0.6 + 0.3 * np.cos(np.pi * (np.arange(12) - 2) / 6)) * ONI[
        "2000-12"
    ].item() * DECAY ** np.arange(12)
    found = mean(model, after=field)
    np.testing.assert_allclose(found[1:], wanted[1:], atol=0.2)
    np.testing.assert_array_equal(mean(model, after=field, given={"oni": ONI[:1200]}), found)
    np.testing.assert_allclose(mean(model), 28, atol=0.2)


def test_members_of_an_index_steer_their_own_paths_in_a_saved_model_and_the_command(
    model, field, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    forecast = xr.DataArray(
        np.outer([-1.5, 1.5], np.ones(12)), {"member": [0, 1], "time": TIME[1200:1212]}
    )
    paths = model.project(64, time=NEXT, given={"oni": forecast}, seed=0).compute()
    cold, warm = paths[:, 2].mean(["lat", "lon"]).groupby("given_member").mean()
    assert warm - cold == pytest.approx(3 * 0.9, abs=0.5)

    model.save("model.nc")
    forecast.rename("oni").to_netcdf("forecast.nc")
    known = field[-1:].assign_coords(time=TIME[[1203]]).where(field.lon == 80)
    known.to_netcdf("known.nc")
    line = "project model.nc -o out --time 2001 --members 64 --quiet"
    assert main(f"{line} --given oni=forecast.nc --given known.nc".split()) == 0
    wanted = open_model("model.nc").project(
        64, time=NEXT, given={"oni": forecast, "sst": known}, seed=0
    )
    np.testing.assert_array_equal(xr.load_dataarray("out/paths.nc"), wanted)


def test_monthly_means_of_a_region_steer_daily_paths():
    time = days(1991, 2010)
    slow = red_noise(np.random.default_rng(2), 0.98, len(time))
    field = reef(time, slow + 2 * np.cos(2 * np.pi * time.day_of_year / 365))
    region = field.mean(["lat", "lon"], keep_attrs=True).resample(time="MS").mean()
    model = quick_fit(field, kind="daily", indices=region)
    forecast = region.sel(time=slice("2005-01", "2005-06"))
    options = {"time": slice("2005-01", "2005-06"), "uncertainty": False, "seed": 0}
    free, steered = (
        model.project(64, given=x, **options).mean(["lat", "lon"]).resample(time="MS").mean().values
        for x in (None, forecast)
    )
    errors = [np.sqrt(np.mean((x - forecast.values) ** 2)) for x in (free, steered)]
    assert errors[1] < 0.35 * errors[0]


def test_indices_that_cannot_serve_are_named(model, field):
    for indices, options, message in (
        (ONI[:300], {}, "values for 25% of the record"),
        (0 * ONI, {}, "is constant"),
        (ONI, {"trend": ONI}, "names both an index and a covariate"),
        (pd.Series(np.arange(1320.0), TIME), {}, "all season and trend"),
        (1.5, {}, "must be a series over time"),
    ):
        with pytest.raises(ValueError, match=message):
            quick_fit(field[:, :, :1], indices=indices, **options)
    with pytest.raises(ValueError, match="need days, months or years"):
        quick_fit(field.drop_vars("time"), indices={"oni": ONI.values[:1200]})
    with pytest.raises(ValueError, match=r"Paths take it as given=\{'oni'"):
        model.project(time=NEXT, covariates={"oni": 1})
    with pytest.raises(ValueError, match="no value of 'oni' near `time`"):
        model.project(time=NEXT, given={"oni": ONI[:100]})
    with pytest.raises(ValueError, match=r"puts 'oni' 2. standard deviations"):
        model.project(time=NEXT, given={"oni": 25})
    with pytest.raises(ValueError, match="names 'iod', but the model has"):
        model.project(time=NEXT, given=ONI.rename("iod"))
    with pytest.raises(ValueError, match="along 'model', which is neither time nor the members"):
        model.project(time=NEXT, given={"oni": xr.DataArray(np.ones(12), dims="model")})
    with pytest.warns(UserWarning, match="names 'SST'.*left out"):
        model.project(time=NEXT, given=xr.Dataset({"oni": INDEX, "SST": field}))
    with pytest.warns(UserWarning, match="lacks some months"):
        quick_fit(field[field.time.dt.month > 8, :, :1], indices=ONI)


def test_a_lone_cell_follows_its_index_and_a_later_past_brings_its_own(field):
    model = quick_fit(field[:600, 0, 0], trend=False, indices=ONI[:600])
    assert model.dynamics.variance_share == 1

    def march(**options):
        return float(model.project(512, time="2000-03", seed=0, **options).mean())

    assert march(given={"oni": pd.Series(2.0, TIME[1176:1192])}) == pytest.approx(29.8, abs=0.3)
    past = field[:1190, 0, 0]
    assert march(after=xr.Dataset({"sst": past, "oni": INDEX})) == march(
        after=past, given=ONI[:1190]
    )
    one = INDEX.sel(time="2000-02-01")
    assert march(given=one.rename(time="valid_time")) == march(given=INDEX[1189:1190])


@pytest.mark.parametrize("uncertainty", [False, True])
def test_sites_that_follow_an_index_closely_go_where_it_is_given(uncertainty):
    """Their climate is poorly known from a slow index, but their gap to that index is not."""
    noise = 0.1 * np.random.default_rng(2).normal(size=(480, 1, 2))
    field = reef(TIME[:480], np.zeros(480))[..., :2].copy(
        data=28 + INDEX.values[:480, None, None] + noise
    )
    model = quick_fit(field, trend=False, indices=ONI)
    for value in (-1.5, 1.5):
        paths = model.project(
            1024, time="1945-06", given={"oni": value}, uncertainty=uncertainty, seed=0
        ).values
        assert paths.mean() == pytest.approx(28 + value, abs=0.1)
        assert 0.07 < paths.std() < 0.2
