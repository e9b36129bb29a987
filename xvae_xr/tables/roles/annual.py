"""Tables of one value a year on a date of its own, such as each gauge's annual peak."""

import numpy as np
import pandas as pd

from xvae_xr.domain.time.dates import STANDARD, Dates
from xvae_xr.tables.roles.assembly import Variable
from xvae_xr.tables.roles.sites import TableSites

# The months by which a year may start before January, the likeliest first: a calendar year, then
# water years from October, September and November, and a southern year from July.
_LEADS = (0, 3, 4, 2, 6, 1, 5, -3, -2, -1, -4, -5)
_FEWEST_YEARS = 5  # fewer values may lie in different years by chance
_FEW_DOUBLES = 0.05  # of the values: if more share a year with another, none is meant as annual
_SAME_DAY = 2  # days of the year by which a regular annual stamp moves, with leap years


def dated_by_year(
    dates: Dates, sites: TableSites, variables: list[Variable], lead: int | None = None
) -> tuple[Dates, list[Variable]]:
    """Stamp annual values with 1 January, since their own dates would pass for shorter steps.

    The year is the first in `_LEADS` that holds no two values of a series, at all sites or else
    at each. An agency may state its `lead`. Return the stamps, and each variable's own dates as a
    label. Other tables keep their stamps.
    """
    most = np.ptp(dates.stamps) / np.timedelta64(300, "D") + 2  # a quick bound for long tables
    filled = {}  # the rows that hold a value, by variable
    for variable in variables:
        if variable.values.dtype != object and not variable.is_label:
            rows = np.arange(len(dates.stamps))[variable.rows][~np.isnan(variable.values)]
            if np.bincount(sites.of_row[rows], minlength=1).max() > most and lead is None:
                return dates, []
            filled[variable.name] = rows
    steps = pd.DatetimeIndex(pd.unique(dates.stamps))
    regular = steps.year.is_unique and np.ptp(steps.day_of_year.values) <= _SAME_DAY
    if dates.calendar != STANDARD or not filled or (regular and lead is None):
        return dates, []
    values = pd.concat(
        pd.DataFrame({"name": name, "site": sites.of_row[rows], "time": dates.stamps[rows]}, rows)
        for name, rows in filled.items()
    ).drop_duplicates()
    if lead is None and not (values.value_counts(["name", "site"]) >= _FEWEST_YEARS).any():
        return dates, []
    leads = np.array(_LEADS if lead is None else [lead])
    months = dates.stamps.astype("M8[M]")
    again = np.array(
        [values.assign(time=(months[values.index] + k).astype("M8[Y]")).duplicated() for k in leads]
    )
    doubles = np.array([np.bincount(values.site, row, len(sites.names)) for row in again])
    shared_years = ~doubles.any(axis=1, keepdims=True)
    best = np.argmin(doubles - shared_years, axis=0)
    twice = values[again[best[values.site], np.arange(len(values))]]
    if twice.empty:
        years = (months + leads[best[sites.of_row]]).astype("M8[Y]")
        days = np.datetime_as_string(dates.stamps, "D").astype(object)
        return Dates.of(years), [
            Variable(f"{name}_date", days[rows], {}, name, rows, is_label=True)
            for name, rows in filled.items()
        ]
    if lead is None and len(twice) > _FEW_DOUBLES * len(values):
        return dates, []
    name, site, time = twice.iloc[0]
    raise ValueError(
        f"it has one value a year on dates of their own, but {sites.names[site] or name!r} has a "
        f"second on {time:%Y-%m-%d}. Keep one for each year, or add a column of years and name it "
        "with time=."
    )
