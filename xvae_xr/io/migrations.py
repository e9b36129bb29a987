"""The chain that brings the groups of an older file up to today's schema."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.dynamics.clock import DAYS, Clock
from xvae_xr.dynamics.filters import LAGS, filters_of
from xvae_xr.io.netcdf import Groups, plain
from xvae_xr.model.order import named_below


def _to_version_2(groups: Groups) -> Groups:
    """A trend may follow indices, and a model keeps the series that it was given."""
    groups = groups | {"record.series": xr.Dataset()}
    if (design := groups.get("record.seasons.cycle.design")) is not None:
        groups["record.seasons.cycle.design"] = design.assign(
            lead=0,
            names=("names_0", np.empty(0, str)),
            ranges=(("ranges_0", "ranges_1"), np.empty((2, 0))),
        )
    # Version 1 read positions as they were, whatever their units, and placed its knots by that.
    grid = groups["record.sites.grid"]
    coords = groups["record.sites.grid.coords"].copy()
    x, y = (coords[grid[axis].item()].attrs for axis in "xy")
    if grid["geographic"]:
        for attrs in (x, y):
            if str(attrs.get("units")).lower().startswith("rad"):
                attrs["units"] = "degrees"
    elif "units" in x and "units" in y:
        y["units"] = x["units"]
    return groups | {"record.sites.grid.coords": coords}


def _to_version_3(groups: Groups) -> Groups:
    """α may vary by knot, and a copula may be of the sites. Daily models have new groups."""
    changed: dict[str, dict[str, Any]] = {
        "fitted.design": {"regions": (("regions_0", "regions_1"), np.empty((0, 0)))},
        "fitted.progress": {name: (f"{name}_0", np.empty(0)) for name in ("misfits", "alphas")},
        "fitted.copula": {"of_sites": False},
    }
    for path in ("fitted.steps", "fitted.typical"):
        changed[path] = {
            name: groups[path][name].expand_dims(f"{name}_1", 1)
            for name in ("alpha", "margin_alpha")
        }
    return groups | {path: groups[path].assign(new) for path, new in changed.items()}


def _to_version_4(groups: Groups) -> Groups:
    """The predictive margins and the dynamics have groups, and are fitted if those are absent."""
    return groups | {"record": groups["record"].assign(reference="")}


def _to_version_5(groups: Groups) -> Groups:
    """A record says whether its temperatures are differences."""
    return groups | {"record": groups["record"].assign(units_metadata="")}


def _to_version_6(groups: Groups) -> Groups:
    """Filters may turn with the year. A file without the new groups has no coupling or indices."""
    filters = groups.keys() & {"dynamics.observed", "dynamics.driving"}
    return groups | {path: groups[path].assign(turn=0.0) for path in filters}


def _to_version_7(groups: Groups) -> Groups:
    """A record has a support. A file without the other new names keeps its laws."""
    ends = {"low": -np.inf, "high": np.inf, "low_limit": -np.inf, "high_limit": np.inf}
    return groups | {
        "record.support": xr.Dataset({"sign": 1, "power": 1.0, "amount": False} | ends)
    }


def _to_version_8(groups: Groups) -> Groups:
    """Monthly values may stand without their anomalies, and large arrays by a table."""
    return groups


def _to_version_9(groups: Groups) -> Groups:
    """The spread's own trend turns about a pivot, which was the mean."""
    designs = [path for path in groups if path.endswith("record.predictive.design")]
    return groups | {path: groups[path].assign(pivot=0.0) for path in designs}


def _to_version_10(groups: Groups) -> Groups:
    """New events have one law, and each band one filter. A Student-t copula becomes Gaussian."""
    groups = {
        path.replace("dynamics.driving", "dynamics.filters"): group
        for path, group in groups.items()
        if not path.endswith("dynamics.observed")
    }
    variables = [path.removesuffix("fitted") for path in groups if path.endswith("fitted")]
    variables.sort(key=lambda prefix: (len(prefix), prefix))
    for prefix in variables:
        fitted = groups[f"{prefix}fitted"].drop_vars(["independent_gap", "copula_gap"])
        groups[f"{prefix}fitted"] = fitted.rename(independent_suffices="independent").assign(
            plain({"untilted": np.zeros(len(fitted["radius"]), bool)})
        )
        groups |= _copula_of_version_10(groups, f"{prefix}fitted")
    for path in [x for x in groups if x.endswith("record.indices")]:
        normal = np.tile(np.linspace(-2.5, 2.5, 11), (len(groups[path]["months"]), 1))
        groups[path] = groups[path].assign(plain({"quantiles": normal}))
    if "record.daily.lags" in groups and "dynamics" not in groups:
        groups |= _daily_dynamics(groups["record.daily.lags"])
    if "ties" in groups:
        link = groups["ties.link"]
        levels = np.cumsum(np.r_[0, link["ranks"].values[:-1].clip(max=128)])
        size = groups["fitted.copula"]["sample_size"].values
        groups["ties.link"] = link.assign(plain({"levels": levels, "sample_size": size}))
        labels = [
            [groups[f"{x}record"][key].item() for key in ("name", "title")] for x in variables
        ]
        order = groups["ties"]["order"].values
        named = [named_below(labels[low], labels[high]) for low, high in order.tolist()]
        groups["ties"] = plain({"order": order[np.array(named, bool)]})
    return groups


def _to_version_11(groups: Groups) -> Groups:
    """A record keeps its sitewise new events, the paper's months, and its margins as they were."""
    groups = dict(groups)

    def add(path: str, **values: Any) -> None:
        if path in groups:
            groups[path] = groups[path].assign(values)

    for path in [x for x in groups if x.endswith((".persistence", ".departure"))]:
        add(path, held=2.7, skew=0.0)
    for record in [path for path in groups if path.endswith("record")]:
        add(record, line=False, sitewise_events=True)
        add(f"{record}.seasons", scattered_coverage=1.0, true_maxima=False)
        add(f"{record}.predictive.design", trend_harmonics=0)
        if (law := groups.get(f"{record}.daily.law")) is not None:
            add(f"{record}.daily", seen=law["seen"])
        if (margins := groups.get(path := f"{record}.predictive")) is not None:
            family = {"name": margins["family"], "pareto": "pareto" in margins}
            groups[f"{path}.family"] = xr.Dataset(family)
            add(path, stepped=False)
            if "pareto" in margins:
                groups |= _with_pareto_ratios(groups, path)
    return groups


def _with_pareto_ratios(groups: Groups, path: str) -> Groups:
    """Make the Pareto tail's two parameters the fifth and sixth terms, which all sites share."""
    margins, design, fits = (groups[path + x] for x in ("", ".design", ".fits"))
    mean, *root = margins["pareto"].values
    arrays = {str(name): np.asarray(x.data) for name, x in fits.items()}
    new = [4, 4]

    def widened(matrices: Array) -> Array:
        return np.insert(np.insert(matrices, new, 0, axis=-1), new, 0, axis=-2)

    shared = widened(margins["shared"].values)
    shared[4:6, 4:6] = np.transpose(root)
    lower = np.zeros((len(arrays["root"]), *margins["shared"].shape), arrays["root"].dtype)
    lower[:, *np.tril_indices(lower.shape[1])] = arrays["root"]
    arrays["root"] = widened(lower)[:, *np.tril_indices(len(shared))]
    arrays["estimate"] = np.insert(arrays["estimate"], new, mean, axis=1)
    arrays["anchor"] = np.insert(arrays["anchor"], new, 0, axis=1)
    harmonics = plain({"harmonics": np.r_[design["harmonics"].values, 0, 0]})
    return {
        path: margins.drop_vars("shared").assign(plain({"shared": shared})),
        f"{path}.design": design.drop_vars("harmonics").assign(harmonics),
        f"{path}.fits": plain(arrays),
    }


def _daily_dynamics(lags: xr.Dataset) -> Groups:
    """Give every band the sites' own memory, which is what a daily file of version 3 holds."""
    correlation = (lags["shares"].values @ lags["correlation"].values)[:, None]
    filters = filters_of(correlation, lags["pairs"].values, LAGS, Clock(0, 0, 365.25, DAYS))
    terms = filters.terms.repeat(32, axis=1)  # more bands than any copula has
    stored = {"decay": filters.decay, "terms": terms, "turn": np.float64(0)}
    return {"dynamics": xr.Dataset(), "dynamics.filters": plain(stored)}


def _copula_of_version_10(groups: Groups, fitted: str) -> Groups:
    """Give a copula its leading EOFs, and a bounded cubic for each exponential of the level."""
    old = groups[f"{fitted}.copula"]
    factor = np.asarray(old["factor"].data)
    axes = np.linalg.eigh((factor.T @ factor).astype(float))[1][:, ::-1][:, :64]
    axes = axes * np.where(factor.sum(axis=0) @ axes < 0, -1, 1)
    steps = np.float64(len(groups[f"{fitted}.steps"]["alpha"]))
    copula = old.drop_vars(["dof", "of_sites", *["levels"] * bool(old["of_sites"])])
    changed = {f"{fitted}.copula": copula.assign(plain({"axes": axes, "sample_size": steps}))}
    if (by_level := groups.get(f"{fitted}.copula.by_level")) is not None:
        level = np.linspace(-2.7, 2.7, 55)
        terms = np.array([np.ones_like(level), level, (level**2 - 1) / np.sqrt(2)])
        variance = np.exp(2 * by_level["coefficients"].values @ terms).clip(1 / 9, 9)
        months, count = variance.shape[:2]
        weights = np.exp(-(level**2) / 4)
        cubics = np.polynomial.polynomial.polyfit(level, variance.reshape(-1, 55).T, 3, w=weights)
        changed[f"{fitted}.copula.departure"] = plain({
            "groups": np.r_[by_level["groups"].values, np.full(64, count - 1)][: axes.shape[1] - 1],
            "scales": np.ones((months, axes.shape[1])),
            "means": np.zeros((months, 1, 4)),
            "variances": cubics.T.reshape(months, count, 4),
        })  # fmt: skip
    return changed


def _to_version_12(groups: Groups) -> Groups:
    """A model may hold its `checks`, and one that has none needs no change."""
    return groups


def _to_version_13(groups: Groups) -> Groups:
    """Margins may have a `constraint`, and a record `site_covariates`. Neither is needed."""
    return groups


# The first takes version 1 to version 2, and so on. They work on names and arrays alone.
MIGRATIONS: list[Callable[[Groups], Groups]] = [
    _to_version_2,
    _to_version_3,
    _to_version_4,
    _to_version_5,
    _to_version_6,
    _to_version_7,
    _to_version_8,
    _to_version_9,
    _to_version_10,
    _to_version_11,
    _to_version_12,
    _to_version_13,
]


def current_version() -> int:
    """Return the format version that is written."""
    return 1 + len(MIGRATIONS)


def migrate(groups: Groups, version: int) -> Groups:
    """Bring the groups of a file of this `version` up to today's schema."""
    for step in MIGRATIONS[version - 1 :]:
        groups = step(groups)
    return groups
