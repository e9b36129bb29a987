"""The model file's format: every name in it, apart from the classes that compute.

A change to any name here, or to what it means, needs a migration. docs/model-file.md
describes each name.
"""

from dataclasses import replace
from types import SimpleNamespace

import xarray as xr

from xvae_xr.dependence import state
from xvae_xr.dependence.stage import Dependence
from xvae_xr.diagnostics.discrepancies import Checks
from xvae_xr.domain import Covariates, Grid, Sites, Timeline
from xvae_xr.domain.axes import Horizontal
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.dynamics.stage import Dynamics, Memory
from xvae_xr.dynamics.state_space import Patterns, StateSpace
from xvae_xr.io.earlier_laws import DailyLaw, Skewed
from xvae_xr.io.groups import ARRAYS, LIST, TEXTS, TUPLE, Layout, group, one_of
from xvae_xr.io.large import tabulated
from xvae_xr.io.netcdf import Tree
from xvae_xr.kinds.choice import KINDS
from xvae_xr.kinds.observations import DailyRecord, Observations
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.gev.fitting import SitewiseGev, Terms
from xvae_xr.margins.indices import Indices
from xvae_xr.margins.laws.gev import Gev
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.predictive.constraint import Constraint
from xvae_xr.margins.predictive.design import Design
from xvae_xr.margins.predictive.estimator import SiteFits
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.record import Record
from xvae_xr.margins.seasonal.cycle import Cycle, Regressors
from xvae_xr.margins.seasons import Seasons
from xvae_xr.margins.stage import Margins
from xvae_xr.model.stages import Model


def pack_model(model: Model) -> Tree:
    """Put the first variable at the top level, and any others below `others`, with their `ties`."""
    first, *others = map(_pack_variable, model.variables)
    if link := model.dependence.link:
        ties = {"order": model.order, "link": _LINK.pack(link)}
        if model.dynamics:
            ties["dynamics"] = _DYNAMICS.pack(model.dynamics.process)
        first |= {"others": dict(enumerate(others)), "ties": ties}
    return first


def unpack_model(stored: Tree, device: str) -> Model:
    """Rebuild the model that `pack_model` stored, to draw on this device."""
    variables = variables_of(stored)
    ties = stored.get("ties")
    margins = [_unpack_margins(x["record"]) for x in variables]
    fits = [_FITTED.unpack(x["fitted"]) for x in variables]
    link = _LINK.unpack(ties["link"]) if ties else None
    dependence = Dependence(fits, [x.record.sites.points for x in margins], link, device)
    dynamics = None
    if "dynamics" in stored:
        memories = [
            _MEMORY.unpack(x["dynamics"], clock=margins[k].record.clock)
            for k, x in enumerate(variables)
        ]
        process = _DYNAMICS.unpack(ties["dynamics"]) if ties else memories[0].process
        dynamics = Dynamics(process, memories)
    checks = [_CHECKS.unpack(x["checks"]) for x in variables] if "checks" in stored else None
    model = Model(margins, dependence, dynamics, checks=checks)
    return replace(model, order=ties["order"]) if ties else model


def variables_of(stored: Tree) -> list[Tree]:
    """List the groups that hold a stored model's variables, in order."""
    others = stored.get("others", {})
    return [stored, *(others[str(k)] for k in range(len(others)))]


def _pack_variable(model: Model) -> Tree:
    """Store the three stages and the checks of a model of one variable."""
    stored = {
        "record": _MARGINS.pack(model.margins[0]),
        "fitted": _FITTED.pack(model.dependence.fitted),
    }
    if model.dynamics:
        stored["dynamics"] = _MEMORY.pack(model.dynamics.memories[0])
    if model.checks:
        stored["checks"] = _CHECKS.pack(model.checks[0])
    return stored


def _pack_observations(seen: Observations) -> Tree:
    """Store observations, but not what follows from monthly values, their `when` and the cycle."""
    if seen.standard is None:
        stored = _OBSERVATIONS.pack(seen)
    else:
        stored = _MONTHS.pack(seen) | {"when": seen.standard[1]}
    for name in stored.keys() & {"values", "peak"}:
        stored |= tabulated(name, stored[name])
    return stored


def _unpack_margins(stored: Tree) -> Margins:
    """Rebuild the margins with their record, and standardise monthly values again."""
    margins = _MARGINS.unpack(stored)
    if (when := stored["observations"].get("when")) is None:
        return margins
    seen = margins.record.observations
    seen = Observations.monthly(seen.timeline, seen.peak, margins.seasons.cycle, when)
    return replace(margins, record=replace(margins.record, observations=seen))


def _pack_series(named: dict[str, xr.DataArray]) -> xr.Dataset:
    """Store each series as `values_k` over its `time_k`, with the user's name as an attribute."""
    parts = {
        f"values_{k}": series.rename(time=f"time_{k}").assign_attrs(name=name)
        for k, (name, series) in enumerate(named.items())
    }
    return xr.Dataset(coords=parts)


def _unpack_series(stored: xr.Dataset) -> dict[str, xr.DataArray]:
    """Rebuild the series that `_pack_series` stored."""
    stored = stored.reset_coords().drop_encoding()
    parts = (stored[f"values_{k}"].rename({f"time_{k}": "time"}) for k in range(len(stored)))
    return {series.attrs.pop("name"): series.rename(None) for series in parts}


# fmt: off
_COORDS = Layout(
    lambda coords: coords, lambda stored: stored.set_coords(list(stored)).drop_encoding()
)
_TIMELINE = Layout(
    lambda steps: steps.labels.coords.to_dataset(),
    lambda stored: Timeline(stored[next(iter(stored.dims))]),
)
_GRID = group(
    Grid, inline="names", names=group(Horizontal, "x y geographic"), dims=TEXTS, shape=TUPLE,
    coords=_COORDS,
)
_OBSERVATIONS = group(Observations, optional="values peak spread", timeline=_TIMELINE)
_MONTHS = group(Observations, "peak", timeline=_TIMELINE)
_COVARIATES = group(Covariates, "values", names=TEXTS)
_RECORD = group(
    Record, "name title units units_metadata history reference status",
    optional="daily runs site_covariates",
    kind=Layout(lambda kind: kind.name, lambda name: KINDS[str(name)]),
    sites=group(Sites, "cells", grid=_GRID),
    observations=Layout(_pack_observations, _OBSERVATIONS.unpack),
    support=group(Support, "sign power low high low_limit high_limit amount"),
    covariates=_COVARIATES,
    site_covariates=TEXTS,
    series=Layout(_pack_series, _unpack_series),
    runs=_TIMELINE,
    daily=group(
        DailyRecord, "seen followed", optional="occurrence", sources={"timeline": "days"},
        timeline=_TIMELINE,
    ),
)
_CYCLE = group(
    Cycle, "cells mean log_spread", sources={"design": "regressors"},
    design=group(Regressors, "splines trend first last lead ranges", names=TEXTS),
)
_FAMILY = one_of({
    "GEV": group(Gev),
    "spline": group(Spline, "scale knots directions"),
    "skewed normal": group(Skewed, "pareto"),
})
_PREDICTIVE = group(
    PredictiveMargins, "seed stepped shared years jumps", optional="constraint",
    constraint=group(Constraint, "of_models of_record weight span", models=TEXTS, covariates=TEXTS),
    family=_FAMILY,
    design=group(
        Design, "seasons summary prior response scaled pivot trend_harmonics",
        harmonics=LIST, names=TEXTS,
    ),
    fits=group(SiteFits, "estimate root patterns anchor correlation"),
)
_SPELLS = group(state.Spells, "per_year mean_duration long_duration wide_share autocorrelation")
_MARGINS = group(
    Margins, "line sitewise_events", inline="record", sources={"margins": "gev"},
    optional="seasons margins predictive indices daily_law daily_spells daily_scores",
    record=_RECORD,
    seasons=group(
        Seasons, "submonthly min_coverage scattered_coverage true_maxima", optional="to_maxima",
        cycle=_CYCLE,
    ),
    margins=group(
        SitewiseGev, "theta covariance log_likelihood test", optional="misfit",
        terms=group(Terms, "harmonics", covariates=_COVARIATES),
    ),
    predictive=_PREDICTIVE,
    indices=group(Indices, "months mean variance centre quantiles", names=TEXTS),
    daily_law=group(DailyLaw, "mean spread skew tail", optional="pareto"),
    daily_spells=_SPELLS,
)

_ARCHITECTURE = group(
    state.Architecture,
    "knots radius regions sphere move_knots learn_radius covariates own_scale dense_slots",
)
_PROGRESS = group(
    state.Progress, "annealing_from converged finished retries",
    elbo=LIST, evaluations=LIST, misfits=LIST, alphas=LIST,
)
_STEPS = group(state.LatentSteps, "alpha log_tilt margin_alpha margin_log_tilt mean log_sd")
_DEPARTURE = group(state.Departure, "held groups scales means variances")
_FITTED = group(
    state.Fitted, "knots radius untilted alpha0 tau independent", optional="skill",
    sources={"design": "architecture"},
    design=_ARCHITECTURE, weights=ARRAYS, progress=_PROGRESS, steps=_STEPS, typical=_STEPS,
    noise=group(
        state.NoiseLaw, "reach nugget centres quantiles", optional="seas",
        seas=group(state.Seas, "middles nugget shift amplitude reach"),
    ),
    copula=group(
        state.Copula, "sample_size factor axes", optional="levels departure", departure=_DEPARTURE
    ),
    skill=group(state.Skill, "copula prior gaussian"),
    corrections=group(state.Corrections, "emulated elsewhere independent copula"),
)
_LINK = group(
    state.Link, "axes roots levels sample_size", optional="departure",
    ranks=LIST, departure=_DEPARTURE,
)

_STATE_SPACE = group(
    StateSpace, optional="coupling patterns",
    filters=group(Filters, "decay terms turn"),
    coupling=group(Coupling, "period gain kept entry coefficients innovations shares"),
    patterns=group(Patterns, "seas rotation edges"),
)
_DYNAMICS = one_of({"state space": _STATE_SPACE})
_MEMORY = group(
    Memory, optional="persistence spells", inline="process", process=_DYNAMICS, spells=_SPELLS,
    persistence=group(Persistence, "memory held skew mean variance margin"),
)
_CHECKS = group(Checks, "statistics durations periods levels", names=TEXTS)

CHECKPOINT = group(
    SimpleNamespace, "digest origin checksum", optional="snapshot", sources={"record": "margins"},
    record=Layout(_MARGINS.pack, _unpack_margins),
    snapshot=group(
        state.Snapshot, sources={"design": "architecture"},
        design=_ARCHITECTURE, progress=_PROGRESS, weights=ARRAYS, best=ARRAYS, moments=ARRAYS,
    ),
)
# fmt: on
