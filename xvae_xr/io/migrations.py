"""The steps that bring the groups of an older file up to today's schema, in place."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xvae_xr.dynamics.clock import DAYS, Clock
from xvae_xr.dynamics.filters import LAGS, filters_of
from xvae_xr.io.netcdf import Tree
from xvae_xr.io.schema import variables_of
from xvae_xr.margins.bounds.support import Support
from xvae_xr.model.order import named_below

# The names that versions 2 to 10 added to a variable's groups, with what their absence stood for.
_IMPLIED = {
    "record": {
        "reference": "",
        "units_metadata": "",
        "line": False,
        "sitewise_events": True,
        "series": xr.Dataset(),
        "seasons": {
            "scattered_coverage": 1.0,
            "true_maxima": False,
            "cycle": {"design": {"lead": 0, "names": np.empty(0), "ranges": np.empty((2, 0))}},
        },
        "predictive": {"stepped": False, "design": {"pivot": 0.0, "trend_harmonics": 0}},
    },
    "fitted": {
        "design": {"regions": np.empty((0, 0))},
        "progress": {"misfits": np.empty(0), "alphas": np.empty(0)},
    },
    "dynamics": {"name": "state space", "driving": {"turn": 0.0}},
}
_HELD = 2.7  # the level beyond which a copula's departure is constant


def _to_version_2(model: Tree) -> None:
    """Version 1 read positions as they were, whatever their units, and placed its knots by that."""
    grid = model["record"]["sites"]["grid"]
    x, y = (grid["coords"][str(grid[axis])].attrs for axis in "xy")
    if grid["geographic"]:
        for attrs in (x, y):
            if str(attrs.get("units")).lower().startswith("rad"):
                attrs["units"] = "degrees"
    elif "units" in x and "units" in y:
        y["units"] = x["units"]


def _to_version_3(model: Tree) -> None:
    """α may vary by knot."""
    for part in ("steps", "typical"):
        steps = model["fitted"][part]
        for name in ("alpha", "margin_alpha"):
            steps[name] = steps[name][:, None]


def _to_version_10(model: Tree) -> None:
    """New events have one law, and each band one filter. An order holds only if names state it."""
    variables = variables_of(model)
    for variable in variables:
        _update_stages(variable)
    if ties := model.get("ties"):
        link = ties["link"]
        link["levels"] = np.cumsum(np.r_[0, link["ranks"][:-1].clip(max=128)])
        link["sample_size"] = model["fitted"]["copula"]["sample_size"]
        labels = [[str(x["record"][key]) for key in ("name", "title")] for x in variables]
        named = [named_below(labels[low], labels[high]) for low, high in ties["order"]]
        ties["order"] = ties["order"][np.array(named, bool)]
    for owner in (*variables, ties or {}):
        _fill(owner, _IMPLIED)
        if dynamics := owner.get("dynamics"):
            dynamics["filters"] = dynamics["driving"]


def _fill(stored: Tree, implied: Tree) -> None:
    """Add the `implied` values that a group lacks, and do likewise in those below it."""
    for name, value in implied.items():
        if not isinstance(value, dict):
            stored.setdefault(name, value)
        elif name in stored:
            _fill(stored[name], value)


def _update_stages(variable: Tree) -> None:
    """Give one variable's groups the form that they have in version 10."""
    record = variable["record"]
    fitted = variable["fitted"]
    record.setdefault("support", vars(Support()))
    if indices := record.get("indices"):
        indices["quantiles"] = np.tile(np.linspace(-2.5, 2.5, 11), (len(indices["months"]), 1))
    if margins := record.get("predictive"):
        margins["family"] = {"name": margins["family"], "pareto": "pareto" in margins}
        if "pareto" in margins:
            _add_pareto_ratios(margins)
    if daily := record.get("daily"):
        daily["seen"] = daily["law"]["seen"]
        record |= {"daily_law": daily["law"], "daily_spells": daily["spells"]}
        if "dynamics" not in variable:
            variable["dynamics"] = {"driving": _daily_filters(daily["lags"])}
    if "spells" in fitted:
        variable["dynamics"]["spells"] = fitted["spells"]
    fitted["independent"] = fitted["independent_suffices"]
    fitted["untilted"] = np.zeros(len(fitted["radius"]), bool)
    fitted["copula"]["sample_size"] = float(len(fitted["steps"]["alpha"]))
    _update_copula(fitted["copula"])


def _add_pareto_ratios(margins: Tree) -> None:
    """Make the Pareto tail's two parameters the fifth and sixth terms, which all sites share."""
    mean, *root = margins["pareto"]
    new = [4, 4]
    shared = np.insert(np.insert(margins["shared"], new, 0, axis=0), new, 0, axis=1)
    shared[4:6, 4:6] = np.transpose(root)
    margins["shared"] = shared
    design = margins["design"]
    design["harmonics"] = np.r_[design["harmonics"], 0, 0]
    fits = margins["fits"]
    fits["estimate"] = np.insert(fits["estimate"], new, mean, axis=1)
    fits["anchor"] = np.insert(fits["anchor"], new, 0, axis=1)
    is_old = ~np.isin(np.tril_indices_from(shared), (4, 5)).any(axis=0)
    lower = np.zeros((len(fits["root"]), is_old.size), fits["root"].dtype)
    lower[:, is_old] = fits["root"]
    fits["root"] = lower


def _daily_filters(lags: Tree) -> Tree:
    """Give every band the sites' own memory, which is what a daily file of version 3 holds."""
    correlation = (lags["shares"] @ lags["correlation"])[:, None]
    filters = filters_of(correlation, lags["pairs"], LAGS, Clock(0, 0, 365.25, DAYS))
    terms = filters.terms.repeat(32, axis=1)  # more bands than any copula has
    return {"decay": filters.decay, "terms": terms}


def _update_copula(copula: Tree) -> None:
    """Give a copula its leading EOFs, and a bounded cubic for each exponential of the level.

    A Student-t copula becomes Gaussian.
    """
    if copula.get("of_sites"):
        del copula["levels"]
    factor = np.asarray(copula["factor"])
    axes = np.linalg.eigh((factor.T @ factor).astype(float))[1][:, ::-1][:, :64]
    copula["axes"] = axes * np.where(factor.sum(axis=0) @ axes < 0, -1, 1)
    if by_level := copula.get("by_level"):
        level = np.linspace(-_HELD, _HELD, 55)
        terms = np.array([np.ones_like(level), level, (level**2 - 1) / np.sqrt(2)])
        variance = np.exp(2 * by_level["coefficients"] @ terms).clip(1 / 9, 9)
        months, count = variance.shape[:2]
        weights = np.exp(-(level**2) / 4)
        cubics = np.polynomial.polynomial.polyfit(level, variance.reshape(-1, 55).T, 3, w=weights)
        copula["departure"] = {
            "groups": np.r_[by_level["groups"], np.full(64, count - 1)][: axes.shape[1] - 1],
            "scales": np.ones((months, axes.shape[1])),
            "means": np.zeros((months, 1, 4)),
            "variances": cubics.T.reshape(months, count, 4),
            "held": _HELD,
        }


# The step to each version. Versions 4 to 9 only added names, which the step to 10 fills in.
MIGRATIONS: dict[int, Callable[[Tree], None]] = {
    2: _to_version_2,
    3: _to_version_3,
    10: _to_version_10,
}


def current_version() -> int:
    """Return the format version that is written."""
    return max(MIGRATIONS)


def migrate(model: Tree, version: int) -> None:
    """Bring the groups of a file of this `version` up to today's schema."""
    for target, step in MIGRATIONS.items():
        if target > version:
            step(model)
