"""What `xvae project` is asked and given, and the folder that two runs share."""

import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.helpers import days, plain_sst, quick_fit
from xvae_xr.cli import arguments, fitting, inputs, main, projecting, report
from xvae_xr.cli.folder import Folder
from xvae_xr.io import atomic

SEA = plain_sst(days(2001, 2010), lat=(-42, -41.5), lon=(148, 148.5))
SITE = SEA[:, 0, 0]
STATIONS = SEA.stack(station=("lat", "lon")).reset_index("station").assign_coords(station=[*"abcd"])
pytestmark = [
    pytest.mark.xdist_group("questions"),
    pytest.mark.filterwarnings("ignore:the (record|baseline) is short"),
]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    pair = xr.Dataset({"sst": SITE, "air": SEA[:, 1, 1].drop_vars(["lat", "lon"])})
    for name, data, options in (
        ("summers", SITE[SITE.time.dt.month <= 4], {"kind": "daily"}),
        ("minima", SITE, {"tail": "lower"}),
        ("means", SITE.resample(time="MS").mean(), {}),
        ("pair", pair, {"variable": ["sst", "air"]}),
        ("stations", STATIONS, {"kind": "daily"}),
    ):
        quick_fit(data, max_steps=2, **options).save(folder / name)
    return folder


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Folder, "figure", lambda *_: None)
    monkeypatch.setattr("xvae_xr.model.decisions.outcomes._VALUES", 1)  # for the fewest members


def files():
    return {path.name for path in Path("out").iterdir()}


@pytest.fixture
def project(models):
    def run(model, flags, *more):
        return main(["project", str(models / model), "--quiet", *f"-o out {flags}".split(), *more])

    return run


def test_a_duration_does_not_join_steps_that_lie_apart(project, capsys):
    assert project("summers", "--time 2011 2012 --threshold 10 --duration 122") == 1
    assert "from 1 to 121, the most steps in a row" in capsys.readouterr().err
    assert project("summers", "--time 2011-04-25 2012-01-08 --below 19.3 --duration 7") == 0
    below = xr.load_dataarray("out/paths.nc") < 19.3
    joined, apart = (
        (x.rolling(time=7).sum() == 7).any("time").mean() for x in (below, below.sel(time="2012"))
    )
    assert 0 < xr.load_dataset("out/risk.nc").probability == apart < joined


def test_the_other_side_is_asked_only_of_a_model_that_holds_it(project, capsys):
    for model, flags in (("minima", "--above 20"), ("pair", "--above sst=20 --below air=19")):
        assert project(model, f"--time 2011-02 {flags}") == 1
        assert "--kind daily" in capsys.readouterr().err
    assert project("means", "--time 2011-02 --below 19.95") == 0
    share = (xr.load_dataarray("out/paths.nc") < 19.95).mean()
    assert 0 < xr.load_dataset("out/risk.nc").probability == share < 1


def test_heat_stress_is_not_asked_of_a_monthly_model(project, capsys):
    assert project("means", "--time 2011-02 --mmm 20") == 1
    assert "fitted with --kind daily" in capsys.readouterr().err


def test_a_threshold_may_state_its_units(project, capsys):
    assert project("means", "--time 2011-02 --threshold", "293.1 K") == 0
    share = (xr.load_dataarray("out/paths.nc") > 19.95).mean()
    assert 0 < xr.load_dataset("out/risk.nc").probability == share < 1
    assert project("means", "--time 2011-02 -o no --threshold", "3 m") == 1
    assert "cannot be converted" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (
            "date,member,oni\n"
            + "".join(f"2020-0{m},{k},{m + k}\n" for k in (0, 1) for m in (5, 6)),
            [],
        ),
        (
            "Run,date,oni\n" + "".join(f"r{k},2020-0{m},{m + k}\n" for m in (5, 6) for k in (0, 1)),
            [],
        ),
        (
            "date,id,oni\n" + "".join(f"2020-0{m},{k},{m + k}\n" for m in (5, 6) for k in (0, 1)),
            ["--site-column", "id"],
        ),
        ("date,member_1,member_2\n2020-05,5,6\n2020-06,6,7\n", []),
    ],
)
def test_a_table_of_an_index_may_have_members(text, flags):
    Path("forecast.csv").write_text(text)
    args = arguments.parser().parse_args(["demo", *flags])
    _, forecast = inputs.indices(args, "forecast.csv", members=True)
    assert forecast.transpose("member", "time").values.tolist() == [[5, 6], [6, 7]]


def test_every_member_of_a_table_of_the_field_is_given(project):
    forecast = xr.concat([STATIONS[:3, :2].round(2) + k for k in range(3)], "member")
    forecast = forecast.assign_coords(time=xr.date_range("2011", periods=3), member=range(3))
    forecast.to_dataframe().to_csv("forecast.csv")
    flags = "--time 2011-01-01 2011-01-09 --members 6 --given forecast.csv --traceback"
    assert project("stations", flags) == 0
    paths = xr.load_dataarray("out/paths.nc")
    assert paths.given_member.values.tolist() == [0, 1, 2] * 2
    np.testing.assert_allclose(paths[:3, :3, :2], forecast, atol=1e-3)


@pytest.mark.parametrize(("time", "stale"), [("2011-01", False), ("2014-02", True)])
def test_an_outlook_says_how_old_its_observations_are(time, stale, project):
    SITE.where(SITE.time < np.datetime64("2010-12-01")).rename("logger").to_netcdf("seen.nc")
    assert project("minima", f"--time {time} --after seen.nc --variable logger --no-paths") == 0
    page = Path("out/report.html").read_text("utf-8")
    assert "end with 30 November 2010" in page
    assert ("39 months before" in page) == stale


def test_the_map_of_heatwave_days_leaves_out_the_half_years_at_the_ends(monkeypatch):
    maps = []
    monkeypatch.setattr(Folder, "raster", lambda _, name, values: maps.append(values))
    SEA.to_netcdf("sst.nc")
    flags = "--freq YS-JUL --min-duration 1 --quiet"
    assert main(f"heatwaves sst.nc -o out {flags}".split()) == 0
    np.testing.assert_allclose(maps[0], xr.load_dataset("out/summary.nc").days[1:-1].mean("time"))


def test_a_repeated_flag_loses_nothing_unsaid(project, capsys):
    assert project("means", "--time 2011 --covariate time=2000 --covariate time=2030") == 1
    assert "--covariate has 'time' twice" in capsys.readouterr().err
    flags = "project m -o out --time 2011 --after a.nc --after b.nc"
    assert arguments.parser().parse_args(flags.split()).after == ["a.nc", "b.nc"]


def test_paths_at_sites_take_the_climatology_of_their_stations(project, monkeypatch):
    warmer = STATIONS + 0.3 * np.arange(4)[::-1] - 0.9
    normal = warmer.assign_attrs(units="degC").xvae.climatology()
    normal.to_netcdf("normal.nc")
    Path("farms.csv").write_text("farm,lat,lon\nx,-41.6,148.6\ny,-42,148\nz,-41.4,148.5\n")
    assert project("stations", "--time 2011-01 2011-06 --members 4 --sites farms.csv") == 0
    monkeypatch.setattr(Folder, "figure", lambda _, name, plot: name == "event" and plot())
    assert (
        main(
            [
                "heatwaves",
                "out/paths.nc",
                "-o",
                "events",
                "--climatology",
                "normal.nc",
                "--traceback",
            ]
        )
        == 0
    )
    paths = xr.load_dataarray("out/paths.nc").reset_coords(drop=True)
    summary = xr.load_dataset("events/summary.nc")
    for site, station in zip("xyz", "dad", strict=True):
        local = normal.sel(station=station).reset_coords(drop=True)
        wanted = paths.sel(site=site, drop=True).xvae.heatwave_summary(local).days
        np.testing.assert_array_equal(summary.days.sel(site=site), wanted)
    assert summary.days.sum() > 0


def test_overwrite_removes_a_joint_models_results_and_no_look_alike(project):
    assert project("pair", "--time 2011-02 --no-paths") == 0
    for name in ("my_risk.nc", "my_series.csv", "air_report.html"):
        Path("out", name).write_text("mine")
    assert project("means", "--time 2011-02 --no-paths --overwrite") == 0
    prefixed = {path.name for path in Path("out").glob("*_*")}
    assert prefixed == {"my_risk.nc", "my_series.csv", "air_report.html"}


def test_a_fit_knows_the_files_of_the_joint_model_that_it_replaces(models):
    Path("model.nc").write_bytes((models / "pair").read_bytes())
    args = arguments.parser().parse_args(["fit", "sst.nc", "-o", "."])
    assert {"air_report.html", "sst_margins.nc"} <= set(fitting.names(args))


@pytest.mark.parametrize("overwrite", ["", "--overwrite"])
def test_a_run_does_not_mix_with_one_that_ends_meanwhile(overwrite, project, monkeypatch):
    def overtaken(*given, run=projecting.run):
        monkeypatch.setattr(projecting, "run", run)
        assert project("pair", "--time 2011-02") == 0
        others.update(files())
        run(*given)

    others = set()
    monkeypatch.setattr(projecting, "run", overtaken)
    assert project("means", f"--time 2011-02 --no-paths {overwrite}") == (0 if overwrite else 1)
    mine = {"risk.nc", "risk.csv", "series.csv", "report.html"}
    assert files() == (mine if overwrite else others)


def test_a_fit_that_is_overtaken_keeps_its_model_elsewhere(monkeypatch, capsys, tmp_path):
    def overtaken(*_, **__):
        Path("out").mkdir()
        Path("out/model.nc").write_text("another's")

    SITE.to_netcdf("sst.nc")
    monkeypatch.setattr(report, "write_results", overtaken)
    monkeypatch.setattr(fitting, "write_report", lambda *_: None)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main(["fit", "sst.nc", "-o", "out", "--max-steps", "1", "--quiet"]) == 1
    assert Path("out/model.nc").read_text() == "another's"
    assert Path(capsys.readouterr().err.split("is saved in ")[1].rstrip(")\n")).is_file()


def test_runs_move_their_files_in_turn(monkeypatch):
    def run(number):
        with atomic.all_at_once(Path("out"), map(str, range(40))) as drafts:
            for name in range(5 * number, 40):
                (drafts / str(name)).write_text(str(number))
            together.wait()

    together = threading.Barrier(4)
    threads = [threading.Thread(target=run, args=(k,)) for k in range(4)]
    [x.start() for x in threads], [x.join() for x in threads]
    (number,) = {path.read_text() for path in Path("out").iterdir()}
    assert len(files()) == 40 - 5 * int(number)

    Path("out/.xvae-lock.part").mkdir()
    monkeypatch.setattr(atomic, "_PATIENCE", 0)
    with (
        pytest.raises(FileExistsError, match="If it was killed"),
        atomic.all_at_once(Path("out"), []),
    ):
        pass


def test_a_model_of_plain_years_is_asked_about_later_ones(tmp_path):
    values = np.random.default_rng(0).gumbel(size=40)
    quick_fit(xr.DataArray(values, {"time": 1971 + np.arange(40)})).save(tmp_path / "model.nc")
    words = ["project", str(tmp_path / "model.nc"), "-o", str(tmp_path / "out"), "--quiet"]
    assert main([*words, "--time", "2011", "2012", "--members", "20"]) == 0
    assert xr.load_dataarray(tmp_path / "out" / "paths.nc").time.values.tolist() == [2011, 2012]
