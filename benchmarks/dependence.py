"""The law of new events, against a known truth or years left out, and beside simple rivals."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist, squareform
from scipy.special import ndtri
from scipy.stats import gumbel_r, rankdata

import xvae_xr
from benchmarks.common import data, gev_level, matrix, run, tasmania
from benchmarks.paths import daily
from xvae_xr._util import Array
from xvae_xr.domain.field import Field

_DRAWS = 16_384
_RECORDS = 4  # that are cut from each truth
_BINS = 20  # of distance, in the shrunk rival


def _ranks(values: Array) -> Array:
    return rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(axis=0) + 1)


def _pairs_chi(values: Array) -> Array:
    """Give the (level, pair) χ above 0.8 and 0.95 and below 0.2, over the steps that both have."""
    ranks = _ranks(values)
    beyond = np.array([ranks > 0.8, ranks > 0.95, ranks < 0.2], np.float32)
    chi = beyond.mT @ beyond / np.maximum(beyond.mT @ np.isfinite(values), 1)
    return np.array([squareform(x, checks=False) for x in chi])


def _distances(fields: xr.DataArray) -> Array:
    """Give that of each pair of the cells that hold data."""
    grid = Field.of(fields).grid
    points = grid.points[np.isfinite(fields.values.reshape(-1, grid.size)).any(axis=0)]
    return squareform(cdist(points, points), checks=False)


def _rivals(record: Array, distances: Array) -> dict[str, Array]:
    """Draw from Gaussian copulas: with the sample correlation, and with that shrunk by distance."""
    sample = pd.DataFrame(ndtri(_ranks(record))).corr(min_periods=10).fillna(0).to_numpy()
    fisher = np.arctanh(squareform(sample, checks=False).clip(-0.999, 0.999))
    shares = np.geomspace(2 / len(sample), 1, _BINS)
    rings = np.searchsorted(np.quantile(distances, shares), distances)
    middles = pd.Series(distances).groupby(rings).mean()

    def smooth(values: Array) -> Array:
        return np.interp(distances, middles, pd.Series(values).groupby(rings).mean())

    mean = smooth(fisher)
    kept = (1 - 1 / (len(record) - 3) / (smooth((fisher - mean) ** 2) + 1e-9)).clip(0)
    shrunk = squareform(np.tanh(mean + kept * (fisher - mean))) + np.eye(len(sample))
    normals = np.random.default_rng(0).standard_normal((_DRAWS, len(sample)))
    drawn = {}
    for name, correlation in (("Gaussian", sample), ("shrunk Gaussian", shrunk)):
        variances, vectors = np.linalg.eigh(correlation)
        drawn[name] = normals @ (vectors * np.sqrt(variances.clip(0))).T
    return drawn


def _errors(model: xvae_xr.Emulator, truth: Array) -> pd.DataFrame:
    """Give each method's RMSE of χ: over all pairs, and at 0.95 over the nearest twentieth."""
    record = model.observed("uniform")
    distances = _distances(record)
    ours = model.simulate(_DRAWS // len(record), scale="uniform", seed=0).compute()
    present = np.isfinite(truth).astype(np.float32)
    shared = squareform(present.T @ present, checks=False) >= 20
    near = distances[shared] <= np.quantile(distances, 0.05)
    wanted = _pairs_chi(truth)
    errors = {}
    for name, fields in ({"ours": matrix(ours)} | _rivals(matrix(record), distances)).items():
        squares = (_pairs_chi(fields) - wanted)[:, shared] ** 2
        errors[name] = np.sqrt([squares.mean(), squares[1, near].mean()])
    return pd.DataFrame(errors, ["all pairs", "neighbours"])


def _against_truth(truth: xr.DataArray, steps: int) -> dict[str, Any]:
    truth = truth.drop_vars("time", errors="ignore").where(truth.std("time") > 0)
    errors = [
        _errors(truth[k : k + steps].xvae.fit(kind="maxima", progress=False), matrix(truth))
        for k in np.arange(_RECORDS) * (len(truth) // _RECORDS)
    ]
    return (sum(errors) / _RECORDS).to_dict("list")


def truths() -> dict[str, Any]:
    """Short records are cut from long simulations, and judged on the whole of those."""
    rain = xr.load_dataset(data("truth/europe_rain.nc")).pr.rename(year="time")
    members = xr.load_dataset(data("truth/miroc6_members.nc")).tas.transpose("member", ...)
    heat = xr.concat((members - members.mean("member")).drop_vars("member"), "time")
    results = {"European rain": _against_truth(rain, 50), "European heat": _against_truth(heat, 50)}
    for name in ("III", "V"):
        process = xvae_xr.synthetic.paper_model(name, sites=300, replicates=4000)
        results[f"Model {name}"] = _against_truth(np.log(process.field), 100)
    return results


def levels() -> dict[str, Any]:
    """Fifty European winters give 100-year levels: the RMSE of their logs, against all 1,990."""
    rain = xr.load_dataset(data("truth/europe_rain.nc")).pr.rename(year="time")
    rain = rain.where(rain.std("time") > 0)
    every = matrix(rain)
    distance = squareform(_distances(rain))
    regions = (distance.argsort(axis=1).argsort(axis=1) < 25).T / 25
    rows = []
    for first in np.arange(_RECORDS) * (len(rain) // _RECORDS):
        record = rain[first : first + 50].assign_coords(time=np.arange(1971, 2021))
        model = record.xvae.fit(trend=False, progress=False)
        drawn = matrix(model.project(_DRAWS, time=2020, seed=0).compute())
        for name, weights in (("a cell", np.eye(len(regions))), ("25 cells", regions)):
            maxima = matrix(record) @ weights
            stated = {
                "ours": np.quantile(drawn @ weights, 0.99, axis=0),
                "Gumbel": [gumbel_r(*gumbel_r.fit(x)).ppf(0.99) for x in maxima.T],
                "GEV": gev_level(maxima, 100),
            }
            truth = np.quantile(every @ weights, 0.99, axis=0)
            rows += [(f"{name}, {k}", np.mean(np.log(x / truth) ** 2)) for k, x in stated.items()]
    return (pd.DataFrame(rows).groupby(0)[1].mean() ** 0.5).to_dict()


def _on_other_years(maxima: xr.DataArray) -> dict[str, Any]:
    whole = maxima.xvae.fit(kind="maxima", max_steps=1, progress=False).observed("uniform")
    errors = []
    for parity in (0, 1):
        model = maxima[maxima.time.dt.year % 2 == parity].xvae.fit(kind="maxima", progress=False)
        fitted = model.observed().notnull().any("time").values.ravel()
        others = whole[whole.time.dt.year % 2 != parity]
        errors.append(_errors(model, others.values.reshape(len(others), -1)[:, fitted]))
    return (sum(errors) / 2).to_dict("list")


def left_out() -> dict[str, Any]:
    """Monthly maxima are fitted on odd years and judged on even ones, and the other way round."""
    seas = {"Tasmania": tasmania().sst, "lighthouses": daily("lighthouses")}
    records = {name: x.xvae.deseasonalize().anomaly for name, x in seas.items()}
    for name, variable in (("germany", "pr"), ("ireland_wind", "sfcWind"), ("danube", "discharge")):
        records[name] = xr.load_dataset(data(f"weather/{name}.nc"))[variable]
    return {name: _on_other_years(x.xvae.block_maxima().compute()) for name, x in records.items()}


def winters() -> dict[str, Any]:
    """One member's 20 Iberian winters give 20-year levels, as ratios to those of the others."""
    rain = xr.load_dataset(data("truth/iberia_winters.nc")).pr.thin(lat=2, lon=2)
    rain = rain.convert_calendar("noleap")
    distance = squareform(_distances(rain[0]))
    regions = (distance.argsort(axis=1).argsort(axis=1) < 4).T / 4
    sites = np.eye(len(regions))
    statistics = {"site": (1, sites), "region": (1, regions), "region, five days": (5, regions)}
    every = matrix(rain).reshape(len(rain), -1, 90, len(sites))

    def maxima(seasons: Array, days: int, weights: Array) -> Array:
        return sliding_window_view(seasons @ weights, days, axis=1).sum(axis=-1).max(axis=1)

    rows = []
    for member in range(_RECORDS):
        model = rain[member].drop_vars("member", errors="ignore")
        model = model.xvae.fit(kind="daily", trend=False, progress=False)
        paths = model.project(1024, time=slice("1994-12", "1995-02"), seed=0).compute()
        paths = matrix(paths).reshape(1024, 90, -1)
        others = np.concatenate(np.delete(every, member, axis=0))
        for name, how in statistics.items():
            truth = np.quantile(maxima(others, *how), 0.95, axis=0)
            ours = np.quantile(maxima(paths, *how), 0.95, axis=0)
            rival = [gumbel_r(*gumbel_r.fit(x)).ppf(0.95) for x in maxima(every[member], *how).T]
            for method, levels in (("ours", ours), ("Gumbel", np.array(rival))):
                rows += [(f"{name}, {method}", x) for x in np.log(levels / truth)]
    errors = pd.DataFrame(rows, columns=["case", "error"]).groupby("case").error
    return {name: {"bias": x.mean(), "RMSE": np.sqrt(np.mean(x**2))} for name, x in errors}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("dependence", [truths, levels, left_out, winters])
