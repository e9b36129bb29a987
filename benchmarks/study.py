"""The paper's simulation study: 2,000 sites, 100 replicates, 100 sites held out."""

from typing import Any

import numpy as np
import xarray as xr

from benchmarks.common import (
    GRID_LAGS,
    SQUARE_LAGS,
    chi_error,
    data,
    gaussian_copula,
    matrix,
    run,
    timed,
)
from benchmarks.rivals import GaussianCopula, GaussianProcess
from xvae_xr._util.types import Array
from xvae_xr.diagnostics.skill import crps, tail_weighted_crps
from xvae_xr.synthetic import paper_model

HELD_OUT, MEMBERS = 100, 100
CENTRE, LEVELS = {"x": 5.0, "y": 5.0}, [0.8, 0.95]


def _scores(members: Array, held: Array) -> dict[str, Any]:
    threshold = np.quantile(held, 0.9, axis=0)
    return {
        "CRPS": crps(members, held).mean(),
        "twCRPS": tail_weighted_crps(members, held, threshold).mean(),
        "MSPE": np.mean((members.mean(axis=0) - held) ** 2),
    }


def _compare(name: str, field: xr.DataArray) -> dict[str, Any]:
    """Scores of log values (of the values, for Model I) at held-out sites, and dependence."""
    train, held = field.isel(site=slice(HELD_OUT, None)), field.isel(site=slice(HELD_OUT))
    scale, kind = (np.asarray, "maxima") if name == "I" else (np.log, "model")
    points, rng = np.column_stack([field.x, field.y]), np.random.default_rng(0)
    found: dict[str, Any] = {}
    with timed(found, "seconds"):
        model = train.xvae.fit(kind=kind, progress=False)
    emulated = model.emulate(20, seed=0).compute()
    radii = [x.xvae.are(CENTRE, LEVELS).estimate for x in (emulated, train)]
    found |= _scores(
        scale(model.emulate(MEMBERS, sites=held, seed=0).values), scale(held.values)
    ) | {
        "chi error": chi_error(train, emulated, SQUARE_LAGS),
        "ARE over the data's": radii[0] / radii[1],
        "knots": model.parameters.sizes["knot"],
        "steps": model.history.sizes["step"],
        "converged": bool(model.history.converged),
        "summary": [
            line.strip() for line in repr(model).splitlines() if "Noise" in line or "New" in line
        ],
    }
    results = {"XVAE": found}
    for rival in (GaussianProcess, GaussianCopula):
        fitted = rival(points[HELD_OUT:], scale(train.values))
        drawn = fitted.predict(points[HELD_OUT:], 10, rng).reshape(-1, train.sizes["site"])
        results[rival.__name__] = _scores(
            fitted.predict(points[:HELD_OUT], MEMBERS, rng), scale(held.values)
        )
        results[rival.__name__]["chi error"] = chi_error(train, drawn, SQUARE_LAGS)
    return results


def _fields() -> dict[str, xr.Dataset]:
    return {name: paper_model(name, seed=0) for name in ("I", "II", "III", "IV", "V")}


def models() -> dict[str, Any]:
    """The default with data-driven knots, beside a Gaussian process and a Gaussian copula."""
    found = {}
    for name, truth in _fields().items():
        found[name] = _compare(name, truth.field)
        if name != "I":
            # The true model, told the very latents behind the data: a bound on any fit.
            held = truth.isel(site=slice(HELD_OUT))
            noise = np.random.default_rng(0).gumbel(size=(MEMBERS, *held.field.shape))
            members = np.log(held.signal.values) + float(truth.alpha0) * noise
            found[name]["true model"] = _scores(members, np.log(held.field.values))
    example = xr.load_dataset(data("paper/model3_example.nc")).field
    return found | {"model3_example": _compare("example", example)}


def grid() -> dict[str, Any]:
    """The authors' comparison on a 20 × 24 grid."""
    given = xr.load_dataset(data("paper/grid_comparison.nc"))
    model = given.xvae.fit(variable="truth", progress=False)
    simulated = model.simulate(20, uncertainty=False, seed=0).compute()
    generated = {
        "emulate": model.emulate(10, seed=0).compute(),
        f"simulate ({simulated.dependence})": simulated,
        "authors' XVAE": given["xvae"],
        "extGAN": given.extgan,
        "Gaussian copula": gaussian_copula(matrix(given.truth), 10_000),
    }
    return {name: chi_error(given.truth, fields, GRID_LAGS) for name, fields in generated.items()}


if __name__ == "__main__":
    run("study", [models, grid])
