"""The noise is fitted to how often neighbours exceed together."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.stats import rankdata

from xvae_xr.dependence.calibrate import choice, noise


def _neighbour_chi(values):
    high = rankdata(values, axis=-3) > 0.9 * (values.shape[-3] + 1)
    return (high[..., 1:] & high[..., :-1]).mean() / high.mean()


def _errors(folder):
    """On smooth fields that turn rough where they are high. A checkpoint keeps each training."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        z = gaussian_filter(rng.normal(size=(200, 20, 20)), (0, 2.5, 2.5), mode="wrap")
        z = z / z.std()
        z += 0.4 * (z > 0.5) * rng.normal(size=z.shape)
        axes = {"y": np.arange(20.0), "x": np.arange(20.0)}
        field = xr.DataArray(rankdata(z, axis=0) / 201, axes, ("time", "y", "x"))
        model = field.xvae.fit(kind="uniform", progress=False, checkpoint=folder / f"{seed}.nc")
        yield abs(_neighbour_chi(model.emulate(5, seed=0).values) - _neighbour_chi(z))


def test_rough_extremes_get_more_white_noise_than_the_bulk_asks_for(monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "_FOLDS", 2)  # `emulate` owes nothing to the law of new events
    fitted = np.mean(list(_errors(tmp_path)))
    monkeypatch.setattr(noise, "_raise_nugget", lambda trial, law: law)
    assert fitted < np.mean(list(_errors(tmp_path))) - 0.005
