"""Block maxima and other replicates, with a GEV at each site."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.sample.recipe import GevScale
from xvae_xr.dependence.state import Fitted
from xvae_xr.domain import Covariates, Field, Timeline
from xvae_xr.domain.time.covariates import TIME, as_mapping, as_series
from xvae_xr.kinds.base import Kind, Preparation
from xvae_xr.kinds.observations import Conditions, Designs, Observations, Sample
from xvae_xr.margins.gev.fitting import Terms
from xvae_xr.margins.gev.law import Parameters
from xvae_xr.margins.gev.sitewise import Margins, fit_margins
from xvae_xr.margins.status import Status


@dataclass(frozen=True)
class Maxima(Kind):
    """The values themselves follow the GEV."""

    name, noun = "maxima", "maxima or replicates"
    margins: Margins = dataclasses.field()

    @classmethod
    def plan(cls, field: Field, options: Preparation) -> Timeline:
        return field.timeline

    @classmethod
    def prepare(cls, field: Field, options: Preparation, show: bool) -> tuple[Self, Sample]:
        if indices := options.indices:  # there is no other trend for them to drive
            own = options.margin_covariates
            own = {TIME: field.timeline.position} if isinstance(own, str) else own
            own = {} if own is None else as_mapping(own, "margin_covariates")
            own = {name: as_series(name, x, field.timeline) for name, x in own.items()}
            options = dataclasses.replace(options, margin_covariates=indices | own)
        margins, sample = cls._fit_gev(cls._screened(field, *cls._read(field, show)), options)
        return cls(margins), sample

    def scores(self, values: Array, design: Array, steps: int) -> tuple[Array, int]:
        return self.margins.scores(values, design)

    def values(self, scores: Array, design: Array) -> Array:
        return Parameters.of(self.margins.theta, design).value(scores.T).T

    def output(
        self, fitted: Fitted, conditions: Conditions, scale: str, seen: Observations | None
    ) -> GevScale:
        law = Parameters.of(self.margins.theta, conditions.design)
        baseline, spread = self.standardisation(conditions, seen) if scale == "data" else (0.0, 1.0)
        location, width = baseline + spread * law.location.T, spread * law.scale.T
        return GevScale(location.astype(np.float32), width.astype(np.float32), law.shape[:, 0])

    def designs(self, conditions: Conditions) -> Designs:
        """What refits of the maxima, in the data's units about the baseline, depend on."""
        slow = len(self.margins.terms.covariates.names)
        return Designs(conditions.design, conditions.design, slow, slow)

    def standardisation(self, conditions: Conditions, seen: Observations | None) -> tuple[Any, Any]:
        """The baseline and the spread that were taken out of the maxima."""
        return 0.0, 1.0

    @staticmethod
    def _fit_gev(sample: Sample, options: Preparation) -> tuple[Margins, Sample]:
        timeline, harmonics = sample.seen.timeline, options.harmonics
        if harmonics is None:
            # Two harmonics take eight more parameters, which need a decade of whole years.
            all_year = timeline.subannual and len(np.unique(timeline.months % 12)) >= 10
            harmonics = int(np.searchsorted([72, 120], len(timeline), "right")) if all_year else 0
        covariates = Covariates.of(options.margin_covariates, timeline, "margin_covariates")
        terms = Terms.checked(harmonics, covariates, timeline)
        margins, status = fit_margins(sample.seen.values.T, timeline, terms)
        return margins.take(status == Status.FITTED), sample.keep(status)
