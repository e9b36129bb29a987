"""The χ of each pair of stations, against a Gaussian copula with the same margins."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from scipy.stats import rankdata

from benchmarks.common import data, fitted, matrix, run
from benchmarks.paths import daily
from xvae_xr._util import Array

_DRAWS = 20_000


def _ranks(values: Array) -> Array:
    return rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(axis=0) + 1)


def _chi(values: Array) -> Array:
    """At u = 0.8 and 0.95, over the steps that both stations have."""
    above, present = 1.0 * (_ranks(values) > [[[0.8]], [[0.95]]]), np.isfinite(values)
    return above.mT @ above / np.maximum(above.mT @ present, 1)


def _gaussian(values: Array) -> Array:
    size, vectors = np.linalg.eigh(
        pd.DataFrame(ndtri(_ranks(values))).corr(min_periods=10).fillna(0)
    )
    normals = np.random.default_rng(0).standard_normal((_DRAWS, len(size)))
    return normals @ (vectors * np.sqrt(size.clip(0))).T


def _errors(seen: Array, drawn: dict[str, Array]) -> dict[str, Any]:
    present = 1.0 * np.isfinite(seen)
    pairs = (present.T @ present >= 20) & ~np.eye(seen.shape[1], dtype=bool)
    return {name: np.abs(_chi(x) - _chi(seen))[:, pairs].mean(axis=1) for name, x in drawn.items()}


def _judged(name: str, record: xr.DataArray) -> dict[str, Any]:
    found = {}
    odd = record.time.dt.year % 2 == 1
    seen = fitted(name, record).observed("uniform")
    for label, model in (
        ("all years", fitted(name, record)),
        ("even years", fitted(f"{name}_odd", record.isel(time=odd))),
    ):
        own = model.observed("uniform")
        new = model.simulate(_DRAWS // len(own), scale="uniform", seed=0)
        truth = seen if label == "all years" else seen[seen.time.dt.year % 2 == 0]
        truth = truth.where(own.notnull().any("time"))
        found[label] = _errors(
            matrix(truth), {"simulate": matrix(new), "Gaussian copula": _gaussian(matrix(own))}
        )
    return found | {"knots": fitted(name, record).parameters.sizes["knot"]}


def stations() -> dict[str, Any]:
    """Mean errors at both levels: in the record, and in the even years after a fit to the odd."""
    summers = xr.load_dataset(data("ushcn_summer_maxima.nc")).tmax
    if summers.time.dtype.kind != "M":
        summers["time"] = summers.time.values.astype(str).astype("M8[s]")
    return {
        "lighthouses": _judged("lighthouses", daily("lighthouses")),
        "USHCN": _judged("ushcn", summers),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run("networks", [stations])
