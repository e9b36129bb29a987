"""A model saved by any release opens whole. The files in tests/fixtures are never made again."""

import numpy as np
import pytest

from tests.helpers import ROOT
from tests.promises import models
from xvae_xr import open_model

FILES = sorted((ROOT / "tests" / "fixtures").glob("v*/*.nc"))
every_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")


@pytest.fixture(params=["as released", "saved again"])
def reopen(request, tmp_path):
    def again(path):
        open_model(path).save(tmp_path / "again.nc")
        return open_model(tmp_path / "again.nc")

    return open_model if request.param == "as released" else again


@every_file
def test_parameters_margins_and_observations_are_kept(path, reopen):
    found, stored = models.exact_values(reopen(path)), np.load(path.with_suffix(".npz"))
    for name in [name for name in stored if not name.startswith(("quantiles.", "correlation."))]:
        if stored[name].dtype.kind == "f":  # derived values round differently by machine
            rounding = 1e-5 if stored[name].dtype == "f4" or "uniform" in name else 1e-10
            np.testing.assert_allclose(found[name], stored[name], rounding, 1e-12, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], stored[name], err_msg=name)


@every_file
def test_ensembles_keep_their_distribution(path, reopen):
    """With another seed than the stored statistics had, and within five sampling errors."""
    stored, error = np.load(path.with_suffix(".npz")), np.sqrt(2 / models.MEMBERS)
    levels = models.LEVELS[:, None]
    for way, fields in models.ensembles(reopen(path), seed=2).items():
        if f"quantiles.{way}" not in stored:  # paths before version 4; see test_programs
            continue
        below = (fields[:, None] <= stored[f"quantiles.{way}"]).mean(axis=0)
        assert np.abs((below - levels) / np.sqrt(levels * (1 - levels))).max() < 5 * error, way
        gap = models.rank_correlation(fields) - stored[f"correlation.{way}"]
        assert np.abs(gap).max() < 5 * error, way
