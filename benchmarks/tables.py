"""`open_table` against pandas alone, as a table grows to ten million rows."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xvae_xr
from benchmarks.common import OUTPUT, run, timed
from benchmarks.scale import apart

_READINGS, _DATES = 100_000, "%d.%m.%Y %H:%M"


def _table(rows: int) -> Path:
    """Ever more hourly loggers, with day-first dates and decimal commas. Written once."""
    path, rng = OUTPUT / f"loggers_{rows}.csv", np.random.default_rng(0)
    if not path.exists():
        dates = pd.date_range("2005", periods=_READINGS, freq="h").strftime(_DATES)
        with path.open("w", encoding="utf-8") as file:
            file.write("Date;Site;Temp (°C)\n")
            for site in range(rows // _READINGS):
                readings = zip(dates, rng.integers(2400, 3100, len(dates)).tolist(), strict=True)
                file.writelines(f"{t};Reef {site};{x // 100},{x % 100:02}\n" for t, x in readings)
    return path


def _read(path: Path, reader: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    with timed(found, "seconds"):
        if reader == "open_table":
            xvae_xr.open_table(path)
        else:
            table = pd.read_csv(path, sep=";", decimal=",", parse_dates=[0], date_format=_DATES)
            table.set_index(["Date", "Site"]).to_xarray()
    return found


def growth() -> dict[str, Any]:
    """To the same Dataset; pandas is told the format."""
    return {
        f"{rows:,} rows, {reader}": apart(_read, _table(rows), reader)
        for rows in (10**6, 10**7)
        for reader in ("open_table", "pandas")
    }


def _unshared(loggers: int, readings: int) -> Path:
    """Write six-hourly loggers that each started at another second, unless they are there."""
    path, rng = OUTPUT / f"unshared_{loggers}_{readings}.csv", np.random.default_rng(0)
    if not path.exists():
        hours = pd.date_range("2020", periods=readings, freq="6h").values
        starts = rng.permutation(6 * 3600)[:loggers].astype("m8[s]")
        table = {
            "site": np.repeat([f"L{k}" for k in range(loggers)], readings),
            "time": (starts[:, None] + hours).ravel(),
            "Temp (°C)": rng.normal(28, 1, loggers * readings).round(2),
        }
        pd.DataFrame(table).to_csv(path, index=False)
    return path


def _heatwaves(path: Path) -> dict[str, Any]:
    days = pd.date_range("1991", "2020-12-31")
    noise = np.random.default_rng(0).normal(27.5, 0.4, len(days))
    normal = xr.DataArray(noise, {"time": days}, attrs={"units": "degC"}).xvae.climatology()
    found: dict[str, Any] = {"megabytes": path.stat().st_size / 1e6}
    warnings.filterwarnings("ignore", "some days are missing")
    with timed(found, "seconds"):
        summary = xvae_xr.open_table(path).xvae.heatwave_summary(normal)
        found["heatwave days"] = float(summary.days.sum())
    return found


def unshared() -> dict[str, Any]:
    """Open loggers that share no stamps, and find their heatwaves."""
    return {
        f"{loggers:,} loggers of {readings:,} readings": apart(
            _heatwaves, _unshared(loggers, readings)
        )
        for loggers, readings in ((1000, 225), (1000, 2250), (10_000, 225))
    }


if __name__ == "__main__":
    run("tables", [growth, unshared])
