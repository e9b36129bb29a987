"""Places between a network's stations, against a process whose law is known everywhere."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import genextreme

from tests.helpers import hurried, no_compute, quick_fit
from xvae_xr import open_model
from xvae_xr.cli.command import main
from xvae_xr.margins.predictive.kriging import Correlogram, Kriging

STATIONS = 40
MEMORY = 0.6


def correlation(points):
    return np.exp(-cdist(points, points) / 60)


@pytest.fixture(scope="module")
def world():
    """Monthly values at 160 places in a square of 100 km. The first 40 are the stations."""
    rng = np.random.default_rng(0)
    points = 100 * rng.random((160, 2))
    elevation = 2000 * rng.random(160)
    root = np.linalg.cholesky(correlation(points))
    shocks = rng.normal(size=(360, 160)) @ root.T
    weather = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], shocks, axis=0)
    level = 25 - 0.0065 * elevation + root @ rng.normal(size=160) + 0.3 * rng.normal(size=160)
    season = np.outer(np.cos(np.pi * np.arange(360) / 6), 8 - elevation / 500)
    coords = {
        "time": xr.date_range("1991", periods=360, freq="MS"),
        "station": [f"s{k}" for k in range(160)],
        "x": ("station", points[:, 0], {"units": "km"}),
        "y": ("station", points[:, 1], {"units": "km"}),
        "elevation": ("station", elevation, {"units": "m"}),
    }
    return xr.DataArray(
        level + season + weather, coords, ("time", "station"), "tas", {"units": "degC"}
    )


@pytest.fixture(scope="module")
def network(world):
    return quick_fit(world[:, :STATIONS], trend=False)


@pytest.fixture(scope="module")
def places(world):
    return world[0, STATIONS:].drop_vars("time").to_dataframe().drop(columns="tas")


def test_kriging_is_the_conditional_law_of_a_gaussian_process_with_a_vague_drift():
    rng = np.random.default_rng(0)
    points = rng.random((30, 2))
    drift = np.column_stack([np.ones(30), rng.normal(size=30)])
    covariance = (
        0.8 * np.exp(-cdist(points, points) / 0.5) + 0.2 * np.eye(30) + 1e7 * drift @ drift.T
    )
    weights = np.linalg.solve(covariance[:20, :20], covariance[:20, 20:]).T
    kriging = Kriging.of(Correlogram(0.5, 0.2), points[:20], points[20:], drift[:20], drift[20:])
    errors = kriging.errors(np.eye(kriging.inputs))
    np.testing.assert_allclose(kriging.weights, weights, atol=1e-5)
    expected = covariance[20:, 20:] - weights @ covariance[:20, 20:]
    np.testing.assert_allclose(errors.T @ errors, expected, atol=1e-5)


def test_places_have_their_own_climate_with_an_honest_range(world, network, places):
    with no_compute(), pytest.raises(ValueError, match="no 'elevation'"):
        network.project(1, time="2020", sites=places[["x", "y"]])
    paths = network.project(512, time="2020", sites=places, seed=0).compute()
    truth = world[:, STATIONS:]
    error = paths.mean("member").values - truth.groupby("time.month").mean().values
    assert np.sqrt(np.mean(error**2)) < 0.7  # the nearest station's is 5.6
    low, high = paths.quantile([0.05, 0.95], "member").values
    values = truth.values.reshape(30, 12, -1)
    assert 0.87 < np.mean((low < values) & (values < high)) < 0.93
    assert "regressed on elevation" in repr(network)


def test_places_have_the_true_dependence_memory_and_uniform_margins(world, network):
    chosen = world[0, 20:100].drop_vars("time")
    options = {"sites": chosen, "scale": "uniform", "uncertainty": False, "seed": 0}
    paths = network.project(3000, time=slice("2020-01", "2020-02"), **options).values
    scores = ndtri(paths.clip(1e-7, 1 - 1e-7))
    gaps = np.corrcoef(scores[:, 0].T) - correlation(np.column_stack([chosen.x, chosen.y]))
    assert np.sqrt(np.mean(gaps**2)) < 0.06
    assert abs(np.sort(gaps[np.triu_indices(80, 1)])[[10, -10]]).max() < 0.15
    assert abs(scores.std(axis=(0, 1)) - 1).max() < 0.06
    assert np.mean(scores[:, 0, 20:] * scores[:, 1, 20:]) == pytest.approx(MEMORY, abs=0.08)


def test_what_is_known_at_the_stations_reaches_the_places(world, network):
    some = world[0, 35:80].drop_vars("time")
    known = world[:, :STATIONS]
    outlook = network.project(64, time="2020", after=known, sites=some, seed=0).compute()
    np.testing.assert_allclose(outlook[0, :, :5], world[-12:, 35:40], 1e-6)
    emulated = network.emulate(64, time="2020", sites=some, seed=0)
    climate = world[:, 40:80].groupby("time.month").mean().values
    weather = world[-12:, 40:80].values - climate
    for drawn in (outlook, emulated):
        errors = drawn[..., 5:].mean("member").values - climate - weather
        assert np.std(errors - errors.mean(axis=0)) < 0.65 * weather.std()
        assert abs(errors.mean(axis=0)).mean() < 0.7


def test_a_place_is_a_station_or_another_place_only_at_its_height(world, network):
    station = world[0, world.elevation[:STATIONS].argmax()]
    heights = station.elevation.item() - np.array([0, 1000, 1000])
    places = {"x": [station.x.item()] * 3, "y": [station.y.item()] * 3, "elevation": heights}
    summit, slope, again = network.project(256, time="2020-04", sites=places, seed=0).values[:, 0].T
    assert np.mean(slope - summit) == pytest.approx(6.5, abs=1)
    np.testing.assert_allclose(slope, again, atol=0.01)


def test_more_members_or_steps_and_a_saved_model_change_nothing(network, places, tmp_path):
    network.save(tmp_path / "model.nc")
    few = network.project(20, time="2021-06", sites=places[:5], seed=1)
    opened = open_model(tmp_path / "model.nc")
    many = opened.project(300, time=slice("2021-06", "2023"), sites=places[:5], seed=1)
    np.testing.assert_allclose(many[:20, :1], few, 1e-5)
    assert "refit" in few.coords
    few.to_netcdf(tmp_path / "paths.nc")


def test_a_grid_of_elevations_gives_a_map_that_keeps_its_sea(network):
    coords = {"y": [30.0, 50.0], "x": [20.0, 40.0, 60.0, 900.0]}
    feet = xr.DataArray([[0, 3281, np.nan, 0], [0, 0, 0, 0]], coords, name="altitude")
    feet.attrs["units"] = "ft"
    risk = network.risk(lambda x: x.max("time"), time="2020", sites=feet, n=2560, seed=0)
    levels = risk.return_level.sel(period=10).values
    assert np.array_equal(np.isnan(levels), [[0, 0, 1, 1], [0, 0, 0, 1]])
    assert levels[0, 0] - levels[0, 1] == pytest.approx(6.5 + 2, abs=1.5)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"x": 400.0}, "'hut' .* cannot be drawn"),
        ({"elevation": np.nan}, "'hut' a value of 'elevation' that is missing"),
        ({"elevation": -999}, "is missing"),
        ({"elevation": 9000}, "far outside the stations'"),
    ],
)
def test_a_place_that_cannot_be_drawn_is_named(network, change, message):
    hut = pd.DataFrame({"name": ["hut"], "x": 50.0, "y": 50.0, "elevation": 900} | change)
    for draw in (network.project, network.emulate):
        with pytest.raises(ValueError, match=message):
            draw(1, time="2020", sites=hut)


def test_covariates_can_be_named_or_left_out(world, places):
    stations = world[:120, :STATIONS].rename(elevation="shelter")
    with pytest.raises(ValueError, match=r"differ only in the coordinates .*'shelter'"):
        quick_fit(stations, site_covariates="elevation")
    spreads = []
    for names in ("shelter", None):
        model = quick_fit(stations, site_covariates=names, max_steps=1)
        hut = places[:1].rename(columns={"elevation": "shelter"})
        spreads.append(model.project(256, time="2000-04", sites=hut, seed=0).std().values)
    assert spreads[0] < 1.5 < 3 < spreads[1]


def test_the_command_reads_elevations_from_tables(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stations = world[:120, :STATIONS]
    stations.to_pandas().to_csv("stations.csv")
    table = {
        "lat": 45 + stations.y / 111,
        "lon": stations.x / 79,
        "Altitude (ft)": stations.elevation / 0.3048,
    }
    pd.DataFrame(table, stations.indexes["station"]).to_csv("positions.csv")
    Path("huts.csv").write_text("Name;Lat;Lon;Elevation\nLow;45,5;0,6;100\nHigh;45,5;0,6;1 100\n")
    with hurried():
        assert (
            main(
                [
                    "fit",
                    "stations.csv",
                    "--positions",
                    "positions.csv",
                    "--wide",
                    "-o",
                    "fit",
                    "--quiet",
                ]
            )
            == 0
        )
    assert (
        main(["project", "fit", "-o", "out", "--time", "2000-04", "--sites", "huts.csv", "--quiet"])
        == 0
    )
    means = xr.load_dataarray("out/paths.nc").mean(["member", "time"])
    assert means.sel(site="Low") - means.sel(site="High") == pytest.approx(6.5, abs=0.6)


def test_rain_that_grows_with_height_keeps_its_rare_levels_in_valleys_and_on_peaks():
    rng = np.random.default_rng(0)
    x, y, height = rng.random((3, 100)) * [[100], [100], [1500]]
    law = genextreme(-0.1, 30, 10)
    coords = {"year": np.arange(1990, 2020), "x": ("site", x), "y": ("site", y)}
    rain = xr.DataArray(law.rvs((30, 100), rng) * (1 + height / 2000), coords, ("year", "site"))
    model = quick_fit(rain.rename("pr").assign_coords(elevation=("site", height)), trend=False)
    places = {"x": [50, 50], "y": [50, 50], "elevation": [0, 1500]}
    levels = np.quantile(
        model.project(20_000, time=2019, sites=places, seed=0).values, 0.99, axis=0
    )
    np.testing.assert_allclose(levels[0], law.ppf(0.99) * np.array([1, 1.75]), 0.08)
