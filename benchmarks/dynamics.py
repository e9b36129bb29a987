"""The dynamics: El Niño beside its rivals, the seas' memories, wind, and what is given."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xvae_xr
from benchmarks.common import data, fitted, matrix, run, tasmania, timed
from benchmarks.paths import daily
from xvae_xr._util import Array
from xvae_xr.dynamics.stage import Dynamics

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


def globe() -> dict[str, Any]:
    """In one fit of the globe: the record's memory out to a year, and paths' largest gap to it."""
    field = xr.load_dataset(data("hadisst_globe.nc")).sst
    paths = fitted("globe", field).project(32, time=None, uncertainty=False, seed=0).values
    field = field.where(np.isfinite(paths[0, 0]) & field.notnull().all("time").values)
    sea, normal = field[0].notnull().values, _normal(matrix(field), len(field))
    both, found = [x[..., sea] - normal for x in (field.values[None], paths)], {}

    def lagged(x: Array, y: Array, lag: int) -> float:
        product = (x[:, 12:-12] * y[:, 12 + lag : y.shape[1] - 12 + lag]).mean(axis=(0, 1))
        return float(np.mean(product / np.sqrt((x**2).mean((0, 1)) * (y**2).mean((0, 1)))))

    for name in _SEAS:
        cells = [x[..., _inside(field, name)] for x in both]
        for what, series in (("cells", cells), ("mean", [x.mean(-1) for x in cells])):
            seen, drawn = np.array([[lagged(x, x, k) for k in range(1, 13)] for x in series])
            found[f"{name}, {what}"] = {
                "record at 1, 6, 12": seen[[0, 5, 11]],
                "paths": drawn[[0, 5, 11]],
                "largest gap": np.abs(drawn - seen).max(),
            }
    means = [[x[..., _inside(field, k)].mean(-1) for k in list(_SEAS)[-2:]] for x in both]
    seen, drawn = np.array([[lagged(*x, k) for k in range(-12, 13)] for x in means])
    found["Indian Ocean after Niño 3.4"] = {
        "record at 0, 3, 6": seen[[12, 15, 18]],
        "paths": drawn[[12, 15, 18]],
        "largest gap within a year": np.abs(drawn - seen).max(),
    }
    return found


def wind() -> dict[str, Any]:
    """The lag-one correlation from west to east, and back, for pairs over a degree apart."""
    field = xr.load_dataset(data("weather/ireland_wind.nc")).sfcWind
    model = fitted("wind", field, kind="daily")
    paths = model.project(16, time=None, uncertainty=False, seed=0).compute()
    eastward, found = field.lon.values - field.lon.values[:, None] > 1, {}
    for name, own in (("record", field.expand_dims("member")), ("paths", paths)):
        anomaly = (own.groupby("time.month") - own.groupby("time.month").mean()).values
        anomaly /= anomaly.std(axis=(0, 1))
        lagged = np.einsum("mti,mtj->ij", anomaly[:, :-1], anomaly[:, 1:]) / anomaly[:, 1:, 0].size
        found[name] = [lagged[eastward].mean(), lagged.T[eastward].mean()]
    return found


def neighbours() -> dict[str, Any]:
    """Off Tasmania, with one cell given through the summer of 2016: its gap to the next cell."""
    record, time = tasmania().sst.load(), slice("2015-12", "2016-02")
    model, cell = fitted("tasmania_daily", record, kind="daily"), {"lat": -42.125, "lon": 150.125}
    given = record.sel(cell).sel(time=time)
    beside, free = (
        cell | {"lon": cell["lon"] + 0.25},
        model.project(256, time=time, seed=0).compute(),
    )
    summers = record[record.time.dt.season == "DJF"]
    gaps = {
        "record": summers.sel(beside) - summers.sel(cell),
        "given": model.project(256, time=time, given=given, seed=0).sel(beside) - given,
        "free paths": free.sel(beside) - free.sel(cell),
        "not given": free.sel(beside) - given,
    }
    return {
        name: {"RMS": np.sqrt(np.mean(x.values**2)), "99.9%": np.quantile(abs(x), 0.999)}
        for name, x in gaps.items()
    }


def reef() -> dict[str, Any]:
    """Off Sri Lanka, at the end of November: will a cell's DHW pass 4 between March and June?

    Each block of seven summers is left out of a fit. November's ONI is a mean up to December, so
    "ONI in time" has each value in the last month that it covers.
    """
    record = daily("sri_lanka").transpose("time", ...).load()
    oni = pd.read_csv(data("indices/oni.csv"), index_col=0, parse_dates=True).oni
    mmm, season = record.xvae.climatology().mmm, record.time.dt.year + (record.time.dt.month > 6)
    sea, choices = mmm.notnull().values, {"no index": None, "ONI": oni, "ONI in time": oni.shift()}

    def passed(days: xr.DataArray, year: int) -> Array:
        stress = days.xvae.degree_heating_weeks(mmm).dhw.sel(time=slice(f"{year}-03", f"{year}-06"))
        return (stress.max("time") > 4).values[..., sea]

    def chance(model: xvae_xr.Emulator, year: int, members: int = _MEMBERS) -> Array:
        time, past = slice(f"{year - 1}-12", f"{year}-06"), record.sel(time=slice(f"{year - 1}-11"))
        return passed(model.project(members, time=time, after=past, seed=year), year).mean(axis=0)

    years, found = np.arange(1983, 2017), {}
    happened = np.array([passed(record, year) for year in years])
    for name, index in choices.items():
        stated = []
        for block in np.array_split(years, 5):
            early = record[~season.isin(block)]
            model = fitted(f"reef_{name}_{block[0]}", early, kind="daily", indices=index)
            stated += [chance(model, year) for year in block]
        early = record.sel(time=slice("2015-11"))
        model = fitted(f"reef_{name}", early, kind="daily", indices=index)
        scores = np.mean((np.array(stated) - happened) ** 2, axis=1)
        found[name] = {
            "Brier score": scores.mean(),
            "in 1998, 2010, 2016": scores[np.isin(years, [1998, 2010, 2016])],
            "chance for 2016": chance(model, 2016, 1024).mean(),
        }
    return found | {"the rate's own score": happened.var(), "share in 2016": happened[-1].mean()}


def costs() -> dict[str, Any]:
    """The dynamics' share of the time of a fit."""
    fields = {
        "Pacific": (xr.load_dataset(data("hadisst_pacific.nc")).sst.thin(lat=2, lon=2), "series"),
        "globe": (xr.load_dataset(data("hadisst_globe.nc")).sst, "series"),
        "Tasmania": (tasmania().sst, "series"),
        "Tasmania, daily": (tasmania().sst, "daily"),
        "Sri Lanka, daily": (daily("sri_lanka"), "daily"),
        "wind, daily": (xr.load_dataset(data("weather/ireland_wind.nc")).sfcWind, "daily"),
    }
    found, fit_dynamics = {}, Dynamics.fit

    def watched(*arguments: Any) -> Any:
        with timed(seconds, "dynamics"):
            return fit_dynamics(*arguments)

    Dynamics.fit = watched
    for name, (field, kind) in fields.items():
        seconds: dict[str, Any] = {}
        with timed(seconds, "fit"):
            field.xvae.fit(kind=kind, progress=False)
        found[name] = seconds | {"share": seconds["dynamics"] / seconds["fit"]}
    Dynamics.fit = fit_dynamics
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the xro package warns at every step
    run("dynamics", [costs, pacific, indices, globe, wind, neighbours, reef])
