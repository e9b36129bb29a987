"""Data, scores and bookkeeping that the studies share."""

import argparse
import hashlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import genextreme, rankdata

import xvae_xr
from xvae_xr._util.types import Array
from xvae_xr.domain.field import Field

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("XVAE_TEST_DATA", ROOT.parent / "shared" / "data"))
OUTPUT = Path(os.environ.get("XVAE_BENCHMARK_OUTPUT", ROOT / "benchmarks" / "output"))
_CODE = b"".join(path.read_bytes() for path in sorted(Path(xvae_xr.__file__).parent.rglob("*.py")))
FITS = OUTPUT / f"fits-{hashlib.sha256(_CODE).hexdigest()[:12]}"  # those of this very code
SST_LAGS, GRID_LAGS, SQUARE_LAGS = (28, 60, 120, 250, 500), (1, 2, 4, 8, 14), (0.5, 2, 5)


def data(name: str) -> Path:
    """A public data file; the study stops, saying why, if it is absent."""
    if not (DATA / name).exists():
        sys.exit(f"skipped: {DATA / name} is absent; set XVAE_TEST_DATA (see docs/contributing.md)")
    return DATA / name


def tasmania() -> xr.Dataset:
    """Daily OISST off Tasmania, 1982 to 2016."""
    return xr.open_mfdataset(sorted(data("oisst_tasmania").glob("*.nc")))


def fitted(name: str, field: xr.DataArray | xr.Dataset, **options: Any) -> xvae_xr.Emulator:
    """The fit of this name, which is made once for each state of the package's code."""
    path = FITS / f"{name}.nc"
    if not path.exists():
        field.xvae.fit(progress=False, **options).save(path)
    return xvae_xr.open_model(path)


def matrix(fields: xr.DataArray) -> Array:
    """(replicate, site) values at the cells that hold data."""
    values = fields.values.reshape(-1, Field.of(fields).grid.size)
    return values[:, np.isfinite(values).any(axis=0)]


def normal_scores(values: Array) -> Array:
    """Each column's ranks on the normal scale."""
    return ndtri(rankdata(values, axis=0) / (len(values) + 1))


def chi_error(
    observed: xr.DataArray, generated: Array | xr.DataArray, lags: Sequence[float]
) -> list[float]:
    """The largest and mean gap in χ(u), at u = 0.8 and 0.95, over pairs within 20% of each lag.

    Computed by brute force, apart from the package's own estimator.
    """
    grid = Field.of(observed).grid
    points = grid.points[np.isfinite(observed.values.reshape(-1, grid.size)).any(axis=0)]
    distance = grid.arc(cdist(points, points))
    rings = [np.abs(distance / lag - 1) < 0.2 for lag in lags]
    curves = []
    for values in (
        matrix(observed),
        generated if isinstance(generated, np.ndarray) else matrix(generated),
    ):
        ranks = rankdata(values, axis=0) / (len(values) + 1)
        events = [(ranks > u).astype(np.float32) for u in (0.8, 0.95)]
        shares = [e.T @ e / e.sum(axis=0) for e in events]
        curves.append([[share[ring].mean() for ring in rings] for share in shares])
    gap = np.abs(np.subtract(*curves))
    return [float(gap.max()), float(gap.mean())]


def gaussian_copula(values: Array, count: int, seed: int = 0) -> Array:
    """Normal scores drawn with the sample correlation of (replicate, site) values."""
    scores = normal_scores(values)
    weights = np.random.default_rng(seed).standard_normal((count, len(scores)))
    return weights @ (scores / np.linalg.norm(scores, axis=0))


def gev_level(maxima: Array, period: float) -> Array:
    """The return level of a GEV that is fitted to each column by L-moments."""
    sites = {"x": ("site", np.arange(maxima.shape[1])), "y": ("site", np.zeros(maxima.shape[1]))}
    law = xr.DataArray(maxima, sites, ("year", "site")).xvae.fit_gev(method="lmoments")
    return genextreme.isf(1 / period, -law["shape"], law.location, law.scale)


@contextmanager
def timed(seconds: dict[str, Any], name: str) -> Iterator[None]:
    """Record the wall time of a block."""
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start


def run(study: str, parts: Sequence[Callable[[], dict[str, Any]]]) -> None:
    """Run the parts named on the command line, or all, and keep each result as JSON."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{study}")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    FITS.mkdir(parents=True, exist_ok=True)
    for name in parser.parse_args().parts or named:
        if name not in named:
            parser.error(f"no part {name!r}; choose from {', '.join(named)}")
        result = _rounded(named[name]())
        (OUTPUT / f"{study}-{name}.json").write_text(json.dumps(result, indent=1))
        print(
            f"## {name}",
            *(f"{key}: {value}" for key, value in result.items()),
            sep="\n",
            flush=True,
        )


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _rounded(item) for key, item in value.items()}
    if isinstance(value, xr.DataArray | np.ndarray | np.generic):
        return _rounded(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value
