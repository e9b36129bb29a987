"""Speed and memory at the paper's scale, on synthetic archives.

Every time is set against a baseline from the same run. Each measurement has a process of
its own, so its peak memory is that of the whole process.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

import xvae_xr
from benchmarks import red_sea
from benchmarks.common import FITS, run, timed
from xvae_xr._util.parallel import open_client
from xvae_xr.dynamics.stage import Dynamics

MEMBERS, MONTH = 30_000, "2015-09"
LAGS = (28, 60, 120, 250, 500)


def apart(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """A function's results and its peak memory, from a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    result, status = function(*arguments), Path("/proc/self/status")
    if status.exists():  # on Linux ru_maxrss would inherit the parent's peak
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
    return result | {"peak GB": peak / 1e9}


def _reduce(copies: int, days: int, job: str) -> dict[str, Any]:
    dataset, found = red_sea.open_archive(copies, days), {}
    with timed(found, "seconds"):
        if job == "sum":
            dataset.sst.sum("time").compute()
        else:
            dataset.xvae.deseasonalize().anomaly.xvae.block_maxima().compute()
    return found | {"archive GB": dataset.sst.nbytes / 1e9}


def _maxima(copies: int, days: int) -> dict[str, Any]:
    """Apart, since a sum leaves the archive in the netCDF library's caches."""
    red_sea.archive(copies)
    found = {job: apart(_reduce, copies, days, job) for job in ("sum", "maxima")}
    return found | {"ratio": found["maxima"]["seconds"] / found["sum"]["seconds"]}


def maxima() -> dict[str, Any]:
    """Daily files to monthly maxima, against one sum over time."""
    return {"a file a year": _maxima(1, -1), "a chunk a day": _maxima(1, 1)}


def _stored_maxima() -> xr.DataArray:
    path = FITS / "red_sea_maxima.nc"
    if not path.exists():
        red_sea.open_archive().xvae.deseasonalize().anomaly.xvae.block_maxima().to_netcdf(path)
    return xr.load_dataarray(path)


def gev() -> dict[str, Any]:
    """`fit_gev` against xclim, which is timed on 200 cells."""
    from scipy.stats import genextreme
    from xclim.compute.stats import fit

    values, found = _stored_maxima(), {}
    with timed(found, "fit_gev"):
        ours = values.xvae.fit_gev()
    cells = np.flatnonzero(ours.status.values == 0)
    sample = np.random.default_rng(0).choice(cells, 200, replace=False)
    series = xr.DataArray(
        values.values.reshape(len(values), -1)[:, sample], {"time": values.time}, ("time", "cell")
    )
    with timed(found, "xclim on the sample"):
        theirs = fit(series.astype(float), "genextreme").values
    gain = ours.log_likelihood.values.ravel()[sample] - genextreme.logpdf(
        series.values.astype(float), *theirs
    ).sum(axis=0)
    speed = found["xclim on the sample"] * len(cells) / len(sample) / found["fit_gev"]
    return found | {
        "cells": len(cells),
        "times faster": speed,
        "least gain in log-likelihood": gain.min(),
    }


def dense_step() -> dict[str, Any]:
    """Time the baseline of a fit."""
    from benchmarks.dense_step import dense_step_seconds

    return {"seconds": dense_step_seconds()}


def _processor_seconds() -> np.ndarray:
    """Of this process, which also runs any scheduler, and of an open cluster's workers."""
    client = open_client()
    workers = client.run(time.process_time).values() if client else ()
    return np.array([time.process_time(), sum(workers)])


def two_workers() -> Any:
    """Open a local cluster whose workers keep their freed memory, as docs/scaling.md advises."""
    from distributed import Client

    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def timed_fit(dataset: xr.Dataset, name: str, **options: Any) -> dict[str, Any]:
    """Fit and save a model, with the seconds of each stage."""
    from xvae_xr.dependence.calibrate import completion
    from xvae_xr.dependence.vae import fitting
    from xvae_xr.margins import stage

    found: dict[str, Any] = {}

    def time_it(owner: Any, function: str, stage: str) -> None:
        def call(*arguments: Any, **keywords: Any) -> Any:
            with timed(found, stage):
                return plain(*arguments, **keywords)

        plain = getattr(owner, function)
        setattr(owner, function, call)

    time_it(stage, "fit_sitewise", "reading and sitewise margins")
    time_it(stage, "fit_predictive", "predictive margins")
    time_it(fitting, "train", "training")
    time_it(completion, "complete", "calibration")
    time_it(Dynamics, "fit", "dynamics")
    before = _processor_seconds()
    with timed(found, "whole fit"):
        model = dataset.xvae.fit(progress=False, **options)
    here, on_workers = _processor_seconds() - before
    if on_workers:
        found["share of processor time on workers"] = on_workers / (here + on_workers)
    stages, margins = (
        dict(found),
        found["reading and sitewise margins"] + found["predictive margins"],
    )
    with timed(stages, "saving"):
        model.save(FITS / name, overwrite=True)
    return stages | {
        "training, calibration and dynamics": found["whole fit"] - margins,
        "sites": len(model.stages.record.sites),
        "knots": len(model.stages.dependence.fitted.knots),
        "steps": model.history.sizes["step"],
        "converged": bool(model.history.converged),
        "file GB": (FITS / name).stat().st_size / 1e9,
    }


def _fit_red_sea() -> dict[str, Any]:
    return timed_fit(red_sea.open_archive(), "red_sea_243.nc", knots=243)


def training() -> dict[str, Any]:
    """With the paper's 243 knots, against the mean of the dense steps before and after."""
    red_sea.archive()
    before, found, after = apart(dense_step), apart(_fit_red_sea), apart(dense_step)
    dense = (before["seconds"] + after["seconds"]) / 2
    ratios = {
        f"{name}, in dense steps": found[name] / dense
        for name in ("training, calibration and dynamics", "whole fit")
    }
    errors = _chi_errors(xvae_xr.open_model(FITS / "red_sea_243.nc"))
    return found | {"dense step": dense} | ratios | errors


def _chi_errors(model: xvae_xr.Emulator) -> dict[str, Any]:
    observed, emulated, simulated = (
        fields.xvae.chi_by_distance(LAGS, [0.8, 0.95]).estimate.compute()
        for fields in (
            model.observed("anomaly"),
            model.emulate(2, scale="anomaly", seed=0),
            model.simulate(250, time="2015", scale="anomaly", uncertainty=False, seed=0),
        )
    )
    return {
        "largest chi error, emulate": abs(emulated - observed).max(),
        "largest chi error, simulate": abs(simulated - observed).max(),
    }


def _fit_days() -> dict[str, Any]:
    with two_workers():
        return timed_fit(red_sea.open_archive(), "red_sea_days.nc", kind="daily")


def days_on_a_cluster() -> dict[str, Any]:
    """The daily fit, on two workers."""
    red_sea.archive()
    return apart(_fit_days)


def _generate(method: str) -> dict[str, Any]:
    model, found = xvae_xr.open_model(FITS / "red_sea_243.nc"), {}
    sites, rng = int((model.margins.status == 0).sum()), np.random.default_rng(0)
    getattr(model, method)(1, time=MONTH)  # loads torch
    with timed(found, "normals"):
        for _ in range(MEMBERS // 500):
            rng.standard_normal((500, sites), np.float32)
    for name, argument in (("exceedance_area", 31.0), ("threshold_for_area", 5e4)):
        with timed(found, name):
            ensemble = getattr(model, method)(MEMBERS, time=MONTH, seed=0)
            getattr(ensemble.xvae, name)(argument, regions=red_sea.REGIONS).compute()
        found[f"{name} ratio"] = found[name] / found["normals"]
    return found


def _diagnose() -> dict[str, Any]:
    observed, found = xvae_xr.open_model(FITS / "red_sea_243.nc").observed("anomaly").xvae, {}
    centre, levels = {"lat": 21.427, "lon": 38.104}, [0.8, 0.85, 0.9, 0.95]
    with timed(found, "chi"):
        observed.chi(centre)
    with timed(found, "are"):
        observed.are(centre, levels)
    with timed(found, "chi_by_distance"):
        observed.chi_by_distance([50, 200, 500], levels)
    return found


def generation() -> dict[str, Any]:
    """30,000 fields and their areas in four regions, against as many normals. Needs `training`."""
    found = {method: apart(_generate, method) for method in ("simulate", "emulate")}
    return found | {"diagnostics, seconds": apart(_diagnose)}


if __name__ == "__main__":
    run(
        "scale",
        [maxima, gev, training, days_on_a_cluster, generation],
    )
