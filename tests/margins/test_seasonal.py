import dask
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import BSpline
from scipy.optimize import minimize

from tests.helpers import cell_distances, quick_fit, small_archive
from xvae_xr.domain import chunks


def stacked_regression(sst, cell, radius, paper):
    """The paper's regression, or that with a level and a spread for each cell, by SciPy."""
    values = sst.values.reshape(len(sst), -1).astype(float)
    phase = ((sst.time.dt.dayofyear - 1) / sst.time.dt.days_in_year).values
    time = sst.time.dt.year.values + phase
    time = (time - time.mean()) / time.std()
    pieces = BSpline.design_matrix(phase, np.arange(-3, 16) / 12, 3).toarray()
    pieces[:, :3] += pieces[:, 12:]
    design = np.column_stack([time, pieces[:, :12]])
    near = np.flatnonzero(cell_distances(sst)[cell] < radius)
    response, rows = values[:, near].T.ravel(), np.tile(np.arange(len(time)), len(near))
    group = np.repeat(np.zeros(len(near), int) if paper else np.arange(len(near)), len(time))
    known = np.isfinite(response)
    rows, response, group = rows[known], response[known], group[known]
    here = 0 if paper else near.searchsorted(cell)
    stacked = np.column_stack([design[rows], np.delete(np.eye(group.max() + 1), here, 1)[group]])
    return design @ np.linalg.lstsq(stacked, response)[0][:13], time


def spread_of(residuals, time, here):
    """The likeliest spread of the row `here`, if each row is scaled by its root mean square."""
    scaled = residuals / np.sqrt(np.nanmean(residuals**2, axis=-1, keepdims=True))

    def deviance(b):
        log_spread = b[0] + b[1] * time
        return np.nanmean(log_spread + 0.5 * (scaled * np.exp(-log_spread)) ** 2)

    b = minimize(deviance, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14}).x
    shape = np.exp(b[1] * time)
    return shape * np.sqrt(np.nanmean((residuals[here] / shape) ** 2))


def noisy_archive(gaps):
    sst, rng = small_archive(5, (5, 5)).sst, np.random.default_rng(0)
    sst = sst + (np.linspace(0.2, 2, len(sst))[:, None, None] * rng.normal(size=sst.shape)).astype(
        "f4"
    )
    if gaps:
        sst = sst.where(rng.random(sst.shape) > 0.3)
        sst[:800, 2, 2] = np.nan
    return sst


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("radius", [30, 60])
def test_equals_a_stacked_regression(gaps, radius):
    sst = noisy_archive(gaps)
    found = sst.chunk(time=200, lon=2).xvae.deseasonalize(radius=radius).compute()
    residuals = (sst.astype(float) - found.baseline).values.reshape(len(sst), -1).T
    for cell in (0, 12, 24):
        baseline, time = stacked_regression(sst, cell, radius, paper=False)
        near = np.flatnonzero((cell_distances(sst)[cell] < radius) & np.isfinite(residuals).any(1))
        spread = spread_of(residuals[near], time, near.searchsorted(cell))
        here = {"lat": cell // 5, "lon": cell % 5}
        np.testing.assert_allclose(found.baseline[here], baseline, atol=1e-5)
        np.testing.assert_allclose(found.spread[here], spread, rtol=1e-5)
        np.testing.assert_allclose(found.anomaly[here], (sst[here] - baseline) / spread, atol=1e-4)


def test_the_preset_pools_the_level_and_the_spread_as_the_paper_does():
    sst = noisy_archive(gaps=True)
    model = quick_fit(sst, preset="paper", knots=2, max_steps=1, min_coverage=0.1)
    anomalies = model.observed("anomaly")
    for cell in (0, 12, 24):
        baseline, time = stacked_regression(sst, cell, 30, paper=True)
        residuals = sst.values.reshape(len(sst), -1).T[cell_distances(sst)[cell] < 30] - baseline
        spread = spread_of(residuals.reshape(1, -1), np.tile(time, len(residuals)), 0)[: len(time)]
        here = {"lat": cell // 5, "lon": cell % 5}
        wanted = ((sst[here] - baseline) / spread).resample(time="MS").max()
        np.testing.assert_allclose(anomalies[here], wanted, atol=1e-4)


def test_a_gradient_leaves_no_stripe_at_an_edge(daily):
    tilted = (daily.sst + 8 * daily.lat) * (1 + daily.lon - daily.lon[0])
    anomaly = tilted.drop_attrs(deep=False).xvae.deseasonalize().anomaly.isel(lon=slice(2, None))
    np.testing.assert_allclose(anomaly.mean("time"), 0, atol=0.01)
    np.testing.assert_allclose(anomaly.std("time"), 1, atol=0.001)


def test_monthly_steps_without_trend_give_the_monthly_climatology(daily):
    monthly = daily.sst.resample(time="MS").mean()
    found = monthly.xvae.deseasonalize(radius=0, trend=False)
    wanted = monthly.groupby("time.month").mean().sel(month=monthly.time.dt.month)
    np.testing.assert_allclose(found.baseline, wanted, atol=1e-4)
    np.testing.assert_allclose(found.spread[0], (monthly - wanted).std("time"), rtol=1e-4)


def test_levels_are_not_pooled_and_a_lone_series_needs_no_position(daily):
    layers = (
        xr.concat([daily.sst, 3 * daily.sst], "depth", combine_attrs="drop")
        .xvae.deseasonalize()
        .anomaly
    )
    np.testing.assert_allclose(layers[1], daily.xvae.deseasonalize().anomaly, atol=1e-4)
    lone = daily.sst.isel(lat=0, lon=0, drop=True).xvae.deseasonalize().anomaly
    np.testing.assert_allclose(lone, daily.xvae.deseasonalize(radius=0).anomaly[:, 0, 0], atol=1e-5)


def test_the_archive_is_read_twice_and_not_held(daily):
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    source = daily.sst.chunk(time=365)
    source = source.copy(data=source.data.map_blocks(read, meta=source.data._meta))
    with dask.config.set(scheduler="synchronous"):
        source.xvae.deseasonalize().anomaly.xvae.block_maxima().compute()
    assert sum(reads) == 2 * source.size


@pytest.mark.parametrize("freq", ["MS", "ME", "QS-DEC", "YS"])
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
def test_block_maxima_equal_resampling(freq, calendar):
    sst = small_archive(3, (3, 3), calendar=calendar).sst
    sst = sst.where(np.random.default_rng(0).random(sst.shape) > 0.1)
    found = sst.chunk(time=50).xvae.block_maxima(freq, min_coverage=0)
    xr.testing.assert_equal(found.compute(), sst.resample(time=freq).max())


def test_thin_blocks_are_masked(daily):
    sst = daily.sst.sel(time=slice("2001-01-25", "2001-06-03")).copy()
    sst = sst.drop_sel(time=sst.time.sel(time="2001-03"))
    sst.loc["2001-04-01":"2001-04-06", sst.lat[0]] = np.nan  # 24 of 30 days are left
    sst.loc["2001-05-01":"2001-05-07", sst.lat[0]] = np.nan  # 24 of 31
    found = sst.xvae.block_maxima()
    assert found[:, 0, 0].notnull().values.tolist() == [False, True, False, True, False, False]
    assert found[4, 1, 1] == sst.sel(time="2001-05")[:, 1, 1].max()


def test_hourly_steps_count_hours_towards_coverage():
    time = xr.date_range("2000-01-01", "2000-03-05", freq="h")
    found = xr.DataArray(np.arange(len(time)), {"time": time}).xvae.block_maxima()
    np.testing.assert_equal(found.values, [31 * 24 - 1, 60 * 24 - 1, np.nan])


@pytest.mark.parametrize("days", [45, 400, -1])
def test_a_cell_with_a_season_need_cover_only_its_own_months(days, monkeypatch):
    monkeypatch.setattr(chunks, "_BLOCK_BYTES", 1)
    time = xr.date_range("2001", "2004-12-31")
    values = xr.DataArray(
        np.random.default_rng(0).random((len(time), 3)), {"time": time}, ("time", "cell")
    )
    values[time.month > 4, 1] = np.nan  # every year, so that is its season
    values[(time.month > 4) | (time.year > 2002), 2] = np.nan  # too short to tell
    values[(time.year == 2003) & (time.month == 1), 1] = np.nan  # a quarter of that season
    wanted = values.resample(time="YS").max()
    wanted[2, 1] = wanted[:, 2] = np.nan
    xr.testing.assert_equal(values.chunk(time=days).xvae.block_maxima("YS").compute(), wanted)
