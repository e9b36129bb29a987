"""The hindcast, its rivals and the errors of its gaps, against loops and known laws."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from benchmarks.correlated import red_noise
from tests.helpers import months, public_data, quick_fit
from tests.paths import cut_winters
from tests.paths.test_project import WARMING, site
from xvae_xr.cli.reports.contest import contest_table
from xvae_xr.domain import Field
from xvae_xr.fit import hindcast, rivals
from xvae_xr.margins.bounds.support import Support

pytestmark = pytest.mark.xdist_group("hindcast")
TIME = months(1981, 12 * 60)
SITES = 6
NORMAL = np.add.outer(
    3 * np.cos(np.pi * TIME.month.values / 6) + TIME.year.values / 10 - 190, np.arange(SITES)
)


def stations(values, time):
    place = {"lat": ("site", np.zeros(SITES)), "lon": ("site", np.arange(SITES))}
    return xr.DataArray(values, {"time": time} | place, ("time", "site"), "tas", {"units": "degC"})


def judged(field, first, horizon, n=200, **options):
    def fit(early, _):
        return quick_fit(early, max_steps=5, seed=0, **options)

    return hindcast.hindcast(Field.of(field), fit, {}, first, horizon, horizon, n, 0, False)


@pytest.fixture(scope="module")
def gaussian():
    """Months with a season, a trend, a variance of 1, and correlations of 0.5 and 0.6 in time."""
    noise = red_noise(np.random.default_rng(0), 0.6, len(TIME), 1 + SITES)
    return stations(NORMAL + (noise[:, 1:] + noise[:, :1]) / np.sqrt(2), TIME)


@pytest.fixture(scope="module")
def result(gaussian):
    return judged(gaussian, 35, 25)


def test_a_hindcast_counts_as_a_loop_would():
    series = site(3).sel(time=slice("2005"))
    options = {"max_steps": 25, "trend": WARMING}
    with pytest.warns(UserWarning, match="training stopped"):
        found = series.xvae.hindcast(first=20, stride=9, n=200, progress=False, **options)
    later = series.sel(time=slice("2001", None))
    paths = (
        quick_fit(series.sel(time=slice("2000")), **options)
        .project(200, time=later.time, seed=0)
        .compute()
    )
    rank, ours = (paths < later).mean("member"), found.sel(source="projected")
    assert ours.central_90 == pytest.approx(float(((rank >= 0.05) & (rank <= 0.95)).mean()))
    assert ours.reliability.sel(probability=0.2) == pytest.approx(float((rank > 0.8).mean()))
    pairs = abs(paths - paths.drop_vars("refit").rename(member="other")).mean()
    assert ours.crps == pytest.approx(float(abs(paths - later).mean() - pairs / 2), rel=1e-3)
    assert ours.rank_histogram.sum() == pytest.approx(1)
    assert found.xvae.plot_hindcast().axes[1].lines[1].get_ydata()[-1] == 100 * ours.reliability[-1]
    assert found.target.values.tolist() == ["sites", "next step"]
    with pytest.raises(ValueError, match="lower `first`"):
        series.xvae.hindcast(first=25)


def test_each_rival_scores_as_the_true_law_does_about_a_fitted_mean(gaussian, result, tmp_path):
    def crps(anomalies, spread):
        z = anomalies / spread
        terms = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
        return spread * terms.mean()

    angle = np.pi * TIME.month.values / 6
    design = np.c_[angle**0, np.arange(len(TIME)), np.cos(angle), np.sin(angle)]
    normal = design @ np.linalg.lstsq(design[:420], gaussian.values[:420])[0]
    anomalies = (gaussian.values - normal)[420:]
    roots = abs(np.diff(anomalies)) ** 0.5  # of differences that are standard normal
    expected = {
        "sites": crps(anomalies, 1),
        "regions": crps(anomalies[:, 1:] + anomalies[:, :-1], np.sqrt(3)) / 2,
        "pairs": np.mean((roots - stats.norm.expect(lambda x: abs(x) ** 0.5)) ** 2),
        "next step": abs(anomalies[1:] - 0.6 * anomalies[:-1]).mean(),
    }
    entrants = {"sites": 2, "regions": 2, "pairs": 1, "next step": 1}
    for target, wanted in expected.items():
        scores = result.score.sel(source=cut_winters.RIVALS, target=target).dropna("source")
        assert len(scores) == entrants[target]
        np.testing.assert_allclose(scores, wanted, rtol=0.06)
    gaps = result.score - result.score.sel(source="projected", drop=True)
    np.testing.assert_allclose(result.gap, gaps, atol=1e-12)
    result.to_netcdf(tmp_path / "hindcast.nc")
    assert all({"units", "long_name"} <= x.attrs.keys() for x in result.values())


def test_minima_score_as_the_maxima_of_their_negative(gaussian, result):
    lower = judged((-gaussian).assign_attrs(units="degC"), 35, 25, tail="lower")
    names = ["score", "gap_se", "above_99"]
    xr.testing.assert_allclose(lower[names], result[names], rtol=1e-3)


def test_gaps_leave_the_rivals_level_with_the_model(gaussian):
    ragged = gaussian.where(np.random.default_rng(0).random(gaussian.shape) > 0.2)
    ragged[: 12 * 15, 0] = ragged[12 * 50 :, 5] = ragged[12 * 30 : 12 * 45] = np.nan
    with pytest.warns(UserWarning, match="maxima are missing|extrapolates"):
        result = judged(ragged, 30, 15)
    assert result.origins == [2026]
    assert abs(result.gap / result.score).max() < 0.2
    assert result.gap_se.count() == 13


def test_the_rival_has_the_dry_days_and_the_amounts_of_each_season():
    rng = np.random.default_rng(0)
    phase = 2 * np.pi * np.arange(40 * 365)[:, None] / 365
    dry = 0.5 + 0.3 * np.cos(phase)
    law = stats.genextreme(-0.1, 10 + 2 * np.sin(phase), 2 * np.exp(0.2 * np.cos(phase)))
    rain = np.where(rng.random(phase.shape) < dry, 0, law.ppf(rng.random(phase.shape)))
    season = np.hstack([phase**0, np.cos(phase), np.sin(phase)])
    support = Support(power=0.5, low=0, low_limit=0.05)
    rival = rivals.SeasonalGev(rain, season, phase[:, :0], support)
    for chance in (0.1, 0.9, 0.99):
        wanted = np.nan_to_num(law.ppf((chance - dry) / (1 - dry)))
        np.testing.assert_allclose(rival.quantiles(slice(None), chance), wanted, rtol=0.04)


def test_the_rivals_correlation_is_nearer_the_truth_than_the_samples():
    distance = abs(np.arange(40.0)[:, None] - np.arange(40))
    truth = np.exp(-distance / 5)
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(40), truth, 30)
    root = rivals._correlation_root(scores, distance)
    assert np.std(root @ root.T - truth) < 0.6 * np.std(np.corrcoef(scores.T) - truth)


@pytest.mark.parametrize("lag_one", [0, 0.5])
def test_the_error_of_a_gap_is_its_scatter_under_autocorrelation(lag_one):
    counts = np.broadcast_to(np.repeat([100, 200, 100], 10), (5, 4, 30))  # as horizons overlap
    rng = np.random.default_rng(0)
    tables = []
    for _ in range(20):
        totals = counts * (5 + np.moveaxis(red_noise(rng, lag_one, 30, 5, 4), 0, -1))
        tables.append(hindcast._gaps(totals, counts, "m").isel(source=slice(1, None)))
    table = xr.concat(tables, "run")
    weights = counts[0, 0] / counts[0, 0].sum()
    lags = abs(np.arange(30)[:, None] - np.arange(30))
    exact = np.sqrt(2 * weights @ lag_one**lags @ weights)
    assert table.gap_se.median() == pytest.approx(exact, rel=0.15)
    assert 0.9 < (abs(table.gap) < table.gap_95).mean() < 0.995


def test_the_reports_table_says_better_worse_or_a_tie(result):
    table = result.assign(score=0 * result.score + 2, gap_se=0.1 + 0 * result.gap)
    table["gap"] = 0 * result.gap + xr.DataArray([0.5, -0.5, 0.2, 0.5], dims="target")
    table["gap_95"] = 0 * result.gap + xr.DataArray([0.3, 0.3, 0.3, np.nan], dims="target")
    _, copula, persistence = contest_table(table).rows
    assert copula.cells == [
        "Better: 25.0% less error (± 5.0%)",
        "Worse: 25.0% more error (± 5.0%)",
        "A tie: 10.0% less error (± 5.0%)",
        "–",
    ]
    assert persistence.cells == ["–", "–", "–", "Too few years to tell"]


def test_a_short_cut_of_european_rain_ranks_the_methods_as_other_winters_do():
    public_data("truth/europe_rain.nc")
    field = cut_winters.winters()[:436].thin(lat=3, lon=3)
    table = cut_winters.outcomes(*cut_winters.cut_and_truth(field, 0, False, 30, max_steps=5))
    assert len(table) == 6
    assert "contradiction" not in set(table.outcome)
    assert table.z.abs().max() < 4
