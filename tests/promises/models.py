"""Tiny models of every kind, and what is stored beside each to judge it by in later releases.

`python -m tests.promises.models FOLDER [NAME ...]` writes them with the installed package. Run
it once for each new format version; it replaces no file.
"""

import contextlib
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.stats import rankdata

import xvae_xr
from xvae_xr.domain.space import patches

LEVELS = np.array([0.05, 0.5, 0.95])
MEMBERS = 6000


def _sea(years, **options):
    coords = {"lat": -42.875 + 0.5 * np.arange(3), "lon": 179.375 + 0.5 * np.arange(4)}
    mask = xr.DataArray(np.ones((3, 4), bool), coords)
    mask[-1, 0] = False
    return xvae_xr.synthetic.sst(mask, years=years, start=2001, **options).sst.compute()


def _process(sites, replicates):
    return xvae_xr.synthetic.paper_model("III", sites=sites, replicates=replicates, seed=2).field


def _daily():
    sst = _sea(6)
    sst[400:470, 0, 0] = np.nan
    return sst, {"knots": 4}


def _monthly():
    sst = _sea(7, calendar="360_day").resample(time="MS").mean()
    index = xr.DataArray(np.sin(np.arange(84) / 7), {"time": sst.time}, name="enso")
    return sst, {"knots": 3, "covariates": index, "margin_covariates": index, "harmonics": 0}


def _indexed():
    sst = _sea(6)
    warming = xr.DataArray(np.linspace(0.5, 1.5, 20) ** 2, {"year": np.arange(2001, 2021)})
    enso = xr.DataArray(
        np.sin(np.arange(72) / 7), {"time": sst.time.resample(time="MS").first().values}
    )
    return sst, {"knots": 3, "trend": {"warming": warming, "enso": enso}}


def _seas():
    coords = {"lat": [-20.0, -18.0], "lon": np.arange(0.0, 120, 2)}
    sst = xvae_xr.synthetic.sst(xr.DataArray(np.ones((2, 60), bool), coords), years=16, start=2001)
    return sst.sst.resample(time="YS").max().compute(), {"knots": 24}


def _stations():
    years = _sea(32).resample(time="YS").max().stack(station=("lat", "lon")).dropna("station")
    years = years.reset_index("station").assign_coords(station=list("abcdéfghijk"))
    return years.assign_coords(time=years.time.dt.year), {"knots": 3, "margin_covariates": "time"}


def _constrained():
    """Stations with heights, and two climate models as the prior."""
    years, _ = _stations()
    years = years[:24].assign_coords(elevation=("station", 10.0 * np.arange(11)))
    warming = xr.DataArray(np.linspace(0, 1, 24) ** 2, {"time": years.time}, name="warming")
    models = {
        x: xr.merge([(years + k * warming).rename("sst"), warming]) for k, x in enumerate("ab")
    }
    return years, {"knots": 3, "trend": warming, "models": models}


def _runs():
    years = _sea(36).resample(time="YS").max().values.reshape(2, 18, 3, 4)
    like = _sea(1)[0].drop_vars("time")
    coords = {"run": ["a", "b"], "time": xr.date_range("2001", periods=18, freq="YS")}
    warming = xr.DataArray(np.outer([1, 2], np.linspace(0, 1, 18)), coords, name="warming")
    field = xr.DataArray(years, {**coords, **like.coords}, (*coords, *like.dims), "sst", like.attrs)
    return field, {"knots": 3, "replicates": "run", "trend": warming, "response": "scale"}


def _logger():
    sst = _sea(12).resample(time="MS").max()
    return sst[-36:, 0, :2], {"knots": 1, "reference": sst[:, 1]}


def _swinging():
    """An index that oscillates, and that the sea follows a season later."""
    sst = _sea(20).resample(time="MS").mean()
    swing = lfilter([0.1], [1, -1.85, 0.9], np.random.default_rng(0).normal(size=len(sst) + 3))
    oni = xr.DataArray(swing[3:], {"time": sst.time}, name="oni")
    return sst.copy(data=sst.values + swing[:-3, None, None]), {"knots": 3, "indices": oni}


def _weather():
    """Rain, which is censored and follows the level, with heat whose minima are modelled."""
    sst, rng = (
        _sea(10).stack(station=("lat", "lon")).dropna("station")[:, :5],
        np.random.default_rng(0),
    )
    level, own = rng.normal(size=(len(sst), 1)), rng.normal(size=sst.shape)
    sst = sst.reset_index("station")
    rain = sst.copy(data=(level + 0.6 * np.exp(-0.4 * level) * own).clip(0).astype("f4") ** 2)
    both = xr.Dataset(
        {
            "pr": rain.drop_attrs(deep=False).assign_attrs(units="mm"),
            "sst": sst.copy(data=sst.values - level),
        }
    )
    return both, {"variable": ["pr", "sst"], "kind": "daily", "tail": {"sst": "lower"}, "knots": 2}


def _wide():
    """Monthly means of a packed product that freezes, in the form that a wide domain has."""
    sst = _sea(12).resample(time="MS").mean()
    return (sst - sst.quantile(0.15).item() - 1.8).clip(-1.8).round(1).astype("f4"), {"knots": 3}


def _swell():
    """A skewed swell under local eddies, so that the dependence follows the level."""
    rng = np.random.default_rng(0)
    eddies = gaussian_filter(rng.normal(size=(360, 5, 6)), (0, 1, 1))
    values = np.exp(0.6 * rng.normal(size=(360, 1, 1))) + 2 * eddies
    coords = {
        "time": xr.date_range("1981", periods=360, freq="MS"),
        "lat": np.arange(5.0),
        "lon": np.arange(6.0),
    }
    field = xr.DataArray(20 + values.astype("f4"), coords, name="sst", attrs={"units": "degC"})
    return field, {"kind": "maxima", "harmonics": 0, "knots": 12}


def _ranks(sites, replicates):
    field = _process(sites, replicates)
    return field.copy(data=rankdata(field, axis=0).astype("f4") / (replicates + 1))


def _rejected():
    ranks = _ranks(8, 150)
    return ranks + (ranks > 0.5), {"knots": 3}


# Forty sites fill several tiles, and the paper's encoder has a weight for each place in them.
RECIPES = {
    "daily_series": _daily,
    "monthly_series": _monthly,
    "wide": _wide,
    "indexed_series": _indexed,
    "days": lambda: (_sea(5), {"kind": "daily", "knots": 4}),
    "several_seas": _seas,
    "station_maxima": _stations,
    "constrained": _constrained,
    "runs": _runs,
    "logger": _logger,
    "swinging": _swinging,
    "weather": _weather,
    "swell": _swell,
    "rejected_maxima": _rejected,
    "uniform": lambda: (_ranks(14, 30), {"kind": "uniform", "knots": 4, "noise": "correlated"}),
    "model": lambda: (_process(20, 30), {"kind": "model", "knots": 5, "covariates": "time"}),
    "paper_preset": lambda: (_process(40, 30), {"kind": "model", "knots": 6, "preset": "paper"}),
}


def fit(name, max_steps=75):
    field, options = RECIPES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return field.xvae.fit(max_steps=max_steps, progress=False, **options)


def save(name, path, max_steps=75):
    with mock.patch.object(patches, "WIDE", 10 if name == "wide" else patches.WIDE):
        fit(name, max_steps).save(path)


def exact_values(model):
    """All that a saved model must keep, by name."""
    parts = {"parameters": model.parameters, "margins": model.margins, "history": model.history}
    with contextlib.suppress(ValueError):
        parts["predictive_margins"] = model.predictive_margins
    if "Indices:" in repr(model):  # only coupled dynamics pin their patterns
        parts["dynamics"] = model.dynamics[["autocorrelation", "variance_share"]].astype("f4")
    for scale in ("data", "anomaly", "uniform"):
        parts[f"observed.{scale}"] = _as_one(model.observed(scale)).to_dataset(name="values")
    return {
        f"{part}.{name}": values.values.astype(str if values.dtype.kind in "OM" else values.dtype)
        for part, dataset in parts.items()
        for name, values in dataset.variables.items()
    }


def _as_one(fields):
    joint = isinstance(fields, xr.Dataset)
    return fields.to_dataarray().transpose(..., "variable") if joint else fields


def ensembles(model, seed):
    """(member, site) draws of one step, in each way that a model can draw."""
    observed = model.observed().isel(run=0, drop=True, missing_dims="ignore")
    one = _as_one(observed)
    step = one.isel({one.dims[0]: [len(one) // 3]})
    common = {"n": MEMBERS, "time": step[step.dims[0]].values, "seed": seed}
    emulate = partial(model.emulate, **common, data=observed if "daily" in repr(model) else None)
    if one is not observed:
        drawn = {
            "emulate": emulate(),
            "simulate": model.simulate(**common),
            "project": model.project(**common),
        }
        return {name: _as_one(x).values.reshape(MEMBERS, -1) for name, x in drawn.items()}
    drawn = {
        "emulate": emulate(),
        "emulate_uniform": emulate(scale="uniform"),
        "emulate_data": emulate(data=observed),
        "emulate_sites": emulate(sites=step[0].drop_vars(step.dims[0])),
        "copula": model.simulate(**common, dependence="copula"),
        "independent": model.simulate(**common, dependence="independent"),
    }
    with contextlib.suppress(ValueError):  # undated replicates have no paths
        drawn["project"] = model.project(**common)
    fields = {name: values.values.reshape(MEMBERS, -1) for name, values in drawn.items()}
    return {name: values[:, np.isfinite(values[0])] for name, values in fields.items()}


def rank_correlation(fields):
    return np.corrcoef(rankdata(fields, axis=0).T).astype("f2")


def write(folder, names):
    for name in names or RECIPES:
        save(name, folder / f"{name}.nc")
        model = xvae_xr.open_model(folder / f"{name}.nc")
        stored = exact_values(model)
        for way, fields in ensembles(model, seed=1).items():
            stored[f"quantiles.{way}"] = np.quantile(fields, LEVELS, axis=0)
            stored[f"correlation.{way}"] = rank_correlation(fields)
        with (folder / f"{name}.npz").open("xb") as file:
            np.savez_compressed(file, **stored)


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:])
