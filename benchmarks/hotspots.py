"""`hotspots` on Gaussian fields, against brute force, and at the size of the Red Sea."""

import time
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xvae_xr
from benchmarks import red_sea
from benchmarks.common import FITS, fitted, run
from benchmarks.scale import MEMBERS, MONTH, apart
from xvae_xr._util import Array

SEA_CELLS = 16_703


def gaussian_law(side: int, reach: float, rng: np.random.Generator, relief: float = 1) -> Any:
    """Return a function that draws (member, y, x) fields around a hill of 4.5 sd in a plain of −4.

    Their correlation falls by e within `reach` cells. With no `relief`, every mean is 2.2 sd.
    """
    xy = np.indices((side, side)).reshape(2, -1).T
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / reach)).astype("f4")
    away = cdist([rng.uniform(0.3, 0.7, 2) * (side - 1)], xy)[0] / max(side, 12)
    mean = 2.2 + relief * (8.5 * np.exp(-8 * away**2) - 6.2)
    coords = {"y": np.arange(side), "x": np.arange(side)}

    def draw(members: int) -> xr.DataArray:
        values = mean.astype("f4") + rng.standard_normal((members, side**2), "f4") @ root.T
        return xr.DataArray(values.reshape(-1, side, side), coords, ("member", "y", "x"))

    return draw


def held(spots: xr.Dataset, passing: Array) -> list[float]:
    """The shares of (member, y, x) fields in which the inner and the outer region hold."""
    inner = passing[:, spots.inner.values].all(axis=1)
    outer = ~passing[:, ~spots.outer.values].any(axis=1)
    return [inner.mean(), outer.mean()]


def largest_region(passing: Array, confidence: float) -> int:
    """The size of the largest of all sets of cells that pass together in so many members."""
    cells = passing[0].size
    codes = passing.reshape(-1, cells) @ (1 << np.arange(cells))
    holding = np.bincount(codes, minlength=1 << cells)
    for cell in range(cells):  # a member that passes in a set does so in each part of it
        halves = holding.reshape(-1, 2, 1 << cell)
        halves[:, 0] += halves[:, 1]
    return int(np.bitwise_count(np.flatnonzero(holding >= confidence * len(passing))).max())


def coverage() -> dict[str, Any]:
    """The mean and sd over 40 ensembles of both regions' shares of 20,000 new fields."""
    rng = np.random.default_rng(0)
    results = {}
    for side, reach, relief in ((30, 0.1, 1), (30, 3, 1), (30, 30, 1), (30, 3, 0), (4, 1, 0)):
        draw = gaussian_law(side, reach, rng, relief)
        new = draw(20_000).values > 0
        for members in (100, 1000, 10_000):
            ensembles = (draw(members) for _ in range(40))
            shares = np.array(
                [
                    [held(x.xvae.hotspots(0, confidence=level), new) for level in (0.95, 0.8)]
                    for x in ensembles
                ]
            )
            name = f"{side}² cells, reach {reach}, relief {relief}, {members} members"
            results[name] = {"at 95%, 80%": shares.mean(axis=0), "sd": shares.std(axis=0).max(1)}
    return results


def brute_force() -> dict[str, Any]:
    """Of 200 laws on 4 × 4 cells, how many inner regions lack none, one, ... of the most cells."""
    rng = np.random.default_rng(0)
    results = {}
    for members in (400, 1000, 4000):
        lacking = []
        for _ in range(200):
            fields = gaussian_law(4, rng.choice([1, 3, 10]), rng, rng.choice([0, 0.3, 1]))(members)
            inner = fields.xvae.hotspots(0).inner
            lacking.append(largest_region(fields.values > 0, 0.95) - int(inner.sum()))
        results[f"{members} members"] = np.bincount(lacking)
    return results


def _reduce(source: str, method: str) -> dict[str, Any]:
    if source == "projected":
        model = xvae_xr.open_model(FITS / "red_sea_243.nc")
        fields = model.project(MEMBERS, time=MONTH, seed=0)
    else:  # as cheap to draw as can be, so that the reduction itself counts most
        noise = da.random.default_rng(0).random((MEMBERS, SEA_CELLS), "f4", chunks=(500, -1))
        means = np.linspace(29, 32, SEA_CELLS, dtype="f4")
        fields = xr.DataArray(noise + means, dims=("member", "site"))
    start = time.process_time()
    getattr(fields.xvae, method)(31.0).compute(num_workers=2)
    return {"processor seconds": time.process_time() - start}


def size() -> dict[str, Any]:
    """30,000 fields at the Red Sea's size, against `exceedance_probability`."""
    fitted("red_sea_243", red_sea.open_archive(), knots=243)
    results: dict[str, Any] = {}
    for source in ("projected", "uniform"):
        base, ours = (apart(_reduce, source, x) for x in ("exceedance_probability", "hotspots"))
        ratio = ours["processor seconds"] / base["processor seconds"]
        results[source] = {"exceedance_probability": base, "hotspots": ours, "ratio": ratio}
    return results


if __name__ == "__main__":
    run("hotspots", [coverage, brute_force, size])
