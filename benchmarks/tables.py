"""`open_table` against pandas alone, as a table grows to ten million rows."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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


if __name__ == "__main__":
    run("tables", [growth])
