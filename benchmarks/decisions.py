"""`risk` where the answer is known."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import xvae_xr
from benchmarks.common import fitted, run
from benchmarks.correlated import red_noise
from xvae_xr._util import Array

GRID = {"lat": np.arange(3) / 2 - 42, "lon": np.arange(3) / 2 + 148}
_POINTS = np.stack(np.meshgrid(*GRID.values(), indexing="ij"), -1).reshape(-1, 2)
_ROOT = np.linalg.cholesky(np.exp(-cdist(_POINTS, _POINTS) / 2))
SEASON, PERIODS = slice("2017-01-01", "2017-02-28"), [5, 20, 100]
FARMS = pd.DataFrame(
    {
        "farm": [
            "Bruny", "Port Arthur", "Maria Island", "Freycinet",
            "Bicheno", "St Helens", "Cape Portland", "Flinders",
        ],
        "lat": [-43.4, -43.25, -42.65, -42.2, -41.87, -41.3, -40.7, -39.95],
        "lon": [147.4, 147.9, 148.15, 148.38, 148.35, 148.38, 147.95, 148.35],
    }
)  # fmt: skip


def _sea(time: pd.DatetimeIndex, members: int, seed: Any) -> xr.DataArray:
    """Mildly skewed days with a lag-one correlation of 0.9, a season, and 0.2 K a decade."""
    noise = red_noise(np.random.default_rng(seed), 0.9, len(time), 9 * members)
    weather = 0.6 * np.expm1(0.1 * noise.reshape(-1, members, 9) @ _ROOT.T) / 0.1
    forced: Array = 16 + 3 * np.cos(2 * np.pi * (time.day_of_year.values - 45) / 365.25)
    forced = forced + 0.02 * (time - pd.Timestamp("2000")).days.values / 365.25
    values = (weather + forced[:, None, None]).astype("f4").reshape(-1, members, 3, 3)
    dims = "time", "member", "lat", "lon"
    return xr.DataArray(values, {"time": time, **GRID}, dims, "sst", {"units": "degC"})


def _statistics(paths: xr.DataArray) -> xr.DataArray:
    """The mean, the mean area above 19.5 °C, and the longest spell above it at the middle."""
    own = (
        paths.mean(["time", "lat", "lon"]),
        paths.xvae.exceedance_area(19.5).mean("time"),
        paths.isel(lat=1, lon=1, drop=True).xvae.spells(19.5).longest,
    )
    return xr.concat([x.drop_attrs() for x in own], "which").assign_attrs(long_name="statistic")


def coverage() -> dict[str, Any]:
    """100 records of 35 years of days, and the two months that follow them."""
    true = _statistics(_sea(pd.date_range(SEASON.start, SEASON.stop), 200_000, 0))
    levels = true.quantile(1 - 1 / np.array(PERIODS), "member", method="higher")
    values = levels[0].values
    chances = (true >= xr.DataArray(values, dims="which")).mean("member").values
    truth = {
        "return_level": levels.values,
        "probability": chances,
        "mean": true.mean("member").values,
    }

    def ends(model: xvae_xr.Emulator, **options: Any) -> dict[str, Array]:
        found = model.risk(_statistics, time=SEASON, values=values, periods=PERIODS, **options)
        both = {x: np.array([found[f"{x}_lower"], found[f"{x}_upper"]]) for x in truth}
        return both | {"probability": both["probability"].diagonal(0, 1, 2)}

    held: dict[str, list[Array]] = {name: [] for name in truth}
    for seed in range(100):
        record = _sea(pd.date_range("1982", "2016-12-31"), 1, [1, seed])[:, 0]
        model = fitted(f"known_risk_{seed}", record, kind="daily")
        for name, (low, high) in ends(model, n=12_800, seed=seed).items():
            held[name].append((low <= truth[name]) & (truth[name] <= high))
    return {f"{name} covered": np.mean(x, axis=0) for name, x in held.items()}


if __name__ == "__main__":
    run("decisions", [coverage])
