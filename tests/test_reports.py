"""The answers of `xvae project`, and both reports in a real browser."""

import contextlib
import os
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from playwright.sync_api import Error, sync_playwright

from tests.helpers import hurried
from xvae_xr import open_model
from xvae_xr.cli import main
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

NAMES = ["Ragged <b>Point</b> $x$", "=Bay", "A farm with a name that is far too long for any phone"]
FARMS = pd.DataFrame({"Farm": NAMES, "Lat": [-42.9, -42.4, -42.6], "Lon": [148.1, 148.6, 148.4]})
ASKED = "--time 2013-02-01 2013-02-20 --threshold 19 --duration 5 --quiet --traceback"
pytestmark = pytest.mark.xdist_group("reports")


@pytest.fixture(scope="module")
def folder(daily, tmp_path_factory):
    with contextlib.chdir(path := tmp_path_factory.mktemp("reports")), hurried():
        daily.isel(lat=slice(3), lon=slice(3)).to_netcdf("sst.nc")
        FARMS.to_csv("farms.csv", sep=";", decimal=",", index=False)
        fit = "fit sst.nc -o fit --kind daily --time 2012-02 --threshold 19.5 --quiet --traceback"
        assert main(fit.split()) == 0
        with mock.patch("xvae_xr.model.decisions.outcomes._VALUES", 2e6):  # 51,200 members at most
            assert main(f"project fit -o farms --sites farms.csv --at-least 2 {ASKED}".split()) == 0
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
    rows = [x.split("\t")[:2] for x in page.locator("tbody tr").all_inner_texts()]
    wanted = risk.probability.sortby(-risk.probability)
    assert rows[:3] == [[x.site.item(), f"{x.item():.0%}"] for x in wanted]
    assert [x[0] for x in rows[3:]] == ["At least 1", "At least 2", "All 3"]
    assert "from 1 February 2013 to 20 February 2013" in text


def test_the_chances_and_the_storyline_are_those_of_spells(folder):
    model, risk = open_model(folder / "fit" / "model.nc"), xr.load_dataset(folder / "farms/risk.nc")
    paths = model.project(8192, time=slice("2013-02-01", "2013-02-20"), sites=FARMS, seed=1)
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
    plain = "project fit --time 2013-02 --sites farms.csv --quiet --traceback -o plain"
    assert main(plain.split()) == 0
    assert "Ragged &lt;b&gt;Point" in (folder / "plain" / "report.html").read_text()
    for flags, message in (
        ("--duration 3", "need a --threshold"),
        ("--threshold 19 --duration 29", "has 28 days"),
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
