"""The predictive margins as a labelled Dataset."""

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from xvae_xr._util import Array
from xvae_xr.domain import DIFFERENCE, axis, described, with_history
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD, Predictors
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.model.record import Record

_MOMENTS = {
    "mean": "mean",
    "spread": "spread",
    "l_skewness": "L-skewness",
    "l_kurtosis": "L-kurtosis",
}
_ODD = (
    "mean",
    "l_skewness",
    "location",
    "skew",
    "mean_trend",
    "mean_trend_by_month",
    "jump",
)  # that change sign with the data
_TRENDS = {
    MEAN: ("mean_trend", "shift"),
    FACTOR: ("log_factor", "change in the log of mean and spread"),
    SPREAD: ("spread_trend", "further change in the log of the spread"),
}


def labelled(record: Record, margins: PredictiveMargins) -> xr.Dataset:
    """See `Emulator.predictive_margins`."""
    design = margins.design
    terms = margins.design.terms
    sites = record.sites.with_names_aside()
    units = record.latent_units
    seasonal = design.seasons.shape[1] > 1
    months = np.unique(record.timeline.months % 12) if seasonal else np.zeros(1, int)
    means = dict(zip(design.names, np.outer(design.summary[0], np.ones(len(months))), strict=True))
    after_any_jump = np.ceil(np.nanmax(margins.jumps[0], initial=0))
    usual = Predictors(after_any_jump + (months + record.timeline.submonthly / 2) / 12, means)
    matrix = design.matrix(usual)
    month = axis("month", 1 + months, long_name="calendar month")
    support = record.support
    about = {"tail": support.tail, "power": support.power, "bounds": [support.low, support.high]}
    form = {"family": margins.family.name, "response": design.response, "pivot": design.pivot}
    result = xr.Dataset(attrs=form | about)

    def add(name: str, title: str, unit: str, values: Array, *along: xr.DataArray) -> None:
        values = np.broadcast_to(values, (*map(len, along), len(sites))).astype(np.float32)
        values *= record.support.sign if name in _ODD else 1
        values /= record.support.power if name.startswith("log_factor") else 1
        mark = {} if name in ("mean", "location") else DIFFERENCE
        result[name] = described(sites.label(values, *along), title, unit, **mark)

    mean, spread, *ratios = margins.l_moments(usual)
    # Each moment is a sum of the parts of the design.
    sums = block_diag(1, 1, margins.family.l_ratios[:, 1:])
    for part, (values, name) in enumerate(zip((mean, spread, *ratios), _MOMENTS, strict=False)):
        title = f"{_MOMENTS[name]} of {record.title}"
        unit = units if part <= SPREAD else "1"
        contrasts = matrix * sums[part, terms.part] * (terms.part != FACTOR)
        error = margins.errors(contrasts) * (values if part == SPREAD else 1)
        add(name, title, unit, values, month)
        add(f"{name}_error", f"standard error of the {title}", unit, error, month)
    for name, values in margins.draw(None)(usual).parameters.items():
        unit = units if name in ("location", "scale") else "1"
        add(name, f"{name} of the {margins.family.name} law", unit, values[:, 0], month)
    for part, (name, title) in _TRENDS.items():
        if (found := margins.trends(part)) is not None:
            title = f"{title} for one unit of the covariate"
            unit = units if part == MEAN else "1"
            covariate = axis("covariate", list(design.names))
            add(name, title, unit, found[0], covariate)
            add(f"{name}_error", f"standard error of the {title}", unit, found[1], covariate)
            if design.trend_harmonics and part != SPREAD:
                by_month = [margins.trends(part, x) for x in usual.years]
                slopes, errors = np.moveaxis(np.array(by_month), 0, 2)
                add(f"{name}_by_month", title, unit, slopes, covariate, month)
                title = f"standard error of the {title}"
                add(f"{name}_by_month_error", title, unit, errors, covariate, month)
    add("years", "length of the site's record", "year", margins.years)
    add("borrowed", "correlation with longer records", "1", margins.fits.correlation)
    add("jump_year", "first year after a jump in the record", "1", np.round(margins.jumps[0]))
    add("jump", "size of that jump", units, margins.jumps[1])
    result = result if seasonal else result.squeeze("month", drop=True)
    return with_history(result, record.attrs, "fit", kind=record.kind.name)
