"""The notebooks, and the code and commands in the README and the manual, run as written."""

import contextlib
import glob
import re
import shlex

import matplotlib.pyplot as plt
import nbformat
import pytest
import xarray as xr
from dask.base import tokenize
from nbclient import NotebookClient
from PIL import Image

from benchmarks import gallery
from tests.helpers import ROOT, hurried
from xvae_xr.cli.command import main
from xvae_xr.fit import pipeline

every_page = pytest.mark.parametrize("page", gallery.PAGES, ids=lambda p: p.stem)


def commands(page):
    """But for the demo, which has a test of its own."""
    return re.findall(r"^xvae (?!demo)(.*)", page.read_text(), re.M)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("XVAE_EXAMPLES_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.chdir(tmp_path)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("manual")), hurried():
        gallery.write_example_files()
        return folder, gallery.first_fit()


FITS, fit = {}, pipeline.check_and_fit


def shared_fit(source, *options):
    """Several pages start with the same fit."""
    if (key := tokenize(source.compute(), options)) not in FITS:
        FITS[key] = fit(source, *options)
    return FITS[key]


@pytest.fixture
def given(example_files, tmp_path, monkeypatch):
    """A folder of its own with the example files, and the names that the guides go on from."""
    for path in example_files[0].iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    # These tests ask whether the code runs, so its training and largest simulations are kept short.
    monkeypatch.setattr("xvae_xr.model.decisions.outcomes._VALUES", 1)
    monkeypatch.setattr(pipeline, "check_and_fit", shared_fit)
    with hurried():
        yield dict(example_files[1])


@pytest.mark.xdist_group("manual")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in gallery.PAGES if gallery.examples(page) and page.stem != "example-files"],
    ids=lambda p: p.stem,
)
def test_page(page, given):
    names = {} if gallery.stands_alone(page) else given
    for example in gallery.run_page(page, names):
        assert plt.get_fignums() or not example.figure
    arrays = {k: v for k, v in names.items() if isinstance(v, xr.DataArray) and v.chunks is None}
    assert [name for name, values in arrays.items() if values.isnull().all()] == []


@pytest.mark.xdist_group("manual")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", list(filter(commands, gallery.PAGES)), ids=lambda p: p.stem)
def test_commands(page, given):
    for line in commands(page):
        words = [glob.glob(x) if "*" in x else [x] for x in shlex.split(line, comments=True)]  # noqa: PTH207
        assert main([word for found in words for word in found]) == 0, line


@every_page
def test_figures_are_those_of_the_examples(page):
    """If not, run `python -m benchmarks.gallery` with the page's name."""
    for example in gallery.examples(page):
        if example.figure:
            with Image.open(gallery.FIGURES / example.figure) as image:
                assert image.info["Comment"] == example.digest, example.figure


def test_the_gallery_is_that_of_the_pages():
    assert (gallery.DOCS / "gallery.md").read_text() == gallery.gallery()
    shown = {example.figure for page in gallery.PAGES for example in gallery.examples(page)}
    assert {path.name for path in gallery.FIGURES.iterdir()} == shown - {""}


@every_page
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
