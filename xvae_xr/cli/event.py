"""The event that `xvae project` is asked about.

A place has the event if the highest level that it holds for the whole duration is past the
threshold. At least k places have it if the k-th highest of those levels is. So one statistic gives
every chance, and tells how rare a period is.
"""

from argparse import Namespace
from functools import partial

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.cli import inputs
from xvae_xr.cli.reports.page import SIDES, stated
from xvae_xr.domain import Field, Timeline, described
from xvae_xr.domain.arguments import Fields
from xvae_xr.domain.chunks import over_dims
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.margins.stage import Margins
from xvae_xr.model.stages import Model


class Event:
    """An event in which each named variable is past its threshold for `duration` steps in a row.

    It is false if the flags name no threshold.

    Attributes:
        thresholds: Those of the named variables, in their own units.
        tails: The side of every variable that is asked about, by default the fitted one.
        records: Those of the named variables.
        alone: The variable's name if there is only one, and otherwise empty.
        tail: "upper" or "lower": the side of `threshold` on which the event lies.
        threshold: The value that `margin` must pass.
        limit: The first float32 value of `margin` that counts as past it.
        words: The event as in "10 days in a row above 18 °C".
    """

    def __init__(self, args: Namespace, model: Model, paths: Fields) -> None:
        self.record = model.record  # whose steps all the variables share
        self.duration: int = args.duration
        self.thresholds: dict[str, float] = {}
        self.tails = {x.name: x.support.tail for x in model.records}
        names = list(self.tails)
        given = [(x, "upper") for x in args.above or ()] + [(x, "lower") for x in args.below or ()]
        if args.threshold is not None:
            given.append((args.threshold, self.tails[names[0]]))
        for text, tail in given:
            name, _, value = text.rpartition("=")
            name = name or (names[0] if len(names) == 1 else "")
            if name not in names or name in self.thresholds:
                raise ValueError(
                    f"give each of {names} at most one threshold, "
                    f"as in --above {names[0]}=20; got {text}"
                )
            _check_side(model.margins[names.index(name)], tail)
            field = Field.of(paths, name)
            self.thresholds[name] = inputs.threshold(field, f"the threshold {text!r}", value)
            self.tails[name] = tail

        self.records = [x for x in model.records if x.name in self.thresholds]
        self.alone = self.records[0].name if len(self.records) == 1 else ""
        self.tail = self.tails.get(self.alone, "upper")
        self.sign = sign_of(self.tail)
        self.threshold = self.thresholds.get(self.alone, 0)
        self.limit = float(np.nextafter(np.float32(self.threshold), self.sign * np.inf))
        joint = len(names) > 1
        conditions = " and ".join(
            f"{x.name} " * joint
            + f"{SIDES[self.tails[x.name]]} {stated(self.thresholds[x.name], x.units)}"
            for x in self.records
        )
        self.words = f"{self.lasting(self.duration)} {'with ' * joint}{conditions}"

    def __bool__(self) -> bool:
        return bool(self.records)

    def margin(self, paths: Fields) -> xr.DataArray:
        """Reduce paths to one value for each step and place, which passes `limit` in the event.

        For one variable, that is its value. For several, it is the smallest of their excesses over
        the thresholds, each in standard deviations of its record.
        """
        if self.alone:
            return values_of(paths, self.alone)
        margins = [
            sign_of(self.tails[x.name])
            * (paths[x.name] - self.thresholds[x.name])
            / np.nanstd(x.observations.raw)
            for x in self.records
        ]
        return xr.concat(margins, "<variable>").min("<variable>", skipna=False)

    def held(self, paths: Fields) -> xr.DataArray:
        """Return the most extreme `margin` that each path holds for the duration, by place."""
        return self.held_for(self.margin(paths), self.sign, [self.duration])[..., 0]

    def reached(self, levels: xr.DataArray) -> xr.DataArray:
        """Mark the values of `margin` or of `held` that are past the threshold."""
        return self.sign * (levels - self.limit) >= 0

    def with_ranks(self, paths: Fields) -> xr.DataArray:
        """Return the levels `held` at named sites, and then the same ranked by extremity."""
        held = self.held(paths).reset_coords(drop=True).drop_vars("site")
        sign = self.sign
        ranked = over_dims(
            lambda x: -sign * np.sort(-sign * x),
            [(held, ["site"])],
            [{"site": held.shape[1]}],
            "f4",
        )
        title = f"level held for {self.lasting(self.duration)}"
        return described(
            xr.concat([held, ranked], "site"),
            title if self.duration > 1 else "most extreme value",
            self.records[0].units if self.alone else "1",
        )

    def lasting(self, duration: int) -> str:
        """Write a number of steps, as in "10 days in a row"."""
        noun = self.record.all_steps.noun
        return f"a {noun}" if duration == 1 else f"{duration} {noun}s in a row"

    def longest_run(self, values: xr.DataArray) -> int:
        """Count the most steps in a row that (member, step, ...) values have."""
        return int(np.diff([0, *self.breaks(values), values.shape[1]]).max())

    def held_for(self, values: xr.DataArray, sign: int, durations: list[int]) -> xr.DataArray:
        """Return the most extreme level that (member, step, ...) values hold for each duration."""
        reduce = partial(_held, sign, durations, self.breaks(values))
        sizes = {"<duration>": len(durations)}
        return over_dims(reduce, [(values, [str(values.dims[1])])], [sizes], values.dtype)

    def breaks(self, values: xr.DataArray) -> Array:
        """Return the rows of (member, step, ...) values that do not follow on from the last."""
        assert self.record.clock  # or else there would be no paths
        numbers = self.record.clock.number(Timeline(values[values.dims[1]]))
        return 1 + np.flatnonzero(np.diff(numbers) != 1)


def values_of(paths: Fields, name: str) -> xr.DataArray:
    """Return one variable of the paths, which are a Dataset only if the model is joint."""
    return paths[name] if isinstance(paths, xr.Dataset) else paths


def _check_side(margins: Margins, tail: str) -> None:
    """Refuse to ask a model of each block's highest value how low it gets, or the reverse."""
    record = margins.record
    of_blocks = margins.seasons.submonthly if margins.seasons else record.kind.name == "maxima"
    if tail != record.support.tail and of_blocks and not record.daily:
        raise ValueError(
            f"the model holds only the {record.support.extreme} {record.name} of each "
            f"{record.timeline.noun}, and the question is of the {tail} tail. Fit that side with "
            f"--tail {tail}, or every day with --kind daily."
        )


def _held(sign: int, durations: list[int], breaks: Array, values: Array) -> Array:
    """Replace the last axis by the maximum of its running minimum over each of rising `durations`.

    For a `sign` of −1 it is the minimum of the running maximum. Windows that hold a missing value,
    or span one of the `breaks`, do not count.
    """
    # Steps go first, and each window is built from two shorter ones, which is quick.
    running = np.insert(sign * np.moveaxis(values, -1, 0), breaks, np.nan, axis=0).copy()
    width = 1
    levels = []
    for duration in durations:
        while step := min(width, duration - width):
            running = np.minimum(running[step:], running[:-step])
            width += step
        levels.append(sign * np.fmax.reduce(running))
    return np.stack(levels, axis=-1)
