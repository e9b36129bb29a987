"""The paper's simulation study: 2,000 sites, 100 replicates, 100 sites held out."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.common import (
    FITS,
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
PRESET_STEPS = 300  # full-batch steps, each about five times as dear as a default one
CENTRE, LEVELS = {"x": 5.0, "y": 5.0}, [0.8, 0.95]


def _true_knots(truth: xr.Dataset) -> dict[str, Any]:
    return {
        "knots": np.column_stack([truth.knot_x, truth.knot_y]),
        "radius": 3.0,
        "progress": False,
    }


def _training_sites(truth: xr.Dataset) -> xr.DataArray:
    return truth.field.isel(site=slice(HELD_OUT, None))


def recovery() -> dict[str, Any]:
    """Model III with the true knots, on 20 data sets."""
    errors, held, zeros, alpha_held = [], [], [], []
    for seed in range(20):
        truth = paper_model("III", seed=seed)
        model = _training_sites(truth).xvae.fit(kind="model", seed=seed, **_true_knots(truth))
        found, ends = model.parameters, model.parameter_intervals().isel(time=0)
        errors.append([found.alpha[0] - 0.5, found.alpha0 - 0.25, found.tau - 1])
        gamma = truth.gamma.values[0]
        inside = (ends.gamma.sel(bound="lower").values <= gamma) & (
            gamma <= ends.gamma.sel(bound="upper").values
        )
        held, zeros = [*held, *inside[gamma > 0]], [*zeros, *inside[gamma == 0]]
        alpha_held.append(ends.alpha[0] <= 0.5 <= ends.alpha[1])
    return {
        "largest errors of alpha, alpha0, tau": np.abs(errors).max(axis=0),
        "mean errors": np.mean(errors, axis=0),
        "positive gamma covered": np.mean(held),
        "zeros covered": np.mean(zeros),
        "alpha covered": np.mean(alpha_held),
    }


def other_alphas() -> dict[str, Any]:
    """Errors of α at other values, and from ranks alone; three data sets each."""
    found: dict[str, Any] = {}
    for alpha, kind in (
        (0.3, "model"),
        (0.7, "model"),
        (0.3, "uniform"),
        (0.5, "uniform"),
        (0.7, "uniform"),
    ):
        for seed in range(3):
            truth = paper_model("III", alpha=alpha, seed=seed)
            field = _training_sites(truth)
            if kind == "uniform":
                field = field.copy(data=(field.values.argsort(0).argsort(0) + 1) / (len(field) + 1))
            estimate = field.xvae.fit(kind=kind, **_true_knots(truth)).parameters
            found.setdefault(f"alpha {alpha}, kind {kind}", []).append(estimate.alpha[0] - alpha)
            if kind == "model":
                found.setdefault(f"alpha0 at alpha {alpha}", []).append(estimate.alpha0 - 0.25)
    return found


def trend() -> dict[str, Any]:
    """How often the trend's interval sees a fourfold rise, in ten data sets of 200 replicates."""
    slopes = []
    for seed in range(10):
        truth = paper_model("III", replicates=200, gamma_rise=4, seed=seed)
        model = _training_sites(truth).xvae.fit(
            kind="model", covariates="time", **_true_knots(truth)
        )
        slopes.append(model.tilting_trend().to_array().values)
    estimate, lower, _ = np.transpose(slopes)
    return {"above zero": int(np.sum(lower > 0)), "median rise": np.exp(199 * np.median(estimate))}


def _scores(members: Array, held: Array) -> dict[str, Any]:
    threshold = np.quantile(held, 0.9, axis=0)
    return {
        "CRPS": crps(members, held).mean(),
        "twCRPS": tail_weighted_crps(members, held, threshold).mean(),
        "MSPE": np.mean((members.mean(axis=0) - held) ** 2),
    }


def _compare(name: str, field: xr.DataArray, *, paper: bool) -> dict[str, Any]:
    """Scores of log values (of the values, for Model I) at held-out sites, and dependence."""
    train, held = field.isel(site=slice(HELD_OUT, None)), field.isel(site=slice(HELD_OUT))
    scale, kind = (np.asarray, "maxima") if name == "I" else (np.log, "model")
    points, rng = np.column_stack([field.x, field.y]), np.random.default_rng(0)
    found: dict[str, Any] = {}
    with timed(found, "seconds"):
        options = {"preset": "paper", "max_steps": PRESET_STEPS} if paper else {}
        model = train.xvae.fit(kind=kind, progress=False, **options)
    model.save(FITS / f"study_{name}_{'paper' if paper else 'default'}.nc", overwrite=True)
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
    if paper:
        return found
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
        found[name] = _compare(name, truth.field, paper=False)
        if name != "I":
            # The true model, told the very latents behind the data: a bound on any fit.
            held = truth.isel(site=slice(HELD_OUT))
            noise = np.random.default_rng(0).gumbel(size=(MEMBERS, *held.field.shape))
            members = np.log(held.signal.values) + float(truth.alpha0) * noise
            found[name]["true model"] = _scores(members, np.log(held.field.values))
    example = xr.load_dataset(data("paper/model3_example.nc")).field
    return found | {"model3_example": _compare("example", example, paper=False)}


def preset() -> dict[str, Any]:
    """The same data under `preset="paper"`."""
    warnings.simplefilter("ignore")
    return {name: _compare(name, truth.field, paper=True) for name, truth in _fields().items()}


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
    run("study", [recovery, other_alphas, trend, models, preset, grid])
