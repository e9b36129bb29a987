"""The event that `xvae project` is asked about, and its risk at named sites.

A place has the event if the highest level that it holds for the whole duration is past the
threshold. At least k places have it if the k-th highest of those levels is. So one statistic gives
every chance, and tells how rare a period is.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.cli.folder import Folder
from xvae_xr.cli.reports.page import passing
from xvae_xr.domain import Field, Timeline, axis, described
from xvae_xr.domain.chunks import over_dims
from xvae_xr.domain.labels import ENDS
from xvae_xr.domain.names import restored
from xvae_xr.heatwaves.detection import in_event
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.margins.record import Record
from xvae_xr.model.decisions.outcomes import Outcomes
from xvae_xr.model.decisions.risk import Study, risk, storylines
from xvae_xr.risk.thresholds import as_threshold

LEVEL = 0.95  # the coverage of the intervals
RARE = 100  # the storyline's return period
_PERIODS = np.array([2, 5, 10, 20, 50, RARE], float)


@dataclass(frozen=True)
class Event:
    """An event in which each named variable is past its threshold for `duration` steps in a row."""

    records: dict[str, Record]
    thresholds: dict[str, float]
    tails: dict[str, str]
    duration: int
    joint: bool  # whether the model has several variables, so that words must name them

    @property
    def alone(self) -> str | None:
        """Return the variable's name if the event has only one, and otherwise None."""
        return next(iter(self.records)) if len(self.records) == 1 else None

    @property
    def tail(self) -> str:
        """Return "upper" or "lower": the side of `limit` on which the event lies."""
        return self.tails[self.alone] if self.alone else "upper"

    @property
    def threshold(self) -> float:
        """Return the value that `margin` must pass."""
        return self.thresholds[self.alone] if self.alone else 0

    @property
    def limit(self) -> float:
        """Return the first float32 value of `margin` that counts as past the threshold."""
        return float(
            np.nextafter(np.float32(self.threshold), np.float32(sign_of(self.tail) * np.inf))
        )

    @property
    def record(self) -> Record:
        """Return the first variable's record, whose steps all the others share."""
        return next(iter(self.records.values()))

    @property
    def lasting(self) -> str:
        """Say how long the event lasts."""
        return lasting(self.record, self.duration)

    def in_words(self) -> str:
        """Describe the event, as in "10 days in a row above 18 °C"."""
        parts = [
            f"{name} " * self.joint + passing(self.thresholds[name], record.units, self.tails[name])
            for name, record in self.records.items()
        ]
        return f"{self.lasting} {'with ' * self.joint}{' and '.join(parts)}"

    def margin(self, paths: Any) -> xr.DataArray:
        """Reduce paths to one value for each step and place, which passes `limit` in the event.

        For one variable, that is its value. For several, it is the smallest of their excesses over
        the thresholds, each in standard deviations of its record.
        """
        paths = paths.to_dataset() if isinstance(paths, xr.DataArray) else paths
        limits = {
            name: as_threshold(Field.of(paths, name), threshold)
            for name, threshold in self.thresholds.items()
        }
        if self.alone:
            return paths[self.alone]
        margins = [
            sign_of(self.tails[name])
            * (paths[name] - limits[name])
            / np.nanstd(record.observations.raw)
            for name, record in self.records.items()
        ]
        return xr.concat(margins, "<variable>").min("<variable>", skipna=False)

    def held(self, paths: Any) -> xr.DataArray:
        """Return the most extreme `margin` that each path holds for the duration, by place."""
        by_duration = held_for(self.record, self.margin(paths), sign_of(self.tail), [self.duration])
        return by_duration[..., 0]

    def chance(self, held: xr.DataArray) -> xr.DataArray:
        """Return the share of the levels that are `held` which have the event, at each place."""
        passed = (sign_of(self.tail) * (held - self.limit) >= 0).astype("f4").where(held.notnull())
        return described(restored(passed.mean("member")), f"chance of {self.in_words()}", "1")


class AtSites(NamedTuple):
    """An event's chances by `site` and by `at_least`, with what the report says of each site."""

    chances: xr.Dataset
    hit: xr.DataArray  # (site,) whether a site has the event in the storyline
    held: xr.DataArray  # (member, site) levels, as from `Event.held`


def at_sites(
    study: Study, paths: Any, compute: Any, event: Event, at_least: int, folder: Folder
) -> AtSites:
    """Estimate the event's chance at each site, and at k sites or more, with return levels.

    The `paths` are those of the `study`, and `compute` draws what is lazy.
    Also write the risk curve and the storyline of the event at `at_least` sites.
    """
    from xvae_xr.plot.sites import plot_storyline

    unit = event.records[event.alone].units if event.alone else "1"
    sign = study.sign
    title = f"level held for {event.lasting}" if event.duration > 1 else "most extreme value"

    def levels(paths: Any) -> xr.DataArray:
        held = event.held(paths).reset_coords(drop=True).drop_vars("site")
        rank = partial(_ranked, sign)
        ranked = over_dims(rank, [(held, ["site"])], [{"site": held.shape[1]}], "f4")
        return described(xr.concat([held, ranked], "site"), title, unit)

    outcomes = Outcomes.of(paths, levels, study.model, event.tail).computed(compute)
    risks = risk(outcomes, [event.limit], _PERIODS, LEVEL)
    at_limit = risks.isel(value=0, drop=True)
    count = at_limit.sizes["site"] // 2
    row = count + at_least - 1
    story = storylines(study, replace(outcomes, data=outcomes.data[:, row]), RARE, 1).compute()
    places = event.held(story).isel(member=0, drop=True).drop_vars("period")

    estimates = ["probability", "return_level"] if event.alone else ["probability"]
    kept = [name + end for name in estimates for end in ENDS]
    by_site = at_limit[kept].isel(site=slice(count)).assign_coords(places.coords)
    ranked = at_limit[kept].isel(site=slice(count, None)).rename(site="at_least")
    ranked = ranked.rename({x: f"at_least_{x}" for x in kept}).assign_coords(
        at_least=axis("at_least", np.arange(1, count + 1), long_name="least number of sites")
    )
    chances = by_site.merge(ranked)
    for name in (x for x in map(str, chances) if "probability" in x):
        start = chances[name].long_name.partition("probability")[0]
        chances[name].attrs["long_name"] = f"{start}chance of {event.in_words()}"

    folder.netcdf("storyline", story)
    name = next(iter(event.records))
    shown = story[name] if isinstance(story, xr.Dataset) else story
    beyond = sign * (event.margin(story) - event.limit) >= 0
    runs = np.split(beyond.values[0], _breaks(event.record, beyond))
    inside = np.concatenate([in_event(x, event.duration, 0) for x in runs])
    folder.figure("storyline", lambda: plot_storyline(shown[0], inside, event.thresholds[name]))
    if event.alone:
        curve = risks.isel(site=row).copy(deep=True)
        curve.return_level.attrs["long_name"] += f" at {at_least} or more sites" * (count > 1)
        folder.figure("curve", curve.xvae.plot_risk)
    held = outcomes.data[:, :count, 0].assign_coords(places.coords)
    return AtSites(chances, sign * (places - event.limit) >= 0, held)


def lasting(record: Record, duration: int) -> str:
    """Write a number of steps, as in "10 days in a row"."""
    noun = record.covering(record.timeline).noun
    return f"a {noun}" if duration == 1 else f"{duration} {noun}s in a row"


def longest_run(record: Record, values: xr.DataArray) -> int:
    """Count the most steps in a row that (member, step, ...) values have."""
    return int(np.diff([0, *_breaks(record, values), values.shape[1]]).max())


def held_for(record: Record, values: xr.DataArray, sign: int, durations: list[int]) -> xr.DataArray:
    """Return the most extreme level that (member, step, ...) values hold for each duration."""
    reduce = partial(_held, sign, durations, _breaks(record, values))
    sizes = {"<duration>": len(durations)}
    return over_dims(reduce, [(values, [str(values.dims[1])])], [sizes], values.dtype)


def _breaks(record: Record, values: xr.DataArray) -> Array:
    """Return the rows of (member, step, ...) values that do not follow on from the last."""
    assert record.clock is not None  # or else there would be no paths
    return 1 + np.flatnonzero(np.diff(record.clock.number(Timeline(values[values.dims[1]]))) != 1)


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


def _ranked(sign: int, levels: Array) -> Array:
    """Sort levels along the last axis, with the most extreme first."""
    return -sign * np.sort(-sign * levels, axis=-1)
