"""A regional fit from its files, in a process of its own that has yet to load torch."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from benchmarks.common import data, run, timed
from benchmarks.scale import apart, dense_step


def _job(paths: list[Path]) -> dict[str, Any]:
    warnings.simplefilter("ignore", UserWarning)
    dataset, found = xr.open_mfdataset(paths), {}
    with timed(found, "fit"):
        model = dataset.xvae.fit(progress=False)
    with timed(found, "validate"):
        model.validate()
    return found | {"knots": model.parameters.sizes["knot"]}


def tasmania() -> dict[str, Any]:
    """Fit 35 years of days at 941 cells."""
    paths = sorted(data("oisst_tasmania").glob("*.nc"))
    return {"dense step": apart(dense_step)} | apart(_job, paths)


if __name__ == "__main__":
    run("regional", [tasmania])
