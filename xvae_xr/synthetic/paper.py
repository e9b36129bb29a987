"""Models I to V of the paper's simulation study."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xvae_xr._util import checks
from xvae_xr.domain import Grid, axis, described, with_history
from xvae_xr.domain.arguments import Places
from xvae_xr.process import MaxIdProcess

_MATERN_RANGE = 3.0
_MOST_GAUSSIAN_SITES = 10_000  # since their whole covariance is factorised


def paper_model(
    name: str,
    *,
    sites: int | Places = 2000,
    replicates: int = 100,
    alpha: float = 0.5,
    gamma_rise: float = 1.0,
    seed: int = 0,
) -> xr.Dataset:
    """Draw one of the paper's models on the square [0, 10]², as `field(time, site)`.

    I is a Gaussian process with Matérn correlation (range 3, smoothness 5/2). II, III and
    IV are the max-id process on 25 knots with no, three and all knots untilted. V is the
    max-stable Reich–Shaby model. For II to V the result also holds the true `alpha`,
    `gamma`, `radius`, `alpha0`, `tau` and knot positions, named as in `Emulator.parameters`,
    and `signal`, the field without its noise.

    Args:
        name: "I", "II", "III", "IV" or "V".
        sites: A number of uniformly scattered sites, or a Dataset of `x` and `y`.
        replicates: Independent fields.
        alpha: α of Models II to V.
        gamma_rise: Every γ grows linearly to this multiple at the last replicate.
        seed: For the sites and the fields.

    References:
        Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the simulation study.

    Examples:
        >>> truth = xvae_xr.synthetic.paper_model("III", sites=50)
        >>> truth.field.shape, int((truth.gamma[0] == 0).sum())
        ((100, 50), 3)
    """
    checks.one_of("name", name, ("I", "II", "III", "IV", "V"))
    rng = np.random.default_rng(checks.whole("seed", seed, 0))
    if not isinstance(sites, Mapping | xr.DataArray):
        x, y = rng.uniform(0, 10, (2, checks.whole("sites", sites, 1, 10**6)))
        sites = {"x": x, "y": y}
    time = axis("time", np.arange(checks.whole("replicates", replicates, 1, 10**7)))
    if name == "I":
        dataset = xr.Dataset({"field": _gaussian_process(Grid.of_sites(sites), time, rng)})
        return with_history(dataset, {}, "paper_model", name=name, seed=seed)

    x, y = np.reshape(np.meshgrid(*[np.arange(1.0, 10, 2)] * 2), (2, -1))
    gamma = np.zeros(len(x))
    if name == "II":
        gamma = (np.sin(x**2 / 2) * np.cos(y / 4) + 1) / 40
    elif name == "III":
        gamma = (np.sin(x / 2) * np.cos(y / 2) + 1) / 50
        gamma[gamma < 0.005] = 0
    radius, alpha0, basis = (2.0, alpha, "gaussian") if name == "V" else (3.0, 0.25, "wendland")
    process = MaxIdProcess(
        {"x": x, "y": y}, radius, alpha=alpha, gamma=gamma, alpha0=alpha0, basis=basis
    )
    factors = np.linspace(1, float(checks.between("gamma_rise", gamma_rise, 0)), time.size)
    field, signal = process._simulate(sites, factors, seed)
    truth = {
        "alpha": ("time", np.full(time.size, alpha)),
        "gamma": (("time", "knot"), np.outer(factors, gamma)),
        "radius": ("knot", np.full(len(x), radius)),
        "alpha0": ((), alpha0),
        "tau": ((), 1.0),
    }
    fields = {"field": field.assign_attrs(ancillary_variables="signal"), "signal": signal}
    knots = {"knot": np.arange(len(x)), "knot_x": ("knot", x), "knot_y": ("knot", y)}
    dataset = xr.Dataset(fields, knots, {"basis": basis})
    for key, item in truth.items():
        dataset[key] = *item, {"long_name": f"true {key}", "units": "1"}
    return with_history(dataset, {}, "paper_model", name=name, seed=seed)


def _gaussian_process(grid: Grid, time: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Draw Model I, a standard Gaussian process with Matérn correlation of smoothness 5/2."""
    if grid.size > _MOST_GAUSSIAN_SITES:
        raise ValueError(f"Model I is drawn exactly, at up to {_MOST_GAUSSIAN_SITES:,} sites")
    scaled = np.sqrt(5) * cdist(grid.points, grid.points) / _MATERN_RANGE
    covariance = (1 + scaled + scaled**2 / 3) * np.exp(-scaled) + 1e-9 * np.eye(grid.size)
    values = rng.standard_normal((time.size, grid.size)) @ np.linalg.cholesky(covariance).T
    return described(grid.label(values.reshape(-1, *grid.shape), time), "Gaussian process", "1")
