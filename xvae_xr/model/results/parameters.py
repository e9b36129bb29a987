"""A fitted model's parameters, their intervals and its margins, as labelled Datasets."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from xvae_xr._util import warn
from xvae_xr._util.pieces import thinned
from xvae_xr.diagnostics.autocorrelation import of_sum
from xvae_xr.domain import axis, banded, described, with_history
from xvae_xr.domain.labels import Labelled, dimensionless
from xvae_xr.domain.time.selection import select
from xvae_xr.domain.time.timeline import RUN
from xvae_xr.margins.gev.labelled import describe_fit, describe_test
from xvae_xr.margins.record import Record
from xvae_xr.margins.status import flag_attributes
from xvae_xr.model.stages import Model
from xvae_xr.process import MaxIdProcess, tilt_of
from xvae_xr.risk.trend import linear_trends

if TYPE_CHECKING:
    from xvae_xr.dependence.vae.inference import Surface

_LAZY_ABOVE = 5_000_000  # values in each map over time


def estimates(model: Model) -> xr.Dataset:
    """Return one variable's α, γ, knots, radii and noise parameters. See `Emulator.parameters`."""
    record = model.record
    fitted = model.dependence.fitted
    grid = record.sites.grid
    time = record.timeline.labels
    knot = axis("knot", np.arange(len(fitted.knots)))
    names = _position_names(record)
    coords = {
        f"knot_{name}": (
            "knot",
            values,
            {"units": grid.position_attrs(str(of_grid)).get("units", "1")},
        )
        for name, of_grid, values in zip(
            names, grid.names, grid.locate(fitted.knots).T, strict=False
        )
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
    result = _of_first_run(result.assign_coords(coords), record)
    return with_history(result, record.attrs, "fit", kind=record.kind.name)


def intervals(model: Model, level: float) -> xr.Dataset:
    """Return the intervals of one variable's α and γ. See `Emulator.parameter_intervals`."""
    from xvae_xr.dependence.vae.inference import errors

    record = model.record
    estimate = estimates(model)
    if not record.kind.own_scale:
        warn(
            f"for kind={record.kind.name!r} these intervals take the margins as known. Estimated "
            "margins pass for noise and bias α and γ, so the intervals can miss by far."
        )
    influence, shift, variance, log_gamma_shift = errors(_surface(model), record.kind.own_scale)
    sampling = of_sum(influence, record.timeline.units(), level).half
    # Away from the mean covariates the decoder's shift adds a regression's leverage.
    leverage = 1 + np.sum(record.covariates.standardise() ** 2, axis=1)
    half = np.sqrt(leverage * sampling**2 + chdtri(1, 1 - level) * variance)
    ends = np.column_stack([np.minimum(shift - half, 0), np.maximum(shift + half, 0)])
    moves = xr.DataArray(ends, [record.timeline.labels, axis("bound", ["lower", "upper"])])
    moves = _of_first_run(moves, record)
    result = dimensionless(
        alpha=((estimate.alpha + moves).clip(0, 1), "interval of α"),
        gamma=(
            estimate.gamma * _gamma_factors(model, level, log_gamma_shift),
            "interval of γ",
        ),
    ).assign_attrs(level=level)
    return with_history(result, estimate.attrs, "parameter_intervals", level=level)


def process(model: Model, time: Any, level: float | None) -> MaxIdProcess:
    """Return the max-id process at one variable's mean parameters. See `Emulator.process`."""
    steps = model.record.first_run().timeline
    parameters = estimates(model).isel({steps.name: select(steps, time)})
    alpha = float(parameters.alpha.mean())
    gamma = tilt_of(parameters).mean(steps.name).values ** (1 / alpha)
    if level is not None:
        gamma = np.where(_gamma_factors(model, level).sel(bound="lower") > 0, gamma, 0)
    knots = {x: parameters[f"knot_{x}"].values for x in _position_names(model.record)}
    fitted = model.dependence.fitted
    radius = parameters.radius.values
    return MaxIdProcess(
        knots, radius, alpha=alpha, gamma=gamma, alpha0=fitted.alpha0, tau=fitted.tau
    )


def _gamma_factors(model: Model, level: float, log_shift: float = 0) -> xr.DataArray:
    """Return the (knot, bound) ends of each knot's profile interval, as multiples of its γ."""
    from xvae_xr.dependence.laws.stable import tilt_interval
    from xvae_xr.dependence.vae.inference import best_tilt

    fitted = model.dependence.fitted
    steps = fitted.as_encoded(fitted.steps)
    replicates = len(model.record.timeline)
    alpha, tilt = (x.mean(axis=0, dtype=float) for x in (steps.alpha, np.exp(steps.log_tilt)))
    best = best_tilt(steps) * np.exp(alpha * log_shift)
    lower, upper = best * tilt_interval(best * tilt, alpha, replicates, _critical(model, level))
    ends = np.stack([np.minimum(lower, 1), np.maximum(upper, 1)])
    factors = (np.minimum(ends, 1e300**alpha) ** (1 / alpha)).T
    return xr.DataArray(factors, {"bound": ["lower", "upper"]}, ("knot", "bound"))


def tilting_trend(model: Model, level: float) -> xr.Dataset:
    """Return the slope of one variable's log γ in time. See `Emulator.tilting_trend`."""
    from xvae_xr.dependence.vae.inference import log_gamma_responses, profile_trend

    record = model.record
    fitted = model.dependence.fitted
    if fitted.architecture.dense_slots:
        raise ValueError(
            "the paper's decoder sets γ from each field's own latents, which leaves no trend to "
            "test. Fit without preset='paper'."
        )
    timeline = record.timeline
    if record.kind.own_scale:
        ends = profile_trend(fitted.steps, timeline.position, _critical(model, level))
    else:
        warn(
            f"for kind={record.kind.name!r} the interval of the trend in γ can be too narrow, "
            "since a drift in the margins is allowed for only to first order."
        )
        responses = log_gamma_responses(_surface(model, constant=True))
        ends = linear_trends(responses, timeline, level)[:3]
        if not _gamma_factors(model, level).sel(bound="lower").any():
            ends = np.array([ends[0], -np.inf, np.inf])  # γ may be zero, which any trend fits
    slope = xr.DataArray(ends, dims="bound")
    result = banded(slope, "trend in log γ", "year-1" if timeline.dated else "1", level)
    return with_history(result, record.attrs, "tilting_trend", level=level)


def margins(model: Model) -> xr.Dataset:
    """Return one variable's sitewise GEV, its test and each status. See `Emulator.margins`."""
    record = model.record
    sites = record.sites.with_names_aside()
    fit = model.margins[0].gev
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


def history(model: Model) -> xr.Dataset:
    """Return the ELBO of each step of one variable's training. See `Emulator.history`."""
    course = model.dependence.fitted.progress
    elbo = xr.DataArray(np.array(course.elbo), [axis("step", 1 + np.arange(len(course.elbo)))])
    result = dimensionless(
        elbo=(elbo, "ELBO per value, on each step's batch"),
        converged=(course.converged, "whether the ELBO converged"),
        retries=(course.retries, "rounds undone as non-finite"),
    )
    return with_history(result, {}, "fit")


def _position_names(record: Record) -> tuple[str, str]:
    """Name the two coordinates of the knots."""
    return ("lon", "lat") if record.sites.grid.geographic else ("x", "y")


def _of_first_run(result: Labelled, record: Record) -> Labelled:
    """Keep the steps of the first of the replicates, whose covariates may differ."""
    steps = record.timeline
    rows = {} if record.runs is None else {steps.name: steps.runs == steps.runs[0]}
    return result.isel(rows, missing_dims="ignore").drop_vars(RUN, errors="ignore")


def _critical(model: Model, level: float) -> float:
    """Return the deviance that bounds an interval, raised for the autocorrelation of the loads γz.

    Those are what the likelihood of γ sums. The knots' allowances are averaged.
    """
    fitted = model.dependence.fitted
    steps = fitted.as_encoded(fitted.steps)
    timeline = model.record.timeline
    critical = chdtri(1, 1 - level)
    if timeline.has_years:
        loads = np.exp(np.minimum(steps.log_tilt / steps.alpha + steps.mean, 30))
        loads = thinned(loads - loads.mean(axis=0), 50).T
        halves = [
            of_sum(x, timeline.units(), level).half / np.linalg.norm(x) for x in loads if x.any()
        ]
        critical = max(critical, np.mean(np.square(halves))) if halves else critical
    return float(critical)


def _surface(model: Model, *, constant: bool = False) -> "Surface":
    """Return the ELBO of the training fields as a function of α and γ, perhaps `constant` ones."""
    from xvae_xr.dependence.vae.inference import Surface

    covariates = model.record.covariates.standardise() * (not constant)
    arrays = model.record.sites.points, model.margins[0].training_input(), covariates
    return Surface(model.dependence.fitted, *arrays, model.dependence.device)
