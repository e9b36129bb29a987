"""Paths at places between a network's stations.

A place's normal score is kriged from the stations' scores in the same member and step, and gets the
kriging's error as noise. So what a path is given at the stations reaches the places around them.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from xvae_xr._util import Array, one_thread
from xvae_xr.domain import Timeline
from xvae_xr.heatwaves.outlooks import OBSERVED_UNTIL
from xvae_xr.margins.predictive.kriging import Correlogram, Kriging
from xvae_xr.model.ensembles import simulate
from xvae_xr.model.output import Output
from xvae_xr.model.paths.places import Chosen
from xvae_xr.model.request import Request, labelled
from xvae_xr.model.stages import Model
from xvae_xr.model.ungauged.values import BLOCK, nearest_stations, normal_scores, values_between
from xvae_xr.model.variables import together

_FORGOTTEN = 0.01  # the autocorrelation at which the noise's memory is cut off
_MOST_MEMORY = 0.95  # its lag-one autocorrelation, so that this takes at most 90 steps
_FIELDS = 4096  # of each month, which give a kriged score's deviation to 1%
_REPLICATES = 256  # of those, that give the correlogram
_PATHS = 32  # that give the noise's memory, each of so many steps
_STREAM = 16  # the key of the noise's random streams


class _Weather:
    """The way from the stations' normal scores to the places', at some numbered steps."""

    @one_thread()
    def __init__(
        self,
        stations: Array,
        places: Array,
        fields: dict[int, Array],
        paths: Array,
        numbers: Array,
        months: Array,
        key: tuple[int, ...],
    ) -> None:
        """Fit the spatial law to the model's own scores, which are free of gaps and shrunk.

        `fields` has (member, station) scores by calendar month, and `paths` is (member, step,
        station). The noise gets the memory of what a station's neighbours leave unexplained.
        """
        pooled = np.concatenate([x[: -(-_REPLICATES // len(fields))] for x in fields.values()])
        law = Correlogram.fit(stations, pooled.T, stations[:, :0])
        kriging = Kriging.of(law, stations, places, stations[:, :0], places[:, :0])  # with no drift
        weights = kriging.weights
        explained = [np.vecdot(weights @ np.corrcoef(x.T), weights) for x in fields.values()]
        variances = np.tile(np.mean(explained, axis=0), (12, 1))
        variances[list(fields)] = explained
        residuals = paths @ kriging.precision
        memory = np.mean(residuals[:, 1:] * residuals[:, :-1]) / np.mean(residuals**2)
        self.kriging = kriging._replace(weights=weights.astype(np.float32), precision=np.empty(0))
        # (calendar month, place) of the kriged score plus its noise
        self.deviations = np.sqrt(variances + kriging.variance).astype(np.float32)
        self.memory = np.clip(memory, _FORGOTTEN, _MOST_MEMORY)  # the noise's, at a lag of one
        self.numbers = numbers
        self.months = months
        self.key = key

    def scores(self, at_stations: Array, members: Array, rows: Array) -> Array:
        """Krige the (step, member, station) scores of one block's `members`, and add the noise.

        A station that was not observed at a step counts as the mean of those that were.
        """
        usual = np.ma.masked_invalid(at_stations).mean(axis=2, keepdims=True).filled(np.nan)
        scores = np.where(np.isnan(at_stations), usual, at_stations) @ self.kriging.weights.T
        normals = self._normals(int(members[0]) // BLOCK, self.numbers[rows])
        scores += self.kriging.errors(normals[:, members % BLOCK])
        return np.asarray(scores / self.deviations[self.months[rows], None])

    def _normals(self, block: int, numbers: Array) -> Array:
        """Draw a block's (step, member, input) autoregressions at the steps of these numbers.

        Each span of steps is filtered from the start of the one before, so no value depends on
        which others are asked for.
        """
        length = int(np.ceil(np.log(_FORGOTTEN) / np.log(self.memory)))
        shape = length, BLOCK, self.kriging.inputs
        normals = np.empty((len(numbers), *shape[1:]), np.float32)
        gain = np.sqrt(1 - self.memory**2)
        for span in np.unique(numbers // length).tolist():
            streams = (
                np.random.default_rng([*self.key, block, x % 2**32]) for x in (span - 1, span)
            )
            shocks = np.concatenate([x.standard_normal(shape, np.float32) for x in streams])
            shocks[0] /= gain  # a stationary start
            series = lfilter([gain], [1, -self.memory], shocks, axis=0)
            inside = numbers // length == span
            normals[inside] = series[length + numbers[inside] % length]
        return normals


def paths_between(
    model: Model,
    request: Request,
    chosen: Chosen,
    steps: Timeline,
    covariates: dict[str, Any],
    project: Callable[..., Any],
) -> Any:
    """Return the paths at the `chosen` places, given the function that draws the stations'.

    `project` takes a request, and any changes to the user's other arguments.
    """
    record = model.record
    seen = record.first_run().timeline
    clock = model.clock
    numbers = clock.number(steps)
    months, first = np.unique(clock.calendar_months(clock.number(seen)), return_index=True)
    with warnings.catch_warnings(action="ignore"):
        uniform = project(replace(request, scale="uniform"))
        fields = simulate(model, Request(_FIELDS, "uniform", 0), seen.labels.values[first])
        free = {"time": record.all_steps.labels.values[:_PATHS], "after": None, "given": None}
        paths = project(Request(_PATHS, "uniform", 0), covariates=None, **free)
    gauged = project(request)
    results = []
    for number, margins in enumerate(model.margins):
        sites = margins.record.sites

        def of(drawn: Any, name: str = margins.record.name) -> xr.DataArray:
            return drawn[name] if model.joint else drawn

        cells = chosen.cells[number]
        values = of(gauged).data[..., cells] + np.where(cells < 0, np.float32("nan"), 0)
        if places := chosen.between[number]:
            near = nearest_stations(margins, places)
            columns = sites.cells[near]
            by_month = normal_scores(of(fields).values[..., columns]).swapaxes(0, 1)
            weather = _Weather(
                sites.points[near],
                places.points,
                dict(zip(months.tolist(), by_month, strict=True)),
                normal_scores(of(paths).values[..., columns]),
                numbers,
                clock.calendar_months(numbers),
                (request.seed, _STREAM, number),
            )
            output = Output.of(model, number, margins.conditions(steps, covariates), request)
            at_stations = of(uniform).data[..., columns]
            kriged = values_between(at_stations, margins, places, output, weather.scores)
            values = np.where(cells < 0, kriged, values) if cells.max() >= 0 else kriged
        values = values.reshape(*values.shape[:2], *chosen.grid.shape)
        request = replace(request, members=len(values))
        results.append(labelled(values, margins.record, request, chosen.sites, steps, "project"))
        if until := of(gauged).attrs.get(OBSERVED_UNTIL):
            results[-1].attrs[OBSERVED_UNTIL] = str(until)  # without the stations' days
    origins = {k: x for k, x in gauged.coords.items() if x.dims == ("member",)}
    return together(model, results, ordered=request.scale == "data").assign_coords(origins)
