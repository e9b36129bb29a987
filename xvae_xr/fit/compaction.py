"""Dropping what a fitted model need not keep, so that its file is small.

A wide model loses the bits that hold no information, by bit rounding (Klöwer and others 2021). That
is done in the fit, so a saved model opens as it was. Observations and estimates keep every bit.
"""

from dataclasses import replace

import numpy as np

from xvae_xr._util import SITES_AT_ONCE, Array
from xvae_xr._util.deferred import deferred
from xvae_xr._util.pieces import slices
from xvae_xr.dependence.state import Corrections
from xvae_xr.domain.space.patches import Patches
from xvae_xr.margins.stage import Margins
from xvae_xr.model.stages import Model

_OF_ERRORS = 7  # bits, which move a standard error by 0.4% at most, and its own error is over 10%
_OF_SCORES = 10  # bits, which move a score by 0.004 at most, a twentieth of its Monte Carlo error


def with_half_roots(margins: Margins) -> Margins:
    """Hold a wide model's covariance factors, its largest array, in the 16 bits that it keeps.

    Those are a float32's sign, its exponent and `_OF_ERRORS` bits, which must not be over seven.
    """
    if margins.predictive is None or not Patches.needed(margins.record.sites):
        return margins
    fits = margins.predictive.fits
    halves = np.empty(fits.root.shape, np.uint16)
    for sites in slices(len(halves), SITES_AT_ONCE):
        halves[sites] = rounded(fits.root[sites], _OF_ERRORS).view(np.uint32) >> 16

    def read(sites: Array | None) -> Array:
        chosen = halves if sites is None else halves[sites]
        return np.left_shift(chosen, 16, dtype=np.uint32).view(np.float32)

    fits = fits._replace(root=deferred(halves.shape, np.float32, 0, read))
    return replace(margins, predictive=replace(margins.predictive, fits=fits))


def compacted(model: Model) -> Model:
    """Drop the scores of all days, and round a wide model's errors and corrections."""
    model = replace(model, margins=[replace(x, daily_scores=None) for x in model.margins])
    if not Patches.needed(model.record.sites):
        return model
    margins = model.margins[0]
    record = margins.record
    if margins.predictive is not None:
        fits = margins.predictive.fits
        for values in (fits.patterns, fits.anchor):
            values[...] = rounded(values, _OF_ERRORS)
    if record.support.censors and record.observations.standard is not None:
        low, high = record.support.limits
        for step in record.observations.raw:  # whose values past a limit were drawn
            for limit, past in ((low, step < low), (high, step > high)):
                step[past] = limit + rounded(step[past] - limit, _OF_ERRORS)
    if gev := margins.gev:
        margins = replace(margins, gev=replace(gev, covariance=rounded(gev.covariance, _OF_SCORES)))
    fitted = model.dependence.fitted
    tables = (rounded(x, _OF_SCORES) for x in vars(fitted.corrections).values())
    fitted = replace(fitted, corrections=Corrections(*tables))
    return replace(model, margins=[margins], dependence=replace(model.dependence, fits=[fitted]))


def rounded(values: Array, bits: int) -> Array:
    """Return the values as float32, rounded to so many of the 23 bits of their fraction."""
    unit = np.uint32(1 << (23 - bits))
    words = values.astype(np.float32).view(np.uint32)
    words += unit // 2
    words &= ~(unit - 1)
    return words.view(np.float32)
