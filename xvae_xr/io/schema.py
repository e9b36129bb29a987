"""The model file's format: every name in it, apart from the classes that compute.

A change to any name here, or to what it means, needs a migration. docs/model-file.md
describes each name.
"""

from dataclasses import fields
from typing import Any, ClassVar, NamedTuple

import xarray as xr

from xvae_xr.dependence import state
from xvae_xr.domain import Covariates, Grid, Sites, Timeline
from xvae_xr.domain.axes import Horizontal
from xvae_xr.domain.time.timeline import RUN
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.patterns import Patterns
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.dynamics.state_space import StateSpace
from xvae_xr.io.earlier_laws import DailyLaw, Skewed
from xvae_xr.io.groups import Arrays, Coordinates, Group, Layout, Numbered
from xvae_xr.io.netcdf import Groups
from xvae_xr.kinds.choice import KINDS
from xvae_xr.kinds.observations import DailyRecord, Stored
from xvae_xr.kinds.seasonal import Seasons
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.gev.fitting import Terms
from xvae_xr.margins.gev.sitewise import SitewiseGev
from xvae_xr.margins.laws.base import Family
from xvae_xr.margins.laws.gev import Gev
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.predictive.design import Design
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.predictive.updates import SiteFits
from xvae_xr.margins.seasonal.cycle import Cycle
from xvae_xr.margins.seasonal.regressors import Regressors
from xvae_xr.model.indices import Indices
from xvae_xr.model.joint.model import Ties
from xvae_xr.model.predictive import fit_predictive
from xvae_xr.model.record import Record


class SavedModel(NamedTuple):
    """What a model file holds."""

    record: Record
    fitted: state.Fitted
    dynamics: StateSpace | None
    others: list["SavedModel"] | None = None  # the further variables of a joint model
    ties: Ties | None = None


class SavedTraining(NamedTuple):
    """What a checkpoint holds."""

    digest: str
    record: Record
    snapshot: state.Snapshot | None


class _Steps(Coordinates):
    def pack(self, value: Timeline, path: str) -> Groups:
        return super().pack(value.labels, path)

    def unpack(self, groups: Groups, path: str) -> Timeline:
        return Timeline(groups[path][next(iter(groups[path].dims))])


class _Series(Coordinates):
    """Each as `values_k` over its own `time_k`, with the user's name as an attribute."""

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


class _Family:
    """Any family of laws, under its name."""

    _GROUPS: ClassVar[dict[str, Group]] = {
        "GEV": Group(Gev),
        "spline": Group(Spline, scalars="scale", arrays="knots directions"),
        "skewed normal": Group(Skewed, scalars="pareto"),
    }

    def pack(self, value: Family, path: str) -> Groups:
        return {path: self._GROUPS[value.name].pack(value, path)[path].assign(name=value.name)}

    def unpack(self, groups: Groups, path: str) -> Any:
        return self._GROUPS[groups[path]["name"].item()].unpack(groups, path)


def _grid(coords: Any, dims: tuple[str, ...], shape: list[int], **names: Any) -> Grid:
    return Grid(coords, dims, tuple(shape), Horizontal(*names.values()))


def _record(kind_name: str, observations_stored: Stored, **parts: Any) -> Record:
    own = {key.removeprefix("kind_"): parts.pop(key) for key in list(parts) if "kind_" in key}
    kind = KINDS[kind_name]
    parts["observations"] = observations_stored.whole(own["seasons"] and own["seasons"].cycle)
    record = Record(kind(**{item.name: own[item.name] for item in fields(kind)}), **parts)
    return record if record.predictive else fit_predictive(record)  # as before version 4


# fmt: off
_GRID = Group(
    _grid, scalars="x y geographic", texts="dims", lists="shape", groups={"coords": Coordinates()},
    sources={"x": "names.x", "y": "names.y", "geographic": "names.geographic"},
)
_OBSERVATIONS = Group(
    Stored, arrays="values peak spread when", groups={"timeline": _Steps()},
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
    DailyRecord, arrays="seen followed scores occurrence", optional="scores occurrence law",
    sources={"timeline": "days"},
    groups={
        "timeline": _Steps(),
        "law": Group(DailyLaw, arrays="mean spread skew tail pareto", optional="pareto"),
        "spells": _SPELLS,
    },
)
_PREDICTIVE = Group(
    PredictiveMargins, scalars="seed stepped", arrays="shared years jumps",
    groups={
        "family": _Family(),
        "design": Group(
            Design, lists="harmonics", arrays="seasons summary prior", texts="names",
            scalars="response scaled pivot trend_harmonics",
        ),
        "fits": Group(SiteFits, arrays="estimate root patterns anchor correlation"),
    },
)
_RECORD = Group(
    _record, arrays="status",
    scalars="kind name title units history reference units_metadata line sitewise_events",
    optional="seasons margins daily predictive runs indices",
    sources={"kind": "kind.name", "observations": "observations.stored"}
    | {x: f"kind.{x}" for x in ("seasons", "margins", "daily")},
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
    scalars="alpha0 tau independent", optional="spells skill",
    groups={
        "design": _ARCHITECTURE, "weights": Arrays(), "progress": _PROGRESS,
        "steps": _STEPS, "typical": _STEPS, "spells": _SPELLS,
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
_DYNAMICS = Group(
    StateSpace, optional="coupling patterns persistence",
    groups={
        "filters": Group(Filters, arrays="decay terms", scalars="turn"),
        "persistence": Group(
            Persistence, scalars="memory held skew", arrays="mean variance margin"
        ),
        "coupling": Group(
            Coupling, scalars="period gain", arrays="kept entry coefficients innovations shares"
        ),
        "patterns": Group(Patterns, scalars="seas", arrays="rotation edges"),
    },
)
_STAGES: dict[str, Layout] = {"record": _RECORD, "fitted": _FITTED, "dynamics": _DYNAMICS}
_LINK = Group(
    state.Link, lists="ranks", arrays="axes roots levels", scalars="sample_size",
    optional="departure", groups={"departure": _DEPARTURE},
)
_TIES = Group(
    Ties, arrays="order", optional="dynamics", groups={"link": _LINK, "dynamics": _DYNAMICS}
)
MODEL = Group(
    SavedModel, optional="dynamics others ties",
    groups=_STAGES | {
        "others": Numbered(Group(SavedModel, groups=_STAGES, optional="dynamics")), "ties": _TIES
    },
)
CHECKPOINT = Group(
    SavedTraining, scalars="digest", groups={"record": _RECORD, "snapshot": _SNAPSHOT},
    optional="snapshot",
)
# fmt: on
