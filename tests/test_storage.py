import os
import subprocess
import sys
import time

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.helpers import ROOT, quick_fit
from xvae_xr import open_model

FIXTURE = ROOT / "tests" / "fixtures" / "model_v1.nc"


@pytest.mark.parametrize("name", ["model", "max_id_model", "maxima_model"])
def test_a_reopened_model_is_the_same(name, request, tmp_path):
    model = request.getfixturevalue(name)
    model.save(tmp_path / "model.nc")
    again = open_model(tmp_path / "model.nc")
    assert repr(again) == repr(model)
    for part in (
        lambda m: m.emulate(2, seed=3),
        lambda m: m.simulate(2, dependence="copula", seed=3),
        lambda m: m.emulate(data=m.observed()[:3], seed=3),
        lambda m: m.observed(),
        lambda m: m.parameters,
        lambda m: m.margins,
        lambda m: m.history,
    ):
        xr.testing.assert_identical(part(again).compute(), part(model).compute())


def test_the_first_version_1_file_opens_whole():
    """The files in fixtures/v1 have stored statistics; this one is judged by its own record."""
    model = open_model(FIXTURE)
    with xr.open_dataset(FIXTURE, group="record.observations") as stored:
        np.testing.assert_array_equal(
            np.sort(model.observed().values[0], None)[:12], np.sort(stored.peak[0])
        )
    with xr.open_dataset(FIXTURE, group="fitted.steps") as stored:
        np.testing.assert_array_equal(model.parameters.alpha, stored.alpha)
    observed, drawn = (
        model.observed("anomaly"),
        model.emulate(50, scale="anomaly", seed=0).compute(),
    )
    assert xr.corr(drawn, observed) > 0.9
    assert float(drawn.std()) == pytest.approx(float(observed.std()), rel=0.05)


def test_nothing_is_overwritten_unasked_or_by_a_failed_save(maxima_model, tmp_path, monkeypatch):
    path = tmp_path / "model.nc"
    path.write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        maxima_model.save(path)

    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(xr.Dataset, "dump_to_store", fail)
    with pytest.raises(OSError, match="disk full"):
        maxima_model.save(path, overwrite=True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model.nc", "old")]


def test_bad_files_are_named_for_what_they_are(tmp_path):
    path, whole = tmp_path / "model.nc", FIXTURE.read_bytes()
    for content in (whole[: len(whole) // 2], b"", b"\x80\x04pickle"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short, damaged or of another kind"):
            open_model(path)
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match="not an xvae_xr model"):
        open_model(tmp_path / "other.nc")
    path.write_bytes(whole)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        open_model(path)


def kill_when(script, ready, cwd):
    """Run a script until `ready()` holds, then kill it outright."""
    process = subprocess.Popen([sys.executable, "-c", script], cwd=cwd)
    try:
        deadline = time.monotonic() + 120
        while not ready():
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.002)
    finally:
        process.kill()
        process.wait()


def test_a_kill_during_a_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "model.nc"
    path.write_bytes(FIXTURE.read_bytes())
    script = """
import xvae_xr
model = xvae_xr.open_model("model.nc")
while True:
    model.save("model.nc", overwrite=True)
"""
    kill_when(script, lambda: any(tmp_path.glob("*.part")), tmp_path)
    xr.testing.assert_identical(open_model(path).parameters, open_model(FIXTURE).parameters)


def test_a_killed_fit_resumes_without_the_archive(daily, tmp_path):
    daily.to_netcdf(tmp_path / "sst.nc")
    script = """
import pathlib, time, xarray, xvae_xr
from xvae_xr.io import checkpoint
from xvae_xr.dependence.vae.training import Trainer
checkpoint._WORK_PER_WRITE, step = 0, Trainer._step
def stall(self, number):
    if number == 60:
        pathlib.Path("ready").touch()
        time.sleep(120)
    return step(self, number)
Trainer._step = stall
source = xarray.open_dataset("sst.nc", chunks={})
source.xvae.fit(knots=5, max_steps=100, checkpoint="state.nc", progress=False)
"""
    kill_when(script, (tmp_path / "ready").exists, tmp_path)
    with xr.open_dataset(tmp_path / "state.nc", group="snapshot.progress") as stored:
        assert stored.elbo.size == 50

    def unreadable(block):
        raise AssertionError("the archive was read again")

    gone = daily.sst.copy(
        data=daily.sst.chunk().data.map_blocks(unreadable, meta=daily.sst.values[:0, :0, :0])
    )
    options = {"knots": 5, "max_steps": 100}
    resumed = quick_fit(gone, checkpoint=tmp_path / "state.nc", **options)
    np.testing.assert_allclose(
        resumed.history.elbo, quick_fit(daily, **options).history.elbo, atol=1e-3
    )
    for other in ({"seed": 1}, {"splines": 6}):
        with pytest.raises(ValueError, match="other data or options"):
            quick_fit(gone, checkpoint=tmp_path / "state.nc", **options, **other)


def test_a_checkpoint_is_refused_once_a_value_has_changed(maxima, tmp_path):
    path, options = tmp_path / "maxima.nc", {"checkpoint": tmp_path / "state.nc", "max_steps": 2}
    changed = maxima.copy()
    changed[7, 3, 3] += 0.01

    def from_file(data):
        data.to_netcdf(path)
        with xr.open_dataarray(path, chunks={"time": 9}) as lazy:
            return quick_fit(lazy, knots=4, **options)

    first = from_file(maxima)
    for again in (from_file(maxima), quick_fit(maxima, knots=4, **options)):
        xr.testing.assert_identical(again.observed(), first.observed())
    with pytest.raises(ValueError, match="other data"):
        from_file(changed)
    with pytest.raises(ValueError, match="other data"):
        quick_fit(changed, knots=4, **options)


BUSY = """
import sys, threading, xarray, xvae_xr
sys.setswitchinterval(2e-4)  # so that the threads take turns far more often
model, done = xvae_xr.open_model("model.nc"), threading.Event()
held = [xarray.open_dataset(name) for name in ("model.nc", "held.nc")]
def read(source):
    while not done.is_set():
        source.sst[:50].values
sources = [xarray.open_dataset("sst.nc", cache=False) for _ in range(2)]
threads = [threading.Thread(target=lambda s=s: read(s)) for s in sources]
[thread.start() for thread in threads]
try:
    for _ in range(int(sys.argv[1])):
        model.save("model.nc", overwrite=True)
        assert xvae_xr.open_model("model.nc").parameters.identical(model.parameters)
        xvae_xr.open_model("held.nc")
finally:
    done.set()
"""


def test_saving_and_opening_survive_open_files_and_other_threads(daily, tmp_path):
    """`XVAE_TEST_ROUNDS=100` makes this a soak test."""
    daily.to_netcdf(tmp_path / "sst.nc", encoding={"sst": {"zlib": True}})
    for name in ("model.nc", "held.nc"):
        (tmp_path / name).write_bytes(FIXTURE.read_bytes())
    command = [sys.executable, "-c", BUSY, os.environ.get("XVAE_TEST_ROUNDS", "3")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
