"""Keeping a user's dimensions and coordinates apart from the names that results have.

Such a name is set aside as "<name>" while a result is made. It comes back as it was, or with a
trailing underscore if the result has taken it.
"""

from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

# The names that results and their intermediate arrays use. A test checks that none is missing.
TAKEN = frozenset(
    """
    anomaly baseline spread estimate lower upper bound parameter other term status
    location scale shape log_likelihood location_se scale_se shape_se location_coefficient
    location_coefficient_se log_scale_coefficient log_scale_coefficient_se statistic dof p_value
    rejected return_period chi u distance exceedance_area exceedance_probability region threshold
    area dayofyear mmm seasonal event intensity category count days longest max_intensity
    cumulative_intensity missing hotspot dhw alert alert_7day start peak end duration
    mean_intensity onset_rate decline_rate month covariate mean l_skewness l_kurtosis skew tail
    mean_trend log_factor spread_trend years borrowed jump jump_year mean_error spread_error
    l_skewness_error l_kurtosis_error mean_trend_error log_factor_error spread_trend_error
    climate period value probability probability_ratio change return_level pattern lag loading
    variance_share time_scale coupled autocorrelation pareto_scale pareto_shape trend trend_se
    log_trend log_trend_se alike
    slope_0 slope_1 slope_2 slope_3 slope_4 slope_5 slope_6 mean_trend_by_month log_factor_by_month
    mean_trend_by_month_error log_factor_by_month_error
    excess label object max_area severity centre_lat centre_lon centre_x centre_y source group
    inner outer
    """.split()  # noqa: SIM905
)


def aside(name: Any) -> Any:
    """Return "<name>" if a result could also have this name, and otherwise the name itself."""
    return f"<{name}>" if name in TAKEN else name


def set_aside(data: Any) -> Any:
    """Rename to "<name>" each dimension and coordinate that a result could also have."""
    names = {name: aside(name) for name in _names(data) & TAKEN}
    return data.rename(names) if names else data


def named_as(given: xr.DataArray, field_names: Collection[Hashable]) -> xr.DataArray:
    """Set aside each name of a user's array that is set aside among the field's names."""
    names = _names(given)
    renames = {
        f"{name}_" if f"{name}_" in names else name: aside(name)
        for name in TAKEN
        if aside(name) in field_names and aside(name) not in names and names & {name, f"{name}_"}
    }
    return given.rename(renames) if renames else given


def back(name: Any, taken: Collection[Hashable] = ()) -> Any:
    """Turn "<name>" back into the user's name, adding underscores while it is among `taken`."""
    if not isinstance(name, str) or name != aside(name[1:-1]):
        return name
    name = name[1:-1]
    while name in taken:
        name += "_"
    return name


def restored(result: Any) -> Any:
    """Give a result's dimensions and coordinates back the user's names that were set aside."""
    names = _names(result)
    taken = names | (set(result) if isinstance(result, xr.Dataset) else {result.name})
    changed = {name: new for name in names if (new := back(name, taken)) != name}
    return result.rename(changed) if changed else result


def _names(data: Any) -> set[Hashable]:
    """Return the names of the dimensions and coordinates."""
    return {*data.dims, *data.coords}
