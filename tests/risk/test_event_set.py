import errno

import numpy as np
import pytest
import xarray as xr


@pytest.fixture(scope="module")
def paths(model):
    return model.project(20, time=slice("2013-07", "2015-06"), seed=0).compute()


def test_events_are_each_members_years_and_their_frequencies_add_up(paths, tmp_path):
    paths = paths.assign_coords(lon=paths.lon + 31)  # across the date line
    paths.xvae.to_event_set(tmp_path / "events.nc")
    events = xr.load_dataset(tmp_path / "events.nc")
    wanted = paths.roll(lon=6).values.reshape(40, 12, 9, 10).max(axis=1)
    np.testing.assert_array_equal(events.intensity, wanted)
    assert events.event_name[3] == "member 1, from 2014-07"
    assert events.longitude.values[[0, -1]].tolist() == [-179.875, 179.875]
    assert (events.frequency.sum(), events.intensity.units) == (pytest.approx(1), "degC")
    with pytest.raises(FileExistsError):
        paths.xvae.to_event_set(tmp_path / "events.nc")
    with pytest.raises(ValueError, match="`member` dimension"):
        paths[0].xvae.to_event_set(tmp_path / "other.nc")


def test_sites_keep_their_names_and_may_take_the_lower_tail(model, tmp_path):
    sites = {"site": ["a", "b"], "lat": [-42.6, -42.1], "lon": [148.4, 149.9]}
    paths = model.project(5, time="2013", sites=sites, seed=0)
    paths.xvae.to_event_set(tmp_path / "events.nc", tail="lower")
    found = xr.load_dataset(tmp_path / "events.nc").intensity
    np.testing.assert_array_equal(found.sel(site="b"), paths.sel(site="b").min("time"))


def test_part_of_a_year_gives_no_event(paths, tmp_path):
    with pytest.warns(UserWarning, match="from 2014-07 is not whole"):
        paths[:, :15].xvae.to_event_set(tmp_path / "events.nc")
    events = xr.load_dataset(tmp_path / "events.nc")
    np.testing.assert_array_equal(events.intensity, paths[:, :12].max("time"))


def test_footprints_of_several_years_are_refused_and_those_of_each_are_taken(paths, tmp_path):
    for footprints in (paths.mean("time"), paths.resample(time="2YS-JUL").mean()):
        with pytest.raises(ValueError, match="drawn through 2 years"):
            footprints.xvae.to_event_set(tmp_path / "events.nc")
    for footprints, count in ((paths.resample(time="YS-JUL").mean(), 40), (paths[:, 7], 20)):
        footprints.xvae.to_event_set(tmp_path / "events.nc", overwrite=True)
        frequency = xr.load_dataset(tmp_path / "events.nc").frequency
        np.testing.assert_array_equal(frequency, np.full(count, 1 / count))


def test_the_file_is_netcdf_and_names_no_absent_variable(paths, tmp_path):
    with pytest.raises(ValueError, match=r"\.nc; got 'events.csv'"):
        paths.xvae.to_event_set(tmp_path / "events.csv")
    mapped = paths.assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    mapped.assign_attrs(grid_mapping="crs").xvae.to_event_set(tmp_path / "events.nc")
    assert "grid_mapping" not in xr.load_dataset(tmp_path / "events.nc").intensity.attrs


def test_a_failed_write_is_an_os_error_that_names_the_file(paths, tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match=r"events\.nc") as raised:
        paths.xvae.to_event_set(tmp_path / "events.nc")
    assert raised.value.errno == errno.EIO
    assert not list(tmp_path.iterdir())
