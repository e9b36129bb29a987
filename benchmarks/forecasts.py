"""Paths given the NMME's forecasts from June, judged on December's Niño 3.4 from 1991 to 2025."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import data, fitted, run
from xvae_xr.diagnostics.skill import crps

DECEMBER = 6.5  # the lead
PATHS = 1024
RAW, CALIBRATED = "raw forecast", "paths given the calibrated one"


def nmme() -> tuple[xr.DataArray, xr.DataArray]:
    """The forecasts of the anomaly, and the observed temperature by month."""
    published = xr.load_dataset(data("indices/nmme_nino34.nc"))
    values = published.obs_n34.T.values.ravel()
    months = pd.date_range("1991-06", periods=len(values), freq="MS")
    observed = xr.DataArray(values, {"time": months}, name="nino34", attrs={"units": "degC"})
    return published.ssta, observed.dropna("time")


def pooled() -> dict[str, Any]:
    """The seven models as one ensemble."""
    return _skill(slice(None))


def single() -> dict[str, Any]:
    """Each model alone, and the mean of their figures."""
    models = [_skill([k]) for k in range(7)]
    means = {name: np.mean([x[name] for x in models], axis=0) for name in models[0]}
    return means | {"raw and calibrated CRPS": [[x[RAW][0], x[CALIBRATED][0]] for x in models]}


def _skill(models: Any) -> dict[str, Any]:
    """The CRPS, and the share of years in the central 90%, of each ensemble.

    Each year is left out of its own calibration, and the model is fitted to all of them. The raw
    forecast is the anomalies, added to the other years' observed normal.
    """
    hindcasts, observed = nmme()
    hindcasts = hindcasts.isel(model=models).sel(lead=slice(DECEMBER))
    model = fitted("nino34", observed)
    truths = observed[observed.time.dt.month == 12]
    skill: dict[str, list[Any]] = {}
    for truth in truths:
        year = truth.time.dt.year.item()
        forecast = hindcasts.sel(init_time=f"{year}-06-01")
        if not (count := forecast.isel(lead=-1).count().item()):
            continue
        normal = truths.drop_sel(time=truth.time.values).mean()
        calibrated = forecast.xvae.calibrate(hindcasts, observed)
        options = {"time": f"{year}-12", "after": observed.sel(time=slice(f"{year}-05")), "seed": 0}
        options["after"] = options["after"] if year > 1991 else None
        ensembles = {
            RAW: forecast.isel(lead=-1) + normal,
            "outlook": model.project(PATHS, **options),
            "paths given the raw forecast": model.project(count, given=forecast, **options),
            CALIBRATED: model.project(count, given=calibrated, **options),
        }
        for name, ensemble in ensembles.items():
            members = ensemble.values[np.isfinite(ensemble.values)]
            low, high = np.quantile(members, [0.05, 0.95])
            skill.setdefault(name, []).append([crps(members, truth.item()), low < truth < high])
    return {name: np.mean(rows, axis=0) for name, rows in skill.items()}


if __name__ == "__main__":
    run("forecasts", [pooled, single])
