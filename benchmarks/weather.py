"""Rain, wind, flow and ice: daily weather, rare levels and the shares at a bound."""

import warnings
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.stats import gamma, rankdata

from benchmarks.common import (
    data,
    fitted,
    run,
)
from xvae_xr._util import Array
from xvae_xr.dependence.calibrate import copula
from xvae_xr.dependence.joint import link
from xvae_xr.dynamics.persistence import Persistence

_PATHS = 24


def _record(name: str) -> xr.Dataset:
    ds = xr.load_dataset(data(f"weather/{name}.nc"))
    if name == "trentino":
        ds = ds.sel(time=slice("1976", "2005"))
        return ds.isel(station=ds.pr.notnull().mean("time") > 0.85)
    return ds


def _showers(years: int = 20, side: int = 28) -> xr.DataArray:
    """Make a dense grid of strongly dependent rain, whose wettest days are the most local."""
    time, rng = xr.date_range("2001", periods=365 * years), np.random.default_rng(0)
    level, local = (
        lfilter([0.9], [1, -0.44], rng.standard_normal((len(time), n, n)), axis=0)
        for n in (1, side)
    )
    local = gaussian_filter(local, (0, 3, 3), mode="wrap")
    latent = level + 0.35 * np.exp(0.35 * level) * local / local.std()
    wet = (rankdata(latent, axis=0) / (len(time) + 1) - 0.6).clip(0) / 0.4
    steps = 0.04 * np.arange(side)
    coords = {"time": time, "lat": 28 + steps, "lon": 114 + steps}
    return xr.DataArray(
        gamma.ppf(wet, 0.7, scale=12).round(1), coords, name="pr", attrs={"units": "mm"}
    )


def _statistics(rain: xr.DataArray, heat: xr.DataArray | None = None) -> pd.Series:
    """Measure one (time, site) path or record, with gaps."""
    rain, yearly = rain.to_pandas(), rain.time.dt.year.values
    wet, heavy = (rain >= 1).where(rain.notna()), rain.gt(rain.quantile(0.99)).to_numpy("f4")
    runs = [(~x).cumsum()[x].value_counts() for _, x in (rain < 1).items()]
    chi = heavy.T @ heavy / heavy.sum(axis=0)
    found = {
        "wet days": wet.mean().mean(),
        "99% dry spell": np.quantile(np.concatenate(runs), 0.99),
        "dry everywhere": (wet.mean(axis=1) < 0.05).mean(),
        "wettest day": rain.groupby(yearly).max().mean().mean(),
        "wettest five days": rain.rolling(5, 1).sum().groupby(yearly).max().mean().mean(),
        "wettest areal day": rain.mean(axis=1).groupby(yearly).max().mean(),
        "spread of years": rain.groupby(yearly).mean().std().mean(),
        "chi(0.99)": chi[~np.eye(len(chi), dtype=bool)].mean(),
    }
    if heat is not None:
        summer = rain.index.month.isin([6, 7, 8])
        warm, lately = heat.to_pandas()[summer], rain.rolling(30, 25).mean()[summer]
        found["hot and dry"] = (
            (warm.gt(warm.quantile(0.9)) & lately.lt(lately.quantile(0.2))).mean().mean()
        )
    return pd.Series(found)


def _weather(name: str, ds: xr.Dataset) -> dict[str, Any]:
    names, found = list(ds), {}
    models = {"paths": fitted(f"{name}_daily", ds, variable=names, kind="daily")}
    with (
        mock.patch.object(copula, "with_departure", lambda gaussian, _: gaussian),
        mock.patch.object(link, "fit_departure", lambda *_: None),
        mock.patch.object(Persistence, "fit", lambda *_: None),
    ):
        models["latent Gaussian"] = fitted(f"{name}_gaussian", ds, variable=names, kind="daily")
    ds = ds.stack(site=ds.pr.dims[1:], create_index=False).reset_coords(drop=True)
    kept = ds.to_dataarray().notnull().all("variable").mean("time").values > 0.97
    ds = ds.isel(site=kept)
    for label, model in models.items():
        paths = model.project(_PATHS, time=None, uncertainty=False, seed=0).compute()
        values = [paths[x].values.reshape(_PATHS, len(ds.time), -1)[..., kept] for x in names]
        each = [
            _statistics(*(0 * ds[x] + own for x, own in zip(names, member, strict=True)))
            for member in zip(*values, strict=True)
        ]
        found[label] = (pd.DataFrame(each).mean() / _statistics(*ds.values())).to_dict()
    return found


def weather() -> dict[str, Any]:
    """Daily paths through the record's years over the record, and with a Gaussian copula."""
    return {x: _weather(x, _record(x)[["pr", "tasmax"]]) for x in ("germany", "trentino")}


def showers() -> dict[str, Any]:
    """Likewise, for rain alone on a dense synthetic grid."""
    return _weather("showers", _showers().to_dataset())


def _errors_of_totals(rain: xr.DataArray, kept: xr.DataArray, trend: bool) -> Array:
    """Give the log of the paths' total over the record's, by gauge and decade left out."""
    model = rain.where(kept).xvae.fit(kind="daily", trend=trend, max_steps=25, progress=False)
    seen, time = rain.where(~kept), rain.time.dt.strftime("%Y").values
    paths = model.project(16, time=slice(time[0], time[-1]), uncertainty=False, seed=0)
    drawn = paths.mean("member").compute().where(seen.notnull())
    decade = rain.time.dt.year // 10
    ratio = drawn.groupby(decade).sum() / seen.groupby(decade).sum()
    return np.log(ratio.values[seen.groupby(decade).count().values > 1000])


def trends() -> dict[str, Any]:
    """The RMS error of decades' log totals, with a trend and then without, on years left out.

    Either every third gauge is cut to the first or the last third of the years, or all of them
    lose their first or their last twelve.
    """
    found = {}
    for name in ("germany", "trentino"):
        rain = xr.load_dataset(data(f"weather/{name}.nc")).pr.transpose("time", ...)
        rain = rain.isel(station=rain.notnull().mean("time") > 0.8)
        year, long = rain.time.dt.year, xr.DataArray(np.arange(rain.shape[1]) % 3, dims="station")
        ages = year - year.min(), year.max() - year
        cuts = {
            "short gauges": [(long > 0) | (age < (age.max() + 1) // 3) for age in ages],
            "whole network": [age >= 12 for age in ages],
        }
        for label, masks in cuts.items():
            errors = (
                np.concatenate([_errors_of_totals(rain, x, trend) for x in masks])
                for trend in (True, False)
            )
            found[f"{name}, {label}"] = [np.sqrt(np.mean(x**2)) for x in errors]
    return found


def rare_days() -> dict[str, Any]:
    """How often German rain passes the daily 99.9% level of paths, in each decade left out."""
    rain, found = _record("germany").pr, {}
    for first in (1979, 1989, 1999):
        out = (rain.time.dt.year >= first) & (rain.time.dt.year < first + 10)
        model = fitted(f"rain_without_{first}", rain[~out], kind="daily")
        paths = model.project(256, time=rain.time.values[out], seed=0).values
        levels = np.quantile(paths, 0.999, axis=(0, 1))
        found[str(first)] = 100 * (rain.values[out] > levels).sum() / rain[out].count().item()
    return found | {"mean": np.mean(list(found.values()))}


def bounds() -> dict[str, Any]:
    """The share of values at a bound in the record, and then in paths through its years."""
    time, rng = xr.date_range("1995", "2019-12-31"), np.random.default_rng(0)
    shocks = 0.84 * rng.standard_normal((len(time), 1, 1)) + 0.55 * rng.standard_normal(
        (len(time), 4, 4)
    )
    coords = {"time": time, "lat": 60 + np.arange(4.0), "lon": np.arange(4.0)}
    season, noise = (
        np.cos(2 * np.pi * time.day_of_year.values / 365.25)[:, None, None],
        lfilter([0.6], [1, -0.8], shocks, axis=0),
    )

    def field(values: Array, name: str, units: str) -> xr.DataArray:
        return xr.DataArray(values, coords, name=name, attrs={"units": units})

    seas = [field(np.maximum(x + 5 * season + noise, -1.8), "sst", "degC") for x in (1, -4)]
    fields = {
        "a sea that freezes for a third of the year": (seas[0], -1.8),
        "and for two thirds": (seas[1], -1.8),
        "humidity": (field(np.minimum(85 + 5 * season + 10 * noise, 100), "hurs", "%"), 100),
        "German rain": (_record("germany").pr, 0),
        "Mexican rain": (_record("mexico_rain").pr.thin(lat=3, lon=3), 0),
    }  # fmt: skip
    found = {}
    for number, (name, (record, bound)) in enumerate(fields.items()):
        for kind in ("daily", "series"):
            model = fitted(f"bounded_{number}_{kind}", record, kind=kind)
            seen = record if kind == "daily" else model.observed()
            both = seen, model.project(16, time=None, seed=0).compute()
            found[f"{name}, {kind}"] = [np.isclose(x, bound).sum() / x.count().item() for x in both]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("weather", [bounds, weather, showers, trends, rare_days])
