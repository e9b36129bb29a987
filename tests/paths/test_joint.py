"""One model of several variables, and events of them all."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import xvae_xr
from tests.helpers import days, no_compute, quick_fit, small_archive
from xvae_xr.cli import main
from xvae_xr.model.order import named_below

NAMES = ["pr", "tasmax", "tasmin"]


def stations():
    """Rain comes with cold in summer and with warmth in winter, and forgets sooner than heat."""
    time, rng = days(2001, 2015), np.random.default_rng(0)
    summer = -np.cos(2 * np.pi * time.day_of_year.values / 365.25)[:, None]

    def noise(memory):
        shocks = 0.8 * rng.normal(size=(len(time), 1)) + 0.6 * rng.normal(size=(len(time), 4))
        return lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)

    wet = noise(0.3)
    heat = 14 + 10 * summer + 3 * (noise(0.85) - 0.6 * summer * wet)
    values = 9 * wet.clip(0) ** 2, heat, heat - 3 * np.exp(0.6 * noise(0.5))
    coords = {"time": time, "station": list("abcd"), "lat": ("station", [50, 50, 51, 51.5])}
    return xr.Dataset(
        {
            name: (("time", "station"), x.round(2), {"units": "mm" if name == "pr" else "degC"})
            for name, x in zip(NAMES, values, strict=True)
        },
        coords | {"lon": ("station", [8, 9, 8, 9.5])},
    )


@pytest.fixture(scope="module")
def record():
    return stations()


@pytest.fixture(scope="module")
def joint(record):
    return quick_fit(record, variable=NAMES, kind="daily", knots=2, tail={"tasmin": "lower"})


@pytest.fixture(scope="module")
def paths(joint):
    return joint.project(12, time=None, uncertainty=False, seed=0).compute()


def anomalies(ds):
    return ds.groupby("time.month") - ds.groupby("time.month").mean()


def in_season(ds, season):
    own = anomalies(ds).sel(time=ds.time.dt.season == season)
    return float(xr.corr(own.pr, own.tasmax))


pytestmark = pytest.mark.xdist_group("joint")


def test_each_variable_keeps_its_units_its_bounds_and_its_memory(record, paths):
    assert [paths[x].units for x in NAMES] == ["mm", "degC", "degC"]
    assert paths.pr.min() == 0 > paths.tasmin.min()
    drawn, seen = anomalies(paths), anomalies(record)
    for name in NAMES:
        assert float(drawn[name].std()) == pytest.approx(float(seen[name].std()), 0.07)
        for lag in (1, 5):
            ours, theirs = (xr.corr(x[name], x[name].shift(time=lag)) for x in (drawn, seen))
            assert abs(ours - theirs) < 0.06, (name, lag)


def test_the_variables_go_together_as_in_each_season_of_the_record(record, joint, paths):
    simulated = joint.simulate(64, time=record.time[::10], seed=0).compute()
    for season in ("DJF", "JJA"):
        assert abs(in_season(record, season)) > 0.3
        for drawn in (paths, simulated):
            # How dry a dry day was is drawn from the rain alone, which weakens the link a little.
            assert 2 / 3 < in_season(drawn, season) / in_season(record, season) < 1.2


def test_minima_stay_below_maxima_even_beside_a_given_one(record, joint, paths):
    emulated = joint.emulate(20, data=record, time="2005-02", seed=0)
    for drawn in (paths, joint.simulate(50, time="2005-02", seed=0), emulated):
        assert (drawn.tasmin <= drawn.tasmax).all()
    assert "tasmin stays below tasmax" in repr(joint)
    warm = 12 + record[["tasmin"]].sel(time=["2005-02-10"])
    drawn = joint.project(200, time=warm.time, given=warm, seed=0).compute()
    np.testing.assert_array_equal(drawn.tasmin[7], warm.tasmin.astype("f4"))
    assert (drawn.tasmin <= drawn.tasmax).all()


def test_one_variable_informs_the_others(record, joint):
    day = record.sel(time=["2005-07-10"])
    wet, dry = (
        joint.project(300, time=day.time, given={"pr": 0 * day.pr + x}, seed=0).tasmax.mean()
        for x in (25, 0)
    )
    assert dry - wet > 2
    outlook = joint.project(9, time=slice("2015-12-31", "2016-01-05"), after=record, seed=0)
    for name in NAMES:
        np.testing.assert_array_equal(outlook[name][3, 0], record[name][-1].astype("f4"))


def test_it_is_lazy_saved_whole_and_the_same_on_any_scheduler(joint, tmp_path):
    with no_compute():
        lazy = joint.project(3, time="2016-02", seed=1)
    joint.save(tmp_path / "joint.nc")
    again = xvae_xr.open_model(tmp_path / "joint.nc")
    xr.testing.assert_identical(again.project(3, time="2016-02", seed=1).compute(), lazy.compute())
    xr.testing.assert_identical(
        pickle.loads(pickle.dumps(lazy)).compute(scheduler="sync"), lazy.compute()
    )
    np.testing.assert_array_equal(
        again.predictive_margins.pr_mean, joint["pr"].predictive_margins["mean"]
    )
    assert {"pr_loading", "tasmin_loading"} <= set(again.dynamics)
    again.parameters.to_netcdf(tmp_path / "parameters.nc")


def test_joint_events_are_counted_as_by_hand(paths):
    ds = paths.isel(time=slice(150, 200)).copy(deep=True)
    ds.pr[0, 0, 0] = np.nan
    event = {"threshold": {"pr": 1, "tasmax": 25}, "tail": {"pr": "lower"}}
    both = ((ds.pr < 1) & (ds.tasmax > 25)).where(ds.pr.notnull())
    chance = ds.chunk(member=5).xvae.exceedance_probability(**event)
    np.testing.assert_allclose(chance, both.mean("member"))
    assert chance.long_name == "probability with pr below 1 mm and tasmax above 25 °C"
    area = ds.isel(member=slice(1, None)).xvae.exceedance_area(**event, weights=[1, 2, 3, 4])
    np.testing.assert_allclose(area, both[1:].values @ [1, 2, 3, 4])


def test_monthly_grids_with_other_masks_and_first_months():
    sst = small_archive(10, (3, 4)).sst.resample(time="MS").max()
    noise = 0.2 * np.random.default_rng(0).normal(size=sst.shape)
    salt = (35 - sst + noise).rename("salt").drop_attrs(deep=False)
    salt[:7], salt[:, 0, 0] = np.nan, np.nan
    ds = xr.merge([salt, sst])
    drawn = quick_fit(ds, variable=["salt", "sst"], knots=3).project(500, time="2009-02", seed=0)
    assert drawn.salt[0].count() + 1 == drawn.sst[0].count() == sst[0].count()
    assert xr.corr(drawn.salt, drawn.sst, "member").max() < -0.6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds, _: quick_fit(ds, variable=["pr", "pr"]), "each variable once"),
        (lambda ds, _: quick_fit(ds, variable=NAMES, tail={"rain": "lower"}), "`tail` names"),
        (lambda ds, _: quick_fit(ds.assign(x=ds.pr[:, 0]), variable=["pr", "x"]), "share their"),
        (lambda ds, _: ds.pr.xvae.exceedance_probability({"pr": 1}), "needs a Dataset"),
        (lambda ds, model: model.project(time="2016", after=ds.pr), "Dataset with all"),
        (lambda ds, model: model.project(time="2005", given={"rain": ds.pr}), "has the variables"),
        (lambda _, model: model.plot, r"model\['pr'\].plot"),
    ],
)
def test_mistakes_are_named(record, joint, call, message):
    with pytest.raises(ValueError, match=message):
        call(record, joint)


def test_the_command_fits_several_variables_and_asks_of_both(record, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    record.isel(time=slice(1461), station=0).to_netcdf("both.nc")
    flags = "--variable pr,tasmin --tail tasmin=lower --bounds pr=0 none --max-steps 10 --quiet"
    assert main(["fit", "both.nc", "-o", "fit", *flags.split()]) == 0
    assert "lowest value" in (tmp_path / "fit" / "tasmin_report.html").read_text("utf-8")
    flags = "--time 2005-01 2005-03 --above pr=20 --below tasmin=-5 --quiet"
    assert main(["project", "fit", "-o", "out", *flags.split()]) == 0
    drawn, risk = (xr.load_dataset(f"out/{name}.nc") for name in ("paths", "risk"))
    assert 0 < risk.probability == ((drawn.pr > 20) & (drawn.tasmin < -5)).any("time").mean()
    assert main(["project", "fit", "-o", "other", "--time", "2005", "--threshold", "3"]) == 1
    assert "--above pr=" in capsys.readouterr().err


def pair(first, second, names=("air", "sea")):
    time = xr.date_range("1981", periods=len(first))
    both = zip(names, (first, second), strict=True)
    return xr.Dataset({x: ("time", v, {"units": "degC"}) for x, v in both}, {"time": time})


@pytest.mark.parametrize("sign", [1, -1], ids=["both high", "one high and one low"])
def test_extremes_are_tied_as_in_a_student_t_copula(sign):
    law = stats.multivariate_t(shape=[[1, 0.4], [0.4, 1]], df=3, seed=0)
    truth = stats.norm.ppf(stats.t(3).cdf(law.rvs(400_000)))
    record = pair(truth[:14_000, 0], sign * truth[:14_000, 1])
    model = quick_fit(record, variable=["air", "sea"], kind="daily", trend=False)
    drawn = model.project(512, time="2000", scale="uniform", seed=0).compute()
    other = drawn.sea if sign > 0 else 1 - drawn.sea
    np.testing.assert_allclose([(x > 0.99).mean() for x in (drawn.air, other)], 0.01, rtol=0.12)
    wanted = (truth > stats.norm.ppf(0.99)).all(axis=1).mean()
    gaussian = stats.multivariate_normal(cov=np.corrcoef(truth.T)).cdf([stats.norm.ppf(0.01)] * 2)
    assert gaussian < wanted / 3
    assert 1 / 1.6 < ((drawn.air > 0.99) & (other > 0.99)).mean() / wanted < 1.6


def test_an_order_is_kept_only_if_it_is_stated():
    noise = np.random.default_rng(0).normal(size=(2, 2000))
    record = pair(noise[0], noise[0] + np.exp(noise[1]))
    options = {"variable": ["air", "sea"], "kind": "daily", "max_steps": 1}
    free, kept = (
        quick_fit(record, order=x, **options).project(20, time="1983", seed=0)
        for x in ("auto", [("air", "sea")])
    )
    assert (free.air > free.sea).any()
    assert (kept.air <= kept.sea).all()
    with pytest.raises(ValueError, match=r"'sea' below 'air', but it is above it in 100\.0%"):
        quick_fit(record, order=[("sea", "air")], **options)
    with pytest.raises(ValueError, match=r"list of \(low, high\) pairs"):
        quick_fit(record, order=["air", "sea"], **options)


@pytest.mark.parametrize(
    ("low", "high", "ordered"),
    [
        ("tasmin", "tasmax", True), ("tas", "tasmax", True), ("TMIN", "TAVG", True),
        ("TN", "TX", True), ("mn2t", "mx2t", True), ("min_temp", "Max temp", True),
        ("tasmax", "tasmin", False), ("tasmin", "sst_max", False), ("air", "sea", False),
    ],
)  # fmt: skip
def test_names_that_state_an_order(low, high, ordered):
    assert named_below([low], [high]) == ordered
