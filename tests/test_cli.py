import io
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from tests.helpers import quick_fit
from xvae_xr import open_model, open_table
from xvae_xr.cli import arguments, inputs, main, report
from xvae_xr.cli.reports.page import percent


def test_fit_writes_model_diagnostics_and_figures(daily, tmp_path, capsys):
    for year, part in daily.groupby("time.year"):
        part.to_netcdf(tmp_path / f"sst $({year}).nc")
    folder = tmp_path / "my results"
    command = ["fit", str(tmp_path / "sst*.nc"), "-o", str(folder), "--max-steps", "10", "--quiet"]
    assert (
        main([*command, "--time", "2010-02", "--threshold", "19", "--reference", "-42", "149"]) == 0
    )
    others = "hindcast", "outlook_skill", "year", "dynamics.png", "wet_and_dry"
    usual = [x for x in report.NAMES if not (x.endswith("tif") or x.startswith(others))]
    assert sorted(path.name for path in folder.iterdir()) == sorted(usual)
    wanted = (
        open_model(folder / "model.nc")
        .emulate(100, time="2010-02", seed=0)
        .xvae.exceedance_area(19)
    )
    xr.testing.assert_allclose(xr.load_dataset(folder / "exceedance.nc").exceedance_area, wanted)
    new = open_model(folder / "model.nc").simulate(100, time="2010-02", seed=0)
    found = xr.load_dataset(folder / "exceedance.nc").simulated_exceedance_probability
    np.testing.assert_allclose(found.fillna(0), (new > 19).mean("member"))
    assert capsys.readouterr().err.startswith("xvae: warning: training stopped")
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["absent.nc"], "no file matches"),
        (["text.nc"], "text.nc"),
        (["."], "is a folder"),
        ([], "required"),
    ],
)
def test_errors_take_one_line(given, message, tmp_path):
    (tmp_path / "text.nc").write_text("not NetCDF")
    command = [sys.executable, "-m", "xvae_xr", "fit", *given, "-o", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert done.stderr.count("\n") == 1
    assert message in done.stderr


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.assign(sst=ds.sst.assign_attrs(units="m")), [], "b.nc is in 'm'"),
        (lambda ds: ds.assign_coords(lat=ds.lat + 0.01), [], "b.nc has other values of 'lat'"),
        (lambda ds: ds.rename(sst="tos"), [], "b.nc holds the variables"),
        (lambda ds: ds, ["--time", "2030-02"], "selects no step"),
        (lambda ds: ds, ["--reference", "-10", "149"], "from the nearest site"),
    ],
)
def test_mistakes_are_refused_before_any_fit(change, options, message, daily, tmp_path, capsys):
    daily.sel(time=slice("2006")).to_netcdf(tmp_path / "a.nc")
    change(daily.sel(time=slice("2007", None))).to_netcdf(tmp_path / "b.nc")
    assert main(["fit", str(tmp_path / "*.nc"), "-o", str(tmp_path / "out"), *options]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_quoted_tilde_is_the_home_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "model.nc").touch()
    assert main(["demo", "-o", "~"]) == 1
    assert f"{tmp_path / 'model.nc'} exists" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_a_console_that_is_not_utf_8(encoding, maxima_model, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    print(maxima_model)
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    console.seek(0)
    assert {"xi", "chi"} <= set(console.read().split())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_from_a_spreadsheet_to_a_report_and_an_outlook(daily, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name, series = "sst<script>alert(1)<script>$x$", daily.sst[:, 0, 0].to_series()
    series.rename(f"{name} (°C)").to_csv("logger.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    years = np.arange(1990, 2031)
    pd.DataFrame({"year": years, "warming": (years - 1970) / 50, "other": 1.0 * years}).to_csv(
        "index.csv", index=False
    )
    assert main(["fit", "logger.csv", "-o", "fit", "--trend", "index.csv"]) == 1
    assert "index.csv:warming" in capsys.readouterr().err
    options = ["--kind", "daily", "--trend", "index.csv:warming", "--max-steps", "10", "--hindcast"]
    options += ["--time", "2012-02", "--threshold", "20", "--indices", "far.csv"]
    daily.sst[:, -1, -1].to_series().resample("MS").mean().rename("far").to_csv("far.csv")
    assert main(["fit", "logger.csv", "-o", "fit", "--quiet", "--traceback", *options]) == 0
    page = Page(tmp_path / "fit" / "report.html")
    assert name in page.text
    assert "script" not in page.tags
    assert {source[:22] for source in page.sources} == {"data:image/png;base64,"}
    assert "heatwaves a year" in page.text
    assert "of later values" in page.text
    assert "as El Niño does" in page.text
    assert "damped persistence" in page.text
    assert "better than simpler methods" in page.text
    month = open_model("fit/model.nc").project(1024, time="2012-02", seed=0)
    assert f"29 February 2012, is {float((month.max('time') > 20).mean()):.0%}." in page.text

    options = [
        "--after",
        "logger.csv",
        "--covariate",
        "warming=2",
        "--threshold",
        "19.5",
        "--members",
        "64",
    ]
    assert (
        main(
            [
                "project",
                "fit",
                "-o",
                "next",
                "--time",
                "2013-01",
                "2013-03",
                "--quiet",
                "--traceback",
                *options,
            ]
        )
        == 0
    )
    wanted = open_model("fit/model.nc").project(
        64,
        time=slice("2013-01", "2013-03"),
        after=open_table("logger.csv"),
        covariates={"warming": 2},
        seed=0,
    )
    np.testing.assert_array_equal(xr.load_dataarray("next/paths.nc"), wanted)
    assert pd.read_csv("next/risk.csv").probability.item() == (wanted.max("time") > 19.5).mean()
    np.testing.assert_allclose(
        pd.read_csv("next/series.csv")["median"], wanted.compute().median("member"), 1e-5
    )
    capsys.readouterr()
    assert main(["info", "fit"]) == main(["info", "logger.csv"]) == 0
    said = capsys.readouterr().out
    assert "follows warming" in said
    assert f"{series.min():.6g} to {series.max():.6g}" in said


def test_maps_of_heatwaves_and_of_paths_go_into_gis(daily, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    daily.to_netcdf("sst.nc")
    model.save("model.nc")
    assert (
        main(
            [
                "heatwaves",
                "sst.nc",
                "-o",
                "found",
                "--baseline",
                "2001",
                "2010",
                "--geotiff",
                "--traceback",
            ]
        )
        == 0
    )
    normal = daily.xvae.climatology(("2001", "2010"))
    events = daily.xvae.heatwave_events(normal)
    np.testing.assert_array_equal(pd.read_csv("found/events.csv").duration, events.duration)
    stress = daily.xvae.degree_heating_weeks(normal.mmm).dhw.resample(time="YS").max()
    np.testing.assert_allclose(xr.load_dataset("found/summary.nc").dhw, stress, atol=1e-5)
    assert (
        main(
            [
                "project",
                "model.nc",
                "-o",
                "paths",
                "--time",
                "2014",
                "--threshold",
                "20",
                "--geotiff",
                "--traceback",
            ]
        )
        == 0
    )
    wanted = {
        "found/days.tif": daily.xvae.heatwave_summary(normal).days.mean("time"),
        "paths/risk.tif": model.project(256, time="2014", seed=0)
        .max("time")
        .xvae.exceedance_probability(20),
    }
    for path, values in wanted.items():
        with rasterio.open(path) as file:
            np.testing.assert_allclose(file.read(1)[::-1], values, rtol=1e-5)


def test_a_table_for_each_site_and_a_table_in_doubt(daily, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for k, name in enumerate(["=east", "west"]):
        daily.sst[:, 0, k].to_dataframe().assign(site=name).to_csv(f"logger {k}.csv")
    assert main(["heatwaves", "logger*.csv", "-o", "found", "--quiet", "--traceback"]) == 0
    assert set(pd.read_csv("found/events.csv").site) == {"'=east", "west"}
    (tmp_path / "months.csv").write_text("date,sst\n01/02/2020,1\n01/03/2020,2\n")
    capsys.readouterr()
    assert main(["info", "months.csv"]) == 1
    assert capsys.readouterr().err.endswith("Pass --dayfirst or --monthfirst.\n")
    assert main(["info", "months.csv", "--dayfirst"]) == 0
    assert "2020-02 to 2020-03" in capsys.readouterr().out


@pytest.mark.parametrize(("flags", "last"), [([], 2.5), (["--centred"], 3.5)])
def test_an_index_is_smoothed_by_a_trailing_or_a_centred_mean(flags, last, tmp_path):
    (tmp_path / "index.csv").write_text(
        "year,warming\n" + "".join(f"200{k},{k}\n" for k in range(9))
    )
    args = arguments.parser().parse_args(["demo", "--smooth", "4", *flags])
    name, series = inputs.indices(args, str(tmp_path / "index.csv"))
    assert name == "warming"
    assert series.sel(time="2004") == last


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--tim", "2016"], "could match --time"), (["--reference", "a.nc"], "expected 2 arguments")],
)
def test_no_meaning_is_guessed_for_a_flag(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", *flags])
    assert message in capsys.readouterr().err


def test_a_wide_table_needs_its_positions_once_and_says_what_it_lacks(
    daily, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({name: daily.sst[:, k, k].to_series() for k, name in enumerate("abc")})
    table.to_csv("wide.csv")
    table[["c", "a", "b"]].to_csv("turned.csv")
    places = {name: (-42 + k, 148 + k) for k, name in enumerate("abc")}
    placed = open_table("wide.csv", positions=places)
    model = quick_fit(placed)
    model.save("model.nc")
    asked = "--time 2013-01 --members 8 --threshold 18 --after turned.csv"
    assert main(f"project model.nc -o next {asked}".split()) == 0
    wanted = model.project(8, time="2013-01", after=placed, seed=0)
    np.testing.assert_array_equal(xr.load_dataarray("next/paths.nc"), wanted)
    assert (
        f"is {percent(np.median((wanted > 18).mean('member').values))}." in capsys.readouterr().out
    )
    assert not (tmp_path / "next" / "hotspots.nc").exists()  # eight members cannot be 95% sure
    assert main(["heatwaves", "wide.csv", "-o", "found"]) == 0
    assert "heat stress is left out" in capsys.readouterr().err
