"""What a user should distrust in a fit, in sentences for the summary, the report and warnings."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.laws.gev import Gev, shape_of_skewness
from xvae_xr.margins.predictive.design import SPREAD
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.record import Record

_SHORT = 10  # years, which hold too few independent ones to tell a trend or a tail
_NAMED = 3  # sites in a sentence
_HEAVIEST_SHAPE = 0.5  # above which a GEV has no variance


def of_the_fit(record: Record, margins: PredictiveMargins, *, indices: bool = False) -> list[str]:
    """Describe the faults that a fit warns of: jumps, months that `indices` lack, a heavy tail."""
    cautions = []
    years, sizes = margins.jumps
    if len(sites := np.flatnonzero(np.isfinite(sizes))):
        sites = sites[np.argsort(-np.abs(sizes[sites]), kind="stable")]
        sizes = record.support.sign * sizes
        unit = f" {record.latent_units}" * (record.units != "1")
        cautions.append(
            f"the record has a jump{_where(record, sites)}, of {'up to ' * (len(sites) > 1)}"
            f"{sizes[sites[0]]:+.2g}{unit} around the start of {years[sites[0]]:.0f}. "
            + (
                "It is fitted as a step, and later years keep the level that follows it."
                if margins.stepped
                else "This model took it as part of the trend and the spread; fit it again."
            )
        )
    if indices and record.timeline.subannual and len(set(record.timeline.months % 12)) < 12:
        cautions.append(
            "the record lacks some months of the year, and an index acts only through the steps "
            "that were observed. Its effect from the other months is missed; fit the whole year, "
            "or shift the index by its lag."
        )
    shape = shape_of_skewness(np.median(margins.fits.estimate[:, SPREAD + 1]))
    if isinstance(margins.family, Gev) and shape > _HEAVIEST_SHAPE:
        cautions.append(
            f"the GEV's shape is about {shape:.2f}, and `project` understates so heavy a tail. Fit "
            "the logarithm of the field."
        )
    return cautions


def of_short_sites(record: Record, margins: PredictiveMargins) -> list[str]:
    """Describe the sites whose records are short, and how much they could borrow from others."""
    sites = np.flatnonzero(margins.years < _SHORT - 0.5)
    if not len(sites):
        return []
    sites = sites[np.argsort(margins.years[sites], kind="stable")]
    years = range_in_words(margins.years[sites], ".0f")
    text = f"the record is short{_where(record, sites)}: {years} years."
    correlation = margins.fits.correlation[sites]
    if np.isnan(correlation).all() or (margins.years.max() < _SHORT and not record.reference):
        return [
            f"{text} Trends and rare levels are poorly known; give a longer one as `reference`."
        ]
    return [
        f"{text} The trend and the missing years come from longer records, whose weather "
        f"has a correlation of {np.nanmedian(correlation):.2f} with that there."
    ]


def range_in_words(values: Array, form: str) -> str:
    """Write the least and the greatest value, or only one if they read the same in this format."""
    return " to ".join(dict.fromkeys(format(x, form) for x in (values.min(), values.max())))


def _where(record: Record, sites: Array) -> str:
    """Return a phrase such as " at station 'a'" that names the first few of these sites."""
    grid = record.sites.grid
    names = []
    if len(sites) == len(record.sites):
        return " at every site" * (len(sites) > 1)
    labels = grid.coords.indexes.get(grid.dims[0]) if len(grid.dims) == 1 else None
    for cell in record.sites.cells[sites[:_NAMED]]:
        if labels is None or labels.dtype.kind == "f":
            names.append(
                f"({grid.names.y} {grid.xy[cell, 1]:g}, {grid.names.x} {grid.xy[cell, 0]:g})"
            )
        else:
            names.append(f"{grid.dims[0]} {str(labels[cell])!r}")
    return f" at {', '.join(names)}" + f" and {len(sites) - _NAMED:,} more" * (len(sites) > _NAMED)
