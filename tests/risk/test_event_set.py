import numpy as np
import pytest
import xarray as xr


def test_events_are_the_members_footprints_and_their_frequencies_add_up(model, tmp_path):
    paths = model.project(20, time=slice("2013-07", "2015-06"), seed=0)
    paths = paths.assign_coords(lon=paths.lon + 31)  # across the date line
    paths.xvae.to_event_set(tmp_path / "events.nc")
    events = xr.load_dataset(tmp_path / "events.nc")
    wanted = paths.max("time").roll(lon=6)
    np.testing.assert_array_equal(events.intensity, wanted)
    assert events.longitude.values[[0, -1]].tolist() == [-179.875, 179.875]
    assert (events.frequency.sum(), events.intensity.units) == (pytest.approx(1 / 2), "degC")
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
