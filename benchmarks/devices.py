"""The fit and the ensembles on a GPU against the CPU. It needs no data but its own."""

import argparse
import json
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr

import xvae_xr
from benchmarks.common import timed
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.vae import fitting

_DAILY_SIDE = 31  # about as many cells as there are off Tasmania
_SUMMER = slice("2016-12", "2017-02")


def archive(side: int) -> xr.Dataset:
    """Make 31 years of days on side × side cells."""
    axis = 0.05 * np.arange(side)
    mask = xr.DataArray(np.ones((side, side), bool), {"lat": 18 + axis, "lon": 37 + axis})
    return xvae_xr.synthetic.sst(mask, years=31, start=1985)


def measure(device: str, maxima: xr.Dataset, days: xr.Dataset, members: int) -> dict[str, Any]:
    """Time a fit of the maxima, each verb's members to areas, and 2,000 summers of days."""
    seconds: dict[str, Any] = {}
    days.xvae.fit(device=device, max_steps=1, progress=False)  # loads torch and the card's kernels
    train = timed(seconds, "training")(fitting.train)
    with timed(seconds, "fit"), mock.patch.object(fitting, "train", train):
        model = maxima.xvae.fit(device=device, progress=False)
    for draw in (model.emulate, model.simulate, model.project):
        draw(1, time="2015-09").compute()
        with timed(seconds, draw.__name__):
            draw(members, time="2015-09", seed=0).xvae.exceedance_area(29.0).compute()
    model = days.xvae.fit(kind="daily", device=device, progress=False)
    model.project(1, time=_SUMMER).compute()
    with timed(seconds, "daily paths"):
        model.project(2000, time=_SUMMER, seed=0).max("time").compute()
    return seconds


def main() -> None:
    """Print both devices' seconds, and how many times as fast the GPU is."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--device", default="cuda", help="to set against the CPU; default: cuda")
    parser.add_argument("--side", type=int, default=128, help="cells; default: 128")
    parser.add_argument("--members", type=int, default=30_000, help="default: 30000")
    args = parser.parse_args()
    try:
        choose_device(args.device)
    except ValueError as error:
        parser.exit(message=f"skipped: {error}\n")
    inputs = archive(args.side).xvae.block_maxima().compute(), archive(_DAILY_SIDE).compute()
    cpu, other = (measure(name, *inputs, args.members) for name in ("cpu", args.device))
    gain = {job: cpu[job] / other[job] for job in cpu}
    table = {"CPU, seconds": cpu, f"{args.device}, seconds": other, "times as fast": gain}
    print(json.dumps(table, indent=1))


if __name__ == "__main__":
    main()
