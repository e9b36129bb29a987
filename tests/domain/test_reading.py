"""Reading an archive in pieces: blocks that span chunks, and the netCDF library's caches."""

import pickle

import numpy as np
import pytest
import xarray as xr

from tests.helpers import quick_fit, small_archive
from xvae_xr.domain import chunks, graphs
from xvae_xr.margins.seasonal import cycle


@pytest.fixture
def gappy(monkeypatch):
    """As on a large grid, chunks stay as they are given and cells go in several runs."""
    monkeypatch.setattr(chunks, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(cycle, "_CELLS_IN_CACHE", 3)
    sst = small_archive(4, (3, 4)).sst
    sst = sst.drop_sel(time=sst.time.sel(time="2002-03"))
    return sst.where(np.random.default_rng(0).random(sst.shape) > 0.15)


@pytest.mark.parametrize("days", [11, 31, 100])
@pytest.mark.parametrize("freq", ["MS", "YS"])
def test_maxima_and_coverage_of_blocks_that_span_chunks(gappy, days, freq):
    found = gappy.chunk(time=days, lon=3).xvae.block_maxima(freq).compute()
    length = found.time.dt.days_in_month if freq == "MS" else found.time.dt.days_in_year
    blocks = gappy.resample(time=freq)
    xr.testing.assert_equal(found, blocks.max().where(blocks.count() >= 0.8 * length))


def test_runs_of_cells_do_not_change_the_anomaly(gappy, monkeypatch):
    gappy[:, 0, 1] = gappy[:, 0, 1].fillna(15)
    found = gappy.xvae.deseasonalize()
    monkeypatch.undo()
    xr.testing.assert_allclose(found, gappy.xvae.deseasonalize(), atol=1e-6)


def test_a_fit_finds_the_peaks_of_months_that_span_chunks(gappy):
    with pytest.warns(UserWarning, match="short"):
        model = quick_fit(gappy.chunk(time=11, lon=3), max_steps=1, min_coverage=0.8)
    months = gappy.xvae.deseasonalize().anomaly.resample(time="MS")
    wanted = months.max().where(months.count() >= 0.8 * months.max().time.dt.days_in_month)
    found = model.observed("anomaly")
    np.testing.assert_allclose(found, wanted.sel(time=found.time), atol=1e-5)
    highest = gappy.resample(time="MS").max().where(found.notnull())
    np.testing.assert_array_equal(model.observed(), highest)


@pytest.mark.parametrize(
    "layout", [{"format": "NETCDF3_64BIT"}, {"encoding": {"sst": {"zlib": True}}}, {"group": "sea"}]
)
def test_caches_of_earlier_files_are_emptied(layout, tmp_path, monkeypatch):
    whole, paths = small_archive(6, (3, 3)), [tmp_path / f"{year}.nc" for year in range(2001, 2007)]
    emptied, empty = [], graphs._empty_cache
    monkeypatch.setattr(graphs, "_recent", {})
    monkeypatch.setattr(graphs, "_empty_cache", lambda v: emptied.append(empty(v)))
    for _ in range(2):  # the second round needs the files closed, and meets their stale handles
        for path in paths:
            whole.sel(time=path.stem).to_netcdf(path, **layout)
        with xr.open_mfdataset(paths, group=layout.get("group")) as archive:
            lazy = archive.xvae.block_maxima()
            found = lazy.compute(scheduler="synchronous")
        xr.testing.assert_equal(found, whole.sst.resample(time="MS").max())
    assert len(emptied) == 12 - 3
    xr.testing.assert_equal(pickle.loads(pickle.dumps(lazy)).compute(), found)


@pytest.mark.parametrize("broken", ["_copy", "_netcdf_reader", "_empty_cache"])
def test_results_stay_right_when_the_graphs_insides_change(broken, tmp_path, monkeypatch, recwarn):
    def changed(*arguments):
        raise AttributeError("no such attribute in this release")

    whole = small_archive(5, (3, 3))
    for year, part in whole.groupby("time.year"):
        part.to_netcdf(tmp_path / f"{year}.nc")
    monkeypatch.setattr(graphs, broken, changed)
    with xr.open_mfdataset(sorted(tmp_path.iterdir())) as archive:
        xr.testing.assert_allclose(
            archive.xvae.deseasonalize(), whole.xvae.deseasonalize(), atol=1e-5
        )
    assert any("more memory" in str(w.message) for w in recwarn) == (broken != "_empty_cache")
