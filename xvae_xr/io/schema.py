"""The model file's format: every name in it, apart from the classes that compute.

A change to any name here, or to what it means, needs a migration. docs/model-file.md
describes each name.
"""

from dataclasses import fields
from types import SimpleNamespace
from typing import Any, NamedTuple

import xarray as xr

from xvae_xr._util import Array
from xvae_xr.dependence import state
from xvae_xr.diagnostics.discrepancies import Checks
from xvae_xr.domain import Covariates, Grid, Sites, Timeline
from xvae_xr.domain.axes import Horizontal
from xvae_xr.domain.time.timeline import RUN
from xvae_xr.dynamics.base import Process
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.dynamics.state_space import Patterns, StateSpace
from xvae_xr.io.earlier_laws import DailyLaw, Skewed
from xvae_xr.io.groups import Arrays, Coordinates, Group, Numbered, OneOf
from xvae_xr.io.netcdf import Groups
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


class SavedVariable(NamedTuple):
    """One variable's three stages, as a model file holds them."""

    margins: Margins
    fitted: state.Fitted
    process: Process | None
    persistence: Persistence | None
    spells: state.Spells | None
    checks: Checks | None


class SavedModel(NamedTuple):
    """What a model file holds. Only a joint model has the last three."""

    variables: list[SavedVariable]
    link: state.Link | None
    order: Array | None
    process: Process | None


class SavedTraining(NamedTuple):
    """What a checkpoint holds."""

    digest: str
    margins: Margins
    snapshot: state.Snapshot | None


class _Steps(Coordinates):
    def pack(self, value: Timeline, path: str) -> Groups:
        return super().pack(value.labels, path)

    def unpack(self, groups: Groups, path: str) -> Timeline:
        return Timeline(groups[path][next(iter(groups[path].dims))])


class _Series(Coordinates):
    """Stores each series as `values_k` over its `time_k`, with the user's name as an attribute."""

    def pack(self, value: dict[str, xr.DataArray], path: str) -> Groups:
        parts = {
            f"values_{k}": series.rename(time=f"time_{k}").assign_attrs(name=name)
            for k, (name, series) in enumerate(value.items())
        }
        return super().pack(xr.Dataset(coords=parts), path)

    def unpack(self, groups: Groups, path: str) -> dict[str, xr.DataArray]:
        group = groups[path]
        count = len(group.sizes.keys() - {RUN})
        parts = ((group[f"values_{k}"], group[f"time_{k}"]) for k in range(count))
        return {
            str(values.attrs["name"]): xr.DataArray(
                values.values,
                {"time": ("time", time.values, time.attrs)},
                (RUN, "time")[-values.ndim :],
                attrs={key: x for key, x in values.attrs.items() if key == "units"},
            )
            for values, time in parts
        }


def _grid(coords: Any, dims: tuple[str, ...], shape: list[int], **names: Any) -> Grid:
    return Grid(coords, dims, tuple(shape), Horizontal(*names.values()))


class _Margins:
    """The margins with their record, which share the group `record`."""

    def pack(self, value: Margins, path: str) -> Groups:
        record = value.record
        seen = record.observations
        stored = vars(seen) | {"when": None}
        if seen.standard is not None:  # the rest follows from the values and the cycle
            stored |= {"values": None, "spread": None, "when": seen.standard[1]}
        daily = record.daily and SimpleNamespace(
            **record.daily._asdict(),
            scores=value.daily_scores,
            law=value.daily_law,
            spells=value.daily_spells,
        )
        parts = {
            "kind": record.kind.name,
            "observations": SimpleNamespace(**stored),
            "daily": daily,
        }
        return _RECORD.pack(SimpleNamespace(**vars(record) | vars(value) | parts), path)

    def unpack(self, groups: Groups, path: str) -> Margins:
        parts = _RECORD.unpack(groups, path)
        seen = parts.pop("observations")
        if (when := seen.pop("when")) is None:
            observations = Observations(**seen)
        else:
            cycle = parts["seasons"].cycle
            observations = Observations.monthly(seen["timeline"], seen["peak"], cycle, when)
        if daily := parts["daily"]:
            parts |= {f"daily_{name}": daily.pop(name) for name in ("scores", "law", "spells")}
            parts["daily"] = DailyRecord(**daily)
        parts |= {"kind": KINDS[parts["kind"]], "observations": observations}
        record = Record(**{x.name: parts.pop(x.name) for x in fields(Record)})
        return Margins(record, **parts)


class _Model:
    """The first variable at the file's top level, any others below `others`, and their `ties`."""

    def pack(self, value: SavedModel, path: str) -> Groups:
        first, *others = value.variables
        groups = _VARIABLE.pack(first, path)
        if value.link is not None:
            groups |= Numbered(_VARIABLE).pack(others, "others") | _TIES.pack(value, "ties")
        return groups

    def unpack(self, groups: Groups, path: str) -> SavedModel:
        variables = [_VARIABLE.unpack(groups, path), *Numbered(_VARIABLE).unpack(groups, "others")]
        if "ties" not in groups:
            return SavedModel(variables, None, None, None)
        return SavedModel(variables, **_TIES.unpack(groups, "ties"))


# fmt: off
_GRID = Group(
    _grid, scalars="x y geographic", texts="dims", lists="shape", groups={"coords": Coordinates()},
    sources={"x": "names.x", "y": "names.y", "geographic": "names.geographic"},
)
_OBSERVATIONS = Group(
    dict, arrays="values peak spread when", groups={"timeline": _Steps()},
    optional="values peak spread when", tabulated="values peak",
)
_COVARIATES = Group(Covariates, texts="names", arrays="values")
_REGRESSORS = Group(
    Regressors, scalars="splines trend first last lead", texts="names", arrays="ranges"
)
_CYCLE = Group(
    Cycle, arrays="cells mean log_spread", sources={"design": "regressors"},
    groups={"design": _REGRESSORS},
)
_MARGINS = Group(
    SitewiseGev, arrays="theta covariance log_likelihood test misfit", optional="misfit",
    groups={"terms": Group(Terms, scalars="harmonics", groups={"covariates": _COVARIATES})},
)
_SPELLS = Group(
    state.Spells, scalars="per_year mean_duration long_duration wide_share",
    arrays="autocorrelation",
)
_DAILY = Group(
    dict, arrays="seen followed scores occurrence", optional="scores occurrence law",
    sources={"timeline": "days"},
    groups={
        "timeline": _Steps(),
        "law": Group(DailyLaw, arrays="mean spread skew tail pareto", optional="pareto"),
        "spells": _SPELLS,
    },
)
_FAMILY = OneOf({
    "GEV": Group(Gev),
    "spline": Group(Spline, scalars="scale", arrays="knots directions"),
    "skewed normal": Group(Skewed, scalars="pareto"),
})
_PREDICTIVE = Group(
    PredictiveMargins, scalars="seed stepped", arrays="shared years jumps", optional="constraint",
    groups={
        "constraint": Group(
            Constraint, texts="models covariates", arrays="of_models of_record weight span"
        ),
        "family": _FAMILY,
        "design": Group(
            Design, lists="harmonics", arrays="seasons summary prior", texts="names",
            scalars="response scaled pivot trend_harmonics",
        ),
        "fits": Group(SiteFits, arrays="estimate root patterns anchor correlation"),
    },
)
_RECORD = Group(
    dict, arrays="status", texts="site_covariates",
    scalars="kind name title units history reference units_metadata line sitewise_events",
    optional="seasons margins daily predictive runs indices site_covariates",
    sources={"margins": "gev"},
    groups={
        "sites": Group(Sites, arrays="cells", groups={"grid": _GRID}),
        "observations": _OBSERVATIONS,
        "covariates": _COVARIATES,
        "seasons": Group(
            Seasons, scalars="submonthly min_coverage scattered_coverage true_maxima",
            arrays="to_maxima", optional="to_maxima", groups={"cycle": _CYCLE},
        ),
        "margins": _MARGINS,
        "daily": _DAILY,
        "series": _Series(),
        "predictive": _PREDICTIVE,
        "runs": _Steps(),
        "support": Group(Support, scalars="sign power low high low_limit high_limit amount"),
        "indices": Group(Indices, texts="names", arrays="months mean variance centre quantiles"),
    },
)
_ARCHITECTURE = Group(
    state.Architecture, arrays="knots radius regions",
    scalars="sphere move_knots learn_radius covariates own_scale dense_slots",
)
_PROGRESS = Group(
    state.Progress, lists="elbo evaluations misfits alphas",
    scalars="annealing_from converged finished retries"
)
_STEPS = Group(state.LatentSteps, arrays="alpha log_tilt margin_alpha margin_log_tilt mean log_sd")
_NOISE = Group(
    state.NoiseLaw, scalars="reach nugget", arrays="centres quantiles", optional="seas",
    groups={"seas": Group(state.Seas, arrays="middles nugget shift amplitude reach")},
)
_DEPARTURE = Group(state.Departure, scalars="held", arrays="groups scales means variances")
_COPULA = Group(
    state.Copula, scalars="sample_size", arrays="factor axes levels", optional="levels departure",
    groups={"departure": _DEPARTURE},
)
_FITTED = Group(
    state.Fitted, arrays="knots radius untilted", sources={"design": "architecture"},
    scalars="alpha0 tau independent", optional="skill",
    groups={
        "design": _ARCHITECTURE, "weights": Arrays(), "progress": _PROGRESS,
        "steps": _STEPS, "typical": _STEPS,
        "noise": _NOISE,
        "copula": _COPULA, "skill": Group(state.Skill, scalars="copula prior gaussian"),
        "corrections": Group(state.Corrections, arrays="emulated elsewhere independent copula"),
    },
)
_SNAPSHOT = Group(
    state.Snapshot, sources={"design": "architecture"},
    groups={
        "design": _ARCHITECTURE, "progress": _PROGRESS,
        "weights": Arrays(), "best": Arrays(), "moments": Arrays(),
    },
)
_STATE_SPACE = Group(
    StateSpace, optional="coupling patterns",
    groups={
        "filters": Group(Filters, arrays="decay terms", scalars="turn"),
        "coupling": Group(
            Coupling, scalars="period gain", arrays="kept entry coefficients innovations shares"
        ),
        "patterns": Group(Patterns, scalars="seas", arrays="rotation edges"),
    },
)
_DYNAMICS = OneOf({"state space": _STATE_SPACE}, usual="state space")
_PERSISTENCE = Group(Persistence, scalars="memory held skew", arrays="mean variance margin")
_VARIABLE = Group(
    SavedVariable, optional="dynamics dynamics.persistence fitted.spells checks",
    groups={
        "record": _Margins(), "fitted": _FITTED, "dynamics": _DYNAMICS,
        "dynamics.persistence": _PERSISTENCE, "fitted.spells": _SPELLS,
        "checks": Group(Checks, texts="names", arrays="statistics durations periods levels"),
    },
    sources={
        "record": "margins", "dynamics": "process",
        "dynamics.persistence": "persistence", "fitted.spells": "spells",
    },
)
_LINK = Group(
    state.Link, lists="ranks", arrays="axes roots levels", scalars="sample_size",
    optional="departure", groups={"departure": _DEPARTURE},
)
_TIES = Group(
    dict, arrays="order", optional="dynamics", groups={"link": _LINK, "dynamics": _DYNAMICS},
    sources={"dynamics": "process"},
)
MODEL = _Model()
CHECKPOINT = Group(
    SavedTraining, scalars="digest", groups={"record": _Margins(), "snapshot": _SNAPSHOT},
    optional="snapshot", sources={"record": "margins"},
)
# fmt: on
