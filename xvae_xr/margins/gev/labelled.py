"""GEV fits and their tests as labelled, lazy Datasets."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.domain import DIFFERENCE, Covariates, Field, Timeline, described, with_history
from xvae_xr.domain.chunks import over_dims, whole_along
from xvae_xr.domain.labels import dimensionless
from xvae_xr.margins.gev.chi_square import gev_test, nct_test
from xvae_xr.margins.gev.fitting import Terms, fit_sites, least_maxima
from xvae_xr.margins.status import Status, flag_attributes, ice_scales, screen, warn_of_unfitted

_CELLS_PER_TASK = 2**14


def fit_gev(field: Field, method: str, harmonics: int, covariates: Any) -> xr.Dataset:
    """See `XvaeAccessor.fit_gev`."""
    checks.one_of("method", method, ("mle", "lmoments"))
    terms = terms_of(field, harmonics, covariates)
    design, size, threads = terms.matrix(field.timeline), 2 * len(terms.names) + 1, not field.lazy
    theta, covariance, log_likelihood, status = over_sites(
        field,
        lambda values: fit_sites(
            values, design, method, threads=threads, ice=ice_scales(field.data)
        ),
        [{"parameter": size}, {"parameter": size, "other": size}, {}, {}],
    )
    result = describe_fit(
        theta, covariance, log_likelihood, status, terms, field.timeline, field.units
    )
    if not field.lazy:
        warn_of_unfitted(result.status.values)
    return with_history(result, field.data.attrs, "fit_gev", method=method, harmonics=harmonics)


def goodness_of_fit(
    field: Field, distribution: str, harmonics: int, covariates: Any, significance: float
) -> xr.Dataset:
    """See `XvaeAccessor.goodness_of_fit`."""
    checks.one_of("distribution", distribution, ("gev", "nct"))
    design, threads = terms_of(field, harmonics, covariates).matrix(field.timeline), not field.lazy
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


def terms_of(field: Field, harmonics: int, covariates: Any) -> Terms:
    """The GEV's terms for this field, which must be long enough for them."""
    timeline = field.timeline
    needed = least_maxima(1)
    if len(timeline) >= needed:
        terms = Terms.checked(harmonics, Covariates.of(covariates, timeline), timeline)
        needed = least_maxima(len(terms.names))
        if len(timeline) >= needed:
            return terms
    raise ValueError(
        f"this GEV fit needs at least {needed} maxima; the field has {timeline.describe()}"
    )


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
        coefficient, block = theta.isel(parameter=part), covariance.isel(parameter=part, other=part)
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

    rejected, tested = np.zeros(p_value.shape, bool), np.isfinite(p_value)
    if tested.any():
        rejected[tested] = fdrcorrection(p_value[tested], significance)[0]
    return rejected
