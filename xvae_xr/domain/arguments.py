"""Type aliases for the arguments of the public functions."""

import datetime
from collections.abc import Callable, Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xvae_xr._util import Array


class Geometry(Protocol):
    """A shapely polygon in the grid's coordinates, or a GeoSeries or GeoDataFrame."""

    @property
    def geom_type(self) -> object: ...


Data: TypeAlias = xr.DataArray | xr.Dataset
# A DataArray, or a Dataset from a joint model. A union would make every caller narrow it.
Fields: TypeAlias = xr.DataArray | Any
Statistic: TypeAlias = Callable[[Fields], xr.DataArray]  # of paths, for each member
Numbers: TypeAlias = float | Sequence[float] | Array | xr.DataArray  # one or several, or a map
Threshold: TypeAlias = Numbers | str | Sequence[str]  # text has its units, as "27 degC"
Date: TypeAlias = str | float | datetime.date | np.datetime64 | cftime.datetime
Times: TypeAlias = Date | Sequence[Date] | slice | Array | xr.DataArray  # as for `.sel`
Period: TypeAlias = Sequence[Date | None] | slice  # a first and a last date
Point: TypeAlias = Mapping[str, float] | xr.Dataset  # such as {"lat": -40, "lon": 150}
Places: TypeAlias = Data | Mapping[str, ArrayLike]  # coordinates, scattered or gridded
SiteList: TypeAlias = Places | pd.DataFrame | Sequence[str]  # or a table, or stations' names
Knots: TypeAlias = Places | Sequence[Sequence[float]] | Array
Box: TypeAlias = Mapping[str, slice | Sequence[float | None]]  # such as {"lat": (-41, -37)}
Region: TypeAlias = Box | xr.DataArray | Array | Geometry
Regions: TypeAlias = Region | Sequence[Region] | Mapping[str, Region] | Mapping[Hashable, Region]
CovariateValues: TypeAlias = Data | Mapping[str, Numbers | Date]  # numbers or series, by name
Drivers: TypeAlias = Literal["time"] | CovariateValues
Bounds: TypeAlias = Literal["auto"] | tuple[float | None, float | None] | None
Tails: TypeAlias = str | Mapping[str, str]  # "upper" or "lower", or one for each variable
FilePath: TypeAlias = str | PathLike[str]
Indices: TypeAlias = Data | pd.Series | pd.DataFrame | Mapping[str, Numbers | pd.Series]
Trend: TypeAlias = bool | Indices
