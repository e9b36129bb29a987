"""Fits and validation against an earlier commit, each in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import iris_sample_data

from benchmarks.common import OUTPUT, ROOT, data, run

COMMIT = os.environ.get("XVAE_BASELINE", "6031bf8")
_JOB = """
import json, sys, time, warnings
import xarray as xr, xvae_xr
warnings.simplefilter("ignore")
lags, paths = json.loads(sys.argv[1]), sys.argv[2:]
dataset, times = xr.open_mfdataset(paths), [time.perf_counter()]
model = dataset.xvae.fit(progress=False)
times.append(time.perf_counter())
model.validate()
times.append(time.perf_counter())
found = {"fit": times[1] - times[0], "validate": times[2] - times[1]}
if lags:
    def curve(fields):
        return fields.xvae.chi_by_distance(lags, [0.8, 0.95]).estimate.values
    seen = curve(model.observed("anomaly"))
    for draw in (model.emulate, model.simulate):
        members = draw(40, scale="anomaly", seed=0).compute()
        curves = {"pooled": curve(members), "member by member": sum(map(curve, members)) / 40}
        for way, chi in curves.items():
            error = abs(chi - seen)
            found[f"{draw.__name__}, {way}"] = [float(error.max()), float(error.mean())]
print(json.dumps(found | {"knots": model.parameters.sizes["knot"]}))
"""


def _baseline() -> Path:
    folder = OUTPUT / COMMIT
    if not folder.exists():
        packed = subprocess.run(
            ["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as tree:
            tree.extractall(folder, filter="data")
    return folder


def _job(code: Path, paths: list[Path], lags: list[float]) -> dict[str, Any]:
    command = [sys.executable, "-c", _JOB, json.dumps(lags), *map(str, paths)]
    done = subprocess.run(command, cwd=code, stdout=subprocess.PIPE, check=True)
    return dict(json.loads(done.stdout))


def _both(paths: list[Path], lags: list[float], turns: int) -> dict[str, Any]:
    """The best of some turns, taken alternately."""
    runs = [[_job(code, paths, lags) for code in (_baseline(), ROOT)] for _ in range(turns)]
    then, now = (
        {key: min(x[key] for x in own) for key in own[0]} for own in zip(*runs, strict=True)
    )
    return {COMMIT: then, "now": now} | {
        f"{k} ratio": now[k] / then[k] for k in ("fit", "validate")
    }


def tasmania() -> dict[str, Any]:
    """35 years of days at 941 cells."""
    return _both(sorted(data("oisst_tasmania").glob("*.nc")), [], 2)


def ostia() -> dict[str, Any]:
    """The coarse equatorial band of iris-sample-data, with the largest and the mean χ error."""
    return _both([Path(iris_sample_data.path) / "ostia_monthly.nc"], [60, 120, 250, 500, 1000], 1)


def busy() -> dict[str, Any]:
    """Tasmania, alone and while another process takes a core."""
    paths = sorted(data("oisst_tasmania").glob("*.nc"))
    alone = _job(ROOT, paths, [])
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            return {"alone": alone, "beside it": _job(ROOT, paths, [])}
        finally:
            other.kill()


if __name__ == "__main__":
    run("release", [tasmania, ostia, busy])
