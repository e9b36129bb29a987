"""The example of a new process in `dynamics/base.py` draws the paths that it says."""

import doctest

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri

from tests.helpers import months, quick_fit
from xvae_xr.dynamics import base, stage


def test_the_example_process_has_its_own_autocorrelation(monkeypatch, tmp_path):
    names = dict(vars(base))
    for example in doctest.DocTestParser().get_examples(base.__doc__):
        exec(example.source, names)
    monkeypatch.setattr(stage, "fit_dynamics", lambda *_: names["Ar1"]())
    coords = {"time": months(1981, 240), "lat": [0.0, 1.0], "lon": [0.0, 1.0, 2.0]}
    field = xr.DataArray(np.random.default_rng(0).gumbel(size=(240, 2, 3)), coords)
    model = quick_fit(field, kind="maxima", harmonics=0, knots=3)

    paths = model.project(8000, time=months(2001, 4), scale="uniform", uncertainty=False, seed=0)
    correlation = np.corrcoef(ndtri(paths.values[:, :, 0, 0]).T)[0]
    np.testing.assert_allclose(correlation, 0.5 ** np.arange(4), atol=0.04)
    with pytest.raises(TypeError, match=r"Ar1 cannot be saved until io/schema\.py"):
        model.save(tmp_path / "model.nc")
