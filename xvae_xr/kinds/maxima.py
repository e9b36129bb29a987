"""Block maxima and other replicates, with a GEV at each site."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from xvae_xr._util import Array
from xvae_xr.diagnostics.drift import sites_drift
from xvae_xr.domain import Covariates, Field, Timeline
from xvae_xr.domain.time.covariates import TIME, as_mapping, as_series
from xvae_xr.kinds.base import Kind, Preparation
from xvae_xr.kinds.observations import Conditions, Observations, Sample
from xvae_xr.margins.bounds.completion import censored_gev, completed, in_zones
from xvae_xr.margins.gev.fitting import SitewiseGev, Terms, fit_margins
from xvae_xr.margins.laws.base import EstimableFamily, LocationScale
from xvae_xr.margins.laws.gev import GEV
from xvae_xr.margins.status import Status


@dataclass(frozen=True)
class Maxima(Kind):
    """The values themselves follow the GEV."""

    name = "maxima"
    noun = "maxima or replicates"
    has_margins = True
    margins: SitewiseGev = dataclasses.field()

    @classmethod
    def plan(cls, field: Field, options: Preparation) -> Timeline:
        return field.timeline

    @classmethod
    def prepare(cls, field: Field, options: Preparation, show: bool) -> tuple[Self, Sample]:
        if forcings := options.forcings:  # there is no other trend for them to drive
            own = options.margin_covariates
            own = {TIME: field.timeline.dates.position} if isinstance(own, str) else own
            own = {} if own is None else as_mapping(own, "margin_covariates")
            own = {name: as_series(name, x, field.timeline) for name, x in own.items()}
            options = dataclasses.replace(options, margin_covariates=forcings | own)
        sample = cls._screened(field, options, *cls._read(field, show))
        default = options.margin_covariates is None and options.trend and not options.paper
        if default and sites_drift(sample.seen.values, sample.seen.timeline):
            # An evident trend would otherwise pass for dependence in training.
            options = dataclasses.replace(options, margin_covariates=TIME)
        margins, sample = cls._fit_gev(sample, options)
        return cls(margins), sample

    def scores(self, values: Array, design: Array, steps: int) -> tuple[Array, int]:
        return self.margins.scores(values, design)

    def sitewise(self, conditions: Conditions) -> LocationScale:
        return GEV.of(self.margins.theta, conditions.design)

    def family(self, nearly_normal: bool) -> tuple[EstimableFamily, list[int]]:
        return GEV, [self.margins.terms.harmonics, self.margins.terms.harmonics, 0]

    @staticmethod
    def _fit_gev(sample: Sample, options: Preparation) -> tuple[SitewiseGev, Sample]:
        timeline = sample.seen.timeline
        harmonics = options.harmonics
        if harmonics is None:
            # Two harmonics take eight more parameters, which need a decade of whole years.
            all_year = timeline.subannual and len(np.unique(timeline.months % 12)) >= 10
            harmonics = int(np.searchsorted([72, 120], len(timeline), "right")) if all_year else 0
        covariates = Covariates.of(options.margin_covariates, timeline, "margin_covariates")
        terms = Terms.checked(harmonics, covariates, timeline)
        if sample.support.censors:
            sample = sample._replace(seen=_completed(sample, terms.matrix(timeline)))
        margins, status = fit_margins(sample.seen.values.T, timeline, terms)
        return margins.take(status == Status.FITTED), sample.keep(status)


def _completed(sample: Sample, design: Array) -> Observations:
    """Draw the censored maxima in place. Those of a series are drawn as anomalies."""
    seen = sample.seen
    raw = sample.seen.raw
    limits = sample.support.limits

    def complete(sites: Array, rng: np.random.Generator) -> None:
        if not sample.support.sides(raw[:, sites]).any():
            return
        own = seen.take(slice(None), sites)
        if own.peak is None or own.spread is None:
            raw[:, sites] = completed(own.values, limits, design, censored_gev, rng)
            return
        low, high = (own.values + (x - own.peak) / own.spread for x in limits)
        found = completed(own.values, (low, high), design, censored_gev, rng)
        if seen.standard is None:
            seen.values[:, sites] = found
        raw[:, sites] = own.peak + (found - own.values) * own.spread

    in_zones(complete, sample.sites.points)
    return (
        seen if seen.standard is None else Observations.monthly(seen.timeline, raw, *seen.standard)
    )
