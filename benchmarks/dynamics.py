"""Outlooks of El Niño, beside their rivals."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

import xvae_xr
from benchmarks.common import data, fitted, matrix, run
from xvae_xr._util import Array

_LEADS, _MEMBERS = np.array([3, 6, 9, 12]), 256
_SEAS = {
    "tropical Pacific": (-20, 20, 120, 280),
    "North Atlantic": (20, 60, 290, 350),
    "Southern Ocean": (-60, -45, 0, 360),
    "Niño 3.4": (-5, 5, 190, 240),
    "Indian Ocean": (-20, 20, 40, 100),
}


def _inside(field: xr.DataArray, sea: str) -> Array:
    """Mark the columns of `matrix(field)` that lie in a box."""
    (south, north, west, east), lon = _SEAS[sea], field.lon % 360
    box = (field.lat >= south) & (field.lat <= north) & (lon >= west) & (lon <= east)
    return box.values[field.notnull().any("time").values]


def _normal(values: Array, steps: int) -> Array:
    """Fit monthly means and a line to the first so many steps."""
    step = np.arange(len(values))
    terms = np.c_[np.eye(12)[step % 12], step / steps]
    return terms @ np.linalg.lstsq(terms[:steps], values[:steps])[0]


def _outlooks(model: xvae_xr.Emulator, field: xr.DataArray, starts: Array) -> Array:
    """Give the (start, lead, site) means of outlooks."""
    sea, found = field.notnull().any("time").values, []
    for last in starts:
        time = field.time.values[last + _LEADS]
        paths = model.project(_MEMBERS, time=time, after=field[: last + 1], seed=int(last))
        found.append(paths.values.mean(axis=0)[:, sea])
    return np.array(found)


def _correlations(forecasts: Array, truth: Array) -> list[float]:
    return [np.corrcoef(x, y)[0, 1] for x, y in zip(forecasts.T, truth.T, strict=True)]


def pacific() -> dict[str, Any]:
    """From every month after a fit to 1994: Niño 3.4, and the field's error over the rival's."""
    field = xr.load_dataset(data("hadisst_pacific.nc")).sst.thin(lat=2, lon=2)
    steps, box = int((field.time.dt.year <= 1994).sum()), _inside(field, "Niño 3.4")
    normal, starts = _normal(matrix(field), steps), np.arange(steps - 1, len(field) - 12)
    anomaly, later = matrix(field) - normal, starts[:, None] + _LEADS
    ours = _outlooks(fitted("pacific_to_1994", field[:steps]), field, starts) - normal[later]
    past = anomaly[:steps]
    damping = np.array([(past[k:] * past[:-k]).sum(0) / (past[:-k] ** 2).sum(0) for k in _LEADS])
    rival, truth = damping * anomaly[starts, None], anomaly[later]
    errors = [np.nanmean((x - truth) ** 2, axis=(0, 2)) for x in (ours, rival)]
    return {
        "outlook": _correlations(ours[..., box].mean(-1), truth[..., box].mean(-1)),
        "damped persistence": _correlations(rival[..., box].mean(-1), truth[..., box].mean(-1)),
        "squared error over damped persistence's": errors[0] / errors[1],
    }


def _inverse_model(values: Array, steps: int, starts: Array) -> Array:
    """Forecast by a cyclostationary linear inverse model, with each month's neighbours pooled."""
    rows, found = np.arange(steps - 1), []
    near = [rows[(rows - month + 1) % 12 < 3] for month in range(12)]
    moves, state = (
        np.array([np.linalg.lstsq(values[x], values[x + 1])[0] for x in near]),
        values[starts],
    )
    for lead in range(12):
        state = np.einsum("si,sij->sj", state, moves[(starts + lead) % 12])
        found.append(state[:, 0])
    return np.array(found)[_LEADS - 1].T


def indices() -> dict[str, Any]:
    """Niño 3.4 from XRO's own ten indices, from every month after a fit to 2001."""
    from XRO import XRO

    table = xr.load_dataset(data("indices/xro.nc"))
    field, steps = table.to_dataarray("site").T, int((table.time.dt.year <= 2001).sum())
    field = field.rename("anomaly").assign_coords(x=("site", range(10)), y=("site", np.zeros(10)))
    starts, rival = np.arange(steps - 1, len(field) - 12), XRO(ncycle=12, ac_order=2)
    fit = rival.fit_matrix(table.isel(time=slice(steps)), maskb=["IOD"], maskNT=["T2", "TH"])
    theirs = rival.reforecast(fit, table.isel(time=starts), n_month=12, ncopy=1, noise_type="zero")
    forecasts = {
        "outlook": _outlooks(fitted("xro", field[:steps], trend=False), field, starts)[..., 0],
        "XRO": theirs.Nino34.sel(lead=_LEADS).squeeze().transpose("init", "lead").values,
        "linear inverse model": _inverse_model(field.values, steps, starts),
        "persistence": np.tile(field.values[starts, :1], len(_LEADS)),
    }
    truth, rng = field.values[starts[:, None] + _LEADS, 0], np.random.default_rng(0)
    found: dict[str, Any] = {name: _correlations(x, truth) for name, x in forecasts.items()}
    blocks = (rng.integers(len(starts), size=(400, 11, 1)) + np.arange(24)) % len(starts)
    gaps = [
        np.subtract(*(_correlations(forecasts[x][k], truth[k]) for x in ("outlook", "XRO")))
        for k in blocks.reshape(400, -1)
    ]
    errors = {f"RMSE of {k}": np.sqrt(np.mean((x - truth) ** 2, 0)) for k, x in forecasts.items()}
    return found | errors | {"standard error of the gap to XRO": np.std(gaps, axis=0)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the xro package warns at every step
    run("dynamics", [pacific, indices])
