"""Coverage of every interval, and the level of the χ² test, on independent and autocorrelated data.

Each share comes with its Monte Carlo error, and says if the method warned.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr
from scipy.stats import genextreme

from benchmarks.common import run
from benchmarks.correlated import max_id, model_three, red_noise
from xvae_xr._util import Array
from xvae_xr.diagnostics import dependence as statistics
from xvae_xr.domain import Field
from xvae_xr.synthetic import sst

LAGS = (0, 0.5)  # lag-one correlations on the normal scale


def _sample(shape: float, steps: int, cells: int) -> xr.DataArray:
    return xr.DataArray(
        genextreme.rvs(-shape, size=(steps, cells), random_state=1), dims=("time", "cell")
    )


def chi_square() -> dict[str, Any]:
    """The share of 5,000 true GEV samples rejected at 5%, for ξ = −0.2, 0 and 0.2."""
    return {
        f"{steps} maxima": [
            (_sample(shape, steps, 5000).xvae.goodness_of_fit().p_value < 0.05).mean()
            for shape in (-0.2, 0, 0.2)
        ]
        for steps in (35, 50, 100, 420)
    }


def _share(held: Any) -> str:
    """From (data set, ...) outcomes; those of one data set are averaged first."""
    each = np.asarray(held, float).reshape(len(held), -1).mean(axis=1)
    return f"{each.mean():.1%} ± {each.std() / np.sqrt(len(each)):.1%}"


def _holds(found: xr.Dataset, true: Any) -> Array:
    return ((found.lower <= true) & (true <= found.upper)).values


def _dated(values: Array, freq: str) -> xr.DataArray:
    time = xr.date_range("1901", periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, ("time", "cell"))


def _warned(call: Callable[[], xr.Dataset]) -> tuple[xr.Dataset, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return call(), ", warns" * bool(caught)


def return_levels() -> dict[str, Any]:
    """The 10-year and 100-year levels, over 300 samples for each of ξ = −0.2, 0 and 0.2."""
    found, rng = {}, np.random.default_rng(1)
    shape = np.repeat([-0.2, 0, 0.2], 300)
    for freq, steps, blocks in (("YS", 35, 1), ("YS", 100, 1), ("MS", 420, 12)):
        for lag_one in LAGS:
            values = genextreme.ppf(ndtr(red_noise(rng, lag_one, steps, len(shape))), -shape)
            ends, said = _warned(partial(_dated(values, freq).xvae.return_level, [10, 100]))
            # Memory lowers a year's maximum, so its levels are counted in a long run.
            years = red_noise(np.random.default_rng(0), lag_one, 500_000 * blocks)
            scores = np.quantile(years.reshape(-1, blocks).max(axis=1), [[0.9], [0.99]])
            true = genextreme.ppf(ndtr(scores), -shape)
            found[f"{steps} × {freq}, lag one {lag_one}"] = [
                _share(x) + said for x in _holds(ends, true)
            ]
    return found


def trends() -> dict[str, Any]:
    """2,000 series of each length and lag-one correlation."""
    found, rng = {}, np.random.default_rng(2)
    for freq, steps, lag_one in (
        *(("YS", steps, lag_one) for steps in (15, 35) for lag_one in (0, 0.6)),
        *(("MS", 420, lag_one) for lag_one in (0, 0.9)),
        *(("D", 1461, lag_one) for lag_one in (0, 0.98)),
    ):
        ends, said = _warned(_dated(red_noise(rng, lag_one, steps, 2000), freq).xvae.trend)
        found[f"{steps} × {freq}, lag one {lag_one}"] = _share(_holds(ends, 0)) + said
    return found


def dependence() -> dict[str, Any]:
    """400 records of the logistic law on 5 × 6 cells, for which θ = √2 at every distance."""
    found, rng, u = {}, np.random.default_rng(3), np.array([0.8, 0.95])
    chi, levels = (1 - 2 * u + u ** np.sqrt(2)) / (1 - u), np.array([0.5, 0.95])
    for freq, steps in (("YS", 100), ("MS", 420)):
        for lag_one in LAGS:
            held: dict[str, list[Array]] = defaultdict(list)
            for _ in range(400):
                values = max_id(rng, np.ones((30, 1)), np.zeros(1), steps, lag_one).reshape(
                    -1, 5, 6
                )
                time = xr.date_range("1901", periods=steps, freq=freq)
                field = Field.of(xr.DataArray(values, {"time": time, "y": range(5), "x": range(6)}))
                bands = {"level": 0.95}
                for name, call, true in (
                    ("θ", partial(statistics.extremal_coefficient, field, [2], 0.2), np.sqrt(2)),
                    ("χ", partial(statistics.chi_by_distance, field, 2, u, 0.2, "bootstrap"), chi),
                    (
                        "ARE",
                        partial(statistics.are, field, {"x": 2, "y": 2}, u, None),
                        np.sqrt((1 + 29 * chi) / np.pi),
                    ),
                    (
                        "quantile",
                        partial(statistics.pooled_quantiles, field, levels),
                        (-np.log(levels)) ** -0.5,
                    ),
                ):
                    ends, said = _warned(partial(call, **bands))
                    held[name + said].append(_holds(ends, true))
            found[f"{steps} × {freq}, lag one {lag_one}"] = {
                name: [_share(x) for x in np.transpose(outcomes)] for name, outcomes in held.items()
            }
    return found


def parameters() -> dict[str, Any]:
    """On 75 records of Model III each, with 300 sites, 100 years and the true knots."""
    found = {}
    for lag_one in LAGS:
        held = defaultdict(list)
        for seed in range(75):
            truth = model_three(seed + round(1000 * lag_one), lag_one)
            model = truth.field.xvae.fit(kind="model", knots=truth.coords, radius=3, progress=False)
            ends, gamma = model.parameter_intervals().isel(time=0), truth.gamma.values[0]
            held["α"].append(_holds(ends.alpha.to_dataset("bound"), 0.5))
            inside = _holds(ends.gamma.to_dataset("bound"), gamma)
            held["positive γ"].append(inside[gamma > 0])
            held["zero γ"].append(inside[gamma == 0])
            held["trend in γ"].append(_holds(model.tilting_trend(), 0))
        found[f"lag one {lag_one}"] = {name: _share(outcomes) for name, outcomes in held.items()}
    return found


def series_trend() -> dict[str, Any]:
    """False alarms of `tilting_trend` on 100 stationary daily series of twelve years."""
    sea = xr.DataArray(
        np.ones((6, 6), bool), {"lat": np.arange(6) / 4 - 43, "lon": np.arange(6) / 4 + 148}
    )
    models = (
        sst(sea, years=12, seed=seed).compute().xvae.fit(progress=False) for seed in range(100)
    )
    return {
        "false alarms": _share([~_holds(_warned(model.tilting_trend)[0], 0) for model in models])
    }


if __name__ == "__main__":
    run("intervals", [chi_square, return_levels, trends, dependence, parameters, series_trend])
