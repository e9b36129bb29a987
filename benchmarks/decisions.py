"""`risk` where the answer is known, `synthesize` on MIROC6, and storms at the German gauges."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import xvae_xr
from benchmarks.common import OUTPUT, data, fitted, run, tasmania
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
    found = {f"{name} covered": np.mean(x, axis=0) for name, x in held.items()}
    for words, n in (("12,800 members", 12_800), ("the default", None)):
        runs = [ends(model, n=n, seed=seed) for seed in range(4)]
        for name in truth:
            own = np.array([x[name] for x in runs])
            moves = np.abs(own[1:] - own[0]).max(axis=(0, 1)) / np.ptp(own[0], axis=0)
            found[f"{name}, largest move over width, {words}"] = moves
    return found


def farms() -> dict[str, Any]:
    """The manual's question at four seeds: at least four farms, and the 100-year warmest day."""
    model, found = fitted("tasmania_daily", tasmania(), kind="daily"), []

    def both(paths: xr.DataArray) -> xr.DataArray:
        hit = (paths.xvae.spells(above=18, min_duration=10).longest >= 10).sum("farm")
        own = hit, paths.max("time").mean("farm")
        return xr.concat([x.drop_attrs() for x in own], "which").assign_attrs(long_name="both")

    for seed in range(4):
        asked = {"time": slice("2017-12", "2018-03"), "sites": FARMS, "seed": seed}
        own = model.risk(both, values=[4], periods=[100], **asked)
        parts = ("probability", 0), ("return_level", 1)
        found.append([[own[x + end][0, k] for end in ("", "_lower", "_upper")] for x, k in parts])
    ends = np.array(found)
    return {
        "members": own.members,
        "chance and level, with their ends": ends[0],
        "largest move over width": np.abs(ends[1:] - ends[0])[..., 1:].max(axis=(0, 2))
        / np.ptp(ends[0], axis=1),
    }


def synthesis() -> dict[str, Any]:
    """The mean of MIROC6's twelve northernmost regions, 2011–20 against two earlier spans.

    The index hardly moves from 1950 to 1989, so all those years count as one climate.
    """
    return {"1950–89": _synthesis(slice(40)), "the 1980s": _synthesis(slice(30, 40))}


def _synthesis(earlier: slice) -> dict[str, Any]:
    """Every fifth member in turn is the observations, and the next ten are a model."""
    runs = xr.load_dataset(data("truth/miroc6_members.nc")).tas
    smooth = runs.mean(["member", "region"]).rolling(time=11, center=True, min_periods=1).mean()
    warming, found = (smooth - smooth[:20].mean()).rename("warming"), {}
    north, spans = runs.sortby("lat")[..., -12:], (slice(-10, None), earlier)
    now, then = (north[:, x].mean("region").values for x in spans)
    climates = {
        name: {"warming": float(warming[x].mean())}
        for name, x in zip(("factual", "counterfactual"), spans, strict=True)
    }
    for period in (2, 5):
        event = float(np.quantile(now, 1 - 1 / period))
        true, rows = (now >= event).mean() / (then >= event).mean(), []
        for first in range(0, 50, 5):
            one = fitted(f"miroc_{first}", north[first], trend=warming)
            others = north[(first + 1 + np.arange(10)) % 50]
            ten = fitted(f"miroc_after_{first}", others, trend=warming, replicates="member")
            asked = {"statistic": lambda x: x.mean("region"), "time": "2016", **climates}
            seen = one.attribute(value=event, **asked)
            own = max(1.1, float(seen.return_period.sel(climate="factual")))
            both = xvae_xr.synthesize(seen, ten.attribute(period=own, **asked))
            both = both.sel(source=["observations", "models", "synthesis"])
            rows.append([both[f"probability_ratio{x}"] for x in ("", "_lower", "_upper")])
        _, low, high = np.swapaxes(rows, 0, 1)
        found[f"{period} years"] = {
            "counted": [true, int((then >= event).sum())],
            "held by observations, models, synthesis": ((low <= true) & (true <= high)).mean(
                axis=0
            ),
            "median synthesis": np.median(rows, axis=0)[:, 2],
            "the first member's": np.array(rows[0])[:, 2],
        }
    return found


def storms() -> dict[str, Any]:
    """The share of 1,000 years whose worst three-day event has the loss of a loop over the days."""
    rain = xr.load_dataset(data("weather/germany.nc")).pr
    paths = (
        fitted("germany_rain_days", rain, kind="daily").project(1000, time="2009", seed=0).load()
    )
    exposure = xr.DataArray(np.random.default_rng(0).lognormal(size=53), dims="station")
    losses = {
        "total": lambda x: x.sum("station"),
        "with exposures": lambda x: (x * exposure).sum("station"),
        "over 50 mm": lambda x: (x - 50).clip(0).sum("station"),
        "wettest gauge": lambda x: x.max("station"),
    }
    results = {}
    for name, loss in losses.items():
        wanted = np.max([loss(paths[:, day : day + 3].sum("time")) for day in range(363)], axis=0)
        for words, chosen_by in (("by default", None), ("as `loss`", loss)):
            paths.xvae.to_event_set(
                OUTPUT / "storms.nc", window="3D", loss=chosen_by, overwrite=True
            )
            worst = loss(xr.load_dataset(OUTPUT / "storms.nc").intensity).groupby("member").max()
            worst = worst.reindex(member=paths.member, fill_value=0).values
            results[f"{name}, {words}"] = {
                "equal": np.isclose(worst, wanted, rtol=1e-5, atol=1e-4).mean(),
                "ratio of means": worst.mean() / wanted.mean(),
            }
    return results


if __name__ == "__main__":
    run("decisions", [coverage, farms, synthesis, storms])
