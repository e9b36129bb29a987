import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from tests.helpers import quick_fit
from xvae_xr import open_model
from xvae_xr._util import parallel
from xvae_xr.cli import main
from xvae_xr.dependence.calibrate import corrections
from xvae_xr.dependence.spatial import knots
from xvae_xr.dependence.vae import blocks, fitting, reconstruction, training
from xvae_xr.margins.bounds import completion

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


def whole_job(source):
    model = quick_fit(source, knots=6, progress=True)
    return [
        source.xvae.deseasonalize().anomaly.xvae.block_maxima().xvae.fit_gev()["shape"].values,
        model.emulate(3, seed=0).xvae.chi({"lat": -42, "lon": 149}).values,
        model.simulate(600, time="2005", seed=0).xvae.exceedance_area(16).values,
        model.emulate(3, time="2005", seed=0).values,
        model.project(600, time="2013", after=source, seed=0).xvae.exceedance_area(16).values,
        source.xvae.heatwave_summary().days.values,
        source.xvae.heatwave_events().cumulative_intensity.values,
    ]


def test_a_cluster_gives_the_results_of_threads(cluster, daily, tmp_path):
    daily.to_netcdf(tmp_path / "sst.nc")
    source = xr.open_dataset(tmp_path / "sst.nc", chunks={"time": 365, "lon": 5})
    wanted = whole_job(source)
    with Client(cluster):
        found = whole_job(source)
        persisted = source.persist().xvae.deseasonalize().anomaly.values
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    np.testing.assert_allclose(persisted, daily.xvae.deseasonalize().anomaly, atol=1e-5)


def test_both_margins_and_daily_paths_run_on_the_workers(cluster, daily, maxima, monkeypatch):
    index = daily.sst[:, 0, 0].resample(time="MS").mean().rename("corner")
    model = quick_fit(daily, kind="daily", knots=6, indices=index)
    known = {"sst": daily.sst[:5, 3, 3].assign_coords(time=xr.date_range("2013", periods=5))}
    paths = model.project(40, time="2013", after=daily, given=known, seed=0)
    wanted = paths.xvae.heatwave_summary(daily.xvae.climatology()).days
    shape = maxima.xvae.fit_gev()["shape"]
    monkeypatch.setattr(training, "_LOCAL_BLOCKS", 0)
    monkeypatch.setattr(parallel, "in_threads", lambda *_: pytest.fail("it ran here"))
    with Client(cluster):
        xr.testing.assert_allclose(maxima.xvae.fit_gev()["shape"], shape)
        assert "refit" in quick_fit(daily, knots=6, max_steps=1).project(time="2013").coords
        found = wanted.compute()
    xr.testing.assert_identical(found, wanted.compute())


def test_a_wide_domain_is_calibrated_on_the_workers_as_it_is_here(cluster, maxima, monkeypatch):
    monkeypatch.setattr(reconstruction, "_KNOTS_A_ZONE", 4)
    wanted = quick_fit(maxima, knots=8, max_steps=2)
    monkeypatch.setattr(corrections, "Emulations", lambda *_: pytest.fail("it ran here"))
    with Client(cluster):
        found = quick_fit(maxima, knots=8, max_steps=2)
    for verb in ("emulate", "simulate"):
        xr.testing.assert_allclose(*(getattr(x, verb)(2, seed=0) for x in (found, wanted)))


def test_censoring_knots_and_training_run_on_the_workers_as_they_do_here(
    cluster, maxima, monkeypatch
):
    monkeypatch.setattr(fitting, "_KNOTS_A_BLOCK", 3)
    monkeypatch.setattr(completion, "_ZONE", 40)
    floor = float(maxima.quantile(0.2))
    options = {"knots": 9, "max_steps": 4, "bounds": (floor, None), "covariates": "time"}
    wanted = quick_fit(maxima.clip(min=floor), **options).stages
    for owner, name in (completion.gibbs, "drawn"), (knots, "place"), (blocks, "Basis"):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("it ran here"))
    with Client(cluster):
        found = quick_fit(maxima.clip(min=floor), **options).stages
    np.testing.assert_equal(found.record.observations.raw, wanted.record.observations.raw)
    np.testing.assert_equal(found.dependence.fitted.weights, wanted.dependence.fitted.weights)


def test_a_warning_on_a_worker_reaches_the_user(cluster, daily):
    spoilt = daily.sst.where(daily.time != daily.time[9], -1000).chunk(time=2000)
    with Client(cluster) as client, pytest.warns(UserWarning, match="-1000"):
        spoilt.xvae.block_maxima().compute()
        client.submit(int).result()  # events travel apart from results


def test_the_command_uses_an_existing_cluster(cluster, daily, tmp_path):
    daily.to_netcdf(tmp_path / "sst.nc")
    before = cluster.scheduler.n_tasks
    options = [
        "--scheduler",
        cluster.scheduler_address,
        "--knots",
        "4",
        "--max-steps",
        "5",
        "--quiet",
    ]
    assert main(["fit", str(tmp_path / "sst.nc"), "-o", str(tmp_path / "out"), *options]) == 0
    assert cluster.scheduler.n_tasks > before
    assert open_model(tmp_path / "out" / "model.nc").parameters.sizes["knot"] == 4
