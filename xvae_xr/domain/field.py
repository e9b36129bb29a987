"""Turning whatever a user holds into one clean field with known axes."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import axes, names
from xvae_xr.domain.chunks import check_dask
from xvae_xr.domain.flags import valid_range, without_flagged
from xvae_xr.domain.generated import GENERATED
from xvae_xr.domain.graphs import with_bounded_cache
from xvae_xr.domain.labels import without_multi_indexes
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.sentinels import HUGE
from xvae_xr.domain.space.areas import AREA, stated_areas
from xvae_xr.domain.space.grid import Grid
from xvae_xr.domain.space.rounding import without_doubled_rows
from xvae_xr.domain.time.stamps import dated_steps, pooled_labels
from xvae_xr.domain.time.timeline import RUN, SHOWN, Timeline
from xvae_xr.domain.values import Screen
from xvae_xr.domain.variables import choose_variable, with_companions

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True, eq=False)
class Field:
    """A floating-point DataArray in time order, with stray size-one dimensions dropped."""

    data: xr.DataArray
    time: str | None
    member: str | None
    valid: tuple[float, float] | None = None  # the range that the file states

    @classmethod
    def of(cls, source: xr.DataArray | xr.Dataset, variable: str | None = None) -> "Field":
        """Pick and clean the field. Coordinates are read; values are not, unless flagged."""
        source = without_doubled_rows(without_multi_indexes(source))
        dataset = source if isinstance(source, xr.Dataset) else None
        if isinstance(source, xr.Dataset):
            data = source[choose_variable(source, variable)]
        elif variable is not None and variable != source.name:
            raise ValueError(f"`variable` applies to a Dataset; this array is {source.name!r}")
        else:
            data = source
        empty = [str(dim) for dim, size in data.sizes.items() if size == 0]
        if empty:
            raise ValueError(
                f"the selection is empty along {empty[0]!r}. A slice must run the way its "
                "coordinate does: for descending latitude, from north to south."
            )
        valid = valid_range(data)
        data = _decoded(with_companions(data, dataset))
        if data.chunks is not None:
            check_dask()
            data = data.copy(deep=False, data=with_bounded_cache(data.data))
        data, time = dated_steps(without_flagged(data, dataset), dataset)
        member = axes.find_member(data)
        place = axes.find_horizontal(data.coords.variables)
        horizontal = {dim for name in (place or ())[:2] for dim in data[name].dims}
        stray = [
            d for d, n in data.sizes.items() if n == 1 and d not in {time, member, *horizontal}
        ]
        field = cls(data.squeeze(stray), time, member)
        if isinstance(source, xr.Dataset) and place is not None and AREA not in data.coords:
            areas = stated_areas(source, data, field.grid)
            if areas is not None:
                field = cls(field.data.assign_coords({AREA: areas}), time, member)
        return cls(_without_dangling_names(field.data), time, member, valid)

    def screened(self, huge: float = HUGE) -> "Field":
        """The field with whatever is not data refused or masked."""
        if self.generated:
            return self
        if (own := Readings.behind(self.data.data)) is not None:
            flat = xr.DataArray(own.values, name=self.data.name, attrs=self.data.attrs)
            values = Screen.apply(flat, None, self.valid, huge).values
            lazy = Readings(own.steps, own.starts, own.rows, values).lazy()
            return replace(self, data=self.data.copy(deep=False, data=lazy), valid=None)
        return replace(self, data=Screen.apply(self.data, self.time, self.valid, huge), valid=None)

    def mapped(self, function: Callable[[Array], Array]) -> "Field":
        """Apply a function to each value, lazily if they are in dask."""
        data = self.data.data
        if (own := Readings.behind(data)) is not None:
            data = Readings(own.steps, own.starts, own.rows, function(own.values)).lazy()
        elif self.lazy:
            data = data.map_blocks(function, meta=function(np.empty((0,) * data.ndim, data.dtype)))
        else:
            data = function(data)
        return replace(self, data=self.data.copy(deep=False, data=data), valid=None)

    def with_names_aside(self) -> "Field":
        """Give the field with no name that a result has. `with_history` brings them back."""
        return replace(self, data=names.set_aside(self.data), time=names.aside(self.time))

    def as_replicates(self) -> "Field":
        """Pooled members without their dates, so that each has a label of its own."""
        dated = [name for name, coord in self.data.coords.items() if self.time in coord.dims]
        return replace(self, data=self.data.drop_vars(dated))

    def in_runs(self, dim: str) -> "Field":
        """Put the runs along `dim` one after another in time, where they keep their dates."""
        data = self.data.drop_vars([name for name, x in self.data.coords.items() if dim in x.dims])
        runs = [data.isel({dim: k}).assign_coords({RUN: k}) for k in range(data.sizes[dim])]
        joined = xr.concat(
            runs, self.timeline.name, coords=[RUN], compat="override", join="override"
        )
        return replace(self, data=joined, member=None if self.member == dim else self.member)

    @cached_property
    def grid(self) -> Grid:
        """The horizontal layout."""
        return Grid.of(self.data, without=(self.time, self.member))

    @cached_property
    def timeline(self) -> Timeline:
        """The steps. A lone dimension with no place on the map counts as replicates."""
        name = self.time
        if name is None and self.data.ndim == 1 and not self.has_grid:
            name = str(self.data.dims[0])
        if name is None:
            raise ValueError(
                f"found no time axis among the dimensions {self.data.dims}. Name the dimension "
                "of dates or replicates 'time', and keep more than one step."
            )
        if RUN in self.data.coords:
            count = int(self.data[RUN][-1]) + 1
            first = self.data[name][: self.data.sizes[name] // count]
            return Timeline.of(name, first.values, first.attrs).repeated(count)
        if (labels := pooled_labels(self.data, name)) is not None:
            return Timeline.of(name, labels)
        return Timeline.of(name, self.data[name].values, self.data[name].attrs)

    @property
    def has_grid(self) -> bool:
        """Whether there are horizontal coordinates."""
        return axes.find_horizontal(self.data.coords.variables) is not None

    @property
    def daily(self) -> bool:
        """Whether the steps are days."""
        return self.time is not None and self.timeline.dated and abs(self.timeline.step - 1) < 0.05

    @property
    def lazy(self) -> bool:
        """Whether the values are in dask."""
        return self.data.chunks is not None

    @property
    def generated(self) -> bool:
        """Whether the values are this package's own draws, untouched, and so need no checks."""
        return self.lazy and self.data.data.name.startswith(GENERATED)

    @property
    def units(self) -> str:
        """The values' units; "1" if none are stated."""
        return str(self.data.attrs.get("units", "1"))

    @property
    def title(self) -> str:
        """What the values are, in words."""
        attrs = self.data.attrs
        name = str(attrs.get("standard_name", "")).replace("_", " ")
        title = str(attrs.get("long_name") or name or self.data.name or "value")
        # It goes inside longer names, so a sentence's capital is dropped.
        return title.lower() if title[1:].islower() and " " in title else title

    def arranged(self, *leading: str | None) -> xr.DataArray:
        """The data as (*leading, *grid). Any other dimension is refused."""
        lead = [dim for dim in leading if dim is not None]
        data = self.data
        extra = [dim for dim in data.dims if dim not in (*lead, *self.grid.dims)]
        for dim in extra:
            if data.sizes[dim] > 1:
                count = data.sizes[dim]
                dim = names.back(dim)
                raise ValueError(
                    f"the field has {count} levels along {dim!r}, which is neither time "
                    f"nor horizontal. Choose one, for example with .isel({dim}=0). Sites need a "
                    "position each, and `fit` pools runs that are named as `replicates`."
                )
        return data.squeeze(extra, drop=True).transpose(*lead, *self.grid.dims)


def _decoded(data: xr.DataArray) -> xr.DataArray:
    if data.dtype.kind == "O" or not isinstance(data.dtype, np.dtype):  # with None or pandas.NA
        with contextlib.suppress(TypeError, ValueError):
            values = np.asarray(data.values, object)
            data = data.copy(data=np.where(pd.isna(values), np.nan, values).astype(float))
    if data.dtype.kind not in "iufb":
        raise TypeError(f"the field must hold numbers, but its type is {data.dtype}")
    if any(key in data.attrs for key in _PACKING):
        packed = xr.Dataset({"field": xr.Variable(data.dims, data.data, data.attrs)})
        unpacked = xr.decode_cf(packed, decode_times=False, decode_timedelta=False).field
        data = xr.DataArray(unpacked.variable, data.coords, name=data.name)
    return data if data.dtype in (np.float32, np.float64) else data.astype(np.float64)


def _without_dangling_names(data: xr.DataArray) -> xr.DataArray:
    """Drop packing, and references to bounds variables that results will not carry."""
    data = data.copy(deep=False)
    if "grid_mapping" in data.encoding:
        data.attrs["grid_mapping"] = data.encoding["grid_mapping"]
    data.encoding = {}
    for coord in data.coords.variables.values():
        coord.attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
        coord.encoding = {
            k: v
            for k, v in coord.encoding.items()
            if k in ("units", "calendar", "dtype", SHOWN) and coord.dtype.kind in "MO"
        }
    return data
