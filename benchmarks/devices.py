"""The fit and the ensembles on a GPU against the CPU. It needs no data but its own."""

import argparse
import json
from typing import Any

import numpy as np
import xarray as xr

import xvae_xr
from benchmarks.common import timed
from xvae_xr.dependence.runtime import choose_device


def measure(device: str, side: int, members: int) -> dict[str, Any]:
    """Seconds for a fit of 31 years on side × side cells, and for each verb's members to areas."""
    axis, found = 0.05 * np.arange(side), {}
    mask = xr.DataArray(np.ones((side, side), bool), {"lat": 18 + axis, "lon": 37 + axis})
    maxima = xvae_xr.synthetic.sst(mask, years=31, start=1985).xvae.block_maxima().compute()
    choose_device(device)  # loads torch and wakes the card
    with timed(found, "fit"):
        model = maxima.xvae.fit(device=device, progress=False)
    for draw in (model.emulate, model.simulate, model.project):
        draw(1, time="2015-09").compute()
        with timed(found, draw.__name__):
            draw(members, time="2015-09", seed=0).xvae.exceedance_area(29.0).compute()
    return found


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
    cpu, other = (measure(name, args.side, args.members) for name in ("cpu", args.device))
    gain = {job: cpu[job] / other[job] for job in cpu}
    print(
        json.dumps(
            {"CPU, seconds": cpu, f"{args.device}, seconds": other, "times as fast": gain}, indent=1
        )
    )


if __name__ == "__main__":
    main()
