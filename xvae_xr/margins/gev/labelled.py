"""GEV fits and their tests as labelled, lazy Datasets."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.diagnostics.autocorrelation import joined
from xvae_xr.diagnostics.blocks import any_season
from xvae_xr.diagnostics.drift import Drift
from xvae_xr.domain import DIFFERENCE, Covariates, Field, Timeline, described, with_history
from xvae_xr.domain.chunks import over_dims, whole_along
from xvae_xr.domain.labels import dimensionless
from xvae_xr.domain.units import is_anomaly
from xvae_xr.margins.gev.chi_square import SIGNIFICANCE, gev_test, nct_test
from xvae_xr.margins.gev.fitting import Terms, fit_sites, least_maxima
from xvae_xr.margins.status import Status, flag_attributes, ice_scales, screen, warn_of_unfitted

_CELLS_PER_TASK = 2**14
_MAXIMA_A_HARMONIC = (23, 119)  # that must be passed for the first harmonic, and for the second


class Specification(NamedTuple):
    """A field of maxima, with the GEV's terms and any trend that was taken out before the fit."""

    field: Field  # as of its last year, if it has a drift
    terms: Terms
    drift: Drift | None

    @classmethod
    def of(cls, field: Field, harmonics: Any, covariates: Any) -> "Specification":
        """Decide the options that are "auto", and refuse a field too short for the terms."""
        steps = field.timeline
        drift = None
        if is_auto(covariates):
            covariates = None
            drift = Drift.of(field)
        if is_auto(harmonics):
            harmonics = possible_harmonics(field)
            if harmonics and not field.lazy:  # a lazy field cannot be looked at, and keeps them
                values = field.data.transpose(..., steps.name).values.reshape(-1, len(steps))
                harmonics *= any_season(values, steps.months % 12)
        _check_length(steps, 1)
        terms = Terms.checked(harmonics, Covariates.of(covariates, steps), steps)
        _check_length(steps, len(terms.names))
        if drift and (field.lazy or drift.slope.any()):
            field = drift.as_of_last_year(field)
        return cls(field, terms, drift)

    def attached(self, estimates: xr.Dataset, like: xr.DataArray) -> xr.Dataset:
        """Add the attribute `fitted`, which describes the model, and any trend on `like`'s grid."""
        words = f"a GEV of {self.field.timeline.describe()}"
        if len(self.terms.names) > 1:
            words += f", with location and log scale linear in {', '.join(self.terms.names[1:])}"
        if self.drift is None:
            return estimates.assign_attrs(fitted=words)
        year = self.drift.last_year
        estimates = estimates.assign(self.drift.described(like, self.field.units))
        words += f", moved to {year} along `{self.drift.name}`"
        return estimates.assign_attrs(fitted=words, year=year)


def _check_length(steps: Timeline, terms: int) -> None:
    """Raise an error if there are too few maxima for a design with so many columns."""
    if len(steps) < (needed := least_maxima(terms)):
        raise ValueError(
            f"this GEV fit needs at least {needed} maxima; the field has {steps.describe()}"
        )


def possible_harmonics(field: Field) -> int:
    """Count the annual harmonics that a field's maxima could identify. Anomalies get none."""
    steps = field.timeline
    if not steps.dated or steps.annual or is_anomaly(field.data):
        return 0
    resolved = (len(np.unique(steps.months % 12)) - 1) // 2
    return min(resolved, int(np.searchsorted(_MAXIMA_A_HARMONIC, len(steps))))


def is_auto(option: Any) -> bool:
    """Tell whether an option, which may be an array, is the string "auto"."""
    return isinstance(option, str) and option == "auto"


def fit_gev(field: Field, method: str, harmonics: Any, covariates: Any) -> xr.Dataset:
    """Fit a GEV to every cell's maxima, and label the estimates. See `XvaeAccessor.fit_gev`."""
    checks.one_of("method", method, ("mle", "lmoments"))
    field, terms, drift = specification = Specification.of(field, harmonics, covariates)
    steps = field.timeline
    in_time = steps.has_years and not steps.pooled
    fit_values = partial(
        fit_sites,
        design=terms.matrix(steps),
        method=method,
        threads=not field.lazy,
        ice=ice_scales(field.data),
        units=joined(steps.units()) if in_time else None,
    )
    size = 2 * len(terms.names) + 1
    outputs = [{"parameter": size}, {"parameter": size, "other": size}, {}, {}]
    theta, covariance, log_likelihood, status = over_sites(field, fit_values, outputs)
    fit = describe_fit(theta, covariance, log_likelihood, status, terms, steps, field.units)
    if drift is not None:
        errors = xr.ufuncs.hypot(fit.location_se, drift.error_of(fit.location))
        fit["location_se"] = errors.assign_attrs(fit.location_se.attrs)
        if steps.name in fit.dims:  # each step has its own year's law
            for name in ["location", "scale", "scale_se"] if drift.scaled else ["location"]:
                fit[name] = drift.moved(fit[name], -drift.ages)
    fit = specification.attached(fit, fit["shape"])
    if not field.lazy:
        warn_of_unfitted(status.values)
    return with_history(fit, field.data.attrs, "fit_gev", method=method, harmonics=terms.harmonics)


def goodness_of_fit(
    field: Field, distribution: str, harmonics: Any, covariates: Any, significance: float
) -> xr.Dataset:
    """Test a fitted law at every cell by χ². See `XvaeAccessor.goodness_of_fit`."""
    checks.one_of("distribution", distribution, ("gev", "nct"))
    significance = checks.probability("significance", significance)
    nct = distribution == "nct"
    harmonics = 0 if nct and is_auto(harmonics) else harmonics
    field, terms, _ = Specification.of(field, harmonics, covariates)
    design = terms.matrix(field.timeline)
    if nct and design.shape[1] > 1:
        raise ValueError("`harmonics` and `covariates` apply to the GEV only")
    threads = not field.lazy
    ice = ice_scales(field.data)

    def test(values: Array) -> Array:
        if nct:
            return nct_test(values, screen(values, least_maxima(1), ice) == Status.FITTED)
        return gev_test(values, fit_sites(values, design, threads=threads, ice=ice).theta, design)

    statistic, dof, p_value = over_sites(field, test, [{}, {}, {}])
    tests = describe_test(statistic, dof, p_value, significance)
    return with_history(tests, field.data.attrs, "goodness_of_fit", distribution=distribution)


def over_sites(
    field: Field, function: Callable[[Array], Any], outputs: list[dict[str, int]]
) -> tuple[xr.DataArray, ...]:
    """Apply a function of (site, step) values to a field, lazily if the field is lazy.

    The function returns one array for each of `outputs`, which names and sizes that array's
    dimensions after the site.
    """
    time = field.timeline.name
    data = whole_along(field.data, [time])
    if field.lazy and data.ndim > 1:
        # Maxima are small but dear to fit, so one big chunk is split for the workers.
        space = data.isel({time: 0})
        rows, *others = space.data.chunksize
        rows = min(rows, max(1, _CELLS_PER_TASK // math.prod(others)))
        data = data.chunk({space.dims[0]: rows})

    def on_grid(values: Array) -> Array | tuple[Array, ...]:
        by_site = function(values.reshape(-1, values.shape[-1]))
        maps = tuple(x.reshape(values.shape[:-1] + x.shape[1:]).astype(float) for x in by_site)
        return maps if len(maps) > 1 else maps[0]

    labelled = over_dims(on_grid, [(data, [time])], outputs)
    return labelled if len(outputs) > 1 else (labelled,)


def describe_fit(
    theta: xr.DataArray,
    covariance: xr.DataArray,
    log_likelihood: xr.DataArray,
    status: xr.DataArray,
    terms: Terms,
    timeline: Timeline,
    units: str,
) -> xr.Dataset:
    """Turn estimates into the location, scale, shape and standard errors that users see.

    `theta` runs over the dimension `parameter`, and `covariance` over `parameter` and `other`.
    """
    count = len(terms.names)
    design = xr.DataArray(
        terms.matrix(timeline), {timeline.name: timeline.labels}, (timeline.name, "parameter")
    )
    if count == 1:
        design = design.isel({timeline.name: 0}, drop=True)
    pairs = design * design.rename(parameter="other")
    identity = xr.DataArray(np.eye(2 * count + 1), dims=("parameter", "other"))
    errors = xr.ufuncs.sqrt(xr.dot(identity, covariance, dim="other"))

    def at_steps(part: slice) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the linear predictor of some of the parameters, and its standard error."""
        block = covariance.isel(parameter=part, other=part)
        variance = xr.dot(pairs, block, dim=["parameter", "other"], optimize=True)
        predictor = xr.dot(design, theta.isel(parameter=part), dim="parameter", optimize=True)
        return predictor, xr.ufuncs.sqrt(variance.clip(min=0))

    def coefficients(name: str, part: slice, units: str) -> dict[str, xr.DataArray]:
        """Label some of the parameters and their errors by term, if there are several terms."""
        if count == 1:
            return {}
        # Covariates are standardised for the fit, but their effects are given per unit.
        names = terms.covariates.names
        spreads = np.r_[np.ones(count - len(names)), terms.covariates.values.std(axis=0)]
        spread = xr.DataArray(spreads, {"term": terms.names})
        estimate, error = (
            (x.isel(parameter=part).rename(parameter="term") / spread).transpose("term", ...)
            for x in (theta, errors)
        )
        means = zip(names, terms.covariates.values.mean(axis=0), strict=True)
        centre = ", ".join(f"{covariate} = {mean:.8g}" for covariate, mean in means)
        comment = f"the intercept is the value at {centre}, the record's mean"
        note = {"comment": comment} if names else {}
        title = f"GEV {name.replace('_', ' ')} coefficient"
        return {
            # The intercept is a temperature, and the slopes beside it are differences.
            f"{name}_coefficient": described(
                estimate, title, units, **note, units_metadata="temperature: unknown"
            ),
            f"{name}_coefficient_se": described(
                error, f"{title}'s standard error", units, **note, **DIFFERENCE
            ),
        }

    location, location_error = at_steps(slice(count))
    log_scale, relative_error = at_steps(slice(count, -1))
    scale = xr.ufuncs.exp(log_scale)

    def difference(values: xr.DataArray, long_name: str) -> xr.DataArray:
        return described(values, long_name, units, **DIFFERENCE)

    return xr.Dataset(
        {
            "location": described(location, "GEV location", units),
            "location_se": difference(location_error, "standard error of the GEV location"),
            **coefficients("location", slice(count), units),
            "scale": difference(scale, "GEV scale"),
            "scale_se": difference(scale * relative_error, "standard error of the GEV scale"),
            **coefficients("log_scale", slice(count, -1), "1"),
            "shape": described(theta.isel(parameter=-1), "GEV shape", "1"),
            "shape_se": described(
                errors.isel(parameter=-1), "standard error of the GEV shape", "1"
            ),
            "log_likelihood": described(log_likelihood, "GEV log-likelihood", "1"),
            "status": described(status.astype(np.int8), "GEV fit status", "1", **flag_attributes()),
        }
    )


def describe_test(
    statistic: xr.DataArray,
    dof: xr.DataArray,
    p_value: xr.DataArray,
    significance: float = SIGNIFICANCE,
) -> xr.Dataset:
    """Label a map of tests, and flag rejections at a false discovery rate of `significance`.

    The rate is held over the whole map, by the rule of Benjamini and Hochberg (1995).
    """
    whole_map = [(p_value, list(map(str, p_value.dims)))]
    discoveries = partial(_discoveries, significance=significance)
    rejected = over_dims(discoveries, whole_map, [dict(p_value.sizes)], bool)
    if p_value.chunks is not None:
        rejected = rejected.chunk(p_value.chunksizes)
    return dimensionless(
        statistic=(statistic, "likelihood-ratio statistic"),
        dof=(dof, "degrees of freedom"),
        p_value=(p_value, "goodness-of-fit p-value"),
        rejected=(rejected, f"rejected at false discovery rate {significance:g}"),
    )


def _discoveries(p_values: Array, significance: float) -> Array:
    """Flag the p-values that the Benjamini–Hochberg rule rejects, leaving out any NaN."""
    from statsmodels.stats.multitest import fdrcorrection

    rejected = np.zeros(p_values.shape, bool)
    tested = np.isfinite(p_values)
    rejected[tested] = fdrcorrection(p_values[tested], significance)[0]
    return rejected
