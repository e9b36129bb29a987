"""Random tables in random dialects, with the values that they hold."""

import csv
import io
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from xvae_xr import open_table

NAMES = [
    "Reef", "#1", "#2", "North, outer", 'The "Gap"', "a;b", "Île Verte", "NA", "007", "1.5",
    "Windermere", "Templestowe", "Wave Rock", "Rainbow Reef", "Da Lat", "Date Creek", "Total Bay",
    "two\nlines", "tab\there", "=1+1", "// slash", "O'Neill", "Boston, MA", "Reef (north)",
    "Reef (south)", "Lighthouse", "Sal", "2020", "白浜", "May", "x|y", "Mean Point", "5 m",
]  # fmt: skip
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y"]
CLOCKS = [" %H:%M:%S", " %I:%M:%S %p", " %H:%M:%S+10:00"]
ABOVE = ["# logger 7, at 5 m", "Survey of 2020", "", 'The 12" probe', "Depth;5", "Made: 2021-03-04"]


class Table(NamedTuple):
    content: bytes
    values: dict  # by site and time
    lines: int


def random_table(rng):
    def pick(choices):
        return choices[rng.integers(len(choices))]

    names = [NAMES[k] for k in rng.permutation(len(NAMES))[: rng.integers(2, 6)]]
    step, start = pd.Timedelta(pick(["10min", "1h", "6h", "1D"])), pd.Timestamp("2020-01-13")
    values, shared = {}, rng.random() < 0.5
    for name in names:
        own = start + pd.Timedelta(seconds=0 if shared else int(rng.integers(3600)))
        for time in pd.date_range(own, periods=rng.integers(3, 30), freq=step):
            values[name, time] = np.nan if rng.random() < 0.1 else round(rng.normal(15, 4), 2)
    separator, form = pick(",;\t|"), pick(DATES) + pick(CLOCKS)
    mark, gap = pick(".,"), pick(["", "NA", "NaN", "-", "#N/A"])

    def cell(value):
        return gap if np.isnan(value) else f"{value:.2f}".replace(".", mark)

    if rng.random() < 0.35:
        rows = [["Date", *(f"{name} (°C)" for name in names)]]
        for time in sorted({time for _, time in values}):
            rows.append([f"{time:{form}}", *(cell(values.get((x, time), np.nan)) for x in names)])
    else:
        keys = pick([list(values), sorted(values, key=lambda key: key[1]), list(values)[::-1]])
        rows = [[pick(["site", "Logger", "Station name"]), "time", "Temp (°C)", "notes"]]
        notes = ["", "", "calm", 'said "hot"', "wet,\nthen dry", "# 3"]
        rows += [
            [name, f"{time:{form}}", cell(values[name, time]), pick(notes)] for name, time in keys
        ]
        order = rng.permutation(rng.integers(3, 5))
        rows = [[row[k] for k in order] for row in rows]
    text, end = io.StringIO(newline=""), pick(["\n", "\r\n"])
    above = [pick(ABOVE) for _ in range(rng.integers(3))]
    text.writelines(line + end for line in above)
    quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows(rows)
    known = {(" ".join(n.split()), t): x for (n, t), x in values.items() if not np.isnan(x)}
    content = text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16"]))
    return Table(content, known, len(above) + len(rows))


def read_back(path):
    """The Dataset, its values by site and time, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = open_table(path)
    numbers = [x for x in table.values() if x.dtype != object]
    found = numbers[0].transpose("site", ...).to_series().dropna() if "site" in table.dims else {}
    return table, dict(found.items()), [str(x.message) for x in caught]


def rows_counted(table):
    return sum(int(part.split()[0]) for part in table.table_rows.split(", "))
