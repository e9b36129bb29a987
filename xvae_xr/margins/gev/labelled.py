"""GEV fits and their tests as labelled, lazy Datasets."""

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
from xvae_xr.margins.gev.chi_square import gev_test, nct_test
from xvae_xr.margins.gev.fitting import Terms, fit_sites, least_maxima
from xvae_xr.margins.status import Status, flag_attributes, ice_scales, screen, warn_of_unfitted

_CELLS_PER_TASK = 2**14
_MAXIMA_A_HARMONIC = (23, 119)  # that must be passed for the first, and for the second


class Specification(NamedTuple):
    """What is fitted to a field of maxima."""

    field: Field  # as of its last year, if it has a drift
    terms: Terms
    drift: Drift | None

    @classmethod
    def of(cls, field: Field, harmonics: Any, covariates: Any) -> "Specification":
        """Decide each "auto" for this field, which must be long enough for the terms."""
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
        needed = least_maxima(1)
        if len(steps) >= needed:
            terms = Terms.checked(harmonics, Covariates.of(covariates, steps), steps)
            needed = least_maxima(len(terms.names))
            if len(steps) >= needed:
                return cls(drift.as_of_last_year(field) if drift else field, terms, drift)
        raise ValueError(
            f"this GEV fit needs at least {needed} maxima; the field has {steps.describe()}"
        )

    def attached(self, result: xr.Dataset, like: xr.DataArray) -> xr.Dataset:
        """Say in a result what was fitted, and give any trend at the sites of `like`."""
        words = f"a GEV of {self.field.timeline.describe()}"
        if len(self.terms.names) > 1:
            words += f", with location and log scale linear in {', '.join(self.terms.names[1:])}"
        if self.drift is None:
            return result.assign_attrs(fitted=words)
        year = self.drift.last_year
        result = result.assign(self.drift.described(like, self.field.units))
        words += f", moved to {year} along `{self.drift.name}`"
        return result.assign_attrs(fitted=words, year=year)


def possible_harmonics(field: Field) -> int:
    """Count the harmonics that a field's blocks could tell. Anomalies have none."""
    steps = field.timeline
    if not steps.dated or steps.annual or is_anomaly(field.data):
        return 0
    resolved = (len(np.unique(steps.months % 12)) - 1) // 2
    return min(resolved, int(np.searchsorted(_MAXIMA_A_HARMONIC, len(steps))))


def is_auto(option: Any) -> bool:
    """Tell whether an option is left to be decided."""
    return isinstance(option, str) and option == "auto"


def fit_gev(field: Field, method: str, harmonics: Any, covariates: Any) -> xr.Dataset:
    """See `XvaeAccessor.fit_gev`."""
    checks.one_of("method", method, ("mle", "lmoments"))
    field, terms, drift = specification = Specification.of(field, harmonics, covariates)
    steps = field.timeline
    in_time = (steps.dated or steps.counts_years) and not steps.pooled
    fit = partial(
        fit_sites,
        design=terms.matrix(steps),
        method=method,
        threads=not field.lazy,
        ice=ice_scales(field.data),
        units=joined(steps.units()) if in_time else None,
    )
    size = 2 * len(terms.names) + 1
    outputs = [{"parameter": size}, {"parameter": size, "other": size}, {}, {}]
    theta, covariance, log_likelihood, status = over_sites(field, fit, outputs)
    result = describe_fit(theta, covariance, log_likelihood, status, terms, steps, field.units)
    if drift is not None:
        errors = xr.ufuncs.hypot(result.location_se, drift.error_of(result.location))
        result["location_se"] = errors.assign_attrs(result.location_se.attrs)
        if steps.name in result.dims:  # each step has its own year's law
            for name in ("location", "scale", "scale_se")[: 3 if drift.scaled else 1]:
                result[name] = drift.moved(result[name], -drift.ages)
    result = specification.attached(result, result["shape"])
    if not field.lazy:
        warn_of_unfitted(result.status.values)
    return with_history(
        result, field.data.attrs, "fit_gev", method=method, harmonics=terms.harmonics
    )


def goodness_of_fit(
    field: Field, distribution: str, harmonics: Any, covariates: Any, significance: float
) -> xr.Dataset:
    """See `XvaeAccessor.goodness_of_fit`."""
    checks.one_of("distribution", distribution, ("gev", "nct"))
    harmonics = 0 if distribution == "nct" and is_auto(harmonics) else harmonics
    field, terms, _ = Specification.of(field, harmonics, covariates)
    design = terms.matrix(field.timeline)
    threads = not field.lazy
    if distribution == "nct" and design.shape[1] > 1:
        raise ValueError("`harmonics` and `covariates` apply to the GEV only")

    ice = ice_scales(field.data)

    def test(values: Array) -> tuple[Array, ...]:
        if distribution == "nct":
            return tuple(nct_test(values, screen(values, least_maxima(1), ice) == Status.FITTED))
        return tuple(
            gev_test(values, fit_sites(values, design, threads=threads, ice=ice).theta, design)
        )

    statistic, dof, p_value = over_sites(field, test, [{}, {}, {}])
    result = describe_test(
        statistic, dof, p_value, checks.probability("significance", significance)
    )
    return with_history(result, field.data.attrs, "goodness_of_fit", distribution=distribution)


def over_sites(
    field: Field, function: Callable[[Array], tuple[Array, ...]], outputs: list[dict[str, int]]
) -> tuple[xr.DataArray, ...]:
    """Apply a function of (site, step) values, whose results have the extra dimensions given."""
    time = field.timeline.name
    data = whole_along(field.data, [time])
    if data.chunks is not None and data.ndim > 1:
        # Maxima are small but dear to fit, so one big chunk is split for the workers.
        dim = next(dim for dim in data.dims if dim != time)
        others = np.prod([max(data.chunksizes[d]) for d in data.dims if d not in (time, dim)])
        data = data.chunk(
            {dim: min(max(data.chunksizes[dim]), max(1, int(_CELLS_PER_TASK // others)))}
        )

    def flat(values: Array) -> Array | tuple[Array, ...]:
        results = function(values.reshape(-1, values.shape[-1]))
        shaped = tuple(x.reshape(values.shape[:-1] + x.shape[1:]).astype(float) for x in results)
        return shaped if len(shaped) > 1 else shaped[0]

    results = over_dims(flat, [(data, [time])], outputs)
    return results if isinstance(results, tuple) else (results,)


def describe_fit(
    theta: xr.DataArray,
    covariance: xr.DataArray,
    log_likelihood: xr.DataArray,
    status: xr.DataArray,
    terms: Terms,
    timeline: Timeline,
    units: str,
) -> xr.Dataset:
    """Estimates over `parameter` (and `other`) as the named variables that users see."""
    count = len(terms.names)
    design = xr.DataArray(
        terms.matrix(timeline), {timeline.name: timeline.labels}, (timeline.name, "parameter")
    )
    if count == 1:
        design = design.isel({timeline.name: 0}, drop=True)
    pairs = design * design.rename(parameter="other")
    means = zip(terms.covariates.names, terms.covariates.values.mean(axis=0), strict=True)
    centre = ", ".join(f"{name} = {mean:.8g}" for name, mean in means)
    note = (
        {"comment": f"the intercept is the value at {centre}, the record's mean"} if centre else {}
    )
    variables = {}
    for name, part, own_units in (
        ("location", slice(0, count), units),
        ("log_scale", slice(count, -1), "1"),
    ):
        coefficient = theta.isel(parameter=part)
        block = covariance.isel(parameter=part, other=part)
        value = xr.dot(design, coefficient, dim="parameter", optimize=True)
        error = xr.dot(pairs, block, dim=["parameter", "other"], optimize=True).clip(min=0) ** 0.5
        if name == "log_scale":
            value = xr.ufuncs.exp(value)
            error = value * error
        short = name.removeprefix("log_")
        variables[short] = described(
            value, f"GEV {short}", units, **(DIFFERENCE if short == "scale" else {})
        )
        variables[f"{short}_se"] = described(
            error, f"standard error of the GEV {short}", units, **DIFFERENCE
        )
        if count > 1:
            # Covariates are standardised for the fit; their effects are given per own unit.
            unit = np.ones(count)
            unit[count - len(terms.covariates.names) :] = terms.covariates.values.std(axis=0)
            per = xr.DataArray(unit, {"term": terms.names})
            identity = xr.DataArray(np.eye(count), dims=("parameter", "other"))
            spread = xr.dot(identity, block, dim="other") ** 0.5
            for suffix, values in (("coefficient", coefficient), ("coefficient_se", spread)):
                label = f"GEV {name} {suffix}".replace("_se", "'s standard error").replace("_", " ")
                values = (values.rename(parameter="term") / per).transpose("term", ...)
                # The intercept is a temperature, and the slopes beside it are differences.
                mark = (
                    DIFFERENCE
                    if suffix.endswith("_se")
                    else {"units_metadata": "temperature: unknown"}
                )
                variables[f"{name}_{suffix}"] = described(values, label, own_units, **note, **mark)
    shape_error = covariance.isel(parameter=-1, other=-1) ** 0.5
    rest = dimensionless(
        shape=(theta.isel(parameter=-1), "GEV shape"),
        shape_se=(shape_error, "standard error of the GEV shape"),
        log_likelihood=(log_likelihood, "GEV log-likelihood"),
    )
    flags = described(status.astype(np.int8), "GEV fit status", "1", **flag_attributes())
    return xr.Dataset({**variables, **rest, "status": flags})


def describe_test(
    statistic: xr.DataArray, dof: xr.DataArray, p_value: xr.DataArray, significance: float = 0.05
) -> xr.Dataset:
    """A map of tests, with the false discovery rate held at `significance` over all of it."""
    whole = [(p_value, list(map(str, p_value.dims)))]
    rejected = over_dims(
        partial(_discoveries, significance=significance), whole, [dict(p_value.sizes)], bool
    )
    if p_value.chunks is not None:
        rejected = rejected.chunk(p_value.chunksizes)
    return dimensionless(
        statistic=(statistic, "likelihood-ratio statistic"),
        dof=(dof, "degrees of freedom"),
        p_value=(p_value, "goodness-of-fit p-value"),
        rejected=(rejected, f"rejected at false discovery rate {significance:g}"),
    )


def _discoveries(p_value: Array, significance: float) -> Array:
    from statsmodels.stats.multitest import fdrcorrection

    rejected = np.zeros(p_value.shape, bool)
    tested = np.isfinite(p_value)
    if tested.any():
        rejected[tested] = fdrcorrection(p_value[tested], significance)[0]
    return rejected
