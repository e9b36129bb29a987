"""The predictive margins on short records, and how well they find a known trend."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, stats

from benchmarks.common import data, run
from xvae_xr._util import Array
from xvae_xr.diagnostics.skill import crps

_QUICK: dict[str, Any] = {"max_steps": 25, "progress": False}  # a lone site has no dependence


def _annual_maxima(series: xr.DataArray) -> xr.DataArray:
    """Keep the years that have 85% of their days."""
    years = series.groupby("time.year")
    return years.max().where(years.count() > 0.85 * 365, drop=True)


def _judged(model: Any, maxima: xr.DataArray, site: dict[str, int] | None = None) -> list[float]:
    """Give the CRPS of each year's maximum, and the share of them in the central 90%."""
    years = slice(*map(str, maxima.year.values[[0, -1]]))
    paths = model.project(199, time=years, seed=0).isel(site).compute()
    members = paths.groupby("time.year").max().sel(year=maxima.year).transpose("member", ...).values
    rank = ((members < maxima.values).sum(axis=0) + 0.5) / 200
    return [crps(members, maxima.values).mean(), np.mean((rank > 0.05) & (rank < 0.95))]


def loggers() -> dict[str, Any]:
    """The first, middle and last three years of each South African site, with and without OISST."""
    ds, found = xr.load_dataset(data("south_africa.nc")).sel(time=slice("1982", None)), {}
    for kind in ("daily", "series"):
        rows = []
        for name in ds.station.values:
            own = ds.sel(station=name)
            maxima = _annual_maxima(own.insitu)
            for first in np.unique(np.linspace(0, len(maxima) - 3, 3).astype(int)):
                kept = maxima.year.values[first : first + 3]
                short = own.insitu.sel(time=own.time.dt.year.isin(kept))
                others = maxima.drop_sel(year=kept)
                try:
                    models = [
                        short.xvae.fit(kind=kind, reference=x, min_coverage=0.5, **_QUICK)
                        for x in (None, own.oisst)
                    ]
                except ValueError:  # under 36 whole months, which the logger alone needs
                    continue
                rows.append([_judged(model, others) for model in models])
        alone, helped = np.mean(rows, axis=0)
        better = np.mean([row[1][0] < row[0][0] for row in rows])
        found[kind] = {"cuts": len(rows), "alone": alone, "with OISST": helped, "better": better}
    return found


def networks() -> dict[str, Any]:
    """Each site in turn is cut to three years. The rival is its maxima in those years."""
    lighthouses = xr.load_dataset(data("lighthouses.nc")).sst.sel(time=slice("1980", "2019"))
    germany, found = xr.load_dataset(data("weather/germany.nc")).tasmax[:, 16:28], {}
    for kind, field in (("series", lighthouses), ("daily", germany)):
        rows, count = [], field.sizes["station"]
        for site in range(count):
            maxima = _annual_maxima(field.isel(station=site))
            kept = maxima.year.values[site * (len(maxima) - 3) // (count - 1) :][:3]
            short = field.where(
                (field.station != field.station[site]) | field.time.dt.year.isin(kept)
            )
            model, others = short.xvae.fit(kind=kind, progress=False), maxima.drop_sel(year=kept)
            rivals = (maxima.sel(year=kept).values, maxima.values)
            scores = [crps(x[:, None] + 0 * others.values, others.values).mean() for x in rivals]
            rows.append([*_judged(model, others, {"station": site}), *scores])
        names = ("CRPS", "in the 90%", "CRPS of its three maxima", "CRPS of all its maxima")
        found[kind] = dict(zip(names, np.mean(rows, axis=0), strict=True))
    return found


def _shift_fit(values: Array, warming: Array) -> float:
    """Give the slope of a GEV whose location alone follows the warming, by maximum likelihood."""

    def misfit(x: Array) -> float:
        location = x[0] + x[1] * (warming - warming.mean())
        return float(-stats.genextreme.logpdf(values, x[3], location, np.exp(x[2])).sum())

    slope = stats.linregress(warming, values).slope
    start = [values.mean(), slope, np.log(values.std()), 0.05]
    bounds = [(None, None)] * 3 + [(-0.5, 0.5)]  # where the likelihood is regular
    return float(optimize.minimize(misfit, start, method="Nelder-Mead", bounds=bounds).x[1])


def shifts() -> dict[str, Any]:
    """The RMSE of `change` on 100 records of 45 annual maxima whose true shift is 1.95 K."""
    time, found = pd.date_range("1980", periods=45, freq="YS"), {}
    warming = xr.DataArray(np.linspace(0.45, 1.3, 45), {"time": time}, name="warming")
    for shape in (-0.25, -0.1, 0.1):
        law, rows = stats.genextreme(-shape, 30 + 1.5 * warming.values), []
        for seed in range(100):
            maxima = warming.copy(data=law.rvs(random_state=np.random.default_rng([2, seed])))
            model = maxima.rename("t").assign_attrs(units="degC").xvae.fit(trend=warming, **_QUICK)
            result = model.attribute(
                lambda x: x.max("time"),
                law.isf(0.05)[-1],
                time="2024",
                counterfactual={"warming": 0},
                n=6400,
            )
            held = result.change_lower < 1.95 < result.change_upper
            rows.append([result.change, 1.3 * _shift_fit(maxima.values, warming.values), held])
        errors = np.sqrt(np.mean((np.array(rows)[:, :2] - 1.95) ** 2, axis=0))
        found[f"ξ = {shape}"] = {"ours, a GEV with a shift": errors, "covered": np.mean(rows, 0)[2]}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("records", [loggers, networks, shifts])
