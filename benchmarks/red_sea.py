"""Synthetic archives of the size of the paper's Red Sea record."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.cluster.vq import kmeans2

import xvae_xr
from benchmarks.common import OUTPUT, data

REGIONS = {
    "north": {"lat": (25.5, 30.0)},
    "north central": {"lat": (22.0, 25.5)},
    "south central": {"lat": (17.5, 22.0)},
    "south": {"lat": (12.5, 17.5)},
}


def sea(copies: int = 1) -> xr.Dataset:
    """31 years of synthetic SST on the real mask and GEV fits, `copies` times eastwards."""
    gev = xr.load_dataset(data("paper/red_sea_gev.nc"))
    width = 0.05 * gev.sizes["lon"]
    gev = xr.concat([gev.assign_coords(lon=gev.lon + k * width) for k in range(copies)], "lon")
    return xvae_xr.synthetic.sst(gev=gev, years=31, start=1985)


def max_id_maxima() -> xr.DataArray:
    """Draw 372 months of a max-id process on 243 knots at the sea's cells, with GEV margins."""
    gev = xr.load_dataset(data("paper/red_sea_gev.nc")).stack(site=("lat", "lon")).dropna("site")
    gev, rng = gev.reset_index("site"), np.random.default_rng(0)
    knots = kmeans2(np.c_[gev.lon, gev.lat], 243, minit="++", rng=rng)[0]
    knots = dict(zip(("lon", "lat"), knots.T, strict=True))
    process = xvae_xr.MaxIdProcess(knots, 130.0, alpha=0.2, gamma=0)
    sites = gev.coords.to_dataset()
    rate = -np.log(process.cdf(process.simulate(sites, 372, seed=0), sites))
    values = (rate ** -gev["shape"] - 1) / gev["shape"] * gev.scale + gev.location
    return values.rename("sst").assign_coords(time=xr.date_range("1985", periods=372, freq="MS"))


def archive(copies: int = 1) -> list[Path]:
    """That sea as compressed NetCDF, one file a year with a disk chunk a day. Written once."""
    folder = OUTPUT / f"red_sea_{copies}"
    folder.mkdir(parents=True, exist_ok=True)
    dataset, paths = sea(copies), []
    for year in np.unique(dataset.time.dt.year):
        paths.append(folder / f"sst_{year}.nc")
        if not paths[-1].exists():
            part = dataset.sel(time=str(year)).compute()
            packing = {"dtype": "int16", "scale_factor": np.float32(0.01), "_FillValue": -32768}
            layout = {"zlib": True, "complevel": 1, "chunksizes": (1, *part.sst.shape[1:])}
            part.to_netcdf(paths[-1].with_suffix(".part"), encoding={"sst": packing | layout})
            paths[-1].with_suffix(".part").rename(paths[-1])
    return paths


def open_archive(copies: int = 1, days: int = -1) -> xr.Dataset:
    """The archive in dask chunks of `days`, or of one file."""
    return xr.open_mfdataset(archive(copies), chunks={"time": days})
