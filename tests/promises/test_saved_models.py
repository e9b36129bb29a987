"""A model saved by any release opens whole. The files in tests/fixtures are never made again."""

import numpy as np
import pytest

from tests.helpers import ROOT
from tests.promises import models
from xvae_xr import open_model

FILES = sorted((ROOT / "tests" / "fixtures").glob("v*/*.nc"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_model_opens_whole_and_again_after_it_is_saved(path, tmp_path):
    model, stored = open_model(path), np.load(path.with_suffix(".npz"))
    check_exact_values(model, stored)
    check_ensembles(model, stored)
    model.save(tmp_path / "again.nc")
    again = open_model(tmp_path / "again.nc")
    check_exact_values(again, stored)
    check_ensembles(again, stored)


def check_exact_values(model, stored):
    found = models.exact_values(model)
    for name in [name for name in stored if not name.startswith(("quantiles.", "correlation."))]:
        if stored[name].dtype.kind == "f":  # derived values round differently by machine
            rounding = 1e-5 if stored[name].dtype == "f4" or "uniform" in name else 1e-10
            np.testing.assert_allclose(found[name], stored[name], rounding, 1e-12, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], stored[name], err_msg=name)


def check_ensembles(model, stored):
    """With another seed than the stored statistics had, and within five sampling errors."""
    error = np.sqrt(2 / models.MEMBERS)
    levels = models.LEVELS[:, None]
    for way, fields in models.ensembles(model, seed=2).items():
        if f"quantiles.{way}" not in stored:  # paths before version 4; see test_programs
            continue
        ends = [
            f(fields[:, None], stored[f"quantiles.{way}"]).mean(axis=0)
            for f in (np.less, np.less_equal)
        ]
        below = np.clip(levels, *ends)  # the two differ where values pile up at a bound
        assert np.abs((below - levels) / np.sqrt(levels * (1 - levels))).max() < 5 * error, way
        gap = models.rank_correlation(fields) - stored[f"correlation.{way}"]
        assert np.abs(gap).max() < 5 * error, way
