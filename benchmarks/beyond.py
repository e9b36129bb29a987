"""Beyond the record: climate models as a prior, and places that have no gauge."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from benchmarks.common import FITS, data, gev_level, run, tasmania, timed
from xvae_xr._util import Array
from xvae_xr.domain import Field

_RECORD = slice("1981", "2020")
_FOLDS = 4


def _response(field: xr.DataArray, warming: xr.DataArray, models: Any) -> tuple[float, float]:
    """Return a fit's mean response to warming, and its standard error."""
    model = field.xvae.fit(kind="maxima", trend=warming, models=models, max_steps=1, progress=False)
    margins = model.predictive_margins
    return margins.mean_trend.mean().item(), margins.mean_trend_error.mean().item()


def _paris() -> Iterator[tuple[xr.Dataset, xr.Dataset, float]]:
    """Yield each model, the others, and its response over its whole run."""
    models = xr.load_dataset(data("truth/paris_models.nc"))
    for name in models.model.values:
        one = models.sel(model=name, drop=True).dropna("time")
        yield one, models.drop_sel(model=name), stats.linregress(one.warming, one.tx3x).slope


def mid_century() -> dict[str, Any]:
    """The RMSE of the 50-year level around Paris in 2046–55, from 24 members' 1981–2020.

    The truth is counted from all 52 members. The rival shifts a GEV along a least-squares slope,
    which it may weigh with the other models' as a normal prior.
    """
    runs = xr.load_dataset(data("truth/paris_heat.nc"))
    models = xr.load_dataset(data("truth/paris_models.nc"))
    later = slice("2046", "2055")
    means = runs.tx3x.mean(["lat", "lon"])
    past = runs.warming.sel(time=_RECORD)
    slopes = [stats.linregress(*x).slope for x in zip(models.warming, models.tx3x, strict=True)]
    stated: dict[str, list[float]] = {}
    for member in range(24):
        record = runs.tx3x.isel(member=member, drop=True).sel(time=_RECORD)
        seen = means[member].sel(time=_RECORD)
        line = stats.linregress(past, seen)
        precisions = line.stderr**-2, 1 / np.var(slopes, ddof=1)
        informed = np.average([line.slope, np.mean(slopes)], weights=precisions)
        for name, prior, slope in (("alone", None, line.slope), ("with models", models, informed)):
            model = record.xvae.fit(trend=runs.warming, models=prior, progress=False)
            paths = model.project(1024, time=later, seed=0).mean(["lat", "lon"])
            stated.setdefault(f"ours, {name}", []).append(np.quantile(paths.values, 0.98))
            shifted = seen + slope * (runs.warming.sel(time=later).mean() - past)
            stated.setdefault(f"GEV, {name}", []).extend(gev_level(shifted.values[:, None], 50))
    truth = np.quantile(means.sel(time=later), 0.98)
    return {name: np.sqrt(np.mean((x - truth) ** 2)) for name, x in stated.items()}


def each_model() -> dict[str, Any]:
    """Forty years of each of 22 models around Paris as the record, with the others as the prior."""
    rows: dict[str, list[tuple[float, bool]]] = {}
    for one, others, truth in _paris():
        record = one.tx3x.sel(time=_RECORD)
        slopes = [stats.linregress(*x).slope for x in zip(others.warming, others.tx3x, strict=True)]
        stated = {
            "the record alone": _response(record, one.warming, None),
            "with the models": _response(record, one.warming, others),
            "with one model": _response(record, one.warming, others.isel(model=[0])),
            "the models alone": (np.mean(slopes), np.std(slopes, ddof=1)),
        }
        for name, (mean, error) in stated.items():
            rows.setdefault(name, []).append((mean - truth, abs(mean - truth) < 1.645 * error))
    return {
        name: {"RMSE": np.mean(np.square(x)[:, 0]) ** 0.5, "90% holds": np.sum(x, axis=0)[1]}
        for name, x in rows.items()
    }


def wrong_prior() -> dict[str, Any]:
    """A hundred years of each model, with the others' responses halved or doubled."""
    results = {}
    for factor in (0.5, 1, 2):
        rows = []
        for one, others, truth in _paris():
            wrong = others.assign(warming=others.warming / factor)
            record = one.tx3x.sel(time=slice("2000", "2099"))
            model = record.xvae.fit(trend=one.warming, models=wrong, max_steps=1, progress=False)
            constraint = model.stages.margins[0].predictive.constraint
            mean = model.predictive_margins.mean_trend.item()
            nearer = abs(mean - truth) < abs(mean - constraint.of_models[0, 0])
            failed = not model.verdicts.passed["response to warming"]
            rows.append([mean / truth, constraint.weight[0], nearer, failed])
        names = "response over the truth", "the record's weight", "nearer the truth", "disagree"
        results[f"times {factor}"] = dict(zip(names, np.mean(rows, axis=0), strict=True))
    return results


def cost() -> dict[str, Any]:
    """Tasmania's fit with twenty synthetic models, each a file of 3,000 months on a 1° grid."""
    warming = pd.read_csv(data("indices/global_warming.csv"), index_col="year").warming
    time = xr.date_range("1850", "2099-12", freq="MS", calendar="noleap")
    forced = xr.DataArray(4 * np.linspace(0, 1, len(time)) ** 3, {"time": time})
    coords = {"time": time, "lat": np.arange(-55.0, -25), "lon": np.arange(135.0, 165)}
    models = {}
    for number in range(20):
        weather = np.random.default_rng(number).standard_normal((len(time), 30, 30), np.float32)
        tos = (xr.DataArray(weather, coords) + 15 + forced).astype("f4").assign_attrs(units="degC")
        xr.Dataset({"tos": tos, "warming": forced}).to_netcdf(path := FITS / f"model_{number}.nc")
        models[str(number)] = xr.open_dataset(path, chunks={"time": 600})
    turns: list[dict[str, Any]] = [{}, {}, {}, {}]
    for turn in turns:
        for name, given in (("alone", None), ("with the models", models)):
            with timed(turn, name):
                tasmania().xvae.fit(trend=warming, models=given, progress=False)
    seconds = pd.DataFrame(turns[1:]).median().to_dict()  # the first turn loads torch
    return seconds | {"ratio": seconds["with the models"] / seconds["alone"]}


def _crps(members: Array, values: Array) -> float:
    """The mean CRPS of a sample for some values, without their gaps."""
    members, values = (x[np.isfinite(x)] for x in (members, values))
    own = stats.lmoment(values, 2) * (1 - 1 / len(values))
    return float(stats.energy_distance(members, values) ** 2 / 2 + own)


def _left_out(maxima: xr.DataArray, tail: str) -> dict[str, float]:
    """Judge each station's annual extremes, drawn from three quarters of the others."""
    values = maxima.values
    means = np.nanmean(values, axis=0)
    heights = maxima.elevation.values
    points = Field.of(maxima).grid.points
    rows = []
    for fold in range(_FOLDS):
        out = np.arange(len(means)) % _FOLDS == fold
        model = maxima[:, ~out].xvae.fit(tail=tail, progress=False)
        places = maxima[0, out].drop_vars("time")
        paths = model.project(256, time=None, sites=places, seed=0).compute()
        line = np.polyval(np.polyfit(heights[~out], means[~out], 1), heights)
        for drawn, site in zip(paths.T, np.flatnonzero(out), strict=True):
            distances = cdist(points[[site]], points[~out])[0]
            level = line[site] + np.average((means - line)[~out], weights=(1 + distances) ** -2)
            order = np.argsort(distances)
            rivals = level + (values - means)[:, ~out][:, order[:8]], values[:, ~out][:, order[0]]
            seen = values[np.isfinite(values[:, site]), site]
            low, high = np.quantile(drawn, [0.05, 0.95])
            scores = [_crps(x.ravel(), seen) for x in (drawn.values, *rivals)]
            rows.append([*scores, np.mean((low < seen) & (seen < high))])
    ours, regression, nearest, held = np.mean(rows, axis=0)
    return {"over the regression": ours / regression, "the nearest": ours / nearest, "90%": held}


def ungauged() -> dict[str, Any]:
    """CRPS at stations left out, over that of a regression on height and of the nearest station."""
    results = {}
    for network in ("germany", "trentino"):
        days = xr.load_dataset(data(f"weather/{network}.nc"))
        for name, tail in (("pr", "upper"), ("tasmax", "upper"), ("tasmin", "lower")):
            years = days[name].resample(time="YS")
            extremes = (years.max() if tail == "upper" else years.min()).where(years.count() > 330)
            extremes = extremes.isel(station=(extremes.count("time") >= 20).values)
            results[f"{network}, {name}"] = _left_out(extremes, tail)
    return results


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("beyond", [mid_century, each_model, wrong_prior, ungauged, cost])
