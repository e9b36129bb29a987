"""The fit and the ensembles on a GPU against the CPU. It needs no data but its own."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr

import xvae_xr
from benchmarks.common import timed
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.vae import fitting
from xvae_xr.dependence.vae.training import Trainer
from xvae_xr.domain import Grid, Sites, Timeline
from xvae_xr.synthetic.archive import _GEV, _Sea

_DAILY_SIDE = 31  # about as many cells as there are off Tasmania
_SUMMER = slice("2016-12", "2017-02")
_REPEATS = 3  # of a draw, whose median time is given


def sea(side: int) -> xr.DataArray:
    """Return a mask of side × side cells."""
    axis = 0.05 * np.arange(side)
    return xr.DataArray(np.ones((side, side), bool), {"lat": 18 + axis, "lon": 37 + axis})


def monthly_maxima(side: int) -> xr.DataArray:
    """Draw 31 years of the synthetic archive's largest anomalies, without making its days."""
    mask = sea(side)
    time = xr.date_range("1985", periods=372, freq="MS")
    steps = Timeline.of("time", time.values)
    law = [np.full(mask.size, x) for x in _GEV.values()]
    weather = _Sea(Sites(Grid.of(mask), np.arange(mask.size)), law, steps, 0).weather
    values = 27 + weather(steps.months)[0].astype("f4").reshape(-1, side, side)
    return xr.DataArray(values, {"time": time, **mask.coords}, ("time", *mask.dims), "sst")


def on_each(model: xvae_xr.Emulator, devices: list[str]) -> list[xvae_xr.Emulator]:
    """Return the same model on each device."""
    stages = model.stages
    moved = (replace(stages, dependence=replace(stages.dependence, device=x)) for x in devices)
    return list(map(xvae_xr.Emulator, moved))


def median_time(lazy: Any, model: xvae_xr.Emulator) -> float:
    """Time building and computing `lazy(model)`, which is new at every repeat."""
    seconds: dict[str, Any] = {}
    for repeat in range(_REPEATS):
        with timed(seconds, str(repeat)):
            lazy(model).compute()
    return float(np.median(list(seconds.values())))


def fits(devices: list[str], side: int, members: int) -> Iterator[tuple[str, list[float]]]:
    """Time a fit of monthly maxima and its parts, and each verb's members to areas."""
    maxima = monthly_maxima(side)
    times = []
    for device in devices:
        maxima[:, :16, :16].xvae.fit(device=device, max_steps=1, progress=False)  # loads kernels
        seconds: dict[str, Any] = {}
        with (
            timed(seconds, "fit"),
            mock.patch.object(fitting, "train", timed(seconds, "training")(fitting.train)),
            mock.patch.object(Trainer, "run", timed(seconds, "its steps")(Trainer.run)),
        ):
            model = maxima.xvae.fit(device=device, progress=False)
        print(f"{device}: {model.history.sizes['step']} steps, {model.parameters.knot.size} knots")
        times.append(seconds)
    yield from ((job, [x[job] for x in times]) for job in reversed(times[0]))
    models = on_each(model, devices)
    for verb in ("emulate", "simulate", "project"):

        def areas(model: xvae_xr.Emulator, verb: str = verb) -> xr.DataArray:
            return getattr(model, verb)(members, time="2015-09", seed=0).xvae.exceedance_area(29.0)

        yield verb, [median_time(areas, x) for x in models]


def summers(devices: list[str]) -> Iterator[tuple[str, list[float]]]:
    """Time 2,000 summers of days, and 512 outlooks for a month, to their maxima."""
    days = xvae_xr.synthetic.sst(sea(_DAILY_SIDE), years=31, start=1985).compute()
    models = on_each(days.xvae.fit(kind="daily", device=devices[-1], progress=False), devices)

    def maxima(model: xvae_xr.Emulator) -> xr.DataArray:
        return model.project(2000, time=_SUMMER, seed=0).max("time")

    seconds: dict[str, Any] = {}
    rng = np.random.default_rng(0)
    with timed(seconds, "normals"):
        for _ in range(2000):
            rng.standard_normal(90 * _DAILY_SIDE**2, np.float32)
    print(f"as many float32 normals from NumPy as in the daily paths: {seconds['normals']:.2f} s")
    yield "daily paths", [median_time(maxima, x) for x in models]

    def outlook(model: xvae_xr.Emulator) -> xr.DataArray:
        after = days.sel(time="2015")
        return model.project(512, time="2016-01", after=after, seed=0).max("time")

    yield "daily outlook", [median_time(outlook, x) for x in models]


def main() -> None:
    """Print each job's seconds on both devices as it ends, and how many times as fast it is."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--device", default="cuda", help="to set against the CPU; default: cuda")
    parser.add_argument("--side", type=int, default=128, help="cells; default: 128")
    parser.add_argument("--members", type=int, default=10_000, help="default: 10000")
    args = parser.parse_args()
    try:
        choose_device(args.device)
    except ValueError as error:
        parser.exit(message=f"skipped: {error}\n")
    devices = ["cpu", args.device]
    for rows in (summers(devices), fits(devices, args.side, args.members)):
        for job, (cpu, other) in rows:
            times = f"CPU {cpu:.2f} s, {args.device} {other:.2f} s"
            print(f"{job}: {times}, {cpu / other:.1f} times as fast", flush=True)


if __name__ == "__main__":
    main()
