"""`project` on years that it has not seen, and against control runs, beside the simplest rivals."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import genextreme

import xvae_xr
from benchmarks.common import data, fitted, matrix, run, tasmania
from xvae_xr._util import Array
from xvae_xr.domain import Field
from xvae_xr.fit.hindcast import hindcast as judge

_MEMBERS = 119  # so that an honest ensemble has exactly 90% of its ranks in the central 90%
FOUR = ("tasmania", "sri_lanka", "three_seas", "puerto_rico")
_FILES = {
    "sri_lanka": "oisst_sri_lanka.nc",
    "three_seas": "heatwaves/three_seas.nc",
    "puerto_rico": "heatwaves/coral_reef_watch.nc",
    "lighthouses": "lighthouses.nc",
}


def daily(name: str) -> xr.DataArray:
    """One of the records."""
    return tasmania().sst if name == "tasmania" else xr.open_dataset(data(_FILES[name])).sst


@cache
def monthly(name: str) -> xr.DataArray:
    """Its monthly maxima; for the lighthouses, of 1980 to 2020."""
    years = slice("1980", "2020") if name == "lighthouses" else slice(None)
    return daily(name).sel(time=years).xvae.block_maxima().transpose("time", ...).compute()


def _early(name: str, field: xr.DataArray) -> xvae_xr.Emulator:
    return fitted(f"{name}_to_{field.time.dt.year.values[-1]}", field)


def judged(name: str) -> xr.Dataset:
    """The hindcast of one record."""
    return judge(
        Field.of(monthly(name)), lambda early, _: _early(name, early), {}, 18, 6, 3, 1000, 0, False
    )


def hindcast() -> dict[str, Any]:
    """Fits to 18, 21, 24, ... years of maxima, judged on the next six: project, simulate."""
    found = {name: judged(name)[["above_99", "above_all", "central_90", "crps"]] for name in FOUR}
    found["mean of the four"] = sum(found.values()) / len(FOUR)
    found["lighthouses"] = judged("lighthouses")[list(found["tasmania"])]
    return {name: dict(x.isel(source=[0, 1]).data_vars) for name, x in found.items()}


def _scores(members: Array, truth: Array) -> list[float]:
    """The fair CRPS, and the share within the central 90%."""
    known = np.isfinite(truth + members[0])
    members, truth, n = np.sort(members[:, known], axis=0), truth[known], len(members)
    crps = np.abs(members - truth).mean() - ((2 * np.arange(n) - n + 1) @ members).mean() / (
        n * (n - 1)
    )
    rank = ((members < truth).sum(axis=0) + 0.5) / (n + 1)
    return [crps, np.mean((rank > 0.05) & (rank < 0.95))]


def _damped(early: xr.DataArray, seen: xr.DataArray, lead: int) -> Array:
    """Gaussian damped persistence of the anomaly from monthly means and a line, cell by cell."""
    steps = np.arange(len(seen) + lead)
    line = np.column_stack([steps[:, None] % 12 == np.arange(12), steps])
    values = np.nan_to_num(early.values.reshape(len(early), -1))
    baseline = line @ np.linalg.lstsq(line[: len(early)], values)[0]
    anomaly = values - baseline[: len(early)]
    damping = (anomaly[lead:] * anomaly[:-lead]).sum(0) / ((anomaly[:-lead] ** 2).sum(0) + 1e-12)
    mean = baseline[-1] + damping * (seen.values[-1].ravel() - baseline[len(seen) - 1])
    spread = (anomaly[lead:] - damping * anomaly[:-lead]).std(0)
    return mean + spread * np.random.default_rng(len(seen)).standard_normal((_MEMBERS, len(mean)))


def outlooks() -> dict[str, Any]:
    """CRPS and 90% coverage from every month of the six years after fits to 18, 24 and 30 years."""
    found = {}
    for name in FOUR:
        field, rows = monthly(name), {}
        for years in (18, 24, 30):
            early = field[: 12 * years]
            model = _early(name, early)
            for end in range(len(early), min(len(early) + 72, len(field) - 2)):
                truth = field[[end, end + 2]]
                draw = partial(model.project, _MEMBERS, time=truth.time.values, seed=end)
                rivals = {"outlook": draw(after=field[:end]).values, "climate": draw().values}
                for step, lead in enumerate((1, 3)):
                    members = {key: x[:, step].reshape(_MEMBERS, -1) for key, x in rivals.items()}
                    members["damped persistence"] = _damped(early, field[:end], lead)
                    for key, values in members.items():
                        rows.setdefault(f"{lead} ahead, {key}", []).append(
                            _scores(values, truth.values[step].ravel())
                        )
        found[name] = {key: np.mean(values, axis=0) for key, values in rows.items()}
    return found


def levels() -> dict[str, Any]:
    """Judge return levels of the year's warmest month in Niño 3.4, from 35 years of a control run.

    The truth is counted from the whole run. The rival is a GEV of those 35 annual maxima.
    """
    found, chances = {}, 1 - 1 / np.array([10, 50, 100])
    for name in ("gfdl", "hadcm3"):
        (field,) = xr.load_dataset(data(f"truth/{name}_control.nc")).data_vars.values()
        box = (abs(field.lat) <= 5) & (abs(field.lon % 360 - 215) <= 25)
        field = field.where(box, drop=True).transpose("time", ...)
        maxima = matrix(field).mean(axis=1).reshape(-1, 12).max(axis=1)
        errors: dict[str, list[Array]] = {"project": [], "GEV, mle": [], "GEV, lmoments": []}
        for first in range(0, len(maxima) - 34, 70):
            record = field[12 * first : 12 * (first + 35)]
            model = fitted(f"{name}_from_{first}", record, trend=False)
            paths = matrix(model.project(10_240, time=record.time.values[-12:], seed=first))
            stated = [np.quantile(paths.mean(axis=1).reshape(-1, 12).max(axis=1), chances)]
            for method in ("mle", "lmoments"):
                law = xr.DataArray(maxima[first : first + 35], dims="year").xvae.fit_gev(
                    method=method
                )
                stated.append(genextreme.ppf(chances, -law["shape"], law.location, law.scale))
            for rows, x in zip(errors.values(), stated, strict=True):
                rows.append(x - np.quantile(maxima, chances))
        found[f"{name}, records"] = len(errors["project"])
        for source, rows in errors.items():
            found[f"{name}, {source}"] = {
                "RMSE at 10, 50 and 100 years": np.sqrt(np.mean(np.square(rows), axis=0)),
                "bias": np.mean(rows, axis=0),
            }
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("paths", [hindcast, outlooks, levels])
