"""Heatwaves off Tasmania: the time that their table takes, beside heatwave3."""

import os
import tempfile
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.common import OUTPUT, data, run, tasmania, timed
from benchmarks.scale import apart

BASELINE = "1982-01-01", "2011-12-31"


def _ours(paths: list[str]) -> int:
    with xr.open_mfdataset(paths) as ds:
        return len(ds.xvae.heatwave_events(ds.xvae.climatology(BASELINE)))


def _heatwave3(paths: list[str]) -> int:
    import heatwave3

    with tempfile.TemporaryDirectory() as folder:
        options = {"category": True, "n_threads": os.cpu_count(), "quiet": True}
        written = heatwave3.detect3(
            paths if paths[1:] else paths[0], f"{folder}/run", BASELINE, **options
        )
        return len(heatwave3.hw3_export(written["events"]))


def _timed(name: str, paths: list[str]) -> dict[str, Any]:
    seconds: dict[str, Any] = {}
    for turn in range(6):
        with timed(seconds, str(turn)):
            events = globals()[name](paths)
    first, *later = seconds.values()  # the first has the imports
    return {"events": events, "first seconds": first, "median seconds": np.median(later)}


def speed() -> dict[str, Any]:
    """On the 35 files as they come, and on one file that holds them all."""
    whole, found = OUTPUT / "tasmania.nc", {}
    tasmania().to_netcdf(whole)
    for label, paths in (
        ("files", sorted(data("oisst_tasmania").glob("*.nc"))),
        ("one file", [whole]),
    ):
        for name in ("_heatwave3", "_ours"):
            found[f"{label}, {name[1:]}"] = apart(_timed, name, list(map(str, paths)))
    return found


if __name__ == "__main__":
    run("heatwaves", [speed])
