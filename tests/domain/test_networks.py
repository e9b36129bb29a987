"""A site in a network of unshared stamps gets the result that it has alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import no_compute, quick_fit
from xvae_xr import open_table
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.tables.roles import assembly

pytestmark = pytest.mark.filterwarnings("ignore:(some days|the baseline|.* blocks, apart)")
CLOCKS = {"a": ("6h", "0min"), "b": ("6h", "7min"), "c": ("2h", "31min"), "d": ("1D", "9h")}
METHODS = {
    "heatwaves": lambda x: x.xvae.heatwaves(min_duration=2).intensity,
    "maxima": lambda x: x.xvae.block_maxima(),
    "seasons": lambda x: x.xvae.block_maxima("QS", min_coverage=0.95),
    "probability": lambda x: x.xvae.exceedance_probability(20.5),
}


@pytest.fixture(scope="module")
def loggers():
    rng, found = np.random.default_rng(0), {}
    for name, (step, later) in CLOCKS.items():
        time = pd.date_range("2017", "2020-02-20", freq=step) + pd.Timedelta(later)
        time = time[(time < "2018-03-10") | (time > "2018-03-22")] if name == "b" else time
        values = rng.normal(20, 1, len(time)).round(2)
        found[name] = xr.DataArray(values, {"time": time}, name="temp", attrs={"units": "degC"})
    return found


@pytest.fixture(scope="module", params=["in memory", "chunked", "sparse"])
def network(request, loggers, tmp_path_factory):
    path = tmp_path_factory.mktemp("network") / "loggers.csv"
    pd.concat({k: x.to_series() for k, x in loggers.items()}, names=["site"]).to_csv(path)
    places = {name: (-18 - k / 9, 147 + k % 2) for k, name in enumerate(CLOCKS)}
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "sparse":
            patch.setattr(assembly, "_FEW_VALUES", 0)
            patch.setattr(assembly, "_SPARSE", 1)
        table = open_table(path, units="degC", positions=places).temp
    assert (table.chunks is not None) == (request.param == "sparse")
    return table.chunk(time=5000, site=3) if request.param == "chunked" else table


@pytest.mark.parametrize("method", METHODS)
def test_each_site_is_judged_by_its_own_clock(method, network, loggers):
    with no_compute():
        together = METHODS[method](network)
    together = together.compute()
    xr.testing.assert_allclose(METHODS[method](network.sel(site="b")), together.sel(site="b"))
    for name, alone in loggers.items():
        wanted, found = METHODS[method](alone), together.sel(site=name)
        if wanted.ndim:
            found, wanted = (x.assign_coords(time=x.time.dt.floor("D")) for x in (found, wanted))
            found = found.sel(time=wanted.time)
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_a_fit_keeps_every_whole_month(network):
    months = quick_fit(network, max_steps=1, knots=1).observed().count("time")
    assert months.values.tolist() == [37, 36, 37, 37]


@pytest.mark.parametrize("network", ["sparse"], indirect=True)
def test_heatwaves_never_build_the_array_over_all_stamps(network, monkeypatch):
    monkeypatch.setattr(Readings, "dense", lambda self: pytest.fail("the array was built"))
    assert network.xvae.heatwave_summary(min_duration=2).days.sum().compute() > 0


def test_readings_that_drop_out_at_random_do_not_pass_for_a_longer_interval():
    time = pd.date_range("2020", "2020-12-31", freq="h")
    values = np.where(np.random.default_rng(0).random((len(time), 2)) < [1, 0.3], 20.0, np.nan)
    maxima = xr.DataArray(values, {"time": time}, ("time", "site")).xvae.block_maxima(
        min_coverage=0.5
    )
    assert maxima.count("time").values.tolist() == [12, 0]


def test_dependence_asks_for_shared_steps(network):
    with pytest.raises(ValueError, match="block_maxima"):
        network.xvae.chi({"lat": -18, "lon": 147}).compute()
    assert network.xvae.block_maxima("1D").xvae.chi({"lat": -18, "lon": 147}).notnull().all()
