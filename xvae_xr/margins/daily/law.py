"""Each site's mean, spread and skewness through the year, and its tails, from sums of powers."""

from dataclasses import dataclass, replace

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr._util.scores import normal_to_gumbel
from xvae_xr.margins.daily import skewed
from xvae_xr.margins.laws import ParetoTailed, Skewed

SEASONS = 24
_DAYS_POOLED = 10.0, 45.0  # standard deviations: for the mean and the spread, and for the skewness
_AMPLE_YEARS = 30
_LARGEST_SCORE = 8.0


@dataclass(frozen=True)
class DailyLaw:
    """At the middle of each 24th of the year, as (season, site), and linear between them."""

    mean: Array
    spread: Array
    skew: Array
    tail: Array  # (site,)
    seen: Array  # (12, site): whether a site ever has that calendar month
    pareto: Array | None = None  # the posterior of the upper tail; files before version 7 have none

    @classmethod
    def of(cls, sums: Array, seen: Array) -> "DailyLaw":
        """From the (power, season, site) sums of the anomalies' powers 0 to 4."""
        years = np.median(sums[0].max(axis=0)) * SEASONS / 365
        near, far = (_kernel(days * max(1, _AMPLE_YEARS / years) ** 0.3) for days in _DAYS_POOLED)
        count, first, second, third, fourth = sums

        def pooled(kernel: Array, values: Array) -> Array:
            return np.asarray(kernel @ values / (kernel @ count))

        mean = pooled(near, first)
        fourth = fourth - mean * (
            4 * third - mean * (6 * second - mean * (4 * first - mean * count))
        )
        third = third - mean * (3 * second - mean * (3 * first - mean * count))
        spread = np.sqrt(np.maximum(pooled(near, second - mean * (2 * first - mean * count)), 1e-6))
        skewness = pooled(far, third / spread**3)
        skew, tail = skewed.of_moments(skewness, (fourth / spread**4).sum(0) / count.sum(0))
        if (np.abs(skew[count > 0]) >= skewed.MOST_SKEW).mean() > 0.25:
            warn(
                f"the daily anomalies have a skewness of about {np.median(skewness):.1f}, more "
                "than the daily law can follow, so it understates their long tail. Transform the "
                "field first, or fit its maxima."
            )
        parts = (x.astype(np.float32) for x in (mean, spread, skew, tail))
        return cls(*parts, seen)  # type: ignore[call-arg]

    def take(self, sites: Array) -> "DailyLaw":
        """These sites alone."""
        own = {name: x[..., sites] for name, x in vars(self).items() if name != "pareto"}
        return replace(self, **own)

    def at(self, design: Array) -> Skewed:
        """The way from normal scores to anomalies, on days of this `design`."""
        place = design[:, 0] * SEASONS - 0.5
        before, share = np.floor(place).astype(int), (place % 1).astype(np.float32)[:, None]
        mean, spread, skew = (
            x[before] * (1 - share) + x[(before + 1) % SEASONS] * share
            for x in (self.mean, self.spread, self.skew)
        )
        width = spread / np.sqrt(skewed.variance(skew, self.tail)).astype(np.float32)
        location = mean - width * skew * skewed.MEAN_R
        location[self.seen[design[:, 1].astype(int)] == 0] = np.nan
        body = Skewed(location, width, skew, self.tail[None])
        return body if self.pareto is None else ParetoTailed.of(body, self.pareto, np.zeros((1, 2)))

    def normal_scores(self, anomalies: Array, design: Array) -> Array:
        """Of (day, site) anomalies."""
        return np.clip(self.at(design).normal_scores(anomalies), -_LARGEST_SCORE, _LARGEST_SCORE)

    def scores(self, anomalies: Array, design: Array) -> Array:
        """The same as Gumbel scores."""
        return normal_to_gumbel(self.normal_scores(anomalies, design).astype(float)).astype("f4")


def power_sums(anomalies: Array) -> Array:
    """Sum the powers 0 to 4 of (day, site) anomalies, as (power, site). Their gaps become 0."""
    power, sums = np.isfinite(anomalies), np.empty((5, anomalies.shape[1]))
    anomalies[~power] = 0
    for total in sums:
        total[:] = power.sum(axis=0)
        power = power * anomalies
    return sums


def _kernel(days: float) -> Array:
    """(season, season) weights. None is zero, so a season with no data has its neighbours'."""
    apart = np.abs((np.arange(SEASONS)[:, None] - np.arange(SEASONS) + 12) % SEASONS - 12)
    return np.asarray(np.exp(-0.5 * (apart * 365 / SEASONS / days) ** 2) + 1e-6)
