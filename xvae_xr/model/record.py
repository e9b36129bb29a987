"""The training record as arrays over sites, and the changes of scale that it defines."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads, warn
from xvae_xr._util.scores import normal_to_gumbel
from xvae_xr.dependence.sample.recipe import Scale
from xvae_xr.domain import Covariates, Field, Sites, Timeline, axis, units
from xvae_xr.domain.axes import find_time
from xvae_xr.domain.sentinels import HUGE
from xvae_xr.domain.time.covariates import TIME, as_fitted, as_mapping, line_up, warn_if_offset
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import Conditions, Observations
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import LocationScale
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.model.indices import Indices

SCALES = ("data", "anomaly", "uniform")

_FAR_KELVIN, _FAR_RANGES = 10.0, 3.0  # from the record, for new data
_LARGEST_DAY = 8.0  # normal score, whose chance a float64 still tells from one
_UNBOUNDED = Support()


@dataclass(frozen=True)
class Record:
    """All that a fit keeps of its input."""

    kind: Kind
    name: str
    title: str
    units: str
    history: str
    sites: Sites
    status: Array  # (cell,) over the whole grid
    observations: Observations
    covariates: Covariates  # of α and γ
    series: dict[str, xr.DataArray]  # covariates and indices as given, past the record too
    predictive: PredictiveMargins | None = None  # files before version 4 lack them
    reference: str = ""  # the longer records that they were fitted with, in words
    runs: Timeline | None = None  # the labels of the replicates
    units_metadata: str = ""  # whether temperatures are differences, if the input said
    indices: Indices | None = None  # that join the state; their values are in `series`
    support: Support = _UNBOUNDED  # the observations are of the variable that it leads to
    line: bool = False  # whether the predictive margins of maxima have a straight trend in time
    sitewise_events: bool = False  # whether `simulate` takes the sitewise margins, as in the paper

    @property
    def attrs(self) -> dict[str, str]:
        """Give the attributes of the input that results take over."""
        stated = {"units_metadata": self.units_metadata} if self.units_metadata else {}
        return {"history": self.history, "units": self.units} | stated

    @property
    def latent_units(self) -> str:
        """Give the units of the variable that the margins describe."""
        plain = self.support.power == 1 or self.units == "1"
        return self.units if plain else f"({self.units})^{self.support.power:.3g}"

    @property
    def scale(self) -> Scale:
        """Name the scale of the scores that the predictive margins take."""
        return self.predictive.family.scale if self.predictive else "gumbel"

    @property
    def timeline(self) -> Timeline:
        """The training steps."""
        return self.observations.timeline

    @property
    def margin_names(self) -> tuple[str, ...]:
        """The covariates that move the margins."""
        own = () if self.kind.margins is None else self.kind.margins.terms.covariates.names
        return tuple(dict.fromkeys([*self.kind.forcings, *own]))

    @property
    def movers(self) -> tuple[str, ...]:
        """Name all that moves the margins, with "time" for a straight trend."""
        return tuple(
            dict.fromkeys([*[TIME] * (self.line or self.kind.has_line), *self.margin_names])
        )

    @property
    def index_names(self) -> tuple[str, ...]:
        """Name the indices that join the state."""
        return self.indices.names if self.indices else ()

    def forcing(self, steps: Timeline, given: dict[str, Any]) -> Array:
        """Give (step, mover) values for the indices: as `given`, as fitted, or else the last."""
        columns = [np.empty((len(steps), 0))]
        for name in self.movers:
            found = steps.years
            if name != TIME:
                fitted = self.series[name]
                own = given.get(name, np.nan)
                found = line_up(name, fitted, steps, whole=False)
                if not isinstance(own, list | tuple | np.ndarray):  # those are of other steps
                    own = line_up(name, own, steps, whole=False)
                    found = np.where(np.isnan(own), found, own)
                ends = fitted.values[np.isfinite(fitted.values)][[0, -1]]
                found = np.where(
                    np.isnan(found), ends[1 * (steps.years > self.timeline.years[0])], found
                )
            columns.append(found[:, None])
        return np.concatenate(columns, axis=1)

    @property
    def all_steps(self) -> Timeline:
        """Give the steps of the input, of which a daily record observes only some."""
        return self.kind.daily.days if self.kind.daily else self.timeline.dates

    @cached_property
    def training(self) -> Conditions:
        """Give the conditions of the training steps."""
        return self.conditions(self.timeline, {})

    def first_run(self) -> "Record":
        """Keep the observations of the first of the replicates alone, as an ordinary record."""
        if self.runs is None:
            return self
        seen = self.observations.take(self.timeline.runs == self.timeline.runs[0])
        return replace(self, observations=replace(seen, timeline=seen.timeline.dates), runs=None)

    def by_run(self, result: xr.DataArray, steps: Timeline) -> xr.DataArray:
        """Give the replicates among these `steps` of a result their dimension back."""
        if self.runs is None or steps.dates is steps:
            return result
        labels = self.runs.take(np.unique(steps.runs)).labels
        name = f"{self.runs.name}_" if self.runs.name in result.dims else self.runs.name
        parts = [result.isel({steps.name: steps.runs == k}) for k in np.unique(steps.runs)]
        joined = xr.concat(
            parts, axis(name, labels.values), coords="minimal", compat="override", join="outer"
        )
        return joined.transpose(*result.dims[: result.dims.index(steps.name)], name, ...)

    def at(self, sites: Any) -> "Record":
        """These sites alone."""
        own = Sites(self.sites.grid, self.sites.cells[sites])
        seen = self.observations
        return replace(
            self,
            kind=self.kind.take(sites),
            sites=own,
            observations=seen.take(slice(None), sites),
            predictive=self.predictive and self.predictive.take(sites),
        )

    def steps(self, time: Any) -> Timeline:
        """The steps that `time` names, in or beyond the record."""
        return self.kind.steps(self.timeline, time)

    def given(self, covariates: Any) -> dict[str, Any]:
        """A user's values by name, each of which the model must know."""
        given = {} if covariates is None else as_mapping(covariates, "covariates")
        known = {*self.covariates.names, *self.movers}
        if natural := sorted(set(given) & set(self.index_names) - known):
            raise ValueError(
                f"{natural[0]!r} is an index of the model's state, and no covariate. Paths take it "
                f"as given={{{natural[0]!r}: ...}}."
            )
        if unknown := sorted(set(given) - known):
            raise ValueError(f"the model has no covariate {unknown[0]!r}; it has {sorted(known)}")
        for name in given.keys() & self.series.keys():
            old, new = (getattr(x[name], "attrs", {}).get("units") for x in (self.series, given))
            if old and new and units.convert(1.0, new, old, difference=True) != 1:
                raise ValueError(
                    f"covariate {name!r} is in {new!r}, but was fitted in {old!r}; convert it"
                )
        return given

    def check_scenarios(self, given: dict[str, Any], steps: Timeline) -> None:
        """Warn of offsets in series for `steps` after the record; within it, they are meant."""
        if (steps.dated or steps.counts_years) and steps.years.max() > self.timeline.years.max():
            for name in given.keys() & self.series.keys():
                warn_if_offset(name, given[name], self.series[name])

    def values_of(self, covariates: Covariates, steps: Timeline, given: dict[str, Any]) -> Array:
        """(step, covariate): as `given`, and else as the fit was."""
        return covariates.at(steps, self.timeline, given, self.series)

    def conditions(self, steps: Timeline, given: dict[str, Any]) -> Conditions:
        """What the margins depend on at any steps."""
        design = self.kind.design(steps)
        trend = self._trend(steps, given)
        if (margins := self.kind.margins) is not None:
            values = self.values_of(margins.terms.covariates, steps, given)
            design = margins.terms.matrix(steps, values)
            trend |= dict(zip(margins.terms.covariates.names, values.T, strict=True))
        return Conditions(steps, design, trend)

    def predictors(self, conditions: Conditions) -> Predictors:
        """Give what the predictive margins depend on. A `time` that is given names a month."""
        steps = self.kind.covering(conditions.steps)
        time = conditions.trend.get(TIME, steps.position) + steps.years - steps.position
        known = conditions.trend | {TIME: time}
        return Predictors(steps.years, {name: known[name] for name in self.movers})

    def beyond(self, steps: Timeline, given: dict[str, Any]) -> set[str]:
        """Name the covariates, and time, that leave their range in the record."""
        fitted = [Covariates.of(TIME, self.timeline), self.covariates]
        if self.kind.margins is not None:
            fitted.append(self.kind.margins.terms.covariates)
        fitted += [
            Covariates((name,), x[:, None]) for name, x in self._trend(self.timeline, {}).items()
        ]
        found = set()
        for each in fitted:
            values = self.values_of(each, steps, given)
            low = each.values.min(0)
            high = each.values.max(0)
            excess = np.maximum(low - values.min(axis=0), values.max(axis=0) - high) / (high - low)
            found |= {name for name, x in zip(each.names, excess, strict=True) if x > 1e-9}
        return found

    def _trend(self, steps: Timeline, given: dict[str, Any]) -> dict[str, Array]:
        steps = self.kind.covering(steps)
        return {
            name: line_up(name, given[name], steps)
            if name in given
            else as_fitted(name, self.series, steps)
            for name in (*self.kind.forcings, *given.keys() & {TIME})
        }

    def field(self, data: xr.DataArray | xr.Dataset, *, anywhere: bool = False) -> Field:
        """Take a user's data as this variable. `anywhere` lets it be one station, by its name."""
        if not isinstance(data, xr.DataArray | xr.Dataset):
            raise TypeError(f"expected a DataArray or a Dataset; got {type(data).__name__}")
        time = self.timeline.name
        dims = self.sites.grid.dims
        if time in data.coords and not data[time].ndim and find_time(data) is None:
            data = data.expand_dims(time)  # one step, chosen by its label
        named = isinstance(data, xr.Dataset) and self.name in data
        field = Field.of(data, self.name if named else None)
        if anywhere and len(dims) == 1 and dims[0] in field.data.coords and not field.has_grid:
            lone = dims[0] not in field.data.dims
            field = replace(field, data=field.data.expand_dims(dims[0]) if lone else field.data)
        return field

    def observe(
        self, field: Field, given: dict[str, Any], what: str = "`data`", cells: Array | None = None
    ) -> Observations:
        """New data as the sites saw theirs, with all that was fitted held fixed.

        The sites' `cells` in the field's grid are found, unless they are given.
        """
        field = self.kind.arranged(self.placed(field))
        if cells is None:
            cells = self.sites.grid.match(field.grid, self.sites.cells, what)
        if field.timeline.dated != self.timeline.dated:
            needs = "dated" if self.timeline.dated else "undated"
            raise ValueError(f"{what} must have {needs} steps, as the training record has")
        raw = self.observations.raw
        ends = self.support.outward(np.array([np.nanmin(raw), np.nanmax(raw)]))
        own = xr.DataArray(ends, name=f"{self.name} {self.title}", attrs=self.attrs)
        field = field.screened(np.inf if self.kind.own_scale else HUGE)
        field = replace(field, data=units.converted(field.data, own, what, daily=field.daily))
        field = self.kind.inward(field, self.support, getattr(self.kind.seasons, "min_coverage", 0))
        seen = self.kind.observe(field, cells, self._trend(field.timeline, given))
        rows = np.flatnonzero(np.isfinite(seen.values).any(axis=1))
        if not len(rows):
            raise ValueError(f"{what} holds no whole month, or no value, at the model's sites")
        self._warn_if_unlike(
            seen, ends, what, units.is_anomaly(field.data) != units.is_anomaly(own)
        )
        return seen.take(rows)

    @property
    def station_names(self) -> pd.Index | None:
        """Give the names of a network's cells, if they tell them apart."""
        grid = self.sites.grid
        names = grid.coords.indexes.get(grid.dims[0]) if len(grid.dims) == 1 else None
        return None if names is None or not names.is_unique or names.dtype.kind in "iuf" else names

    def placed(self, field: Field) -> Field:
        """Named stations that come without positions take the record's."""
        grid = self.sites.grid
        data = field.data
        known = self.station_names
        if field.has_grid or known is None or (given := data.indexes.get(known.name)) is None:
            return field
        places = {name: grid.coords[name].reindex({known.name: given}) for name in grid.names[:2]}
        return replace(field, data=data.assign_coords(places))

    def _warn_if_unlike(
        self, seen: Observations, ends: Array, what: str, named_otherwise: bool
    ) -> None:
        low, high = np.sort(ends)
        middle = self.support.restored(np.nanmedian(seen.raw))
        allowed = _FAR_RANGES * (high - low)
        if units.temperature_scale(self.units):
            allowed = units.convert(_FAR_KELVIN, "K", self.units, difference=True)
        if max(low - middle, middle - high) > (0 if named_otherwise else allowed):
            warn(
                f"{what} holds values of about {middle:.4g}, but the model was fitted to "
                f"{low:.4g} to {high:.4g}. Check that it is {self.title} too, in {self.units!r}."
            )

    def predictand(self, seen: Observations, conditions: Conditions) -> Array:
        """Give what the predictive margins describe of new data, where those at a bound stay."""
        values = self.kind.predictand(seen, conditions)
        if not self.support.censors:
            return values
        return np.where(self.support.sides(seen.raw) == 0, values, seen.raw)

    def outward(self, scale: str, *, censored: bool = True) -> Callable[[Array], Array]:
        """Give the way from the model's values on this `scale` to the user's. It may overwrite."""
        if scale == "data" or (scale == "anomaly" and self.kind.seasons is None):
            return self.support.outward if censored else self.support.restored
        if scale == "uniform" and self.support.sign < 0:
            return partial(np.subtract, 1)
        return Support(self.support.sign).restored

    def anomaly_law(self, conditions: Conditions) -> LocationScale | None:
        """Give the law of (step, site) anomalies under which the XVAE takes its scores.

        It is each site's own where the kind fits one, and else the predictive estimate.
        """
        law = self.kind.sitewise(conditions)
        if law is None and self.predictive is not None:
            baseline, spread = self.kind.standardisation(conditions, None)
            law = self.predictive.draw(None)(self.predictors(conditions)).mapped(lambda x: x[:, 0])
            law = law.rescaled(-baseline / spread, 1 / spread)
        if law is not None and (unseen := self.kind.unseen(conditions.design)) is not None:
            law = law.rescaled(np.where(unseen, np.nan, 0).astype(np.float32))
        return law

    def scores(self, values: Array, conditions: Conditions) -> tuple[Array, int]:
        """Gumbel scores (or log x, on the own scale), and how many lay beyond an end point."""
        if scores := self.kind.scores(values, conditions.design, len(self.timeline)):
            return scores

        def of_sites(sites: Array) -> Array:
            law = self.at(sites).anomaly_law(conditions)
            assert law is not None
            normal = law.normal_scores(values[:, sites]).clip(-_LARGEST_DAY, _LARGEST_DAY)
            return normal_to_gumbel(normal.astype(float)).astype(np.float32)

        batches = np.array_split(np.arange(len(self.sites)), -(-len(self.sites) // SITES_AT_ONCE))
        return np.concatenate(in_threads(of_sites, batches), axis=1), 0

    def training_scores(self) -> Array:
        """`scores` of the training fields."""
        return self.scores(self.observations.values, self.training)[0]

    def training_input(self) -> Array:
        """The training fields as the network sees them."""
        return self.quantile_mapped(self.training_scores())

    def quantile_mapped(self, scores: Array, *, back: bool = False) -> Array:
        """Map the scores' quantiles to take the GEV's pooled misfit out, or to put it `back`.

        A misfit would otherwise pass for a feature of the dependence.
        """
        if self.kind.margins is None or self.kind.margins.misfit is None:
            return scores
        source, target = self.kind.margins.misfit[:: -1 if back else 1]
        return (scores + np.interp(scores, source, target - source)).astype(np.float32)

    def describe(self, scale: str) -> tuple[str, str]:
        """The long name and the units of fields on `scale`."""
        if scale == "uniform":
            return f"{self.title} on the uniform scale", "1"
        own = self.title, self.units
        if scale != "anomaly":
            return own
        title, unit = self.kind.describe(*own)
        return title.replace("maximum", "minimum", self.support.sign < 0), unit
