"""Zones and patches, made small enough to test, and networks too small for knots."""

import contextlib
import multiprocessing
import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from tests.helpers import months, quick_fit
from xvae_xr import open_model
from xvae_xr._util.deferred import deferred
from xvae_xr._util.scores import uniform_ranks
from xvae_xr.dependence.calibrate import choice
from xvae_xr.dependence.sample import sampler
from xvae_xr.dependence.sample.xvae import Xvae
from xvae_xr.dependence.vae import fitting, reconstruction
from xvae_xr.domain.space import patches
from xvae_xr.fit import compaction
from xvae_xr.io import large
from xvae_xr.margins import sitewise
from xvae_xr.model.paths.walk import Walk

pytestmark = pytest.mark.xdist_group("wide")


@pytest.fixture(scope="module")
def ocean():
    """A band across the date line, smooth in the west and rough in the east."""
    rng = np.random.default_rng(0)
    parts = [
        gaussian_filter(rng.normal(size=(240, 14, 72)), (0, x, x), mode="wrap") for x in (4, 1)
    ]
    smooth, rough = (x / x.std() for x in parts)
    east = np.arange(72) >= 36
    swing = lfilter([1], [1, -1.4, 0.93], rng.normal(size=(240, 1, 1)), axis=0)
    values = smooth + 0.9 * east * rough + 0.7 * swing / swing.std()
    values[:, :8, :8] = np.nan
    coords = {
        "time": months(2000, 240),
        "lat": np.arange(14.0),
        "lon": (np.arange(72.0) + 324) % 360 - 180,
    }
    return xr.DataArray(20 + values.astype("f4"), coords, name="sst", attrs={"units": "degC"})


@pytest.fixture(scope="module")
def model(ocean, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "MOST_ROWS", 900)
        patch.setattr(fitting, "_SITES_AT_ONCE", 500)
        patch.setattr(fitting, "_KNOTS_A_BLOCK", 100)
        patch.setattr(reconstruction, "_KNOTS_A_ZONE", 70)
        path = tmp_path_factory.mktemp("wide") / "model.nc"
        quick_fit(ocean, kind="maxima", harmonics=0, max_steps=50).save(path)
    return open_model(path)


@pytest.fixture
def in_patches(monkeypatch):
    monkeypatch.setattr(patches, "WIDE", 900)
    monkeypatch.setattr(patches, "_CELLS_A_PATCH", 64)
    monkeypatch.setattr(sampler, "CENTRES_A_STREAM", 40)


def correlations(fields):
    """Along each row: between neighbours, and between places half the band apart."""
    values = fields.values.reshape(-1, 14, 72)[:, 8:]
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    return [(values[..., k:] * values[..., :-k]).mean(axis=(0, 1)) for k in (1, 36)]


def test_seas_get_their_own_knots_alpha_and_noise(model):
    found = model.parameters.isel(time=0)
    east = found.knot_lon.values < 0
    assert east.sum() > 1.5 * (~east).sum()
    assert found.local_alpha[east].mean() > found.local_alpha[~east].mean() + 0.02
    assert len(model.stages.dependence.fitted.noise.seas.middles) > 2
    assert "from sea to sea" in repr(model)


@pytest.mark.parametrize("verb", ["emulate", "simulate", "project"])
def test_no_seam_shows_between_zones_or_patches(verb, model, ocean, in_patches):
    drawn = getattr(model, verb)(64, time=slice("2000", "2004"), seed=0)
    assert drawn.data.numblocks[2:] == (2, 9)
    drawn = drawn.compute()
    np.testing.assert_array_equal(drawn[0, 0].isnull(), ocean[0].isnull())
    near, far = correlations(drawn)
    wanted = correlations(ocean[:60] if verb == "emulate" else ocean)
    beside = np.arange(71) != 35  # the sharp front between the two seas
    np.testing.assert_allclose(near[beside], wanted[0][beside], atol=0.06)
    np.testing.assert_allclose(far, wanted[1], atol=0.12)
    assert abs(drawn.std(["member", "time"]) / ocean.std("time") - 1).mean() < 0.1


def test_a_region_draws_only_its_own_patches(model, ocean, in_patches, monkeypatch):
    drawn, fields, run = set(), Xvae.fields, Walk.run

    def noted(function, stage_of):
        def call(own, *arguments):
            drawn.add(stage_of(own).recipe.patch.number)
            return function(own, *arguments)

        return call

    monkeypatch.setattr(Xvae, "fields", noted(fields, lambda own: own))
    monkeypatch.setattr(Walk, "run", noted(run, lambda own: own.sampler))
    box = {"lat": slice(9, 12), "lon": slice(14, 18)}
    for lazy in (
        model.simulate(4, time="2010", seed=0),
        model.project(4, time="2020", after=ocean, seed=0),
    ):
        drawn.clear()
        part = lazy.isel(box).values
        assert drawn == {10, 11}
        np.testing.assert_array_equal(part, lazy.compute().isel(box))


def test_patches_forecast_the_coupled_patterns_as_the_whole_domain_does(model, ocean, request):
    past = ocean[: 1 + int(ocean[100:].mean(["lat", "lon"]).argmax("time")) + 100]
    time = ocean.time[len(past) : len(past) + 4]

    def outlook():
        paths = model.project(512, time=time, after=past, uncertainty=False, seed=0)
        paths = paths.compute()
        steps = abs(paths.diff("lon")).mean(["member", "time", "lat"]).values
        return paths.mean(["member", "lat"]).coarsen(lon=8).mean().values, steps

    whole = outlook()
    request.getfixturevalue("in_patches")
    assert model.dynamics.coupled[0]
    means, steps = outlook()
    np.testing.assert_allclose(means, whole[0], atol=0.3)
    np.testing.assert_allclose(steps, whole[1], rtol=0.25)  # so no seam shows


@pytest.fixture(scope="module")
def packed(ocean, tmp_path_factory):
    """A wide model of monthly means in hundredths that freeze at times, with its field and file."""
    field = (ocean[:144] - 20).round(2).clip(-1.8).assign_attrs(units="degC")
    path = tmp_path_factory.mktemp("packed") / "model.nc"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "MOST_ROWS", 900)
        patch.setattr(patches, "WIDE", 900)
        patch.setattr(large, "_WIDTH", 8)
        patch.setattr(large, "_LEAST", 64)
        fitted = quick_fit(field, knots=12, max_steps=2)
        fitted.save(path)
    return field, fitted, path


def test_a_wide_model_is_saved_small_and_opens_as_it_was(packed, in_patches):
    field, fitted, path = packed
    again = pickle.loads(pickle.dumps(open_model(path)))
    for opened in (open_model(path), again):
        np.testing.assert_allclose(opened.observed(), field, atol=1e-6)
        for part in (
            lambda x: x.observed("anomaly"),
            lambda x: x.margins,
            lambda x: x.predictive_margins,
            lambda x: x.project(2, time="2020-01", seed=0)[..., 8:16],
            lambda x: x.emulate(2, time="2005-01", seed=0)[..., 8:16],
        ):
            xr.testing.assert_identical(part(opened).compute(), part(fitted).compute())
        assert repr(opened) == repr(fitted)
    with h5py.File(path) as file:
        assert file["record.observations"].keys().isdisjoint({"values", "spread"})
        assert file["record.observations/peak"].id.get_storage_size() < field.nbytes / 2


@pytest.mark.parametrize("verb", ["emulate", "simulate", "project"])
def test_a_box_reads_only_its_own_part_of_the_file(verb, packed, in_patches, monkeypatch):
    asked, read = [], large.Source._read

    def noted(source, name, axis, sites):
        asked.append(np.inf if sites is None else len(sites))
        return read(source, name, axis, sites)

    monkeypatch.setattr(large.Source, "_read", noted)
    opened = open_model(packed[2])
    assert not asked
    box = getattr(opened, verb)(2, time="2005-01", seed=0)[..., 9:12, 17:20]
    assert box.notnull().all()
    assert max(asked) == 6 * 8


def test_a_lazy_model_holds_no_file_and_reads_no_other(packed, in_patches, tmp_path, monkeypatch):
    path, content = tmp_path / "model.nc", packed[2].read_bytes()
    path.write_bytes(content)
    handles, original = [], Path.open
    monkeypatch.setattr(
        Path, "open", lambda *x, **y: handles.append(original(*x, **y)) or handles[-1]
    )
    with contextlib.chdir(tmp_path):
        first, second, third = (open_model("model.nc") for _ in range(3))
    xr.testing.assert_identical(third.observed(), packed[1].observed())
    assert len(handles) > 3
    assert all(x.closed for x in handles)

    first.save(path, overwrite=True)
    xr.testing.assert_identical(first.observed(), packed[1].observed())
    with pytest.raises(ValueError, match="replaced or changed"):
        second.observed()
    path.unlink()
    with pytest.raises(ValueError, match="moved or deleted"):
        second.observed()


@pytest.mark.skipif(os.name != "posix", reason="only POSIX forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_read_a_lazy_model_at_once(packed, in_patches):
    opened, other = (open_model(packed[2], device="cpu") for _ in range(2))  # CUDA forbids forks
    wanted = packed[1].observed()
    paths = other.project(2, time="2005-01", seed=0)[..., :4].compute()
    fork = multiprocessing.get_context("fork")
    start = fork.Barrier(3)

    def read():
        start.wait(60)
        xr.testing.assert_identical(opened.observed(), wanted)
        np.testing.assert_array_equal(opened.project(2, time="2005-01", seed=0)[..., :4], paths)

    workers = [fork.Process(target=read, daemon=True) for _ in range(3)]
    for worker in workers:
        worker.start()
    assert [worker.join(60) or worker.exitcode for worker in workers] == [0, 0, 0]


def test_a_lazy_model_tells_of_damage(packed, in_patches, tmp_path):
    path, content = tmp_path / "model.nc", packed[2].read_bytes()
    path.write_bytes(content)
    opened = open_model(path)
    with h5py.File(packed[2]) as file:
        start = file["record.observations/peak"].id.get_chunk_info(0).byte_offset
    path.write_bytes(content[:start] + b"spoilt" + content[start + 6 :] + b"\0")
    with pytest.raises(ValueError, match="changed after it was opened"):
        opened.observed()
    with pytest.raises(ValueError, match=r"damaged in /record\.observations/peak"):
        open_model(path).observed()


def test_a_deferred_array_is_indexed_as_numpy_does_it():
    values = np.random.default_rng(0).normal(size=(3, 9, 2))
    lazy = deferred(values.shape, float, 1, lambda x: values if x is None else values[:, x])
    mask, every = np.arange(9) % 4 == 0, np.s_[:]
    for key in (1, (every, 4), (every, mask), (..., [7, 2], every), np.s_[1:, ::-2], ([0], [1])):
        np.testing.assert_array_equal(lazy[key], values[key], strict=True)
    np.testing.assert_array_equal(np.stack([lazy, -lazy]), [values, -values])
    assert lazy.max() == values.max()


def test_bit_rounding_gives_the_nearest_number_of_so_many_bits():
    values = np.float32(np.random.default_rng(0).standard_cauchy(1000) * 1e-7)
    fraction, exponent = np.frexp(values.astype(float))
    wanted = np.ldexp(np.round(fraction * 2**8) / 2**8, exponent)
    np.testing.assert_array_equal(compaction.rounded(values, 7), wanted)


def test_validation_keeps_to_the_cells_around_its_reference(model, in_patches):
    west, east = (
        model.validate(n=1, distance=111, u=0.8, reference={"lat": 7, "lon": lon}).chi.squeeze()
        for lon in (165, -160)
    )
    assert (west > east + 0.1).all()


def test_the_size_limit_counts_sea_cells(maxima, monkeypatch):
    monkeypatch.setattr(sitewise, "MOST_CELLS", 86)
    assert quick_fit(maxima, max_steps=1).observed()[0].count() == 86 < maxima[0].size
    with pytest.raises(ValueError, match=r"90 cells.*size limit"):
        quick_fit(maxima.fillna(maxima.mean()))


def test_a_few_stations_keep_the_dependence_of_each_pair():
    """Distance tells nothing here: stations are alike by their type of shore."""
    shore = np.arange(10) % 2
    truth = np.where(shore[:, None] == shore, 0.8, 0.1) + 0.2 * np.eye(10)
    # An SVD of repeated eigenvalues would give another sample on each kind of processor.
    values = np.random.default_rng(0).standard_normal((2400, 10)) @ np.linalg.cholesky(truth).T
    coords = {"x": ("site", np.arange(10.0)), "y": ("site", np.zeros(10))}
    model = quick_fit(
        xr.DataArray(stats.norm.cdf(values), coords, ("time", "site")), kind="uniform"
    )
    drawn = model.simulate(20_000, time=0, seed=0).values[:, 0]
    np.testing.assert_allclose(np.corrcoef(stats.norm.ppf(drawn).T), truth, atol=0.08)
    np.testing.assert_allclose((drawn > 0.99).mean(axis=0), 0.01, atol=0.003)
    assert "of the sites themselves" in repr(model)


def test_ranks_are_scipys_with_ties_and_gaps():
    values = np.random.default_rng(0).integers(12, size=(50, 40)).astype("f4")
    values[values == 11] = np.nan
    wanted = stats.rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(0) + 1)
    np.testing.assert_allclose(uniform_ranks(values), wanted, rtol=1e-6)


@pytest.mark.parametrize("verb", ["simulate", "project"])
def test_areas_that_skip_the_land_are_those_of_the_fields(verb, model):
    lazy = getattr(model, verb)(5, time="2010", seed=0)
    regions = {"west": {"lon": (150, 170)}, "east": {"lon": (-170, -150)}}
    for name, levels in (("exceedance_area", [20.0, 21.0]), ("threshold_for_area", 5e5)):
        found, wanted = (
            getattr(x.xvae, name)(levels, regions=regions) for x in (lazy, lazy.compute())
        )
        xr.testing.assert_allclose(found, wanted)
