"""The answers of `xvae project`, and both reports in a real browser."""

import contextlib
import html
import os
import re
import shutil
from argparse import Namespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from playwright.sync_api import Error, sync_playwright

from tests.helpers import hurried
from xvae_xr import open_model
from xvae_xr.cli import main, report
from xvae_xr.cli.reports.page import percent
from xvae_xr.domain import Field
from xvae_xr.plot.model import ModelPlots
from xvae_xr.plot.style import in_celsius
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

NAMES = [
    "Ragged <b>Point</b> $x$",
    "=Bay",
    "A farm</script><script>alert(1)</script><!-- with a name that is too long for any phone",
]
FARMS = pd.DataFrame({"Farm": NAMES, "Lat": [-42.9, -42.4, -42.6], "Lon": [148.1, 148.6, 148.4]})
ASKED = "--time 2013-01-01 2013-01-20 --threshold 19 --duration 5 --quiet --traceback"
DATES = slice("2013-01-01", "2013-01-20")
pytestmark = [
    pytest.mark.xdist_group("reports"),
    pytest.mark.filterwarnings("ignore:the (record|baseline) is short"),
]


@pytest.fixture(scope="module")
def folder(daily, tmp_path_factory):
    with contextlib.chdir(path := tmp_path_factory.mktemp("reports")), hurried():
        daily.isel(lat=slice(3), lon=slice(3)).to_netcdf("sst.nc")
        FARMS.to_csv("farms.csv", sep=";", decimal=",", index=False)
        fit = "fit sst.nc -o fit --kind daily --time 2012-02 --threshold 19.5 --quiet --traceback"
        assert main(fit.split()) == 0
        with mock.patch("xvae_xr.model.decisions.outcomes._VALUES", 1):  # for the fewest members
            farms = "project fit -o farms --sites farms.csv --at-least 2 --after sst.nc"
            assert main(f"{farms} {ASKED}".split()) == 0
    return path


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        try:
            yield playwright.chromium.launch(executable_path=shutil.which("chromium"))
        except Error:
            if os.environ.get("CI"):
                raise
            pytest.skip("no browser is installed; run `playwright install chromium`")


@pytest.mark.parametrize("width", [1280, 360])
def test_both_reports_fit_the_screen_and_lead_with_the_netcdfs_figure(folder, browser, width):
    risk = xr.load_dataset(folder / "farms" / "risk.nc")
    chances = {
        "fit": xr.load_dataset(folder / "fit" / "exceedance.nc").period_probability.median(),
        "farms": risk.at_least_probability.sel(at_least=2),
    }
    page, asked = browser.new_page(viewport={"width": width, "height": 720}), []
    page.on("request", lambda request: asked.append(request.url))
    for name, chance in chances.items():
        page.goto((folder / name / "report.html").as_uri())
        headline, text = page.locator("#headline"), page.inner_text("body")
        assert headline.inner_text() == f"{float(chance):.0%}"
        assert headline.bounding_box()["y"] < 600
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].filter(x => x.naturalWidth).length") >= 3
        assert not [x for x in ("dimensionless", "steps from", "In 20") if x in text]
    assert all(url.startswith(("file:", "data:")) for url in asked)
    rows = [x.split("\t")[:2] for x in page.locator("body > table tbody tr").all_inner_texts()]
    wanted = risk.probability.sortby(-risk.probability)
    assert rows[:3] == [[x.site.item(), f"{x.item():.0%}"] for x in wanted]
    assert [x[0] for x in rows[3:]] == ["At least 1", "At least 2", "All 3"]
    assert "from 1 January 2013 to 20 January 2013" in text


@pytest.fixture
def opened(browser):
    """Open a page, and fail if it raises, shows a dialog or asks for anything but itself."""
    page, faults = browser.new_page(), []
    page.on("request", lambda x: x.url.startswith(("file:", "data:")) or faults.append(x.url))
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    yield lambda path: page.goto(path.as_uri()) and page
    assert not faults


def moved(page, slider, *keys):
    """Move a slider by keyboard, and read the number beside it."""
    for key in keys:
        page.press(f"#{slider}", f"Arrow{key}")
    return float(re.search(r"[\d.]+", page.inner_text(f"#{slider}-words"))[0])


def test_the_page_gives_the_figures_of_risk(folder, opened):
    model, seen = open_model(folder / "fit" / "model.nc"), xr.load_dataset(folder / "sst.nc")
    page = opened(folder / "farms" / "report.html")
    page.select_option("#place", label=NAMES[2])
    threshold, days = moved(page, "threshold", "Left", "Left"), moved(page, "duration", "Right")
    assert (threshold < 19, days) == (True, 7)
    shown = [page.inner_text("#picked")]
    for question in ("Days in a heatwave", "Coral bleaching (heat stress)"):
        page.select_option("#question", label=question)
        assert moved(page, "threshold", *["Left"] * 4) == (6 if "Days" in question else 0)
        assert "the observations (2001-01-01 to 2012-12-31)" in page.inner_text("#meaning")
        shown.append(page.inner_text("#picked"))
    normal = seen.xvae.climatology()

    def excesses(paths):
        each = (
            paths.rolling(time=7).min().max("time") - threshold,
            paths.xvae.heatwave_summary(normal).days.sum("time") - 6.5,
            paths.xvae.degree_heating_weeks(normal.mmm).dhw.max("time") - 1e-6,
        )
        return xr.concat([x.isel(Farm=2, drop=True).drop_attrs() for x in each], "question")

    risk = model.risk(excesses, time=DATES, sites=FARMS, after=seen, values=0, n=12_800)
    figures = risk[["probability", "probability_lower", "probability_upper"]].to_dataarray()
    assert (figures[0, 0, :2] > 0.02).all()
    for text, (chance, low, high) in zip(shown, figures.values[:, 0].T, strict=True):
        assert text.startswith(f"{NAMES[2]}: {percent(chance)}")
        assert f"{percent(low)} to {percent(high)}" in text or percent(low) == percent(high)


def test_an_outlook_ranks_its_sites_and_shows_where_it_starts(folder, opened):
    risk = xr.load_dataset(folder / "farms" / "risk.nc")
    page = opened(folder / "farms" / "report.html")
    last = (
        xr.load_dataset(folder / "sst.nc").sst[-1].sel(lat=risk.lat, lon=risk.lon, method="nearest")
    )
    rows = [
        x.split(") ", 1)[1].split("\t") for x in page.locator("#ranking tbody tr").all_inner_texts()
    ]
    order = np.argsort(-risk.probability.values)
    wanted = [(NAMES[k], f"{risk.probability[k]:.0%}", f"{last[k]:.1f} °C") for k in order]
    assert [(x[0], x[1], x[-1].strip()) for x in rows] == wanted
    assert f"Most at risk is {NAMES[order[0]]}," in page.inner_text("#leader")
    assert "Observed, 31 December 2012" in page.inner_text("#ranking thead")
    page.locator("#ranking button").last.press("Enter")
    assert page.inner_text("#picked").startswith(NAMES[order[-1]])


def test_a_click_on_a_map_in_kelvin_gives_the_cells_chance_in_celsius(daily, opened, tmp_path):
    kelvin = (daily.sst[:1461, :2, :3] + 273.15).assign_attrs(units="K")
    with hurried():
        kelvin.xvae.fit(kind="daily", progress=False).save(tmp_path / "model.nc")
    asked = f"project {tmp_path} -o {tmp_path} --time 2005-02 --threshold 292.65 --quiet"
    assert main(asked.split()) == 0
    page = opened(tmp_path / "report.html")
    box = page.locator("#map").bounding_box()
    page.click("#map", position={"x": box["width"] - 1, "y": 1})
    threshold = moved(page, "threshold", "Left")
    paths = xr.load_dataarray(tmp_path / "paths.nc")
    chance = (paths[..., -1, -1] > threshold + 273.15).any("time").mean()
    assert page.inner_text("#picked") == f"42.625° S, 148.625° E: {chance:.0%}."
    page.select_option("#question", label="Days in a heatwave")
    text = page.inner_text("body").partition("For a statistician")[0]
    assert "a day above 19.5 °C" in text
    assert "redrawing of its record (2001-01-01 to 2004-12-31)" in text
    assert not re.search(r"\d K\b", text)
    spots = paths.max("time").xvae.hotspots(292.65)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "hotspots.nc"), spots)


def test_axes_in_kelvin_are_relabelled_in_celsius():
    figure = Figure()
    ax = figure.add_subplot(xlim=(-2, 2), ylim=(290, 300), xlabel="Change [K]", ylabel="Sea [K]")
    in_celsius(figure)
    for axis, zero in ((ax.xaxis, 0), (ax.yaxis, 273.15)):
        labels = [float(x.get_text()) for x in axis.get_ticklabels()]
        np.testing.assert_allclose(axis.get_ticklocs() - zero, labels)
        assert axis.get_label_text().endswith("[°C]")


def test_the_field_figure_is_of_the_month_that_was_asked_for(folder, monkeypatch):
    model, shown = open_model(folder / "fit" / "model.nc"), []
    monkeypatch.setattr(ModelPlots, "fields", lambda _, time, **__: shown.extend(time))
    monkeypatch.setattr(report, "_diagnostics", lambda *_: None)
    out = mock.Mock(figure=lambda name, plot: name == "fields" and plot())
    out.computed = lambda _, *results: results
    field = Field.of(xr.load_dataset(folder / "sst.nc"))
    args = Namespace(time="2005-03", members=2, reference=None, threshold=19, seed=0)
    report.write_results(model, field, out, args)
    assert [str(x)[:7] for x in shown] == ["2005-03"]


def test_the_chances_and_the_storyline_are_those_of_spells(folder):
    model, risk = open_model(folder / "fit" / "model.nc"), xr.load_dataset(folder / "farms/risk.nc")
    seen = xr.load_dataset(folder / "sst.nc")
    paths = model.project(8192, time=DATES, sites=FARMS, after=seen, seed=1)
    hit = (paths.xvae.spells(19, min_duration=5)["count"] > 0).compute()
    np.testing.assert_allclose(risk.probability, hit.mean("member"), atol=0.02)
    counted = [(hit.sum("Farm") >= k).mean() for k in (1, 2, 3)]
    np.testing.assert_allclose(risk.at_least_probability, counted, atol=0.02)
    story = xr.load_dataarray(folder / "farms" / "storyline.nc")[0]
    held = np.sort(story.rolling(time=5).min().max("time"))
    assert held[-2] == risk.at_least_return_level.sel(at_least=2, period=100)
    assert pd.read_csv(folder / "farms" / "risk.csv").site[1] == "'=Bay"


def test_a_duration_needs_no_sites_and_sites_need_no_threshold(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main(f"project fit -o sea {ASKED}".split()) == 0
    spells = xr.load_dataarray("sea/paths.nc").xvae.spells(19, min_duration=5)
    wanted = (spells["count"] > 0).mean("member")
    np.testing.assert_array_equal(xr.load_dataset("sea/risk.nc").probability, wanted)
    plain = (
        "project fit --time 2013-02-01 2013-02-03 --sites farms.csv --quiet --traceback -o plain"
    )
    monkeypatch.setattr("xvae_xr.model.decisions.outcomes._VALUES", 1)
    assert main(plain.split()) == 0
    assert "Ragged &lt;b&gt;Point" in (folder / "plain" / "report.html").read_text()
    for flags, message in (
        ("--mmm 2kg", "cannot be converted"),
        ("--baseline 1970 1999", "outside the record"),
        ("--duration 3", "need a --threshold"),
        ("--threshold 19 --duration 29", "has 28 days"),
        ("--threshold 19 --duration 0", "from 1 to 28"),
        ("--threshold 19 --sites farms.csv --at-least 4", "number of --sites"),
    ):
        assert main(f"project fit -o no --time 2013-02 {flags}".split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,lon\na,-42,148\na,-41,148\n", "two sites named 'a'"),
        ("name,lat,lon\na,-42,148\nb,,148\n", "'b' has no position"),
        ("name,lat,lon\na,south,148\n", "at 'a'"),
        ("name,lat,lon\n", "site"),
        ("name,depth\na,4\n", "headings site, lat and lon"),
    ],
)
def test_a_faulty_table_of_sites_is_refused(text, message, tmp_path):
    (tmp_path / "farms.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_positions(tmp_path / "farms.csv", Options())


def test_both_reports_take_their_grades_from_the_verdicts(folder):
    pages = sorted(folder.glob("*/report.html"))
    model = open_model(next(folder.glob("*/model.nc")))
    assert len(pages) > 1
    for page in (html.unescape(x.read_text("utf-8")) for x in pages):
        assert page.index('id="verdict"') < page.index('id="headline"')
        assert page.count('<span class="verdict') == len(model.verdicts)
        assert page.count(">Good</span>") == model.verdicts.passed.sum()
        assert all(sentence in page for sentence in model.verdicts.sentence)
