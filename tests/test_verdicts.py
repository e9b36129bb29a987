"""The checks of a fit against its record."""

import itertools

import numpy as np
import pytest
import xarray as xr

from tests import spoiled_models
from tests.helpers import ROOT, months, plain_sst, quick_fit
from xvae_xr import open_model

pytestmark = pytest.mark.filterwarnings("ignore:training stopped")


@pytest.fixture(scope="module")
def field():
    return plain_sst(months(1981, 480), lat=(-42, -41), lon=(148, 149, 150)).astype("f4")


@pytest.fixture(scope="module")
def checked(field):
    return quick_fit(field)


@pytest.mark.parametrize("kind", ["months", "rain"])
def test_a_right_model_passes_and_each_spoiled_one_fails_the_verdict_that_names_it(kind):
    failed, named = spoiled_models.judged(kind, 0, max_steps=25)
    assert not failed
    assert named == {
        way: True for way, (_, kinds) in spoiled_models.SPOILED.items() if kind in kinds
    }


def test_the_record_s_figures_are_those_of_xarray(field, checked):
    area = field.mean(["lat", "lon"])
    summers = area[area.time.dt.season == "JJA"].groupby("time.year").mean()
    wanted = {
        "site maxima": field.groupby("time.year").max().mean(),
        "area maxima": area.groupby("time.year").max().mean(),
        "area maxima over several steps": area.rolling(time=3)
        .mean()
        .groupby("time.year")
        .max()
        .mean(),
        "largest value": field.max("time").mean(),
        "trend in June to August": 10 * np.polyfit(summers.year, summers, 1)[0],
    }
    for name, value in wanted.items():
        assert checked.verdicts.record[name] == pytest.approx(float(value), abs=1e-4), name


def test_spells_and_joint_exceedances_are_those_of_a_loop(field):
    flat = field.assign_coords(time=1500 + np.arange(480))  # years, with no season or trend
    table = quick_fit(flat, trend=False).verdicts
    values = flat.values.reshape(480, -1)
    hot = values > np.sort(values, axis=0)[-49]
    runs = [len(list(run)) for site in hot.T for flag, run in itertools.groupby(site) if flag]
    pairs = [hot[hot[:, a], b].mean() for a, b in itertools.permutations(range(6), 2)]
    assert table.record["spells"] == pytest.approx(np.mean(runs))
    assert table.record["joint exceedances"] == pytest.approx(np.mean(pairs))
    assert not table.passed["spells"]  # a season of twelve years is more than the model has


def test_return_levels_are_the_record_s_order_statistics_within_the_paths_band(field, checked):
    scores = checked.validate(n=1).sel(extent="area", duration=1)
    maxima = np.sort(field.mean(["lat", "lon"]).groupby("time.year").max())
    ranks = np.round(41 / scores.period.values).astype(int)
    np.testing.assert_allclose(scores.return_level.sel(source="observed"), maxima[-ranks], 1e-6)
    paths = scores.sel(source="simulated")
    assert (paths.return_level_lower < maxima[-ranks]).mean() > 0.8
    assert (paths.return_level_upper > maxima[-ranks]).mean() > 0.8
    figure = checked.plot.return_levels(checked.validate(n=1))
    np.testing.assert_allclose(figure.axes[2].lines[-1].get_ydata(), maxima[-ranks], 1e-6)


def test_minima_have_the_mirrored_verdicts(field, checked):
    table = quick_fit(-field, tail="lower").verdicts
    row = table.loc["site maxima"]
    wanted = checked.verdicts.loc["site maxima"]
    np.testing.assert_allclose(
        [row.record, row.lower, row.upper], [-wanted.record, -wanted.upper, -wanted.lower], 1e-3
    )
    assert "lowest" in row.sentence


def test_verdicts_lead_the_summary_and_are_saved(field, checked, tmp_path):
    assert repr(checked).splitlines()[1].split(None, 1) == [
        "Verdict:",
        "The model passes all 13 checks against its record.",
    ]
    both = xr.Dataset({"<b>": field, "other": field[::-1].assign_coords(time=field.time)})
    joint = quick_fit(both, variable=list(both))
    joint.save(tmp_path / "joint.nc")
    again = open_model(tmp_path / "joint.nc")
    assert again.verdicts.equals(joint.verdicts)
    assert again["other"].verdicts.record["tail"] == joint.verdicts.record["other: tail"]
    assert "&lt;b&gt;: tail" in again._repr_html_()


def test_an_older_file_is_checked_unless_it_lacks_its_days():
    assert len(open_model(ROOT / "tests/fixtures/v9/swinging.nc").verdicts) == 13
    assert "Fit it again" in repr(open_model(ROOT / "tests/fixtures/v9/weather.nc"))
