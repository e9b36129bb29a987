import subprocess
import sys

import pytest
import xarray as xr

from xvae_xr import open_model, report
from xvae_xr.cli import main


def test_fit_writes_model_diagnostics_and_figures(daily, tmp_path, capsys):
    for year, part in daily.groupby("time.year"):
        part.to_netcdf(tmp_path / f"sst $({year}).nc")
    folder = tmp_path / "my results"
    command = ["fit", str(tmp_path / "sst*.nc"), "-o", str(folder), "--max-steps", "25", "--quiet"]
    assert (
        main([*command, "--time", "2010-02", "--threshold", "19", "--reference", "-42", "149"]) == 0
    )
    assert sorted(folder.iterdir()) == sorted(report.outputs(folder))
    wanted = (
        open_model(folder / "model.nc")
        .emulate(100, time="2010-02", seed=0)
        .xvae.exceedance_area(19)
    )
    xr.testing.assert_allclose(xr.load_dataset(folder / "exceedance.nc").exceedance_area, wanted)
    assert capsys.readouterr().err.startswith("xvae: warning: training stopped")
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.nc"], "no file matches"),
        (["text.nc"], "text.nc"),
        (["."], "is a folder"),
        ([], "required"),
    ],
)
def test_errors_take_one_line(arguments, message, tmp_path):
    (tmp_path / "text.nc").write_text("not NetCDF")
    command = [sys.executable, "-m", "xvae_xr", "fit", *arguments, "-o", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert done.stderr.count("\n") == 1
    assert message in done.stderr
