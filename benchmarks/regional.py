"""Regional fits from their files, each in a process of its own that has yet to load torch."""

import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import iris_sample_data
import xarray as xr

from benchmarks.common import data, run, timed
from benchmarks.scale import apart, dense_step

_LAGS = 60, 120, 250, 500, 1000


def _job(paths: list[Path], judged: bool = False) -> dict[str, Any]:
    warnings.simplefilter("ignore", UserWarning)
    dataset, found = xr.open_mfdataset(paths), {}
    with timed(found, "fit"):
        model = dataset.xvae.fit(progress=False)
    with timed(found, "validate"):
        model.validate()

    def curve(fields: xr.DataArray) -> Any:
        return fields.xvae.chi_by_distance(_LAGS, [0.8, 0.95]).estimate.values

    for draw in (model.emulate, model.simulate) if judged else ():
        members = draw(40, scale="anomaly", seed=0).compute()
        curves = {"pooled": curve(members), "member by member": sum(map(curve, members)) / 40}
        for way, chi in curves.items():
            error = abs(chi - curve(model.observed("anomaly")))
            found[f"{draw.__name__}, {way}"] = [error.max(), error.mean()]
    return found | {"knots": model.parameters.sizes["knot"]}


def tasmania() -> dict[str, Any]:
    """Fit 35 years of days at 941 cells, alone and while another process takes a core."""
    paths = sorted(data("oisst_tasmania").glob("*.nc"))
    found = {"dense step": apart(dense_step), "alone": apart(_job, paths)}
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            return found | {"beside it": apart(_job, paths)}
        finally:
            other.kill()


def ostia() -> dict[str, Any]:
    """Fit the coarse equatorial band of iris-sample-data, and give its largest and mean χ error."""
    path = Path(iris_sample_data.path) / "ostia_monthly.nc"
    return {"dense step": apart(dense_step)} | apart(_job, [path], True)


if __name__ == "__main__":
    run("regional", [tasmania, ostia])
