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


def gauges(dates, name="pr", units="mm"):
    """Showers at five gauges in four members, with dry days."""
    values = np.random.default_rng(0).gamma(0.5, 9, (4, len(dates), 5)).astype("f4")
    values[:, 20:30] *= name != "pr"
    places = {"lat": ("gauge", 50 + np.arange(5)), "lon": ("gauge", np.arange(5))}
    dims = "member", "time", "gauge"
    return xr.DataArray(values, {"time": dates, **places}, dims, name, {"units": units})


def events_of(paths, folder, **options):
    paths.xvae.to_event_set(folder / "events.nc", overwrite=True, **options)
    return xr.load_dataset(folder / "events.nc")


def loop(year, footprint, loss):
    """The first days and footprints of three-day windows, taken from the worst down."""
    windows = {day: footprint(year[day : day + 3], axis=0) for day in range(len(year) - 2)}
    taken = []
    for day in sorted(windows, key=lambda day: -loss(windows[day])):
        if loss(windows[day]) > 0 and all(abs(day - other) >= 3 for other in taken):
            taken.append(day)
    return sorted(taken), [windows[day] for day in sorted(taken)]


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_storms_are_those_of_a_plain_loop_over_each_year(calendar, tmp_path):
    paths = gauges(xr.date_range("2001", "2002-12-30", calendar=calendar))
    events = events_of(paths.chunk(member=3, time=100, gauge=2), tmp_path, window="3D")
    for member in range(4):
        for year in ("2001", "2002"):
            path = paths[member].sel(time=year)
            days, footprints = loop(path.values, np.sum, np.sum)
            storms = events.sel(time=(events.member == member) & (events.date.dt.year == int(year)))
            np.testing.assert_array_equal(storms.date, path.time[days])
            np.testing.assert_allclose(storms.intensity, footprints, rtol=1e-6)
    assert (events.frequency == 1 / 8).all()
    assert events.event_name[0].item().startswith("member 0, 2001-01-0")
    assert events.time.values.tolist() == list(range(1, 1 + events.sizes["time"]))


@pytest.mark.parametrize(
    ("name", "units", "options", "footprint", "loss"),
    [
        ("tasmax", "degC", {}, np.mean, lambda x: 99 + x.sum()),
        ("tasmin", "degC", {"tail": "lower"}, np.mean, lambda x: 999 - x.sum()),
        ("gust", "m s-1", {}, np.max, lambda x: 99 + x.sum()),
        (
            "pr",
            "mm",
            {"loss": lambda x: (x - 40).clip(0).sum("gauge")},
            np.sum,
            lambda x: (x - 40).clip(0).sum(),
        ),
    ],
)
def test_the_worst_event_follows_the_variable_the_tail_and_the_loss(
    name, units, options, footprint, loss, tmp_path
):
    paths = gauges(xr.date_range("2001-06", periods=90), name, units)
    events = events_of(paths, tmp_path, window="72h", **options)
    for member, storms in events.intensity.groupby("member"):
        worst = max(map(loss, loop(paths.values[member], footprint, loss)[1]))
        assert max(map(loss, storms.values)) == pytest.approx(worst, rel=1e-6)


def test_a_window_spans_no_gap_in_time_and_a_grid_keeps_its_form(tmp_path):
    dates = xr.date_range("2001", periods=9).delete(4)
    values = np.reshape([1.0, 1, 2, 9, 9, 1, 1, 1], (1, -1, 1, 1)) * np.ones((2, 2))
    coords = {"member": [7], "time": dates, "lat": [0, 1], "lon": [0, 1]}
    paths = xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})
    events = events_of(paths, tmp_path, window="3D")
    assert events.intensity.dims == ("time", "latitude", "longitude")
    assert events.intensity[:, 0, 0].values.tolist() == [12, 11]
    assert events.event_name.values.tolist() == ["member 7, 2001-01-02", "member 7, 2001-01-06"]
    one = events_of(paths[..., 0, 0], tmp_path, window="3D")
    assert one.intensity.values.tolist() == [[[12]], [[11]]]


def test_windows_that_cannot_be_had_are_refused(paths, tmp_path):
    days = gauges(xr.date_range("2001", periods=40))
    for window in (3, "36h", "0D", "-3D", "41D", "a storm"):
        with pytest.raises(ValueError, match="whole number of steps"):
            events_of(days, tmp_path, window=window)
    with pytest.raises(ValueError, match="finer than months"):
        events_of(paths, tmp_path, window="3D")
    with pytest.raises(ValueError, match="give a `window` too"):
        events_of(days, tmp_path, loss=np.sum)
    with pytest.raises(ValueError, match="keep both the members and time"):
        events_of(days, tmp_path, window="3D", loss=np.sum)
    with pytest.raises(ValueError, match="no events"):
        events_of(days[:, 20:30], tmp_path, window="3D")
