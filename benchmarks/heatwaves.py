"""Heatwaves off Tasmania: events against heatwave3, and objects against ocetrac and marEx."""

import os
import tempfile
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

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


def objects() -> dict[str, Any]:
    """Off Tasmania, beside SciPy and ocetrac on the same heatwave days."""
    import ocetrac

    sst = tasmania().sst.load()
    normal = sst.xvae.climatology(("1982", "2011"))
    event = sst.xvae.heatwaves(normal).event
    ours = sst.xvae.track(normal)
    worst = ours.sel(object=ours.severity.idxmax())
    found = {
        "objects": ours.sizes["object"],
        "equal to SciPy's": bool((ours.label == ndimage.label(event)[0]).all()),
        "with corners too": ndimage.label(event, np.ones((3, 3, 3)))[1],
        "the most severe": [str(worst[x].values)[:10] for x in ("start", "end", "max_area")],
    }
    bare = {"radius": 1, "min_size_quartile": 0, "min_area_cells": 0}
    for name, options in (("by default", {}), ("with no smoothing or filter", bare)):
        sea = sst[0].notnull().astype(int)
        tracker = ocetrac.Tracker(event.astype(float), sea, xdim="lon", ydim="lat", **options)
        theirs = tracker.track().labels_raw
        match = (
            theirs == np.bincount(theirs[ours.label == worst.object].astype(int))[1:].argmax() + 1
        )
        days = sst.time.values[match.any(axis=(1, 2))][[0, -1]]
        found[f"ocetrac, {name}"] = {
            "objects": len(np.unique(theirs)) - 1,
            "share of heatwave days kept": (theirs[event] > 0).mean(),
            "share of its days that are none": 1 - event.values[theirs > 0].mean(),
            "the same object": [str(x)[:10] for x in days],
        }
    return found


def _marex(event: xr.DataArray, sea: xr.DataArray) -> int:
    """Label connected objects as `track` does, with no smoothing, filter or merging."""
    import marEx
    from distributed import Client

    options = {"regional_mode": True, "coordinate_units": "degrees", "quiet": True}
    bare = {"R_fill": 0, "T_fill": 0, "area_filter_absolute": 1, "allow_merging": False}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        tracker = marEx.tracker(event.chunk(time=365), sea, **bare, **options)
        return int(tracker.run().ID_field.max())


def _ocetrac(event: xr.DataArray, sea: xr.DataArray) -> int:
    import ocetrac

    bare = {"radius": 1, "min_size_quartile": 0, "min_area_cells": 0}
    tracker = ocetrac.Tracker(event.astype(float), sea.astype(int), xdim="lon", ydim="lat", **bare)
    return len(np.unique(tracker.track().labels_raw)) - 1


def _tracked(name: str) -> dict[str, Any]:
    sst, found = tasmania().sst.load(), {}
    normal = sst.xvae.climatology(BASELINE)
    event, sea = sst.xvae.heatwaves(normal).event, sst[0].notnull().drop_vars("time")
    with timed(found, "seconds"):
        count = (
            sst.xvae.track(normal).sizes["object"]
            if name == "track"
            else globals()[name](event, sea)
        )
    return found | {"objects": count}


def tracking() -> dict[str, Any]:
    """Time `track` from the temperatures, and its peers from the heatwave days that it finds."""
    return {name.strip("_"): apart(_tracked, name) for name in ("track", "_marex", "_ocetrac")}


if __name__ == "__main__":
    run("heatwaves", [speed, tracking, objects])
