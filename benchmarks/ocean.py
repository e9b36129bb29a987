"""A synthetic global ocean with land and polar ice: months at 0.25°, or days at 0.5°."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

import xvae_xr
from benchmarks.common import FITS, OUTPUT, SST_LAGS, chi_error, gaussian_copula, matrix, run, timed
from benchmarks.scale import apart, timed_fit, two_workers
from xvae_xr._util import Array
from xvae_xr.domain.space import geometry

LAT, LON = np.arange(-89.875, 90, 0.25), np.arange(-179.875, 180, 0.25)
REGIONS = {"date line": (0, 180), "eddies": (38, -50), "south": (-45, 70)}  # their middles
_SEA_CELLS, _YEARS, _FIRST = 700_000, 40, 1982
_DAILY_YEARS = 31
_SCALES = {1500: 0.8, 450: 0.6, 140: 0.4}  # km between independent values: memory over a month


def _smoother(points: Array, spacing: float) -> sparse.csr_array:
    """From white noise on an even lattice of the sphere to a field of variance one."""
    number = np.arange(int(4 * np.pi * (geometry.EARTH_RADIUS / spacing) ** 2)) + 0.5
    lattice = geometry.to_points(
        137.507764 * number, np.degrees(np.arcsin(2 * number / len(number) - 1))
    )
    gap, index = KDTree(lattice).query(points, k=16)
    weights = np.exp(-((gap / spacing) ** 2)).astype(np.float32)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    starts = 16 * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(points), len(number)))


def archive(daily: bool = False) -> list[Path]:
    """A file a year, written once. Eddies hold a tenth of the variance at 0°, and half at 40°."""
    folder = OUTPUT / ("ocean_days" if daily else "ocean")
    paths = [folder / f"sst_{_FIRST + k}.nc" for k in range(_DAILY_YEARS if daily else _YEARS)]
    if paths[-1].exists():
        return paths
    folder.mkdir(parents=True, exist_ok=True)
    stride = 2 if daily else 1
    grid = {
        "lat": LAT.reshape(-1, stride).mean(axis=1),
        "lon": LON.reshape(-1, stride).mean(axis=1),
    }
    rng = np.random.default_rng(0)
    lon, lat = (x.ravel() for x in np.meshgrid(grid["lon"], grid["lat"]))
    points = geometry.to_points(lon, lat)
    height = (land := _smoother(points, 2500)) @ rng.standard_normal(land.shape[1])
    for middle in (*REGIONS.values(), (90, 0), (-90, 0)):
        height -= 5 * np.exp(
            -np.sum((points - geometry.to_points(*np.transpose([middle[::-1]]))) ** 2, 1) / 900**2
        )
    sea = np.sort(np.argsort(height)[: _SEA_CELLS // stride**2])
    smoothers = [_smoother(points[sea], x) for x in _SCALES]
    sine = np.sin(np.radians(lat[sea]))
    eddies = 0.1 + 0.4 * np.exp(-(((np.abs(lat[sea]) - 40) / 15) ** 2))
    sizes = np.sqrt([0.55 * (1 - eddies), 0.45 * (1 - eddies), eddies])
    states = [rng.standard_normal(x.shape[1]) for x in smoothers]
    memories = np.array(list(_SCALES.values())) ** (1 / 30 if daily else 1)
    for year, path in enumerate(paths):
        dates = xr.date_range(
            str(_FIRST + year), f"{_FIRST + year}-12-31", freq="D" if daily else "MS"
        )
        values = np.full((len(dates), len(lat)), np.nan, np.float32)
        for step, field in enumerate(values):
            states = [
                k * x + np.sqrt(1 - k * k) * rng.standard_normal(len(x))
                for k, x in zip(memories, states, strict=True)
            ]
            weather = sum(a * (b @ x) for a, b, x in zip(sizes, smoothers, states, strict=True))
            weather += 0.08 * weather**2 + 0.07 * rng.standard_normal(len(sea))
            season = 4 * sine * np.cos(2 * np.pi * (step / len(dates) - 7 / 12))
            field[sea] = np.maximum(29 - 33 * sine**2 + season + 0.02 * year + 0.6 * weather, -1.8)
        values = values.reshape(len(dates), len(grid["lat"]), -1)
        sst = xr.DataArray(values, {"time": dates} | grid, name="sst", attrs={"units": "degC"})
        packing = {"dtype": "int16", "scale_factor": np.float32(0.01), "_FillValue": -32768}
        sst.to_netcdf(path, encoding={"sst": packing})
    return paths


def _fit(width: float) -> dict[str, Any]:
    """Of so many degrees of longitude about the date line."""
    warnings.simplefilter("ignore", UserWarning)
    dataset = xr.open_mfdataset(archive()).isel(lon=np.abs(LON) > 180 - width / 2)
    return timed_fit(dataset, f"ocean_{width}.nc")


def _fit_on_a_cluster() -> dict[str, Any]:
    with two_workers():
        return _fit(36)


def _fit_days() -> dict[str, Any]:
    warnings.simplefilter("ignore", UserWarning)
    dataset = xr.open_mfdataset(archive(daily=True), chunks={"time": 73})
    return timed_fit(dataset, "ocean_days.nc", kind="daily")


def _box(lat: float, lon: float) -> dict[str, Array]:
    return {"lat": np.abs(LAT - lat) < 3.75, "lon": np.abs((LON - lon + 180) % 360 - 180) < 3.75}


def _one_box() -> dict[str, Any]:
    """Open the globe, and draw 64 years in one box. Linux counts the bytes that are read."""
    import torch  # noqa: F401  (so that its files are not counted)

    import xvae_xr.model.paths.projection

    def read() -> int:
        return int(Path("/proc/self/io").read_text().split()[1])

    path, found, before = FITS / "ocean_360.nc", {}, read()
    with timed(found, "seconds to open"):
        model = xvae_xr.open_model(path)
    with timed(found, "seconds to project"):
        model.project(64, time="2030", seed=0).isel(_box(*REGIONS["eddies"])).compute()
    return found | {"share of the file read": (read() - before) / path.stat().st_size}


def _use() -> dict[str, Any]:
    model, found = xvae_xr.open_model(FITS / "ocean_360.nc"), {}
    observed, found["summary"] = model.observed("anomaly"), repr(model)
    for name, (lat, lon) in REGIONS.items():
        box, start = _box(lat, lon), time.perf_counter()
        paths = (
            model.project(64, time=slice("2010", "2019"), scale="anomaly", seed=0)
            .isel(box)
            .compute()
        )
        found[name] = {"seconds to project": time.perf_counter() - start}
        drawn = {
            "emulate": model.emulate(4, scale="anomaly", seed=0).isel(box).compute(),
            "simulate": model.simulate(400, time="2015", scale="anomaly", uncertainty=False, seed=0)
            .isel(box)
            .compute(),
            "project": paths,
            "Gaussian copula of the box": gaussian_copula(matrix(observed.isel(box)), 10_000),
        }
        found[name] |= {
            verb: chi_error(observed.isel(box), x, SST_LAGS)[0] for verb, x in drawn.items()
        }
    return found


def tenth() -> dict[str, Any]:
    """The fit of a sector from pole to pole that holds about a tenth of the sea."""
    archive()
    return apart(_fit, 36)


def tenth_on_a_cluster() -> dict[str, Any]:
    """The same on two workers."""
    archive()
    return apart(_fit_on_a_cluster)


def whole() -> dict[str, Any]:
    """The fit of the globe."""
    archive()
    return apart(_fit, 360)


def days() -> dict[str, Any]:
    """The daily fit of the globe at 0.5°."""
    archive(daily=True)
    return apart(_fit_days)


def box() -> dict[str, Any]:
    """What one box of the saved globe costs. Needs `whole`."""
    return apart(_one_box)


def regions() -> dict[str, Any]:
    """The largest χ errors of the saved globe in three boxes of 7.5°. Needs `whole`."""
    return apart(_use)


if __name__ == "__main__":
    run("ocean", [tenth, tenth_on_a_cluster, whole, box, regions, days])
