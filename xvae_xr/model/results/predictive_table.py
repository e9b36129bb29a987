"""The predictive margins as a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from xvae_xr._util import Array
from xvae_xr.domain import DIFFERENCE, axis, described, with_history
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD, Predictors
from xvae_xr.model.stages import Model

_MOMENTS = ("mean", "spread", "L-skewness", "L-kurtosis")
# The results that change their sign with the data.
_ODD = ("mean", "l_skewness", "location", "skew", "mean_trend", "mean_trend_by_month", "jump")
_TRENDS = {
    MEAN: ("mean_trend", "shift"),
    FACTOR: ("log_factor", "change in the log of mean and spread"),
    SPREAD: ("spread_trend", "further change in the log of the spread"),
}


def labelled(model: Model) -> xr.Dataset:
    """Return one variable's moments, parameters and trends. See `Emulator.predictive_margins`."""
    record = model.record
    if (margins := model.margins[0].predictive) is None:
        raise ValueError(
            "this model has no predictive margins, since they need kind 'series', 'daily' or "
            "'maxima', and dates under the paper's preset or in older files. See `margins`."
        )
    design = margins.design
    terms = design.terms
    sites = record.sites.with_names_aside()
    units = record.latent_units
    seasonal = design.seasons.shape[1] > 1
    months = np.unique(record.timeline.months % 12) if seasonal else np.zeros(1, int)
    means = dict(zip(design.names, np.outer(design.summary[0], np.ones(len(months))), strict=True))
    after_any_jump = np.ceil(np.nanmax(margins.jumps[0], initial=0))
    usual = Predictors(after_any_jump + (months + record.timeline.submonthly / 2) / 12, means)
    month = axis("month", 1 + months, long_name="calendar month")
    support = record.support
    result = xr.Dataset().assign_attrs(
        family=margins.family.name,
        response=design.response,
        pivot=design.pivot,
        tail=support.tail,
        power=support.power,
        bounds=[support.low, support.high],
    )

    def add(name: str, title: str, unit: str, values: Array, *along: xr.DataArray) -> None:
        values = np.broadcast_to(values, (*map(len, along), len(sites))).astype(np.float32)
        values *= support.sign if name in _ODD else 1
        values /= support.power if name.startswith("log_factor") else 1
        mark = {} if name in ("mean", "location") else DIFFERENCE
        result[name] = described(sites.label(values, *along), title, unit, **mark)

    def add_both(name: str, title: str, unit: str, both: Any, *along: xr.DataArray) -> None:
        add(name, title, unit, both[0], *along)
        add(f"{name}_error", f"standard error of the {title}", unit, both[1], *along)

    # Each moment is a sum of the parts of the design.
    sums = block_diag(1, 1, margins.family.l_ratios[:, 1:])
    for part, (values, moment) in enumerate(zip(margins.l_moments(usual), _MOMENTS, strict=False)):
        contrasts = design.matrix(usual) * sums[part, terms.part] * (terms.part != FACTOR)
        error = margins.errors(contrasts) * (values if part == SPREAD else 1)
        unit = units if part <= SPREAD else "1"
        name = moment.replace("L-", "l_")
        add_both(name, f"{moment} of {record.title}", unit, (values, error), month)
    for name, values in margins.draw(None)(usual).parameters.items():
        unit = units if name in ("location", "scale") else "1"
        add(name, f"{name} of the {margins.family.name} law", unit, values[:, 0], month)
    covariate = axis("covariate", list(design.names))
    for part, (name, title) in _TRENDS.items():
        if (trends := margins.trends(part)) is not None:
            title = f"{title} for one unit of the covariate"
            unit = units if part == MEAN else "1"
            add_both(name, title, unit, trends, covariate)
            if design.trend_harmonics and part != SPREAD:
                by_month = np.stack([np.array(margins.trends(part, x)) for x in usual.years], 2)
                add_both(f"{name}_by_month", title, unit, by_month, covariate, month)
    add("years", "length of the site's record", "year", margins.years)
    add("borrowed", "correlation with longer records", "1", margins.fits.correlation)
    add("jump_year", "first year after a jump in the record", "1", np.round(margins.jumps[0]))
    add("jump", "size of that jump", units, margins.jumps[1])
    result = result if seasonal else result.squeeze("month", drop=True)
    return with_history(result, record.attrs, "fit", kind=record.kind.name)
