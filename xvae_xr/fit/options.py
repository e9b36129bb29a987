"""Checking the options of `fit`, and deciding each "auto", before any data are read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import checks
from xvae_xr.dependence.vae import fitting
from xvae_xr.dependence.vae.training import Schedule
from xvae_xr.domain import Covariates, Field, Grid
from xvae_xr.domain.arguments import Data
from xvae_xr.domain.space.covariates import named_covariates
from xvae_xr.domain.space.grid import given_knots
from xvae_xr.domain.space.patches import WIDE
from xvae_xr.domain.time.covariates import TIME, as_mapping
from xvae_xr.domain.time.timeline import RUN
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.choice import choose_kind
from xvae_xr.margins.bounds.support import checked_bounds, sign_of
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.predictive.design import RESPONSES
from xvae_xr.margins.sources.climate_models import listed
from xvae_xr.margins.sources.reference import near_the_sites

# The options that may differ between variables, with their defaults.
_BY_VARIABLE = {"tail": "upper", "bounds": "auto", "response": "auto"}
_DAILY_VALUES = 4_000_000  # that the predictive margins read, which takes a second or two
_LONGEST_STRIDE = 8  # days, beyond which they read the XVAE's own sample
_COVERAGE = 0.8  # of a month's steps, by default
_SCATTERED_COVERAGE = 0.4  # where those are spread over the month, as clouds leave them


class NetworkOptions(NamedTuple):
    """The options that shape the XVAE, as the user gave them."""

    knots: Any
    radius: Any
    noise: str
    max_steps: int | None

    def checked(self, grid: Grid, options: MarginOptions) -> fitting.Options:
        """Return the options with their defaults filled in, and lengths in the grid's space."""
        checks.one_of("noise", self.noise, ("auto", "white", "correlated"))
        steps = checks.whole("max_steps", 2000 if self.max_steps is None else self.max_steps, 1)
        radius = self.radius
        if radius is not None:
            radius = grid.chord(checks.between("radius", radius, 0, np.inf))
        return fitting.Options(
            knots=given_knots(grid, self.knots),
            radius=radius,
            noise="white" if options.paper and self.noise == "auto" else self.noise,
            schedule=Schedule(steps, 1e-3 if options.paper else 4e-3, options.paper),
            seed=options.seed,
        )


def checked_fields(source: Data, variable: Any, options: MarginOptions) -> list[Field]:
    """Return the field of each variable that is named, if they can be fitted together."""
    names = list(variable) if isinstance(variable, list | tuple) else [variable]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`variable` must name each variable once; got {variable!r}")
    fields = [Field.of(source, name) for name in names]
    if options.replicates in fields[0].data.dims:  # like members, they are no places
        fields = [replace(x, member=x.member or options.replicates) for x in fields]
    first, *others = fields
    names = [x.data.name for x in fields]
    for option in _BY_VARIABLE:
        if isinstance(value := getattr(options, option), Mapping) and not set(value) <= set(names):
            raise ValueError(f"`{option}` names {list(value)}, but the variables are {names}")
    if not others:
        return fields
    for field in others:
        same = field.time == first.time and field.grid.dims == first.grid.dims
        if not (same and np.array_equal(field.grid.xy, first.grid.xy, equal_nan=True)):
            raise ValueError(
                f"{field.data.name!r} runs along {field.data.dims}, and {first.data.name!r} along "
                f"{first.data.dims}. Variables must share their dates and sites, in the same order "
                "of dimensions; interpolate or transpose one of them."
            )
    if not choose_kind(first, options.kind).has_margins:
        raise ValueError(
            f"kind={options.kind!r} takes one variable; for several, use kind='maxima'"
        )
    reference = options.reference
    if reference is not None and set(names) - set(getattr(reference, "data_vars", ())):
        raise ValueError(f"`reference` must be a Dataset with all of {names}")
    if len(fields) * first.grid.size > WIDE:
        raise ValueError(
            f"{len(fields)} variables × {first.grid.size:,} cells are past the size limit of "
            f"{WIDE:,} for a joint model. Select a region, or coarsen it."
        )
    return fields


def settled(field: Field, options: MarginOptions, *, alone: bool) -> MarginOptions:
    """Return one variable's options, checked, with each "auto" and the paper's preset decided."""
    kind = choose_kind(field, options.kind)
    changes: dict[str, Any] = {"kind": kind.name}
    for option, default in _BY_VARIABLE.items():
        value = getattr(options, option)
        changes[option] = (
            value.get(field.data.name, default) if isinstance(value, Mapping) else value
        )
    covariates = options.covariates
    if isinstance(covariates, str):
        checks.one_of("covariates", covariates, ("auto", TIME))
        if covariates == "auto":
            covariates = TIME if kind.name == "series" and not options.paper else None
    if options.paper and covariates is not None:
        raise ValueError("the paper's decoder reads no covariates; drop `covariates` or `preset`")
    changes["bounds"] = checked_bounds(changes["bounds"])
    if options.harmonics is not None or options.paper:
        changes["harmonics"] = checks.whole("harmonics", options.harmonics or 0, 0)
    if options.min_coverage is None:
        changes["min_coverage"] = _COVERAGE
        changes["scattered_coverage"] = _COVERAGE if options.paper else _SCATTERED_COVERAGE
    options = replace(options, covariates=covariates, **changes)
    _check_suits(kind, field, options)

    if options.indices is not None:
        options = replace(options, indices=_checked_indices(kind, field, options))
    if options.replicates is not None:
        options = _by_run(field, options)
    changes = {"site_covariates": named_covariates(options.site_covariates, field.grid)}
    if options.models is not None:
        changes["models"] = listed(options.models, field, options.forcings, alone)
    size = field.data.size
    if options.reference is not None:
        changes["reference"] = near_the_sites(options.reference, field)
        size = max(size, changes["reference"].data.size)
    if field.timeline.pooled:  # the replicates lose their dates, so covariates are lined up first
        for option, given in options.given_series(with_time=True).items():
            lined = Covariates.of(given, field.timeline, option)
            names = ["year" if name == TIME else name for name in lined.names]
            changes[option] = dict(zip(names, lined.values.T, strict=True))
    stride = -(-size // _DAILY_VALUES)
    return replace(options, stride=stride if stride <= _LONGEST_STRIDE else 0, **changes)


def _check_suits(kind: Kind, field: Field, options: MarginOptions) -> None:
    """Refuse a tail, bounds, a response or a reference that this kind of input cannot have."""
    checks.one_of("response", options.response, RESPONSES)
    bounded = sign_of(options.tail) < 0 or options.bounds not in ("auto", (None, None))
    if bounded and not kind.has_margins:
        raise ValueError(
            f"kind={kind.name!r} comes on a scale of its own, so it takes no `bounds` and no lower "
            "`tail`. Use kind='maxima'."
        )
    borrows = options.reference is not None or options.models is not None
    if (borrows or options.response != "auto") and not (
        kind.has_margins and _has_paths(kind, field)
    ):
        raise ValueError(
            "`response`, `reference` and `models` are for `project`, which needs dated steps "
            "and kind 'series', 'daily' or 'maxima' of a month or more. For several runs, "
            "name their dimension as `replicates`."
        )


def _has_paths(kind: Kind, field: Field) -> bool:
    """Tell whether the record will have even, dated steps."""
    return not field.timeline.pooled and bool(kind.seasonal or Clock.of_blocks(field.timeline))


def _checked_indices(kind: Kind, field: Field, options: MarginOptions) -> dict[str, Any]:
    """Return the indices by name, refusing them where there are no paths for them to join."""
    given = options.indices
    if isinstance(given, xr.DataArray | pd.Series):
        given = {str(given.name or "index"): given}
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise ValueError(
            f"`indices` must be a series over time, or several by name; got {options.indices!r}"
        )
    if not _has_paths(kind, field):
        raise ValueError(
            "`indices` join the dynamics, which need days, months or years with their dates, and "
            f"the field has {field.timeline.describe()}. For several runs, name them as "
            "`replicates`."
        )
    indices = as_mapping(given, "indices")
    others = replace(options, indices=None).given_series()
    covariates = {TIME}.union(*map(as_mapping, others.values(), others))
    if twice := sorted(covariates & set(indices)):
        raise ValueError(
            f"{twice[0]!r} names both an index and a covariate. A series either forces the climate "
            "or swings with it, so give it once, or rename it."
        )
    if field.grid.size == 1 and field.data.name in indices:
        raise ValueError(f"index {field.data.name!r} has the field's own name; rename it")
    return indices


def _by_run(field: Field, options: MarginOptions) -> MarginOptions:
    """Check `replicates`, and line each series that differs between runs up with the field's."""
    dim = options.replicates
    data = field.data
    if dim in data.coords and not data[dim].ndim:  # a single run, which is no dimension any more
        data = data.expand_dims(str(dim))
    if dim not in data.dims or dim in (field.time, *field.grid.dims) or field.timeline.pooled:
        raise ValueError(
            f"`replicates` must name the dimension of independent runs over the same dates; got "
            f"{dim!r}, and the field has {data.dims}"
        )
    if options.reference is not None:
        raise ValueError(
            "`reference` follows one run of weather, so it cannot go with `replicates`"
        )

    def lined_up(name: str, series: Any) -> Any:
        if dim not in getattr(series, "dims", ()):
            return series
        labelled = dim in series.indexes and dim in data.indexes
        if labelled and data.indexes[dim].isin(series.indexes[dim]).all():
            series = series.sel({dim: data[dim].values})
        elif labelled or series.sizes[dim] != data.sizes[dim]:
            raise ValueError(f"covariate {name!r} lacks some of the field's runs along {dim!r}")
        labels = [key for key, coord in series.coords.items() if dim in coord.dims]
        return series.drop_vars(labels).rename({dim: RUN})

    changes: dict[str, Any] = {
        option: {name: lined_up(name, x) for name, x in as_mapping(given, option).items()}
        for option, given in options.given_series().items()
    }
    return replace(options, **changes)
