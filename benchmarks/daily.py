"""Daily outlooks on later years, and what daily fits and paths cost."""

import itertools
import warnings
from typing import Any

import numpy as np
import xarray as xr

import xvae_xr
from benchmarks.common import (
    FITS,
    fitted,
    matrix,
    run,
    tasmania,
    timed,
)
from benchmarks.decisions import FARMS
from benchmarks.paths import FOUR, daily
from benchmarks.scale import apart
from xvae_xr._util import Array

_MEMBERS, _LEADS, _STRIDE = 59, (7, 30), 29  # so that ranks 4 to 57 are the central 90%


def _terms(time: xr.DataArray) -> Array:
    """A level, a line and four harmonics."""
    years = ((time - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")).values / 365.25
    waves = [f(2 * np.pi * k * years) for k in range(1, 5) for f in (np.cos, np.sin)]
    return np.column_stack([years**0, years, *waves])


def _baseline(record: xr.DataArray, time: xr.DataArray) -> Array:
    return _terms(time) @ np.linalg.lstsq(_terms(record.time), matrix(record))[0]


def _outlooks(name: str) -> dict[str, Any]:
    record = daily(name).transpose("time", ...).load()
    early = record.sel(time=slice("2006"))
    model, normal = fitted(f"{name}_daily_to_2006", early, kind="daily"), early.xvae.climatology()
    values, baseline = matrix(record), _baseline(early, record.time)
    anomaly, sea = values - baseline, record[0].notnull().values
    past, hot = anomaly[: len(early)], record.xvae.heatwaves(normal).event.values[:, sea]
    damping = {k: (past[k:] * past[:-k]).sum(0) / (past[:-k] ** 2).sum(0) for k in _LEADS}
    rows: dict[int, list[Any]] = {lead: [] for lead in _LEADS}
    for last in range(len(early), len(record) - 40, _STRIDE):
        time = slice(*record.time.values[[last - 10, last + 38]])
        paths = model.project(_MEMBERS, time=time, after=record[: last + 1], seed=last).compute()
        chance = paths.xvae.heatwaves(normal).event.mean("member").values[:, sea]
        for lead in _LEADS:
            members, truth = paths.values[:, 10 + lead, sea], values[last + lead]
            rank = (members < truth).sum(axis=0)
            error = (members.mean(axis=0) - truth) ** 2 - members.var(axis=0, ddof=1) / _MEMBERS
            rival = (anomaly[last + lead] - damping[lead] * anomaly[last]) ** 2
            rows[lead].append(
                [error, rival, (rank > 2) & (rank < 57), chance[10 + lead], hot[last + lead]]
            )
    found = {}
    for lead, own in rows.items():
        error, rival, held, chance, happened = np.swapaxes(own, 0, 1)
        found[f"{lead} days"] = {
            "squared error, and damped persistence's": [error.mean(), rival.mean()],
            "standard error of their gap": (error - rival).mean(axis=1).std() / np.sqrt(len(error)),
            "in the 90% range": held.mean(),
            "Brier skill": 1 - np.mean((chance - happened) ** 2) / happened.var(),
        }
    return found


def outlooks() -> dict[str, Any]:
    """From every 29th day of ten years after a fit. Brier skill is over those years' own rate."""
    return {name: _outlooks(name) for name in FOUR[:2]}


def _fit(kind: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    with timed(found, "seconds"):
        model = tasmania().xvae.fit(kind=kind, progress=False)
    model.save(FITS / f"tasmania_{kind}.nc", overwrite=True)
    return found


def _reduce(members: int) -> dict[str, Any]:
    model, found = xvae_xr.open_model(FITS / "tasmania_daily.nc"), {}
    rng = np.random.default_rng(0)
    paths = model.project(members, time=slice("1987", "2016"), seed=0)
    with timed(found, "normals"):
        for _ in range(100):  # a tenth of a thousand paths' worth
            rng.standard_normal((paths.sizes["time"], model.stages.site_count), np.float32)
    found["normals"] *= members / 100
    with timed(found, "seconds"):
        paths.xvae.exceedance_area(20.0).compute()
    return found | {"ratio": found["seconds"] / found["normals"]}


def costs() -> dict[str, Any]:
    """On Tasmania: the fit against the monthly one, and 30-year paths against as many normals."""
    found = {kind: apart(_fit, kind) for kind in ("series", "daily")}
    return found | {"100 paths to areas": apart(_reduce, 100)}


def _summers() -> dict[str, Any]:
    model, rng = xvae_xr.open_model(FITS / "tasmania_daily.nc"), np.random.default_rng(0)
    asked = {"time": slice("2016-12", "2017-02"), "seed": 0}
    shape = model.project(10, **asked).compute().sizes["time"], len(model.stages.record.sites)
    farms = asked | {"sites": FARMS}
    spring = tasmania().sel(time=slice("2016-06", "2016-11")).load()
    jobs = {
        "normals": lambda: [rng.standard_normal((10, *shape), "f4").size for _ in range(200)],
        "the whole sea": lambda: model.project(2000, **asked).max("time").compute(),
        "eight sites": lambda: model.project(2000, **farms).max("time").compute(),
        "their risk curve": lambda: model.risk(lambda x: x.max("time"), **farms),
        "after a spring": lambda: model.risk(lambda x: x.max("time"), after=spring, **farms),
    }  # fmt: skip
    turns, results = [{}, {}, {}], {}
    for seconds, (name, job) in itertools.product(turns, jobs.items()):
        with timed(seconds, name):
            results[name] = job()
    found = {name: np.median([x[name] for x in turns]) for name in jobs}
    return found | {
        "over the normals": found["the whole sea"] / found["normals"],
        "over the sites": found["the whole sea"] / found["eight sites"],
        "members of the risk curve": results["their risk curve"].members,
    }


def summers() -> dict[str, Any]:
    """Reduce 2,000 summers to their maxima, and find a risk curve. Needs `costs`."""
    return apart(_summers)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("daily", [costs, summers, outlooks])
