"""`attribute` where the answer is known."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from benchmarks.common import data, fitted, run
from benchmarks.correlated import red_noise
from xvae_xr._util import Array

LAT, LON = np.arange(4) / 2 - 42, np.arange(4) / 2 + 148
RESPONSE = np.array([1.0, 1.0, 0.0, 0.0])  # K per K, by row: the north does not respond
_POINTS = np.stack(np.meshgrid(LAT, LON, indexing="ij"), -1).reshape(-1, 2)
_ROOT = np.linalg.cholesky(np.exp(-cdist(_POINTS, _POINTS) / 2))


def _weather(rng: np.random.Generator, steps: int, lag_one: float) -> Array:
    """Mildly skewed anomalies of about 0.6 K."""
    return (
        0.6 * np.expm1(0.1 * red_noise(rng, lag_one, steps, 16) @ _ROOT.T).reshape(-1, 4, 4) / 0.1
    )


def _warmest(field: xr.DataArray) -> xr.DataArray:
    """In the south and in the north."""
    return xr.concat(
        [field.isel(lat=rows).max(["lat", "lon"]) for rows in ([0, 1], [2, 3])], "region"
    )


def coverage() -> dict[str, Any]:
    """100 records of 35 years of months with a lag-one correlation of 0.6, warming by 1 K."""
    time, coords = xr.date_range("1982", periods=420, freq="MS"), {"lat": LAT, "lon": LON}
    warming = xr.DataArray(np.linspace(0, 1, 420) ** 1.5, {"time": time}, name="warming")
    season = 16 + 3 * np.cos(np.pi * (time.month.values - 2) / 6)
    forced = xr.DataArray(season, [warming.time]) + warming * xr.DataArray(RESPONSE, {"lat": LAT})
    many = xr.DataArray(
        _weather(np.random.default_rng(0), 1_000_000, 0), coords, ("member", "lat", "lon")
    )
    now = _warmest(many + forced.sel(time="2016-02-01"))
    change = float(warming.sel(time="2016-02-01")) * np.array([1.0, 0.0])
    value = now.quantile(0.8, "member").drop_vars("quantile")
    ratio = 0.2 / (now - xr.DataArray(change, dims="region") >= value).mean("member").values
    ratio[1], held = 1.0, []
    for seed in range(100):
        weather = xr.DataArray(
            _weather(np.random.default_rng([1, seed]), 420, 0.6), {"time": time, **coords}
        )
        model = fitted(f"known_response_{seed}", weather + forced, trend=warming)
        found = model.attribute(_warmest, value, time="2016-02", counterfactual={"warming": 0})
        true = {"probability_ratio": ratio, "change": change, "probability": 0.2}
        found = found.sel(climate="factual")
        held.append(
            [(found[f"{k}_lower"] <= x) & (x <= found[f"{k}_upper"]) for k, x in true.items()]
        )
    shares = np.mean(held, axis=0)
    return {
        "true ratio": ratio[0],
        "ratio, change and probability covered": shares[:, 0],
        "no change excluded": 1 - shares[:2, 1],
    }


def members() -> dict[str, Any]:
    """MIROC6's twelve northernmost regions, from one or five members, against all fifty."""
    runs = xr.load_dataset(data("truth/miroc6_members.nc")).tas
    smooth = runs.mean(["member", "region"]).rolling(time=11, center=True, min_periods=1).mean()
    warming, found = (smooth - smooth[:20].mean()).rename("warming"), {}
    north = runs.sortby("lat")[..., -12:]
    now, event = float(warming[-1]), float(north[:, -5:].mean())
    truth = now * stats.linregress(warming, north.mean(["member", "region"])).slope
    for count in (1, 5):
        rows = []
        for first in range(0, 50, count):
            own = north[first : first + count]
            model = own.xvae.fit(trend=warming, replicates="member", progress=False)
            change = model.attribute(
                lambda x: x.mean("region"), event, time="2020", counterfactual={"warming": 0}
            )
            line = stats.linregress(np.tile(warming, count), own.mean("region").values.ravel())
            half = now * line.stderr * stats.t.ppf(0.975, own[..., 0].size - 2)
            low, high = float(change.change_lower), float(change.change_upper)
            held = low <= truth <= high, abs(now * line.slope - truth) < half
            rows.append([*held, (high - low) / (2 * half)])
        names = "covered", "covered by least squares", "width over theirs"
        found[f"{count} at a time"] = dict(zip(names, np.mean(rows, axis=0), strict=True))
    return found


if __name__ == "__main__":
    run("attribution", [coverage, members])
