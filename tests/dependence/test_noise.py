"""The fitted noise, against fields whose law is known."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats
from scipy.ndimage import gaussian_filter

import xvae_xr
from xvae_xr.dependence.laws.noise import Noise, frechet_white
from xvae_xr.dependence.spatial.basis import Tiles
from xvae_xr.dependence.state import NORMAL_GRID, NoiseLaw

AXES = {"y": np.arange(20.0), "x": np.arange(20.0)}


def smooth_fields(rng, count):
    """Standard normal fields whose correlation at a lag of h cells is exp(−h²/25)."""
    fields = gaussian_filter(rng.normal(size=(count, 20, 20)), (0, 2.5, 2.5), mode="wrap")
    return fields / fields.std()


def neighbours_chi(fields, level):
    """The mean χ of cells side by side, with ranks along the third axis from the end."""
    high = stats.rankdata(fields, axis=-3) > level * (fields.shape[-3] + 1)
    return (high[..., 1:] & high[..., :-1]).mean() / high.mean()


def emulated(fields, seed=0):
    ranks = xr.DataArray(stats.rankdata(fields, axis=0) / (len(fields) + 1), AXES, ("time", *AXES))
    model = ranks.xvae.fit(kind="uniform", seed=seed, progress=False)
    return model.emulate(10, seed=seed).values


@pytest.mark.parametrize("nugget", [0, 0.2])
def test_neighbours_exceed_together_as_in_the_bivariate_normal_law(nugget):
    rng = np.random.default_rng(0)
    smooth = smooth_fields(rng, 400)
    drawn = emulated(np.sqrt(1 - nugget) * smooth + np.sqrt(nugget) * rng.normal(size=smooth.shape))
    correlation = (1 - nugget) * np.exp(-1 / 25)
    law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    for level in (0.8, 0.95):
        wanted = law.cdf(np.full(2, stats.norm.isf(level))) / (1 - level)
        assert neighbours_chi(drawn, level) == pytest.approx(wanted, abs=0.03)


def test_fields_that_turn_rough_where_they_are_high_keep_their_extremes_apart():
    """With no nugget, their χ comes out 0.05 too high. That of one record's fit varies by 0.01."""
    rng = np.random.default_rng(0)
    truth = smooth_fields(rng, 4000)
    truth += 0.4 * (truth > 0.5) * rng.normal(size=truth.shape)
    drawn = np.concatenate([emulated(x, seed) for seed, x in enumerate(np.split(truth, 8))])
    assert neighbours_chi(drawn, 0.9) == pytest.approx(neighbours_chi(truth, 0.9), abs=0.03)


def test_the_papers_process_keeps_the_papers_noise():
    truth = xvae_xr.synthetic.paper_model("III", sites=500, replicates=100, seed=0)
    knots = np.column_stack([truth.knot_x, truth.knot_y])
    model = truth.field.xvae.fit(kind="model", knots=knots, radius=3.0, progress=False)
    assert "white; Fréchet margins" in repr(model)


def draws(law, points):
    tiles = Tiles(points, 16, torch.device("cpu"))
    return tiles.unpack(Noise(law, tiles).draw(40_000, torch.Generator().manual_seed(0))).numpy()


def test_the_papers_noise_is_gumbel_on_the_log_scale():
    for site in draws(frechet_white(2), np.eye(2)).T:
        assert stats.kstest(site, "gumbel_r").statistic < 0.01


def test_smooth_noise_has_the_correlation_of_its_kernel_less_the_nugget():
    points = np.c_[np.arange(12.0), np.zeros(12)]
    kernel = (1 - ((points[:, :1] - points[:, 0]) / 4) ** 2).clip(0) ** 2
    kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
    drawn = draws(NoiseLaw(4.0, 0.3, points, 2 * NORMAL_GRID), points)
    np.testing.assert_allclose(
        np.cov(drawn.T / 2), 0.7 * kernel @ kernel.T + 0.3 * np.eye(12), atol=0.03
    )
