"""The training record: its observations, its sites and steps, and the labels of its results."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import AnyArray, Array
from xvae_xr.domain import Covariates, Field, Grid, Sites, Timeline, axis
from xvae_xr.domain.axes import find_time
from xvae_xr.domain.space.covariates import at_stations, named_covariates
from xvae_xr.domain.time.days import day_numbers, days_named
from xvae_xr.domain.time.selection import extend
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import DailyRecord, Observations
from xvae_xr.margins.bounds.support import Support

SCALES = ("data", "anomaly", "uniform")


def names_of(grid: Grid) -> pd.Index | None:
    """Return the names in a list of places, or None for a map or for labels that are numbers."""
    names = grid.coords.indexes.get(grid.dims[0]) if len(grid.dims) == 1 else None
    return None if names is None or names.dtype.kind in "iuf" else names


@dataclass(frozen=True)
class Record:
    """All that a fit keeps of one variable's input."""

    kind: Kind
    name: str
    title: str
    units: str
    units_metadata: str  # whether temperatures are differences, if the input said
    history: str
    sites: Sites
    status: Array  # (cell,) over the whole grid
    observations: Observations  # of the variable that `support` leads to
    support: Support
    covariates: Covariates  # of α and γ
    series: dict[str, xr.DataArray]  # covariates and indices as given, past the record too
    runs: Timeline | None  # the labels of the replicates
    daily: DailyRecord | None
    reference: str = ""  # the longer records that the margins borrow from, in words
    # Coordinates on which the margins of places between stations are regressed; None for "auto"
    site_covariates: tuple[str, ...] | None = None

    @property
    def attrs(self) -> dict[str, str]:
        """Return the attributes of the input that results take over."""
        stated = {"units_metadata": self.units_metadata} if self.units_metadata else {}
        return {"history": self.history, "units": self.units} | stated

    @property
    def latent_units(self) -> str:
        """Return the units of the variable that the margins describe, such as a root of mm."""
        plain = self.support.power == 1 or self.units == "1"
        return self.units if plain else f"({self.units})^{self.support.power:.3g}"

    @property
    def timeline(self) -> Timeline:
        """Return the training steps, which for a daily record are a sample of its days."""
        return self.observations.timeline

    @property
    def all_steps(self) -> Timeline:
        """Return every step of one run of the input."""
        return self.daily.days if self.daily else self.timeline.dates

    @cached_property
    def clock(self) -> Clock | None:
        """Return the even steps that a path runs through, or None if the record has none."""
        return Clock.of_days(self.daily.days) if self.daily else Clock.of_blocks(self.timeline)

    @property
    def site_covariate_names(self) -> tuple[str, ...]:
        """Name the coordinates on which the margins are regressed."""
        names = self.site_covariates
        return named_covariates("auto", self.sites.grid) if names is None else names

    def covariates_of_sites(self) -> Array:
        """Return the (site, covariate) values of those coordinates, which may be NaN."""
        columns = [at_stations(self.sites.grid, x) for x in self.site_covariate_names]
        return np.reshape(columns, (len(columns), self.sites.grid.size)).T[self.sites.cells]

    def steps(self, time: Any) -> Timeline:
        """Return the steps that `time` names, in or beyond the record."""
        return (days_named if self.daily else extend)(self.all_steps, time)

    def covering(self, steps: Timeline) -> Timeline:
        """Mark the steps of a daily record as days, however far apart they lie."""
        return Timeline(steps.labels, self.daily.days) if self.daily else steps

    def step_keys(self, steps: Timeline) -> Array:
        """Return numbers that are equal where two labels name the same day, month or replicate."""
        if self.daily:
            return day_numbers(steps)
        return steps.months if self.kind.seasonal and steps.dated else steps.keys

    def take(self, sites: Any) -> "Record":
        """Return the record of these sites alone."""
        return replace(
            self,
            sites=Sites(self.sites.grid, self.sites.cells[sites]),
            observations=self.observations.take(slice(None), sites),
            daily=self.daily and self.daily._replace(seen=self.daily.seen[:, sites]),
        )

    def first_run(self) -> "Record":
        """Return the first of the replicates alone, as an ordinary record."""
        if self.runs is None:
            return self
        seen = self.observations.take(self.timeline.runs == self.timeline.runs[0])
        return replace(self, observations=replace(seen, timeline=seen.timeline.dates), runs=None)

    def by_run(self, result: xr.DataArray, steps: Timeline) -> xr.DataArray:
        """Split a result's `steps`, in which runs follow one another, along the runs' dimension."""
        if self.runs is None or steps.dates is steps:
            return result
        numbers = np.unique(steps.runs)
        name = f"{self.runs.name}_" if self.runs.name in result.dims else self.runs.name
        runs = axis(name, self.runs.labels.values[numbers])
        parts = [result.isel({steps.name: steps.runs == k}) for k in numbers]
        joined = xr.concat(parts, runs, coords="minimal", compat="override", join="outer")
        return joined.transpose(*result.dims[: result.dims.index(steps.name)], name, ...)

    def outward(self, scale: str, *, censored: bool = True) -> Callable[[AnyArray], AnyArray]:
        """Return the function that turns the model's values on this `scale` into the user's.

        It undoes the sign and the power, applies the bounds if `censored`, and may overwrite.
        """
        if scale == "data" or (scale == "anomaly" and not self.kind.seasonal):
            return self.support.outward if censored else self.support.restored
        if scale == "uniform" and self.support.sign < 0:
            return partial(operator.sub, 1)
        return Support(self.support.sign).restored

    def describe(self, scale: str) -> tuple[str, str]:
        """Return the long name and the units of fields on this `scale`."""
        if scale == "uniform":
            return f"{self.title} on the uniform scale", "1"
        if scale == "data" or not self.kind.seasonal:
            return self.title, self.units
        extreme = "monthly maximum " if self.support.sign > 0 else "monthly minimum "
        return f"{'' if self.daily else extreme}standardised anomaly of {self.title}", "1"

    @property
    def station_names(self) -> pd.Index | None:
        """Return the names of a network's stations, or None unless they are text and unique."""
        names = names_of(self.sites.grid)
        return names if names is not None and names.is_unique else None

    def field(self, data: xr.DataArray | xr.Dataset, *, anywhere: bool = False) -> Field:
        """Take a user's data as this variable. `anywhere` lets it be one station, by its name."""
        if not isinstance(data, xr.DataArray | xr.Dataset):
            raise TypeError(f"expected a DataArray or a Dataset; got {type(data).__name__}")
        time = self.timeline.name
        dims = self.sites.grid.dims
        if time in data.coords and not data[time].ndim and find_time(data) is None:
            data = data.expand_dims(time)  # one step, chosen by its label
        named = isinstance(data, xr.Dataset) and self.name in data
        field = Field.of(data, self.name if named else None)
        lone = len(dims) == 1 and dims[0] in field.data.coords and dims[0] not in field.data.dims
        if anywhere and lone and not field.has_grid:
            return replace(field, data=field.data.expand_dims(dims[0]))
        return field

    def placed(self, field: Field) -> Field:
        """Give stations that come with names but no positions the record's positions."""
        grid = self.sites.grid
        known = self.station_names
        if field.has_grid or known is None or (given := field.data.indexes.get(known.name)) is None:
            return field
        places = {name: grid.coords[name].reindex({known.name: given}) for name in grid.xy_names}
        return replace(field, data=field.data.assign_coords(places))
