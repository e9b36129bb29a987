import numpy as np
import pytest
from scipy import stats

from xvae_xr.risk.curves import Curve

SHIFTS = 0.3 * stats.norm.ppf((np.arange(256) + 0.5) / 256)
ENDS = 0.3 * stats.norm.ppf([0.025, 0.975])


def members(count, shifts=SHIFTS):
    return shifts + np.random.default_rng(count).normal(size=(count, len(shifts)))


@pytest.mark.parametrize("count", [100, 400])
def test_intervals_are_those_of_the_draws_however_few_members_each_has(count):
    curve, chances = Curve(members(count), 0.95), np.array([0.5, 0.1, 0.02])
    levels, spread = stats.norm.isf(chances), np.hypot(1, 0.3)
    np.testing.assert_allclose(
        curve.level(chances), [spread * levels, *np.add.outer(ENDS, levels)], atol=0.07
    )
    wanted = stats.norm.sf([levels / spread, *-np.subtract.outer(ENDS, levels)])
    assert (abs(curve.probability(levels) - wanted) < 0.1 * (wanted[2] - wanted[1])).all()
    np.testing.assert_allclose(curve.mean(), [0, *ENDS], atol=0.07)


def test_draws_that_agree_leave_next_to_no_interval():
    values = members(400, 0 * SHIFTS)
    _, low, high = Curve(values, 0.95).probability(np.array([1.0]))
    counted = np.ptp(np.quantile((values >= 1).mean(axis=0), [0.025, 0.975]))
    assert high - low < counted / 3


def test_a_count_has_whole_levels_and_the_probabilities_of_what_it_counts():
    values = members(400)
    counts, chances = Curve(np.floor(values).clip(0), 0.95), np.array([0.4, 0.05, 0.01])
    smooth, limits = Curve(values, 0.95), np.array([1.0, 2])
    np.testing.assert_allclose(counts.probability(limits), smooth.probability(limits))
    np.testing.assert_array_equal(counts.level(chances), np.floor(smooth.level(chances)).clip(0))
    never, always = counts.probability(np.array([99.0, 0])).T
    assert never[0] == never[1] == 0 < never[2] < 1e-3
    assert always[0] == always[2] == 1
