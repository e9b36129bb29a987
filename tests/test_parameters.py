import numpy as np

import xvae_xr
from tests.helpers import ROOT


def test_a_model_of_several_runs_has_the_process_of_its_first():
    model = xvae_xr.open_model(ROOT / "tests" / "fixtures" / "v4" / "runs.nc")
    alpha = model.parameters.alpha
    assert f"alpha={float(alpha.mean()):.3g}," in repr(model.process())
    assert f"alpha={float(alpha[-1]):.3g}," in repr(model.process(np.array(alpha.time[-1:])))
