"""Default fits under many seeds, and on real files of other kinds."""

import warnings
from pathlib import Path
from typing import Any

import iris_sample_data
import numpy as np
import xarray as xr

from benchmarks.common import data, run, tasmania, timed
from xvae_xr.synthetic import paper_model


def _outcome(source: xr.Dataset, seed: int) -> dict[str, Any]:
    """Fit with defaults. Any exception ends the study."""
    found: dict[str, Any] = {}
    with warnings.catch_warnings(), timed(found, "seconds"):
        warnings.simplefilter("ignore", UserWarning)
        model = source.xvae.fit(seed=seed, progress=False)
    fitted, some = model.margins.status == 0, model.observed()[:12].time
    drawn = [model.emulate(2, time=some, seed=seed), model.simulate(2, time=some, seed=seed)]
    return found | {
        "finite": all((np.isfinite(fields) == fitted).all() for fields in drawn)
        and all(np.isfinite(values).all() for values in model.parameters.values()),
        "converged": bool(model.history.converged),
        "retries": int(model.history.retries),
        "knots": model.parameters.sizes["knot"],
    }


def _twenty(source: xr.Dataset) -> dict[str, Any]:
    outcomes = [_outcome(source.load(), seed) for seed in range(20)]
    totals = {key: sum(o[key] for o in outcomes) for key in ("finite", "converged", "retries")}
    return totals | {"longest, seconds": max(o["seconds"] for o in outcomes)}


def seeds() -> dict[str, Any]:
    """Twenty seeds on each of five small data sets."""
    stations = xr.open_dataset(data("ushcn_summer_maxima.nc"))
    sources = {
        "Tasmania, 10 × 10 coastal cells": tasmania().isel(lat=slice(8, 18), lon=slice(10)),
        "USHCN, west of 110°W": stations.isel(station=stations.lon < -110),
        "MPI with sea ice": xr.open_dataset(data("files/mpi_curvilinear_ice.nc")),
        "AHCCD rainfall": xr.open_dataset(data("files/ahccd_stations.nc"))[["pr"]],
        "Model IV, 200 sites": paper_model("IV", sites=200),
    }
    return {name: _twenty(source) for name, source in sources.items()}


def files() -> dict[str, Any]:
    """Whole files with defaults."""
    paths = [data("ushcn_summer_maxima.nc")]
    paths += [
        Path(iris_sample_data.path) / name for name in ("A1B_north_america.nc", "ostia_monthly.nc")
    ]
    return {path.name: _outcome(xr.open_dataset(path), 0) for path in paths}


if __name__ == "__main__":
    run("robustness", [seeds, files])
