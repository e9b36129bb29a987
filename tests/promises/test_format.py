"""The format cannot change unnoticed: not its names and types, nor the order of the tiles."""

import hashlib
import re

import numpy as np
import pytest
import torch
import xarray as xr

from tests.helpers import ROOT
from tests.promises import models
from xvae_xr import open_model
from xvae_xr.dependence.spatial.basis import Tiles, tile_size
from xvae_xr.io import migrations, storage
from xvae_xr.io.netcdf import read_groups, write_groups

NEWEST = ROOT / "tests" / "fixtures" / f"v{migrations.current_version()}"


def layout(path):
    """Each variable's rank and type, as xarray reads them."""
    with xr.open_datatree(path) as tree:
        return {
            f"{group}/{name}": (v.ndim, "text" if v.dtype.kind in "OU" else v.dtype.kind)
            for group, node in tree.children.items()
            for name, v in node.variables.items()
        }


def test_the_current_version_has_files():
    assert {path.stem for path in NEWEST.glob("*.nc")} <= set(models.RECIPES)
    assert any(NEWEST.glob("*.nc"))


@pytest.mark.parametrize("path", sorted(NEWEST.glob("*.nc")), ids=lambda path: path.stem)
def test_a_new_fit_is_written_like_the_files_of_its_version(path, tmp_path):
    models.save(path.stem, tmp_path / "new.nc", max_steps=75)
    assert layout(tmp_path / "new.nc") == layout(path)
    page = (ROOT / "docs" / "model-file.md").read_text()
    for group, name in (key.split("/") for key in layout(path)):
        group = re.sub(r"^(others\.\d+|ties(?=\.dynamics))\.", "", group)
        assert f"`{group}`" in page or re.fullmatch(r"others\.\d+", group)
        assert (
            group.endswith(("coords", "timeline", "weights", "series", "runs"))
            or f"`{name}`" in page
        )


def test_the_order_of_the_tiles_is_the_released_one():
    """The paper's encoder has a weight for each slot. The digests come from the release."""
    grid = np.stack(np.meshgrid(np.arange(37.0), np.arange(23.0)), -1).reshape(-1, 2)
    scatter = np.arange(1, 2101.0).reshape(700, 3) ** 2 % 1009
    for points, knots, digest in ((grid, 30, "1901cb1f71db"), (scatter, 5, "3bc969bbaa63")):
        order = Tiles(points, tile_size(len(points), knots), torch.device("cpu")).site.tolist()
        assert hashlib.sha256(str(order).encode()).hexdigest()[:12] == digest


def test_an_old_file_passes_through_every_later_migration_in_turn(tmp_path, monkeypatch):
    def rename(old, new):
        return lambda stored: stored["fitted"].update({new: stored["fitted"].pop(old)})

    path, version = min(NEWEST.glob("*.nc")), migrations.current_version()
    wanted = open_model(path).parameters
    later = {version + 1: rename("first", "second"), version + 2: rename("second", "tau")}
    monkeypatch.setattr(migrations, "MIGRATIONS", migrations.MIGRATIONS | later)
    for age, name in enumerate(("first", "second")):
        stored = read_groups(path, storage.MODEL)[1]
        rename("tau", name)(stored)
        attrs = {"format": storage.MODEL, "format_version": version + age}
        write_groups(tmp_path / f"{name}.nc", attrs, stored)
        xr.testing.assert_identical(open_model(tmp_path / f"{name}.nc").parameters, wanted)
