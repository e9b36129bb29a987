"""Placement: no GPU is needed to show that nothing strays from the chosen device."""

from concurrent.futures import Executor, Future
from unittest import mock

import dask
import numpy as np
import pytest
import torch
import xarray as xr
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import quick_fit
from tests.promises import models
from xvae_xr import open_model
from xvae_xr._util import parallel
from xvae_xr._util.arrays import HOST
from xvae_xr._util.parallel import one_thread
from xvae_xr.dependence.laws import marginal
from xvae_xr.dependence.laws.marginal import Marginal
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.spatial.basis import Basis, Cover, Mixture, Tiles
from xvae_xr.dependence.state import Architecture
from xvae_xr.dependence.vae.network import Network
from xvae_xr.domain.space import patches
from xvae_xr.model.paths.walk import Walk


class Watch(TorchDispatchMode):
    """Records the devices and types of all tensors that operations make."""

    def __init__(self):
        super().__init__()
        self.devices, self.dtypes = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for item in tree_leaves(result):
            if isinstance(item, torch.Tensor) and item.ndim:
                self.devices.add(item.device.type)
                self.dtypes.add(item.dtype)
        return result


@pytest.mark.parametrize("own_scale", [False, True])
def test_a_training_step_and_decoding_run_on_meta_tensors(own_scale):
    rng, meta = np.random.default_rng(0), torch.device("meta")
    points, knots, radius = rng.random((60, 2)), rng.random((5, 2)), np.ones(5)
    design = Architecture(knots, radius, False, True, True, 1, own_scale, 0)
    network = Network(design, torch.Generator()).to(meta)
    cover = Cover(Tiles(points, 16, meta), knots, radius)
    fields = cover.tiles.pack(rng.gumbel(size=(8, 60)))[None]
    with Watch() as watch:
        prior = network.decoder.prior(torch.zeros(1, 1, device=meta))
        basis = Basis(cover, network.knots(), network.radius())
        evidence = network.reader(basis, prior)(fields)
        posterior = network.encoder(evidence)
        network.elbo(evidence, posterior, None).sum().backward()
        log_sum = Mixture(basis, prior.alpha).log_sum(posterior.mean)
        Marginal(basis, *prior).table()(log_sum[0])
    assert watch.devices == {"meta"}
    assert network.move.grad.device == meta


class InThisThread(Executor):
    """torch's default device and its dispatch modes belong to a thread."""

    def __init__(self, *_):
        pass

    def submit(self, function, *arguments):
        (future := Future()).set_result(function(*arguments))
        return future


@pytest.mark.parametrize("name", ["weather", "wide"])
def test_days_joint_models_sites_and_patches_name_their_device(name, monkeypatch):
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", InThisThread)
    monkeypatch.setattr(patches, "WIDE", 10 if name == "wide" else patches.WIDE)
    monkeypatch.setattr(patches, "_CELLS_A_PATCH", 4)
    with torch.device("meta"), Watch() as watch, dask.config.set(scheduler="synchronous"):
        model = models.fit(name, max_steps=2)
        for fields in (
            model.simulate(2, time="2005-01"),
            model.project(2, time="2005-01"),
            model.project(2, time="2005-01", sites={"lat": [-42.875], "lon": [179.375]}),
        ):
            assert all(x.count() for x in (fields.values() if name == "weather" else [fields]))
    assert torch.float64 not in watch.dtypes


def test_fit_and_generation_name_their_device_and_stay_in_float32(daily, monkeypatch):
    """With meta as the default device, any tensor made without a device would break the run."""
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", InThisThread)
    known = daily.sst[:31, 0, 0].assign_coords(time=xr.date_range("2013", periods=31))
    with torch.device("meta"), Watch() as watch:
        index = daily.sst[:, 0, 0].resample(time="MS").mean().rename("corner")
        model = quick_fit(daily, device="cpu", knots=5, max_steps=2, indices=index)
        drawn = [model.emulate(2, time="2005-01", data=daily.sel(time="2005"))]
        drawn += [
            model.simulate(2, time="2005-01", dependence=d) for d in ("copula", "independent")
        ]
        drawn.append(model.project(2, time="2013-01", after=daily, given=known))
        for fields in drawn:
            assert fields.compute(scheduler="synchronous").count() == 2 * 86
    assert watch.devices == {"cpu"}
    assert torch.float64 not in watch.dtypes


class ToHost(TorchFunctionMode):
    """Lists the calls that would wait for a card, and bring values from it."""

    READS = "cpu numpy __array__ item tolist __bool__ __int__ __index__ __float__ nonzero"

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        # On a CPU, a finished chunk is copied onto itself.
        home = name == "copy_" and (args[0] is args[1] or args[0].device != args[1].device)
        if home or name in self.READS.split():
            self.calls.append(name)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("verb", ["emulate", "simulate", "project", "outlook", "days"])
def test_a_draw_comes_to_the_host_once_for_each_chunk(verb, model, daily, monkeypatch):
    monkeypatch.setattr("xvae_xr.model.request.CHUNK_BYTES", 1)
    options = {"time": slice("2011-03", "2011-05"), "seed": 0}
    if verb == "days":  # of two variables, with bounds, a power and a persistence
        model = models.fit("weather", max_steps=2)
    if verb == "outlook":  # whose known values are smoothed on the host, before any chunk
        options["after"] = daily.sel(time=slice("2011-02"))
        monkeypatch.setattr(Walk, "_start", unwatched(Walk._start))
    lazy = getattr(model, verb, model.project)(300, **options)
    lazy = next(iter(lazy.values())) if verb == "days" else lazy
    lazy.compute()  # which builds the tables
    with ToHost() as to_host:
        lazy.compute(scheduler="synchronous")
    assert lazy.data.npartitions > 2
    assert to_host.calls == ["copy_"] * lazy.data.npartitions


def unwatched(function):
    def call(*arguments):
        with torch._C.DisableTorchFunction():
            return function(*arguments)

    return call


def test_laws_of_tensors_are_those_of_arrays(model, maxima_model):
    """The arrays' laws are checked against SciPy elsewhere."""
    rng, like = np.random.default_rng(0), torch.empty(0, device=choose_device("auto"))
    for margins in (model.stages.margins[0], maxima_model.stages.margins[0]):
        steps = margins.training.predictors.take(np.arange(5))
        on_host, on_device = (margins.predictive.draw(np.arange(7), x)(steps) for x in (HOST, like))
        scores = rng.normal(size=on_host.location.shape).astype("f4")
        values = on_host.at_normal_scores(scores)
        assert isinstance(on_device.location, torch.Tensor)
        np.testing.assert_allclose(on_device.at_normal_scores(scores), values, atol=1e-3)
        np.testing.assert_allclose(on_device.normal_scores(values), scores.clip(-4, 4), atol=0.01)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_cuda_fit_agrees_with_the_cpu_and_opens_there(daily, model, tmp_path):
    fitted = daily.xvae.fit(device="cuda", progress=False)
    assert abs(fitted.parameters.alpha - model.parameters.alpha).max() < 0.05
    fitted.save(tmp_path / "model.nc")
    means = [
        m.emulate(400, time="2005-01").mean("member")
        for m in (fitted, open_model(tmp_path / "model.nc", device="cpu"))
    ]
    assert abs(means[0] - means[1]).max() < 0.1


@pytest.mark.parametrize("device", ["cuda:99", "abacus"])
def test_an_absent_device_is_refused(daily, device):
    with pytest.raises(ValueError, match="is not available"):
        daily.xvae.fit(device=device)


def test_tasks_run_torch_on_one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with one_thread():
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_auto_never_takes_apples_gpu_or_a_card_that_fails(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device("auto").type == "cpu"

    def no_kernel(*arguments, **options):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", no_kernel)
    with pytest.warns(UserWarning, match="no kernel image.*CPU is used"):
        assert choose_device("auto").type == "cpu"


def test_a_card_keeps_the_index_that_was_current_where_it_was_chosen(monkeypatch):
    current = torch.device("cuda", 1)
    identity = mock.MagicMock(device=current)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: mock.Mock(diag=lambda: identity))
    monkeypatch.setattr(torch.linalg, "cholesky", lambda _: None)
    assert choose_device("cuda") == choose_device("auto") == current


def test_auto_is_resolved_before_the_workers_see_it(maxima_model, monkeypatch):
    lazy = maxima_model.simulate(2, seed=0)
    wanted = maxima_model.simulate(2, seed=0).compute()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: pytest.fail("asked again"))
    np.testing.assert_array_equal(lazy, wanted)


def test_the_margin_table_is_built_in_bounded_parts_off_the_cpu(monkeypatch):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, *(item.numel() for item in tree_leaves(result)))
            return result

    rng, meta = np.random.default_rng(0), torch.device("meta")
    basis = Basis.at(rng.random((4000, 2)), rng.random((20, 2)), np.full(20, 2.0), meta)
    margin = Marginal(basis, torch.ones(1, device=meta), torch.ones(1, 20, device=meta), None)
    monkeypatch.setattr(marginal, "_ELEMENTS_ON_A_GPU", 2**18)
    with Largest() as largest:
        margin.table()
    assert largest.size <= 2**18 < 4000 * 48 * 20


def test_choosing_a_device_loads_its_linear_algebra_before_any_threads_do(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.linalg, "cholesky", lambda x: calls.append(x.device.type))
    choose_device("cpu")
    assert calls == ["cpu"]
