"""Floors and ceilings, as censoring, and the Pareto tail of days."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.signal import lfilter

from tests.helpers import days, months, quick_fit
from xvae_xr.margins.bounds import completion, gibbs
from xvae_xr.margins.bounds.support import Support, bounded, past_the_limit

TIME = days(2001, 2016)
SEASON = np.cos(2 * np.pi * TIME.day_of_year.values / 365.25)[:, None]


def weather(memory, sites=5, steps=TIME.size, shared=0.7):
    rng = np.random.default_rng(0)
    shocks = shared**0.5 * rng.normal(size=(steps, 1))
    shocks = shocks + (1 - shared) ** 0.5 * rng.normal(size=(steps, sites))
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)


def field(values, name, units, time=TIME):
    places = {
        axis: ("site", np.arange(values.shape[1]) ** power) for axis, power in (("x", 1), ("y", 2))
    }
    return xr.DataArray(values, {"time": time, **places}, ("time", "site"), name, {"units": units})


def rain():
    chance = 0.4 + 0.2 * SEASON
    wet = (stats.norm.cdf(weather(0.5)) - 1 + chance).clip(0) / chance
    return field(stats.gamma.ppf(wet, 0.8, scale=7 + 3 * SEASON).round(1), "pr", "mm")


@pytest.fixture(scope="module")
def rain_model():
    return quick_fit(rain(), kind="daily", knots=2)


def test_the_censored_regression_is_that_of_scipy():
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(3000), rng.normal(size=3000)]
    values = (design @ [0.3, 1] + np.exp(design @ [0, 0.2]) * rng.normal(size=3000)).clip(0, 2)
    sides = (values == 2).astype(int) - (values == 0)

    def cost(theta):
        law = stats.norm(design @ theta[:2], np.exp(design @ theta[2:]))
        terms = np.choose(sides + 1, [law.logcdf(values), law.logpdf(values), law.logsf(values)])
        return -terms.sum()

    found = completion.tobit(values[:, None], sides[:, None], design).ravel()
    np.testing.assert_allclose(found, optimize.minimize(cost, np.zeros(4)).x, atol=0.01)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_censored_gev_keeps_its_shape(side):
    values = stats.genextreme.rvs(-0.15, 3, 2, (6000, 1), random_state=0)
    limit = np.quantile(values, 0.5 + 0.3 * side)
    sides = side * (side * (values - limit) > 0)
    law = completion.censored_gev(np.where(sides, limit, values), sides, np.ones((6000, 1)))
    levels = np.array([0.25, 0.5, 0.75, 0.99][: 4 - (side > 0)])
    ours = stats.genextreme(-law.shapes[0][0, 0], law.location[0, 0], law.scale[0, 0]).ppf(levels)
    np.testing.assert_allclose(ours, stats.genextreme(-0.15, 3, 2).ppf(levels), rtol=0.05)


def test_drawn_scores_have_the_dependence_of_those_that_were_censored():
    truth = weather(0.6, sites=12, shared=0.8)
    sides, rng = -1 * (truth < 0.25), np.random.default_rng([0, 0])
    found = gibbs.drawn(truth.clip(0.25), sides, np.full(truth.shape, 0.6), rng)
    assert (found[sides < 0] <= 0.25).all()
    np.testing.assert_allclose(found[sides == 0], truth[sides == 0], rtol=1e-6)
    assert abs(found.std() - truth.std()) < 0.05
    assert abs(np.corrcoef(found.T)[0, 1:].mean() - 0.8) < 0.04
    assert abs(np.corrcoef(found[1:].ravel(), found[:-1].ravel())[0, 1] - 0.6) < 0.05


def test_a_new_value_at_a_bound_counts_as_the_mean_beyond_it():
    found = past_the_limit(np.array([0.3, 0.3, 0.3]), np.array([-1, 0, 1]))
    wanted = stats.truncnorm(-9, 0.3).mean(), 0.3, stats.truncnorm(0.3, 9).mean()
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    ("name", "units", "make", "wanted"),
    [
        ("sst", "degC", lambda z: 20 + z, (-1.8, np.inf)),
        ("sst", "K", lambda z: np.maximum(273 + z, 271.46), (271.46, np.inf)),
        ("sst", "degC", lambda z: 0.6 * z, (-np.inf, np.inf)),  # an anomaly by its values
        ("tas", "degC", lambda z: np.round(5 * z), (-np.inf, np.inf)),
        ("hurs", "%", lambda z: 60 + 5 * z, (0, 100)),
        ("hurs", "%", lambda z: 90 + 8 * z, (0, np.inf)),  # as some models give it
        ("eastward_wind", "m s-1", lambda z: 5 * z, (-np.inf, np.inf)),
        ("wind", "m s-1", lambda z: -np.exp(z), (-np.inf, 0)),
        ("logger", "degC", lambda z: np.minimum(33 + z, 35), (-np.inf, 35)),
    ],
)
def test_bounds_come_from_names_units_and_piles(name, units, make, wanted):
    data = field(make(weather(0)), name, units)
    found = bounded(Support(), "auto", data, data.values)
    assert (found.low, found.high) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (5, 1)}, "low below high"),
        ({"bounds": 0}, "low below high"),
        ({"bounds": (0, None)}, "values run from -"),
        ({"tail": "left"}, "`tail` must be"),
        ({"tail": "lower", "kind": "uniform"}, "scale of its own"),
    ],
)
def test_bad_bounds_and_tails_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(field(weather(0, steps=60), "x", "m", months(2001, 60)), **options)


@pytest.mark.parametrize("kind", ["daily", "series"])
@pytest.mark.parametrize(
    ("name", "units", "bound", "values"),
    [
        ("sst", "degC", -1.8, np.maximum(-3 + 5 * SEASON + weather(0.85), -1.8)),
        ("hurs", "%", 100, np.minimum(85 + 5 * SEASON + 10 * weather(0.6), 100)),
    ],
    ids=["ice", "humidity"],
)
def test_values_pile_up_at_a_bound_as_in_the_record(kind, name, units, bound, values):
    record = field(values, name, units)
    model = quick_fit(record, kind=kind, knots=2)
    seen = record if kind == "daily" else model.observed()
    assert (model.margins.status == 0).all()
    assert f"at {bound} {units}" in repr(model)
    np.testing.assert_allclose(model.observed().max(), seen.sel(time=model.observed().time).max())
    for drawn in (
        model.project(8, time=None, seed=0),
        model.simulate(8, time=seen.time[::5], seed=0),
    ):
        drawn = drawn.values
        assert np.float32(bound) in (drawn.min(), drawn.max())
        assert np.isclose(drawn, bound).mean() == pytest.approx(np.isclose(seen, bound).mean(), 0.2)


def test_daily_rain_has_its_seasons_its_amounts_and_its_spells(rain_model):
    paths, record = rain_model.project(16, time=None, uncertainty=False, seed=0).compute(), rain()
    assert paths.min() == 0
    for season in ("DJF", "JJA"):
        drawn, seen = (x.sel(time=record.time.dt.season == season) for x in (paths, record))
        assert float((drawn > 0).mean()) == pytest.approx(float((seen > 0).mean()), 0.1)
        assert float(drawn.quantile(0.99)) == pytest.approx(float(seen.quantile(0.99)), 0.1)
    checked = rain_model.validate(n=1)
    assert float(checked.wet_days.sel(series="observed")) == pytest.approx(
        float((record > 0).mean())
    )
    dry = "".join(f"{''.join('d' if x else ' ' for x in site)} " for site in (record == 0).values.T)
    assert checked.dry_spell[0] == pytest.approx(np.mean([len(x) for x in dry.split()]))
    for name in ("wet_days", "dry_spell", "wet_spell", "dry_everywhere"):
        assert float(checked[name][1]) == pytest.approx(float(checked[name][0]), 0.15), name
    assert len(rain_model.plot.wet_and_dry(checked).get_yticks()) == 5


@pytest.mark.parametrize("dry", [0.3, 0.7])
def test_a_wider_spread_about_the_pivot_leaves_the_total_of_rain_alone(dry):
    scores = stats.norm.ppf(np.arange(0.5, 20_000) / 20_000)[:, None]
    values, support = 2 * (scores - stats.norm.ppf(dry)), Support(power=0.5, low=0, low_limit=1e-9)
    pivot = values.mean() + 2 * support.pivot(values, np.zeros(len(values)))

    def total(centre):
        return support.outward(centre + 1.02 * (values - centre)).mean()

    before = (values.clip(0) ** 2).mean()
    assert total(pivot) == pytest.approx(before, 1e-3)
    assert total(values.mean()) > 1.02 * before


def test_gauges_whose_drizzle_drifts_keep_one_trend_in_their_totals_and_lend_it_to_short_ones():
    years, drift = np.linspace(-1, 1, TIME.size)[:, None], 0.25 * np.array([1, -1, 0.5] * 3)
    latent = 1.1 + (weather(0.3, sites=9) - 1.5) * np.exp(drift * years)
    values = (9 * latent.clip(0) ** 2).round(1)
    values[: 2 * TIME.size // 3, 6:] = np.nan
    model = quick_fit(field(values, "pr", "mm"), kind="daily", knots=2)
    np.testing.assert_allclose(8 * model.predictive_margins.spread_trend[0, :6], drift[:6], 0, 0.1)
    first, last = (
        model.project(256, time=year, uncertainty=False, seed=0).mean(("member", "time")).values
        for year in ("2001", "2016")
    )
    assert np.ptp(np.log(last / first)) < 0.15  # the weather that they share has a trend by chance


def test_a_dry_past_comes_back_and_makes_the_next_day_drier(rain_model):
    record = rain()
    total = record.rolling(time=3).sum().sum("site").where(record.time.dt.month == 1)[400:]
    chances = []
    for last in (total.idxmin().values, total.idxmax().values):
        past, time = record.sel(time=slice(last)), [last, last + np.timedelta64(1, "D")]
        paths = rain_model.project(300, time=time, after=past, seed=0).values
        np.testing.assert_array_equal(paths[0, 0], past[-1].astype("f4"))
        chances.append((paths[:, 1] > 0).mean())
    assert chances[0] < 0.5 < 0.8 < chances[1]


def test_a_month_of_rain_is_its_wettest_day():
    record = rain()
    model = quick_fit(record.chunk(time=2000), knots=2)
    np.testing.assert_array_equal(model.observed(), record.resample(time="MS").max().astype("f4"))
    assert model.project(100, time="2017", after=record, seed=0).min() >= 0


def test_zeros_that_packed_files_give_back_only_nearly_are_dry(rain_model):
    record = rain()
    blur = 4e-17 * np.where(record.time.dt.year % 2, 1, -1)[:, None] * (record.values == 0)
    found, wanted = (
        float((x.project(50, time="2010", seed=0) == 0).mean())
        for x in (
            quick_fit(record.copy(data=record.values + blur), kind="daily", knots=2),
            rain_model,
        )
    )
    assert found == pytest.approx(wanted, abs=0.002)


@pytest.mark.parametrize(("kind", "name", "unit"), [("daily", "x", "1"), ("series", "chl", "ug/L")])
def test_a_lognormal_quantity_stays_positive_and_has_its_rare_levels(kind, name, unit):
    values = np.exp(0.9 * weather(0, sites=4, shared=0))
    record = field(values, name, unit)
    drawn = quick_fit(record, kind=kind).project(1000, time="2010", seed=0).values
    chance = 1e-3 if kind == "daily" else 1 - (1 - 1e-3) ** 30.4
    assert drawn.min() > 0
    assert np.mean(drawn > np.exp(0.9 * stats.norm.isf(1e-3))) == pytest.approx(chance, 0.4)
