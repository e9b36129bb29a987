"""Climate models' responses to the trend as the prior of the record's (Ribes et al. 2021).

A site's response is the models' mean response there, plus a departure that all sites share, plus
one of its own. The estimator takes the first out of the values, and fits the other two as it does
any trend. The shared departure has Student's t as its prior, so a record can overrule the models.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from xvae_xr._util import Array
from xvae_xr.margins.predictive.design import Design

_FREEDOM = 4  # of the t prior, as is usual for a robust one (Lange, Little and Taylor 1989)
_LOG_VARIANCES = np.linspace(-5, 15, 201)[:, None]  # of the normal laws whose mixture it is
# One or two models cannot show how models differ, so their scatter has a prior. Its constants are
# chosen, and the scatter of an ensemble outweighs them.
_USUAL_MODELS = 2  # the prior's weight, in models
_USUAL_SHARE = 0.3, 1.0  # by which CMIP's differ: of a shift, as of temperature, and of a factor
_USUAL_SPREADS = 0.5  # by which even models that show no response differ, over their runs
_OF_A_HARMONIC = 1 / 3  # of both, so that the four together differ less than the whole year
_OF_THE_PATTERN = 0.5  # by which models usually differ in their departures from the domain's mean


class Response(NamedTuple):
    """One model's coefficients for the terms that the models constrain."""

    model: str
    estimate: Array  # (site, term)
    errors: Array  # (replicate, some sites, term), whose sums of squares are sampling variances
    span: Array  # (term,) the range of its standardised covariate


class ModelPrior(NamedTuple):
    """The prior of the constrained terms, in the data's units."""

    models: tuple[str, ...]
    span: Array  # (term,) as in `Response`, of the median model
    terms: Array  # their numbers in the design
    mean: Array  # (site, term)
    shared: Array  # (term,) the squared scale of the departure that all sites share
    between: Array  # (term,) the variance of a site's own departure

    @classmethod
    def of(
        cls, responses: list[Response], design: Design, terms: Array, spread: float
    ) -> "ModelPrior":
        """Take the truth to lie as far from the models' mean as one more model would.

        The record's `spread` is relative to its mean where the response is a factor.
        """
        names, estimates, errors, spans = zip(*responses, strict=True)
        mean = np.mean(estimates, axis=0, dtype=float)
        scatter = np.sum([_shared_and_between(x[None] - mean) for x in estimates], axis=0)
        sampling = np.mean([_shared_and_between(x) for x in errors], axis=0)
        covariate = design.terms.covariate[terms]
        seasonal = design.terms.seasonal[terms]
        size = np.bincount(covariate, np.mean(mean**2, axis=0) * ~seasonal)[covariate] ** 0.5
        span = np.median(spans, axis=0)
        shared = np.hypot(_USUAL_SHARE[design.scaled] * size, _USUAL_SPREADS * spread / span)
        shared *= np.where(seasonal, _OF_A_HARMONIC, 1)
        usual = np.square([shared, _OF_THE_PATTERN * mean.std(axis=0)]) + sampling
        count = len(responses)
        variances = (scatter + _USUAL_MODELS * usual) / (count - 1 + _USUAL_MODELS)
        return cls(names, span, terms, mean, *(variances * (1 + 1 / count)))


class Constraint(NamedTuple):
    """What the models and the record each say of the response, over all sites and the year.

    The arrays run along the covariates. Responses are shifts, or logs of factors, for one unit.
    """

    models: tuple[str, ...]
    covariates: tuple[str, ...]
    of_models: Array  # (2, covariate): the mean and the scale of the prior
    of_record: Array  # (2, covariate): the estimate from the record alone, and its standard error
    weight: Array  # of the record in the posterior mean
    span: Array  # the range of the covariate in the median model

    @classmethod
    def of(cls, prior: ModelPrior, design: Design, record: Array) -> "Constraint":
        """Sum up a fit. The (3, term) `record` is as in `Hyperparameters.of_record`."""
        whole_year = design.terms.trend[prior.terms]
        covariate = design.terms.covariate[prior.terms][whole_year] - 1
        unit = design.summary[1, covariate]
        mean = prior.mean.mean(axis=0)
        departure, error, weight = record[:, prior.terms]
        return cls(
            prior.models,
            tuple(design.names[k] for k in covariate),
            np.array([mean, np.sqrt(prior.shared)])[:, whole_year] / unit,
            np.array([mean + departure, error])[:, whole_year] / unit,
            weight[whole_year],
            prior.span[whole_year] * unit,
        )


def record_weight(gap: Array, error: Array, scale: Array) -> tuple[Array, Array]:
    """Return the posterior mean and variance of the record's weight, under a t prior.

    The record lies `gap` from the prior's centre, with the variance `error`. The prior is a mixture
    of normal laws, whose variances are the squared `scale` times an inverse gamma variable.
    """
    prior = scale * np.exp(_LOG_VARIANCES)
    total = prior + error
    deviance = (
        _FREEDOM * (_LOG_VARIANCES + np.exp(-_LOG_VARIANCES)) + np.log(total) + gap**2 / total
    )
    chances = softmax(-deviance / 2, axis=0)
    weights = prior / total
    mean = np.sum(chances * weights, axis=0)
    return mean, np.sum(chances * (weights - mean) ** 2, axis=0)


def _shared_and_between(errors: Array) -> Array:
    """Sum the squares of (replicate, site, term) errors: their mean over sites, and the rest."""
    return np.sum([errors.mean(axis=1) ** 2, errors.var(axis=1)], axis=1)
