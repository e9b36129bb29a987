"""A fitted model's parameters, their intervals and its margins, as labelled Datasets."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import chdtri

from xvae_xr._util import warn
from xvae_xr.dependence.state import Fitted
from xvae_xr.diagnostics.autocorrelation import of_sum
from xvae_xr.domain import axis, banded, described, with_history
from xvae_xr.domain.labels import Labelled, dimensionless
from xvae_xr.domain.time.timeline import RUN
from xvae_xr.margins.gev.labelled import describe_fit, describe_test
from xvae_xr.margins.status import flag_attributes
from xvae_xr.model.record import Record
from xvae_xr.risk.trend import TrendAxis, linear_trend

if TYPE_CHECKING:
    from xvae_xr.dependence.vae.inference import Surface

_LAZY_ABOVE = 5_000_000  # values in each map over time


def estimates(record: Record, fitted: Fitted) -> xr.Dataset:
    """See `Emulator.parameters`."""
    grid = record.sites.grid
    time = record.timeline.labels
    knot = axis("knot", np.arange(len(fitted.knots)))
    names = ("lon", "lat") if grid.names.geographic else "xy"
    coords = {
        f"knot_{name}": ("knot", values, {"units": grid.position_attrs(str(own)).get("units", "1")})
        for name, own, values in zip(names, grid.names, grid.locate(fitted.knots).T, strict=False)
    }
    local = fitted.steps.alpha.astype(float)
    alpha = xr.DataArray(local.mean(axis=1), [time])
    gamma = xr.DataArray(np.exp(fitted.steps.log_tilt / local), [time, knot])
    radius = xr.DataArray(grid.arc(fitted.radius), [knot])
    note = {} if record.kind.own_scale else {"comment": "cancels with fitted margins; held at 1"}
    result = dimensionless(alpha=(alpha, "concentration α"), gamma=(gamma, "tilting γ")).assign(
        radius=described(radius, "basis radius", grid.length_units),
        alpha0=described(xr.DataArray(fitted.alpha0), "noise shape α₀", "1", **note),
        tau=described(
            xr.DataArray(fitted.tau), "noise scale τ", "1" if note else record.units, **note
        ),
    )
    if local.shape[1] > 1:
        result["local_alpha"] = described(xr.DataArray(local, [time, knot]), "α at each knot", "1")
    result = result.assign_coords(coords)
    result = _of_first_run(result, record)
    return with_history(result, record.attrs, "fit", kind=record.kind.name)


def intervals(record: Record, fitted: Fitted, device: str, level: float) -> xr.Dataset:
    """See `Emulator.parameter_intervals`."""
    from xvae_xr.dependence.vae.inference import errors

    found = estimates(record, fitted)
    own_scale = record.kind.own_scale
    if not own_scale:
        warn(
            f"for kind={record.kind.name!r} these intervals take the margins as known. Estimated "
            "margins pass for noise and bias α and γ, so the intervals can miss by far."
        )
    influence, shift, variance, log_gamma_shift = errors(
        _surface(record, fitted, device), own_scale
    )
    sampling = of_sum(influence, record.timeline.units(), level).half
    # Away from the mean covariates the decoder's shift adds a regression's leverage.
    leverage = 1 + np.sum(record.covariates.standardise() ** 2, axis=1)
    half = np.sqrt(leverage * sampling**2 + chdtri(1, 1 - level) * variance)
    ends = np.column_stack([np.minimum(shift - half, 0), np.maximum(shift + half, 0)])
    moves = xr.DataArray(ends, [record.timeline.labels, axis("bound", ["lower", "upper"])])
    moves = _of_first_run(moves, record)
    result = dimensionless(
        alpha=((found.alpha + moves).clip(0, 1), "interval of α"),
        gamma=(
            found.gamma * gamma_factors(record, fitted, level, log_gamma_shift),
            "interval of γ",
        ),
    ).assign_attrs(level=level)
    return with_history(result, found.attrs, "parameter_intervals", level=level)


def gamma_factors(
    record: Record, fitted: Fitted, level: float, log_shift: float = 0.0
) -> xr.DataArray:
    """The ends of each knot's interval as multiples of its γ: (knot, bound)."""
    from xvae_xr.dependence.laws.stable import tilt_interval
    from xvae_xr.dependence.vae.inference import best_tilt

    steps = fitted.as_encoded(fitted.steps)
    replicates = len(record.timeline)
    alpha, tilt = (x.mean(axis=0, dtype=float) for x in (steps.alpha, np.exp(steps.log_tilt)))
    best = best_tilt(steps) * np.exp(alpha * log_shift)
    lower, upper = best * tilt_interval(
        best * tilt, alpha, replicates, _critical(record, fitted, level)
    )
    ends = np.stack([np.minimum(lower, 1), np.maximum(upper, 1)])
    factors = (np.minimum(ends, 1e300**alpha) ** (1 / alpha)).T
    return xr.DataArray(factors, {"bound": ["lower", "upper"]}, ("knot", "bound"))


def tilting_trend(record: Record, fitted: Fitted, device: str, level: float) -> xr.Dataset:
    """See `Emulator.tilting_trend`."""
    from xvae_xr.dependence.vae.inference import log_gamma_responses, profile_trend

    if fitted.architecture.dense_slots:
        raise ValueError(
            "the paper's decoder sets γ from each field's own latents, which leaves no trend to "
            "test. Fit without preset='paper'."
        )
    timeline = record.timeline
    if record.kind.own_scale:
        found = profile_trend(fitted.steps, timeline.position, _critical(record, fitted, level))
    else:
        warn(
            f"for kind={record.kind.name!r} the interval of the trend in γ can be too narrow, "
            "since a drift in the margins is allowed for only to first order."
        )
        responses = log_gamma_responses(_surface(record, fitted, device, constant=True))
        found = linear_trend(responses, TrendAxis.of(timeline), level)[:3]
    slope = xr.DataArray(found, dims="bound")
    result = banded(slope, "trend in log γ", "year-1" if timeline.dated else "1", level)
    return with_history(result, record.attrs, "tilting_trend", level=level)


def margins(record: Record) -> xr.Dataset:
    """See `Emulator.margins`."""
    sites = record.sites.with_names_aside()
    fit = record.kind.margins
    status = sites.grid.label(record.status.reshape(sites.grid.shape))
    if fit is None:
        result = xr.Dataset({"status": described(status, "fit status", "1", **flag_attributes())})
    else:
        first, second = (
            axis(name, np.arange(fit.theta.shape[1])) for name in ("parameter", "other")
        )
        theta = sites.label(fit.theta.T, first).drop_vars("parameter")
        covariance = sites.label(np.moveaxis(fit.covariance, 0, -1), first, second)
        covariance = covariance.drop_vars(["parameter", "other"])
        units = record.describe("anomaly")[1]
        timeline = record.timeline
        if sites.grid.size * len(timeline) > _LAZY_ABOVE:
            theta = theta.chunk()
            covariance = covariance.chunk()
        result = describe_fit(
            theta, covariance, sites.label(fit.log_likelihood), status, fit.terms, timeline, units
        )
        result.update(
            result.drop_dims(timeline.name, errors="ignore").compute(scheduler="synchronous")
        )
        statistic, dof, p_value = map(sites.label, fit.test)
        result.update(describe_test(statistic, dof, p_value))
    result = _of_first_run(result, record)
    return with_history(result, record.attrs, "fit", kind=record.kind.name)


def history(fitted: Fitted) -> xr.Dataset:
    """See `Emulator.history`."""
    course = fitted.progress
    elbo = xr.DataArray(np.array(course.elbo), [axis("step", 1 + np.arange(len(course.elbo)))])
    result = dimensionless(
        elbo=(elbo, "ELBO per value, on each step's batch"),
        converged=(course.converged, "whether the ELBO converged"),
        retries=(course.retries, "rounds undone as non-finite"),
    )
    return with_history(result, {}, "fit")


def _of_first_run(result: Labelled, record: Record) -> Labelled:
    """Keep the steps of the first of the replicates, whose covariates may differ."""
    steps = record.timeline
    rows = {} if record.runs is None else {steps.name: steps.runs == steps.runs[0]}
    return result.isel(rows, missing_dims="ignore").drop_vars(RUN, errors="ignore")


def _critical(record: Record, fitted: Fitted, level: float) -> float:
    """The deviance that bounds an interval, allowing for the autocorrelation of the loads γz.

    They are what the likelihood of γ sums. The knots' allowances are averaged.
    """
    steps = fitted.as_encoded(fitted.steps)
    timeline = record.timeline
    factor = 1.0
    if timeline.dated or timeline.counts_years:
        loads = np.exp(np.minimum(steps.log_tilt / steps.alpha + steps.mean, 30))
        loads = (loads - loads.mean(axis=0)).T[:: -(-loads.shape[1] // 50)]
        halves = [
            of_sum(x, timeline.units(), level).half / np.linalg.norm(x) for x in loads if x.any()
        ]
        factor = max(1.0, np.mean(np.square(halves)) / chdtri(1, 1 - level)) if halves else 1.0
    return float(chdtri(1, 1 - level) * factor)


def _surface(record: Record, fitted: Fitted, device: str, *, constant: bool = False) -> "Surface":
    from xvae_xr.dependence.vae.inference import Surface

    covariates = record.covariates.standardise() * (not constant)
    arrays = record.sites.points, record.training_input(), covariates
    return Surface(fitted, *arrays, device)
