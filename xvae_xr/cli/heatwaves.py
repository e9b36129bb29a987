"""The command `xvae heatwaves`: events, their summary and coral heat stress in daily files."""

import datetime
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import warn
from xvae_xr._util.console import printable
from xvae_xr.cli import inputs
from xvae_xr.cli.folder import Folder
from xvae_xr.domain import Field, described, units
from xvae_xr.heatwaves.coral import peak_stress

_MARGIN = datetime.timedelta(days=120)  # on either side of the event that is drawn
_FEW_DAYS = 20  # that a block may lack beyond the usual, and still count in the mean of the blocks
_MOST_ROWS = 10**6  # about as many as a spreadsheet opens


def names(args: Namespace) -> list[str]:
    """List the files that this command may write."""
    return [
        "climatology.nc",
        "events.csv",
        "summary.nc",
        "summary.csv",
        "event.png",
        "days.png",
        "days.tif",
    ]


def run(args: Namespace, folder: Folder) -> None:
    """Write the climatology, the events and their summary, with heat stress for temperatures."""
    dataset = inputs.observations(args, args.files)
    field = Field.of(dataset, args.variable)
    folder.check_grid(field)
    source = dataset if field.lazy else dataset.chunk()
    rule = {name: getattr(args, name) for name in ("variable", "min_duration", "max_gap", "cold")}
    normal: Any = None  # for an ensemble, which is then refused
    if args.climatology:
        normal = inputs.climatology(args)
    elif field.member is None:
        percentile = (10 if args.cold else 90) if args.percentile is None else args.percentile
        normal = source.xvae.climatology(
            args.baseline, percentile=percentile, variable=args.variable
        )
    source.xvae.heatwave_summary(normal, args.freq, **rule)  # refuses bad flags before any reading
    normal = folder.computed("Climatology", normal)[0]
    summary = source.xvae.heatwave_summary(normal, args.freq, **rule)
    if args.mmm is not None or (
        units.is_temperature(field.data) and not args.cold and "mmm" in normal
    ):
        mmm = normal.mmm if args.mmm is None else inputs.threshold(field, "--mmm", args.mmm)
        peaks = peak_stress(Field.of(source, args.variable).screened(), mmm, args.freq)
        summary.update({name: (summary.days.dims, x.data, x.attrs) for name, x in peaks.items()})
    elif field.units == "1" and not args.cold:
        warn("the values have no units, so heat stress is left out. For a table, pass --units.")
    summary = folder.computed("Summary", summary)[0]
    events = source.xvae.heatwave_events(normal, **rule)

    if args.climatology is None:
        folder.netcdf("climatology", normal)
    folder.csv("events", events)
    folder.netcdf("summary", summary)
    if summary.days.count() < _MOST_ROWS:
        folder.csv("summary", summary)
    if field.has_map:
        whole = summary.missing <= summary.missing.median(field.time) + _FEW_DAYS
        days = summary.days.where(whole).mean({field.time, field.member} - {None})
        block = "year" if args.freq[0] in "YA" else "block"
        days = described(days, f"{summary.days.long_name}, mean of each {block}", "day")
        folder.figure("days", days.xvae.plot_map)
        folder.raster("days", days)
    series = int(summary.days.notnull().any(field.time).sum())
    print(f"{len(events):,} {'cold spells' if args.cold else 'heatwaves'} in {series:,} series")
    if len(events):
        _show_strongest(folder, field, normal, events, rule)


def _show_strongest(
    folder: Folder, field: Field, normal: xr.Dataset, events: pd.DataFrame, rule: dict[str, Any]
) -> None:
    """Print and draw the event with the greatest cumulative intensity."""
    event = events.loc[events.cumulative_intensity.abs().idxmax()]
    data = field.data
    place = {
        dim: int(np.argmax(data[dim].values == event.get(dim, event.get(f"{dim}_"))))
        for dim in data.dims
        if dim != field.time
    }
    where = ", ".join(f"{dim} {data[dim].values[k]}" for dim, k in place.items())
    when = f"from {str(event.start)[:10]} for {event.duration} days"
    print(printable(f"The strongest ran {when}" + (f", at {where}" if where else "")))
    steps = field.timeline.labels.to_index()
    ends = max(event.start - _MARGIN, steps[0]), min(event.end + _MARGIN, steps[-1])
    days = slice(*(str(end)[:10] for end in ends))
    if field.has_grid:
        normal = normal.map(field.grid.conform, keep_attrs=True, what="the climatology")
    local_normal = normal.isel(
        {dim: k for dim, k in place.items() if dim not in normal.indexes}, missing_dims="ignore"
    )

    def plot() -> None:
        from xvae_xr.plot.style import plain

        ax = data.isel(place).xvae.plot_heatwaves(
            local_normal, time=days, **rule | {"variable": None}
        )
        ax.figure.suptitle(plain(where), fontsize="medium")

    folder.figure("event", plot)
