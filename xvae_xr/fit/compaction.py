"""Dropping the bits of a wide model that hold no information, so that its file compresses.

This is bit rounding (Klöwer and others 2021). It is done in the fit, so a saved model opens as it
was. The observations and the estimates keep every bit.
"""

from dataclasses import replace

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.state import Corrections, Fitted
from xvae_xr.domain.space.patches import Patches
from xvae_xr.model.record import Record

_OF_ERRORS = 7  # bits, which move a standard error by 0.4% at most, and its own error is over 10%
_OF_SCORES = 10  # bits, which move a score by 0.004 at most, a twentieth of its Monte Carlo error


def compact_record(record: Record) -> Record:
    """Round, in place, the errors of the margins and the depths of values that were drawn."""
    if not Patches.needed(record.sites):
        return record
    if record.predictive is not None:
        fits = record.predictive.fits
        for values in (fits.root, fits.patterns, fits.anchor):
            _round(values, _OF_ERRORS)
    if record.support.censors and record.observations.standard is not None:
        low, high = record.support.limits
        for step in record.observations.raw:
            for limit, past in ((low, step < low), (high, step > high)):
                step[past] = limit + _round((step[past] - limit).astype(np.float32), _OF_ERRORS)
    if (gev := record.kind.margins) is None:
        return record
    gev = replace(gev, covariance=_round(gev.covariance.astype(np.float32), _OF_SCORES))
    return replace(record, kind=replace(record.kind, margins=gev))  # type: ignore[type-var]


def compact_dependence(fitted: Fitted, record: Record) -> Fitted:
    """Round the corrections to the margins."""
    if not Patches.needed(record.sites):
        return fitted
    tables = (_round(x.astype(np.float32), _OF_SCORES) for x in vars(fitted.corrections).values())
    return replace(fitted, corrections=Corrections(*tables))


def _round(values: Array, bits: int) -> Array:
    """Keep so many of the 23 bits of each float32's fraction, in place."""
    unit = np.uint32(1 << (23 - bits))
    words = values.view(np.uint32)
    words += unit // 2
    words &= ~(unit - 1)
    return values
