"""The tail of a statistic that a question is about, and whether the model can answer for it."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.model.decisions.trial import FAR, Trial, holds
from xvae_xr.model.stages import Model

_ROUNDING = 1e-6  # of a statistic's size, below which a shift has not moved it


def sign_asked(trial: Trial, model: Model, tail: str | None) -> int:
    """Return −1 if low values of the statistic are the extreme ones, and else 1.

    A model that kept only each month's extreme refuses a question about the other side.
    """
    sign = _usual_sign(trial, model) if tail is None else sign_of(tail)
    monthly = {x.record.name: x.record.support for x in model.margins if x.of_extreme_days}
    if not monthly:
        return sign
    rise = sign * _shifted(trial, {name: FAR * x.sign for name, x in monthly.items()})
    if (rise < 0).any() and not (rise > 0).any():
        kept = " and ".join(f"{x.extreme} {name}" for name, x in monthly.items())
        raise ValueError(
            f"the model holds only each month's {kept}, but the statistic's "
            f"{'upper' if sign > 0 else 'lower'} tail lies on the other side. Give the other "
            "`tail`, or fit with the other `tail` or with kind='daily'."
        )
    return sign


def _usual_sign(trial: Trial, model: Model) -> int:
    """Return −1 for a level of a variable whose lower tail was fitted, such as its minimum.

    Whatever grows as that variable falls, such as a count of frosts, has 1.
    """
    lower = [x.name for x in model.records if x.support.sign < 0]
    if not lower:
        return 1
    near, far = (_shifted(trial, dict.fromkeys(lower, -x)) for x in (1, FAR))
    if (far >= 0).any() and not (far < 0).any():
        return 1
    if not (far > 0).any() and holds(far, FAR * near, -0.01 * np.fmin.reduce(far, None)):
        return -1
    raise ValueError(
        f"the lower tail of {lower} was fitted, but the statistic neither falls in step with it "
        "nor grows. Say which of its values are the extreme ones, with tail='lower' or 'upper'."
    )


def _shifted(trial: Trial, deviations: dict[str, int]) -> Array:
    """Return the statistic's rise as these variables shift by so many standard deviations."""
    rise = trial.rise(lambda x: x + deviations.get(x.name, 0) * trial.spreads[x.name])
    return np.where(np.abs(rise) < _ROUNDING * np.abs(trial.before), 0, rise)
