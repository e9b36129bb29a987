"""Running the manual's examples on the public data, for their figures and docs/gallery.md.

An image in figures/examples is the figure that the block of code above it leaves. It notes a digest
of the page's code up to there, so a test can tell when it is out of date.
"""

import contextlib
import hashlib
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xvae_xr
from benchmarks import red_sea
from benchmarks.common import ROOT, data

DOCS = ROOT / "docs"
FIGURES = DOCS / "figures" / "examples"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("questions/*.md")), *sorted(DOCS.glob("*.md"))]
_BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[([^\]]*)\]\([^)]*figures/examples/([^)]+)\))?", re.M | re.S
)


class Example(NamedTuple):
    """A block of code, with the title and file of its figure if it has one."""

    code: str
    title: str
    figure: str
    digest: str


def examples(page: Path) -> list[Example]:
    """Those of a page, in order."""
    found, digest = [], hashlib.sha256()
    for code, title, figure in _BLOCK.findall(page.read_text(encoding="utf-8")):
        digest.update(code.encode())
        found.append(Example(code, title, figure, digest.hexdigest()[:16]))
    return found


def stands_alone(page: Path) -> bool:
    """Other pages go on from the names of `first_fit`."""
    return examples(page)[0].code.startswith("import ")


def write_example_files(*, public: bool = False) -> None:
    """In the current folder: the stand-ins, or the `public` data in their place."""
    for number, _ in enumerate(run_page(DOCS / "example-files.md", {})):
        if public and not number:
            _use_public_data()


def first_fit() -> dict[str, Any]:
    """The names that "Getting started" leaves."""
    ds = xr.open_mfdataset(sorted(Path.cwd().glob("sst_*.nc")))
    return {"xr": xr, "xvae_xr": xvae_xr, "ds": ds, "model": ds.xvae.fit(progress=False)}


def run_page(page: Path, names: dict[str, Any]) -> Iterator[Example]:
    """Each example, once it has run and while its figures are open."""
    for example in examples(page):
        exec(example.code, names)
        yield example
        plt.close("all")


def gallery() -> str:
    """The text of docs/gallery.md."""
    lines = ["# Gallery", "", "Each figure is drawn by the code on the page that it leads to."]
    for page in PAGES[1:]:
        if shown := [example for example in examples(page) if example.figure]:
            link, title = page.relative_to(DOCS).as_posix(), page.read_text("utf-8").splitlines()[0]
            lines += ["", f"## [{title.removeprefix('# ')}]({link})"]
            for example in shown:
                lines += ["", f"[![{example.title}](figures/examples/{example.figure})]({link})"]
    return "\n".join(lines) + "\n"


def _use_public_data() -> None:
    for stand_in in ("sst_all.nc", "red_sea_all.nc"):
        Path(stand_in).unlink()
    for path in (*data("oisst_tasmania").glob("*.nc"), *data("indices").glob("*_warming.csv")):
        shutil.copyfile(path, path.name)
    shutil.copyfile(data("oisst_sri_lanka.nc"), "reef_sst.nc")
    shutil.copyfile(data("indices/oni.csv"), "oni.csv")
    shutil.copyfile(data("indices/nmme_nino34.nc"), "nmme_nino34.nc")
    shutil.copyfile(data("appledore.nc"), "appledore.nc")
    shutil.copyfile(data("weather/germany.nc"), "weather.nc")
    shutil.copyfile(data("ipsl_annual_maxima.nc"), "runs.nc")
    shutil.copyfile(data("sanctuaries.nc"), "sanctuaries.nc")
    _public_elevations().to_netcdf("elevation.nc")
    for path in red_sea.archive():
        Path(f"red_sea_{path.name}").symlink_to(path.resolve())


def _public_elevations() -> xr.DataArray:
    """Germany's heights on a grid of 0.2°, and NaN over the sea, which pvlib gives as 0."""
    from pvlib.location import lookup_altitude

    coords = {"lat": np.arange(47.4, 55, 0.2), "lon": np.arange(6, 15.1, 0.2)}
    heights = [[lookup_altitude(y, x) for x in coords["lon"]] for y in coords["lat"]]
    heights = xr.DataArray(heights, coords, name="elevation", attrs={"units": "m"})
    return heights.where(heights != 0)


def main(stems: list[str]) -> None:
    """Draw the figures of the pages with these names, or of all."""
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_example_files(public=True)
        given = first_fit()
        for page in PAGES:
            if page.stem in (stems or [page.stem]) and any(x.figure for x in examples(page)):
                for example in run_page(page, {} if stands_alone(page) else dict(given)):
                    if example.figure:
                        notes = {"Comment": example.digest}
                        path = FIGURES / example.figure
                        plt.savefig(path, dpi=90, bbox_inches="tight", metadata=notes)
    (DOCS / "gallery.md").write_text(gallery(), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
