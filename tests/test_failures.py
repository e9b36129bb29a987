"""A failure midway loses no earlier result and mixes no two runs; an absurd request is refused."""

import csv
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import ROOT, days, plain_sst
from xvae_xr import open_model, synthetic
from xvae_xr._util.interrupts import uninterrupted
from xvae_xr.cli import main, report
from xvae_xr.cli.folder import Folder
from xvae_xr.dependence.vae.training import Trainer
from xvae_xr.io.atomic import all_at_once
from xvae_xr.io.export.spreadsheet import write_csv

MODEL = ROOT / "tests" / "fixtures" / "v4" / "days.nc"
PROJECT = ["project", str(MODEL), "-o", "out", "--members", "4", "--quiet", "--overwrite", "--time"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def earlier():
    Path("out").mkdir()
    for name in ("model.nc", "paths.nc", "risk.nc", "risk.tif", "risk.tif.ovr", "mine.txt"):
        Path("out", name).write_text("earlier")
    plain_sst(days(2000, 2003)).to_netcdf("sst.nc")
    return contents()


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_run_that_fails_late_changes_nothing(error, earlier, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(Folder, "figure", fail)
    assert main([*PROJECT, "2007-01"]) == (1 if isinstance(error, OSError) else 130)
    assert main([*PROJECT, "2007-01", "-o", "new/folder"]) != 0
    assert contents() == earlier


def test_a_run_replaces_all_of_its_commands_files_and_no_others(earlier, monkeypatch):
    monkeypatch.setattr(Folder, "figure", lambda *_: None)
    assert main([*PROJECT, "2007-01", "--no-paths"]) == 0
    left = {path.name: path.read_bytes() == b"earlier" for path in Path("out").iterdir()}
    assert left == {"model.nc": True, "mine.txt": True} | dict.fromkeys(
        ["risk.nc", "risk.csv", "series.csv", "report.html"], False
    )


def test_an_input_among_the_results_is_not_replaced(earlier, capsys):
    assert main([*PROJECT, "2007-01", "--after", "out/p*.nc"]) == 1
    assert "paths.nc is an input" in capsys.readouterr().err


@pytest.mark.parametrize("step", [0, 30])
def test_ctrl_c_in_training_keeps_the_earlier_model(step, earlier, monkeypatch):
    def interrupted(self, number, original=Trainer._step):
        if number == step:
            raise KeyboardInterrupt
        return original(self, number)

    monkeypatch.setattr(Trainer, "_step", interrupted)
    assert main(["fit", "sst.nc", "-o", "out", "--overwrite", "--quiet", "--knots", "2"]) == 130
    assert contents() == earlier


def test_a_fit_whose_report_fails_is_kept_elsewhere(earlier, monkeypatch, capsys, tmp_path_factory):
    monkeypatch.setattr(report, "write_results", lambda *_, **__: 1 / 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("rescue")))
    assert main(["fit", "sst.nc", "-o", "out", "--overwrite", "--quiet", "--max-steps", "1"]) == 1
    assert contents() == earlier
    rescued = capsys.readouterr().err.split("is saved in ")[1].rstrip(")\n")
    assert open_model(rescued).observed().sizes["time"] == 48


def test_a_failure_among_the_last_moves_is_undone(earlier, monkeypatch):
    def rename(self, target, original=Path.rename):
        if self.parent.name == "new" and len(list(self.parent.iterdir())) == 1:
            raise PermissionError(13, "Permission denied")
        return original(self, target)

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(PermissionError), all_at_once(Path("out"), ["risk.tif"]) as drafts:
        (drafts / "risk.nc").touch(), (drafts / "paths.nc").touch()
    assert contents() == earlier


def test_ctrl_c_waits_for_the_end_of_a_write():
    done, previous = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        done.append(True)
    signal.signal(signal.SIGINT, previous)
    assert done


def test_a_folder_that_cannot_be_made_is_refused_before_the_work(capsys):
    Path("file").touch()
    assert main(["fit", "absent.nc", "-o", "file/out"]) == 1
    assert "file is a file" in capsys.readouterr().err


FULL_DISK = """
import resource, sys, numpy, xarray, xvae_xr
model = xvae_xr.open_model(sys.argv[1])
coords = {"lat": numpy.arange(80.0), "lon": numpy.arange(170.0)}
noise = xarray.DataArray(numpy.random.default_rng(0).random((80, 170)), coords)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for write, name in ((model.save, "out/model.nc"), (noise.xvae.to_geotiff, "out/risk.tif")):
    try:
        write(name, overwrite=True)
    except OSError as error:
        print(error)
print(model.observed().dims)
"""


@pytest.mark.skipif(os.name != "posix", reason="only POSIX limits the size of files")
def test_a_full_disk_is_an_error_and_no_crash(earlier):
    command = [sys.executable, "-c", FULL_DISK, str(MODEL)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "cannot write out/model.nc" in done.stdout
    assert "cannot write out/risk.tif" in done.stdout
    assert contents() == earlier


@pytest.mark.parametrize(
    "call",
    [
        lambda model, ds: model.project(10**7, time=slice("2020", "2519")),
        lambda model, ds: model.emulate(10**10),
        lambda model, ds: model.validate(n=10**7),
        lambda model, ds: ds.xvae.hindcast(n=10**9),
        lambda model, ds: ds.xvae.deseasonalize(splines=10**6),
        lambda model, ds: ds.xvae.fit_gev(harmonics=10**7),
        lambda model, ds: ds.xvae.heatwaves(min_duration=10**9),
        lambda model, ds: synthetic.sst(years=10**7),
    ],
)
def test_absurd_requests_name_their_limit(call, model, daily):
    with pytest.raises(ValueError, match="size limit of"):
        call(model, daily)


def test_blocks_of_a_millisecond_are_refused_before_they_are_counted(daily):
    with pytest.raises(ValueError, match="shorter than"):
        daily.xvae.block_maxima("1ms")


def test_dasks_query_planning_is_named(daily, monkeypatch):
    monkeypatch.setattr("dask.array.Array", type("Array", (), {}))
    with pytest.raises(ValueError, match=r"array\.query-planning"):
        daily.xvae.block_maxima()


@pytest.mark.parametrize("mark", "\r\n\x0b\x1e\u2028;\t")
def test_a_control_character_stays_in_its_cell(mark):
    write_csv(pd.DataFrame({"site": [f"x{mark}=1+1"], "days": [3]}), Path("a.csv"))
    with Path("a.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file))[1] == [f"x{mark}=1+1", "3"]
    assert f'"x{mark}=1+1"'.encode() in Path("a.csv").read_bytes()
