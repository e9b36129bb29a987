"""Turning whatever a user holds into one clean field with known axes."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import axes, names, variables
from xvae_xr.domain.chunks import check_dask
from xvae_xr.domain.generated import GENERATED
from xvae_xr.domain.graphs import with_bounded_cache
from xvae_xr.domain.labels import without_multi_indexes
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.space.areas import AREA, stated_areas
from xvae_xr.domain.space.geometry import without_doubled_rows
from xvae_xr.domain.space.grid import Grid
from xvae_xr.domain.space.systems import with_positions
from xvae_xr.domain.time.stamps import check_no_strays, check_numbers, dated_steps, pooled_labels
from xvae_xr.domain.time.timeline import RUN, SHOWN, Timeline
from xvae_xr.domain.values import HUGE, screen_values

_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


@dataclass(frozen=True, eq=False)
class Field:
    """A floating-point DataArray in time order, with stray size-one dimensions dropped."""

    data: xr.DataArray
    time: str | None
    member: str | None
    valid: tuple[float, float] | None = None  # the range that the file states

    @classmethod
    def of(cls, source: xr.DataArray | xr.Dataset, variable: str | None = None) -> "Field":
        """Choose the variable, decode it, and find its axes and cell areas. Dask stays lazy."""
        source = without_doubled_rows(without_multi_indexes(source))
        dataset = None
        if isinstance(source, xr.Dataset):
            dataset = source
            source = source[variables.choose_variable(source, variable)]
        elif variable not in (None, source.name):
            raise ValueError(f"`variable` applies to a Dataset; this array is {source.name!r}")
        if not source.size:
            empty = str(source.dims[source.shape.index(0)])
            raise ValueError(
                f"the selection is empty along {empty!r}. A slice must run the way its "
                "coordinate does: for descending latitude, from north to south."
            )
        valid = variables.valid_range(source)
        data = _decoded(with_positions(variables.with_companions(source, dataset)))
        if data.chunks is not None:
            check_dask()
            data = data.copy(deep=False, data=with_bounded_cache(data.data))
        data = variables.without_land(variables.without_flagged(data, dataset), dataset)
        data, time = dated_steps(data, dataset)
        member = axes.find_member(data)
        positions = axes.position_names(data.coords.variables)
        kept = {time, member, *(dim for name in positions for dim in data[name].dims)}
        squeezed = data.squeeze(
            [dim for dim, n in data.sizes.items() if n == 1 and dim not in kept]
        )
        if dataset is not None and positions and AREA not in data.coords:
            areas = stated_areas(dataset, data, Grid.of(squeezed, without=(time, member)))
            if areas is not None:
                squeezed = squeezed.assign_coords({AREA: areas})
        return cls(_without_dangling_names(squeezed), time, member, valid)

    def screened(self, huge: float = HUGE) -> "Field":
        """Return the field with sentinels and invalid values masked. Fill values raise an error."""
        if self.generated:
            return self
        if self.time is not None and self.member is None:  # an ensemble has the dates asked for
            check_no_strays(self.data[self.time])
        if Readings.behind(self.data.data) is None:
            data = screen_values(self.data, self.time, self.valid, huge)
            return replace(self, data=data, valid=None)

        def screen_readings(values: Array) -> Array:
            flat = xr.DataArray(values, name=self.data.name, attrs=self.data.attrs)
            return screen_values(flat, None, self.valid, huge).values

        return self.mapped(screen_readings)

    def during(self, rows: Array | slice) -> "Field":
        """Select these rows of the steps."""
        return replace(self, data=self.data.isel({self.timeline.name: rows}))

    def mapped(self, function: Callable[[Array], Array]) -> "Field":
        """Apply a function to each value, lazily if they are in dask."""
        data = self.data.data
        if (readings := Readings.behind(data)) is not None:
            data = replace(readings, values=function(readings.values)).lazy()
        elif self.lazy:
            data = data.map_blocks(function, meta=function(np.empty(0, data.dtype)))
        else:
            data = function(data)
        return replace(self, data=self.data.copy(deep=False, data=data), valid=None)

    def with_names_aside(self) -> "Field":
        """Rename the dimensions and coordinates that a result could also have (see `names`)."""
        return replace(self, data=names.set_aside(self.data), time=names.aside(self.time))

    def as_replicates(self) -> "Field":
        """Drop the coordinates along time, so that the steps count as undated replicates."""
        return replace(self, data=_unlabelled(self.data, self.time))

    def in_runs(self, dim: str) -> "Field":
        """Concatenate the runs along `dim` in time. Each keeps its dates, and gets a run number."""
        data = _unlabelled(self.data, dim)
        runs = [data.isel({dim: k}).assign_coords({RUN: k}) for k in range(data.sizes[dim])]
        joined = xr.concat(
            runs, self.timeline.name, coords=[RUN], compat="override", join="override"
        )
        return replace(self, data=joined, member=None if self.member == dim else self.member)

    @cached_property
    def grid(self) -> Grid:
        """Return the horizontal grid."""
        return Grid.of(self.data, without=(self.time, self.member))

    @cached_property
    def timeline(self) -> Timeline:
        """Return the time steps. A lone dimension that has no positions counts as replicates."""
        name = self.time
        if name is None and self.data.ndim == 1 and not self.has_grid:
            name = str(self.data.dims[0])
        if name is None:
            raise ValueError(
                f"found no time axis among the dimensions {self.data.dims}. Name the dimension "
                "of dates or replicates 'time', and keep more than one step."
            )
        steps = self.data[name]
        if RUN in self.data.coords:
            count = int(self.data[RUN][-1]) + 1
            first = steps.values[: len(steps) // count]
            return Timeline.of(name, first, steps.attrs).repeated(count)
        if (labels := pooled_labels(self.data, name)) is not None:
            return Timeline.of(name, labels)
        check_numbers(steps)
        return Timeline.of(name, steps.values, steps.attrs)

    @property
    def has_grid(self) -> bool:
        """Tell whether the field has horizontal coordinates."""
        return bool(axes.position_names(self.data.coords.variables))

    @property
    def has_map(self) -> bool:
        """Tell whether the field has several places with positions."""
        return self.has_grid and self.grid.size > 1

    @property
    def daily(self) -> bool:
        """Tell whether the steps are days."""
        return self.time is not None and self.timeline.daily

    @property
    def lazy(self) -> bool:
        """Tell whether the values are a dask array."""
        return self.data.chunks is not None

    @property
    def generated(self) -> bool:
        """Tell whether the values are this package's unaltered draws, which need no screening."""
        return self.lazy and self.data.data.name.startswith(GENERATED)

    @property
    def units(self) -> str:
        """Return the values' units, or "1" if none are stated."""
        return str(self.data.attrs.get("units", "1"))

    @property
    def title(self) -> str:
        """Return the variable's name in words, for use inside the long names of results."""
        attrs = self.data.attrs
        name = str(attrs.get("standard_name", "")).replace("_", " ")
        name = re.sub(r"^(lwe )?thickness of (.*) amount$|^lwe ", r"\2", name)  # CF's jargon
        title = str(attrs.get("long_name") or name or self.data.name or "value")
        # It goes inside longer names, so a sentence's capital is dropped.
        return title.lower() if title[1:].islower() and " " in title else title

    def arranged(self, *leading: str | None) -> xr.DataArray:
        """Transpose the data to (*leading, *grid). Refuse any other dimension of size over 1."""
        dims = [*filter(None, leading), *self.grid.dims]
        extra = [dim for dim in self.data.dims if dim not in dims]
        for dim in extra:
            if (count := self.data.sizes[dim]) > 1:
                dim = names.back(dim)
                raise ValueError(
                    f"the field has {count} levels along {dim!r}, which is neither time "
                    f"nor horizontal. Choose one, for example with .isel({dim}=0). Sites need a "
                    "position each, and `fit` pools runs that are named as `replicates`."
                )
        return self.data.squeeze(extra, drop=True).transpose(*dims)


def _unlabelled(data: xr.DataArray, dim: str | None) -> xr.DataArray:
    """Drop every coordinate that lies along a dimension."""
    return data.drop_vars([name for name, coord in data.coords.items() if dim in coord.dims])


def _decoded(data: xr.DataArray) -> xr.DataArray:
    """Convert the values to floats, and apply any CF packing and fill values left undecoded."""
    if data.dtype.kind == "O" or not isinstance(data.dtype, np.dtype):  # with None or pandas.NA
        with contextlib.suppress(TypeError, ValueError):
            values = np.asarray(data.values, object)
            data = data.copy(data=np.where(pd.isna(values), np.nan, values).astype(float))
    if data.dtype.kind not in "iufb":
        raise TypeError(f"the field must hold numbers, but its type is {data.dtype}")
    if data.attrs.keys() & _PACKING:
        packed = xr.Dataset({"field": (data.dims, data.data, data.attrs)})
        unpacked = xr.decode_cf(packed, decode_times=False, decode_timedelta=False).field
        data = xr.DataArray(unpacked.variable, data.coords, name=data.name)
    return data if data.dtype in (np.float32, np.float64) else data.astype(np.float64)


def _without_dangling_names(data: xr.DataArray) -> xr.DataArray:
    """Drop the packing, and the references to bounds variables that results will not carry."""
    data = data.copy(deep=False)
    if "grid_mapping" in data.encoding:
        data.attrs["grid_mapping"] = data.encoding["grid_mapping"]
    data.encoding = {}
    for coord in data.coords.variables.values():
        coord.attrs.pop("bounds", None)
        coord.encoding = {
            key: value
            for key, value in coord.encoding.items()
            if key in ("units", "calendar", "dtype", SHOWN) and coord.dtype.kind in "MO"
        }
    return data
