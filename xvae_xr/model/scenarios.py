"""Checking the covariates that a user gives for new steps, and warning of those that mislead."""

from typing import Any

from xvae_xr._util import Array, warn
from xvae_xr.domain import Covariates, Timeline, units
from xvae_xr.domain.time.covariates import TIME, as_mapping, check_offset
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.stage import Margins


def checked_covariates(margins: Margins, covariates: Any) -> dict[str, Any]:
    """Return a user's covariates by name, refusing unknown names and other units than the fit's."""
    record = margins.record
    given = {} if covariates is None else as_mapping(covariates, "covariates")
    known = {*record.covariates.names, *margins.movers}
    if indices := sorted(set(given) & set(margins.index_names) - known):
        raise ValueError(
            f"{indices[0]!r} is an index of the model's state, and no covariate. Paths take it "
            f"as given={{{indices[0]!r}: ...}}."
        )
    if unknown := sorted(set(given) - known):
        raise ValueError(f"the model has no covariate {unknown[0]!r}; it has {sorted(known)}")
    for name in given.keys() & record.series.keys():
        old, new = (getattr(x[name], "attrs", {}).get("units") for x in (record.series, given))
        if old and new and units.convert(1, new, old, difference=True) != 1:
            raise ValueError(
                f"covariate {name!r} is in {new!r}, but was fitted in {old!r}; convert it"
            )
    return given


def check_offsets(margins: Margins, given: dict[str, Any], steps: Timeline) -> None:
    """Check that a scenario for `steps` after the record continues the series that was fitted."""
    record = margins.record
    if steps.has_years and steps.years.max() > record.timeline.years.max():
        for name in given.keys() & record.series.keys():
            check_offset(name, given[name], record.series[name])


def warn_of_no_effect(margins: Margins, given: dict[str, Any], scale: str, *, copula: bool) -> None:
    """Warn of covariates that are given but ignored, under the `copula` or on this `scale`."""
    for name in given:
        of_dependence = name in margins.record.covariates.names
        of_margins = name in margins.movers
        taken_out = scale == "uniform" or (
            scale == "anomaly" and name not in margins.gev_covariates
        )
        if copula and of_dependence and not (name == TIME and of_margins):
            warn(
                f"covariate {name!r} has no effect on dependence here: the copula has that of the "
                "whole record. To vary it, use simulate(dependence='independent')."
            )
        elif of_margins and (copula or not of_dependence) and taken_out:
            warn(f"covariate {name!r} has no effect on the {scale} scale; use scale='data'")


def warn_if_beyond(margins: Margins, given: dict[str, Any], steps: Timeline) -> None:
    """Warn that `simulate` extrapolates, if time or a covariate leaves its range in the record."""
    record = margins.record

    def covariates(steps: Timeline, given: dict[str, Any]) -> dict[str, Array]:
        values = dict(margins.conditions(steps, given).predictors.covariates)
        for fitted in (record.covariates, Covariates.of(TIME, record.timeline)):
            values |= zip(fitted.names, margins.values_of(fitted, steps, given).T, strict=True)
        return values

    new = covariates(steps, given)
    old = covariates(record.timeline, {})
    if beyond := sorted(k for k, x in old.items() if _excess(new[k], x.min(), x.max()) > 1e-9):
        warn(
            f"simulate extrapolates: {' and '.join(beyond)} beyond the record "
            f"({record.timeline.describe()}). Trends in the margins are continued, and "
            "dependence stays as at the record's edge."
        )


def warn_if_far(margins: PredictiveMargins, steps: Predictors) -> None:
    """Warn that `project` extrapolates far, if a covariate leaves its range by over that range.

    Climate models extend the range by as much as they span.
    """
    design = margins.design
    models = margins.constraint
    spans = dict(zip(models.covariates, models.span, strict=True)) if models else {}
    for name, low, high in zip(design.names, *design.summary[2:], strict=True):
        high = max(high, low + spans.get(name, 0))
        if (excess := _excess(steps.covariates[name], low, high)) > 1:
            source = "the record and the models" if name in spans else "the record"
            warn(
                f"project extrapolates far: {name!r} goes beyond its range in {source} by "
                f"{excess:.1f} times that range. The mean is taken to respond as it did within "
                "that range, which nothing confirms."
            )


def _excess(values: Array, low: float, high: float) -> float:
    """Return how far the values go outside a range, in lengths of that range."""
    return float(max(low - values.min(), values.max() - high) / (high - low))
