"""Accuracy with default settings on daily OISST off Tasmania."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import genextreme

import xvae_xr
from benchmarks.common import (
    FITS,
    SST_LAGS,
    chi_error,
    fitted,
    gaussian_copula,
    matrix,
    run,
    tasmania,
)


def _model(seed: int = 0) -> xvae_xr.Emulator:
    return fitted(f"tasmania_{seed}", tasmania(), seed=seed)


def _emulation(model: xvae_xr.Emulator, seed: int, lags: Any = SST_LAGS) -> dict[str, Any]:
    seen, drawn = (
        matrix(model.observed("uniform")),
        model.emulate(10, scale="uniform", seed=seed).compute(),
    )
    anomaly = model.emulate(10, scale="anomaly", seed=seed).compute()
    return {
        "knots": model.parameters.sizes["knot"],
        "chi error": chi_error(model.observed("anomaly"), anomaly, lags),
        "0.99 exceeded, over the data's": (matrix(drawn) > 0.99).mean() / (seen > 0.99).mean(),
        "correlation": np.corrcoef(ndtri(seen).ravel(), ndtri(matrix(drawn[0])).ravel())[0, 1],
    }


def emulation() -> dict[str, Any]:
    """Ten members for every month, for three seeds."""
    return {f"seed {seed}": _emulation(_model(seed), seed) for seed in range(3)}


def variants() -> dict[str, Any]:
    """The defaults on other records cut from this one."""
    dataset = tasmania()
    cuts = {
        "half-degree": (
            dataset.isel(lat=slice(None, None, 2), lon=slice(None, None, 2)),
            SST_LAGS[1:],
        ),
        "ten years": (dataset.sel(time=slice("2007", None)), SST_LAGS),
        "north-east quarter": (
            dataset.isel(lat=slice(16, None), lon=slice(16, None)),
            SST_LAGS[:4],
        ),
        "monthly means": (dataset.resample(time="MS").mean(), SST_LAGS),
    }
    return {
        name: _emulation(cut.xvae.fit(progress=False), 0, lags)
        for name, (cut, lags) in cuts.items()
    }


def margins() -> dict[str, Any]:
    """The seasonal GEV's 95% level by calendar month, and plain GEV fits against SciPy's."""
    model = _model()
    uniform, anomaly = model.observed("uniform"), model.observed("anomaly")
    share = (uniform > 0.95).where(uniform.notnull()).groupby("time.month").mean(...)
    ours = anomaly.xvae.fit_gev().log_likelihood.values.ravel()
    theirs = [
        genextreme.logpdf(x, *genextreme.fit(x)).sum() for x in matrix(anomaly).T.astype(float)
    ]
    return {
        "95% level exceeded, by month": share,
        "least gain over SciPy": np.min(ours[np.isfinite(ours)] - theirs),
        "cells rejected": int(model.margins.rejected.sum()),
    }


def simulation() -> dict[str, Any]:
    """New months: margins and novelty."""
    model = _model()
    observed, seen = model.observed("anomaly"), ndtri(matrix(model.observed("uniform")))
    drawn = matrix(model.simulate(5000, time="2016", scale="uniform", seed=0))
    between = cdist(seen, seen) + np.diag(np.full(len(seen), np.inf))
    anomaly = model.simulate(
        1000, time="2016", scale="anomaly", uncertainty=False, seed=0
    ).compute()
    return {
        "dependence": anomaly.dependence,
        "0.99 exceeded": (drawn > 0.99).mean(),
        "0.999 exceeded": (drawn > 0.999).mean(),
        "share of cells that pass their record": (
            matrix(anomaly).max(0) > matrix(observed).max(0)
        ).mean(),
        "novelty": np.median(cdist(ndtri(drawn[::60]), seen).min(1)) / np.median(between.min(1)),
    }


def held_out_years() -> dict[str, Any]:
    """Trained on the odd years, judged on the even ones."""
    dataset = tasmania()
    odd = dataset.time.dt.year % 2 == 1
    model, even = dataset.isel(time=odd).xvae.fit(progress=False), dataset.isel(time=~odd).load()
    model.save(FITS / "tasmania_odd_years.nc", overwrite=True)
    warnings.simplefilter("ignore")  # 1982 and 2016 lie just beyond the training years

    # The even years' maxima, by hand, under the odd years' seasonal cycle.
    cycle, sites = model.stages.margins[0].seasons.cycle, model.stages.record.sites
    years = (even.time.dt.year + (even.time.dt.dayofyear - 1) / even.time.dt.days_in_year).values
    baseline, spread = (
        sites.label(f(cycle.regressors.when(years, {})), even.time)
        for f in (cycle.baseline, cycle.spread)
    )
    anomaly = (even.sst - baseline) / spread
    months = even.time.dt.strftime("%Y-%m").values
    labels = np.unique(months).tolist()
    days = [np.flatnonzero(months == label) for label in labels]
    maxima = xr.concat([anomaly[rows].max("time") for rows in days], "time")
    peaks = [
        even.sst[rows].isel(time=anomaly[rows].fillna(-99).argmax("time")).drop_vars("time")
        for rows in days
    ]
    truth = xr.concat(peaks, "time")

    emulated = model.emulate(10, data=even, scale="anomaly", seed=0).compute()
    found = {"chi error of emulate(data=...)": chi_error(maxima, emulated, SST_LAGS)}
    areas = float(truth[0].xvae.exceedance_area(-5.0)) * np.array([0.1, 0.5])
    reached = truth.xvae.threshold_for_area(areas).values

    def coverage(ensemble: xr.DataArray) -> Any:
        low, high = (
            ensemble.xvae.threshold_for_area(areas)
            .compute()
            .quantile([0.05, 0.95], "member")
            .values
        )
        return ((reached >= low) & (reached <= high)).mean(axis=0)

    simulated = model.simulate(500, time=labels, seed=0).compute()
    found["90% intervals hold, 10% and 50% of the sea"] = coverage(simulated)
    # The Gaussian copula gets the same margins: the model's members, put in its order.
    ranks = gaussian_copula(matrix(model.observed("uniform")), 500 * len(labels)).reshape(
        500, len(labels), -1
    )
    rival, sea = np.sort(simulated.values, axis=0), simulated[0, 0].notnull().values
    rival[..., sea] = np.take_along_axis(
        rival[..., sea], ranks.argsort(axis=0).argsort(axis=0), axis=0
    )
    return found | {"the same for a Gaussian copula": coverage(simulated.copy(data=rival))}


def clouds() -> dict[str, Any]:
    """A fifth of the values removed in patches that last some days."""
    from scipy.ndimage import gaussian_filter

    dataset = tasmania().load()
    cover = gaussian_filter(np.random.default_rng(0).standard_normal(dataset.sst.shape), (1, 3, 3))
    cloudy, whole = dataset.where(cover < np.quantile(cover, 0.8)), _model().observed("anomaly")
    found = {}
    for coverage in (None, 0.8):
        model = cloudy.xvae.fit(min_coverage=coverage, progress=False)
        gappy = model.observed("anomaly")
        emulated = model.emulate(5, scale="anomaly", seed=0).compute()
        found[f"min_coverage {coverage}"] = {
            "share of maxima kept": gappy.count() / whole.count(),
            "mean change in the maxima": (gappy - whole).mean(),
            "share of emulations that are finite": emulated[0].count() / whole.count(),
            "chi error against the whole record": chi_error(whole, emulated, SST_LAGS),
        }
    return found


if __name__ == "__main__":
    run("tasmania", [emulation, variants, margins, simulation, held_out_years, clouds])
