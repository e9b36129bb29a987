"""Error rates of the sitewise tests and intervals, on simulated independent maxima."""

from typing import Any

import xarray as xr
from scipy.stats import genextreme

from benchmarks.common import run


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


def return_levels() -> dict[str, Any]:
    """Coverage of 95% intervals for 10 and 100 years, over 1,000 samples for each ξ."""
    found: dict[str, Any] = {}
    for steps in (35, 100):
        for shape in (-0.2, 0, 0.2):
            ends = _sample(shape, steps, 1000).xvae.return_level([10, 100])
            true = xr.DataArray(genextreme.isf([0.1, 0.01], -shape), dims="return_period")
            found[f"{steps} maxima, shape {shape}"] = (
                (ends.lower <= true) & (true <= ends.upper)
            ).mean("cell")
    return found


if __name__ == "__main__":
    run("intervals", [chi_square, return_levels])
