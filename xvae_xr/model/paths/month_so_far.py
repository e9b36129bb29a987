"""What the first days of an unfinished month tell of its maximum."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util.scores import from_normal
from xvae_xr.domain import Field
from xvae_xr.model.output import posterior_of
from xvae_xr.model.paths.reading import Values
from xvae_xr.model.stages import Model

_LEAST_MONTHS = 6  # of `after`, from which the regression is fitted


class MonthSoFar(NamedTuple):
    """The last month of `after`, where its days stop before its end.

    The month's maximum is at least that of those days. Its normal score is also regressed on their
    largest anomaly, over the same days of the earlier months at all sites. Paths are conditioned
    on the prediction, plus an error of the regression's spread.
    """

    month: int
    reached: Values  # the maxima of the days so far
    predicted: Values  # those of the whole month, or none if `after` is too short to tell
    spread: float

    @classmethod
    def of(
        cls, model: Model, after: Field, whole: Values, covariates: dict[str, Any], scale: str
    ) -> "MonthSoFar | None":
        """Read the last month of `after`, or return None if it is one of the `whole` months."""
        steps = after.timeline
        month = model.clock.number(steps)[-1]
        margins = model.margins[whole.variable]
        if margins.record.daily or not steps.submonthly or month == whole.steps[0]:
            return None
        day = steps.day
        if month == whole.steps[-1] and day[-1] + steps.step > steps.labels.dt.days_in_month[-1]:
            return None
        whole = whole.between(whole.steps[0], month)
        early = replace(after, data=after.data.where(xr.Variable(steps.name, day <= day[-1])))

        def read(scale: str) -> Values:
            return Values.read(
                model, whole.variable, early, "`after`", covariates, scale, thin=True
            )

        reached = read(scale).between(month, month + 1)
        anomalies = read("anomaly")
        keys = (x.steps * model.site_count + x.sites for x in (anomalies, whole))
        _, rows, whole_rows = np.intersect1d(*keys, return_indices=True)
        if len(np.unique(whole.steps[whole_rows])) < _LEAST_MONTHS or not len(reached.steps):
            return cls(month, reached, reached.take(slice(0)), 0.0)
        earlier = anomalies.shown[rows, 0]
        line = np.polynomial.Polynomial.fit(earlier, whole.scores[whole_rows, 0], 1)
        spread = float(np.std(whole.scores[whole_rows, 0] - line(earlier), ddof=2))
        scores = line(anomalies.between(month, month + 1).shown).astype(np.float32)
        sites = reached.sites - model.dependence.columns[whole.variable].start
        law = posterior_of(model, whole.variable, sites).draw(None)(
            reached.predictors.take(np.array([-1]))
        )
        predictand = law.values(from_normal(scores.T[None].copy(), margins.scale))[0].T
        return cls(month, reached, reached._replace(predictand=predictand, scores=scores), spread)
