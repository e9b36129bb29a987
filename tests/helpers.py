import os
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import genextreme

import xvae_xr

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("XVAE_TEST_DATA", ROOT.parent / "shared" / "data"))
RADIUS = 6371.0


def public_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"public data {name} is absent; set XVAE_TEST_DATA to its folder")
    return DATA / name


@contextmanager
def no_compute():
    def refuse(*args, **kwargs):
        raise AssertionError("a lazy method computed something")

    with dask.config.set(scheduler=refuse):
        yield


def small_archive(years, shape=(9, 10), west=148.125, **options):
    lat, lon = -42.875 + 0.25 * np.arange(shape[0]), west + 0.25 * np.arange(shape[1])
    mask = xr.DataArray(np.ones(shape, bool), {"lat": lat, "lon": lon})
    mask[-2:, :2] = False
    return xvae_xr.synthetic.sst(mask, years=years, start=2001, **options).compute()


def quick_fit(data, **options):
    """A short run, for tests of plumbing and not of accuracy."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "training stopped")
        return data.xvae.fit(**{"max_steps": 25, "progress": False, **options})


@contextmanager
def hurried():
    """Make every fit converge in ten steps, for tests of whether a page or a command runs."""
    trainer = {"_settled": lambda _: True, "_untilted": lambda _: False}
    with (
        mock.patch.multiple("xvae_xr.dependence.vae.training", ROUND=5, _ANNEALING=(5, 5)),
        mock.patch.multiple("xvae_xr.dependence.vae.training.Trainer", **trainer),
    ):
        yield


def filled_by_pandas(values, longest):
    """Interpolate the inner gaps of at most `longest` values."""
    series = pd.Series(values)
    length = series.isna().groupby(series.notna().cumsum()).transform("sum")
    if series.count() < 2:
        return values
    return series.fillna(series.interpolate(limit_area="inside")[length <= longest]).values


def gev_sample(shape, steps, cells, seed=0):
    values = genextreme.rvs(-shape, 10, 2, (steps, cells), random_state=seed)
    return xr.DataArray(values, dims=("time", "cell"), attrs={"units": "m"})


def great_circle(lon, lat):
    """The haversine distance between all pairs."""
    lon, lat = np.radians(lon), np.radians(lat)
    across = np.cos(lat[:, None]) * np.cos(lat) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * RADIUS * np.arcsin(np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across))


def cell_distances(field):
    lat, lon = np.meshgrid(field.lat, field.lon, indexing="ij")
    return great_circle(lon.ravel(), lat.ravel())


def flat(field):
    """(replicate, site) at the cells with data."""
    values = field.values.reshape(-1, field.sizes["lat"] * field.sizes["lon"])
    return values[:, np.isfinite(values).any(axis=0)]


def plain_sst(
    time, lat=(-42, -41.5, -41, -40.5), lon=(148, 148.5, 149, 149.5), mean=16.0, swing=4.0
):
    """A season that peaks in February, plus noise of 0.5 °C."""
    day, rng = xr.DataArray(time, dims="time").dt.dayofyear.values, np.random.default_rng(0)
    noise = 0.4 * rng.normal(size=(len(day), 1, 1)) + 0.3 * rng.normal(
        size=(len(day), len(lat), len(lon))
    )
    values = mean + swing * np.cos(2 * np.pi * (day - 45) / 365.25)[:, None, None] + noise
    coords = {"time": time, "lat": np.array(lat), "lon": np.array(lon)}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "degC"})


def days(first, last):
    return xr.date_range(str(first), f"{last}-12-31")


def months(first, count, **options):
    return xr.date_range(str(first), periods=count, freq="MS", **options)


def box_km2(south, north, width):
    return RADIUS**2 * np.radians(width) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield
