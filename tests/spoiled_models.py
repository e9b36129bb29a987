"""Networks with a known law, and models of them whose paths are spoiled in one way each."""

from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import xvae_xr
from xvae_xr._util import Array
from xvae_xr.diagnostics.discrepancies import Checks
from xvae_xr.domain import Timeline
from xvae_xr.fit import pipeline
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import Law
from xvae_xr.model import predictive_checks
from xvae_xr.model.stages import Model

KINDS = ("months", "years", "days", "rain")
# Each way to spoil a model, the start of the verdicts that name it, and the records that have it.
SPOILED = {
    "tail 20% too heavy": (("tail", "site maxima", "largest"), KINDS),
    "tail 20% too light": (("tail", "site maxima", "largest"), KINDS),
    "no memory": (("spells", "dry"), ("months", "days", "rain")),
    "no dependence": (("joint",), KINDS),
    "too much dependence": (("joint",), KINDS),
    "no trend": (("trend",), ("months", "years", "days")),
}


def record(kind: str, seed: int) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return a Gaussian field on a random network, with margins of this kind, and fit's options."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(10, 30))
    lat, lon = rng.uniform(0, 6, (2, count))
    years = int(rng.integers(30, 61 if kind in ("months", "years") else 41))
    freq = {"months": "MS", "years": "YS"}.get(kind, "D")
    dates = pd.date_range("1960", f"{1959 + years}-12-31", freq=freq)
    memory = {"months": rng.uniform(0.4, 0.7), "years": 0, "days": 0.8, "rain": 0.35}[kind]
    distances = cdist(*[np.c_[lat, lon]] * 2)
    root = np.linalg.cholesky(np.exp(-distances / rng.uniform(2, 5)))
    shocks = rng.normal(size=(len(dates) + 100, count)) @ root.T
    normal = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[100:]
    season = np.cos(2 * np.pi * (dates.day_of_year.values[:, None] - 200) / 365.25)
    warming = 0.04 * (dates.year.values[:, None] - 1960)  # K
    attrs = {"units": "degC"}
    if kind == "rain":
        wet = (stats.norm.cdf(normal) - 0.55).clip(0) / 0.45
        values = stats.gamma.ppf(wet.clip(max=1 - 1e-12), 0.8, scale=6 + 2 * season)
        attrs = {"units": "mm"}
    elif kind == "years":
        values = stats.genextreme.ppf(stats.norm.cdf(normal), 0.15, 30 + warming - lat / 2)
    else:
        values = 12 - lat / 2 + 5 * season + warming * (1 + 0.3 * season) + normal
    coords = {"time": dates, "lat": ("site", 40 + lat), "lon": ("site", lon)}
    field = xr.DataArray(values, coords, ("time", "site"), "x", attrs)
    return field, {"kind": "daily"} if freq == "D" else {}


class SpoiledLaw:
    """A law whose paths are spoiled, while the record's own values are left alone."""

    def __init__(self, law: Law, way: str, support: Support, years: Array) -> None:
        self.law = law
        self.way = way
        self.support = support
        self.years = years - years.mean()
        self.normal_scores = law.normal_scores

    def values(self, scores: Array) -> Array:
        values = self.law.values(scores)
        if values.shape[1] == 1:
            return values
        if self.way == "no trend":
            slope = self.years @ values.mean(axis=1) / (self.years @ self.years)
            return values - np.outer(self.years, slope)[:, None].astype("f4")
        if self.way.startswith("tail"):  # the excess over the median, in the data's units
            values = self.support.outward(values)
            excess = (values - np.median(values, axis=1, keepdims=True)).clip(0)
            return self.support.inward(values + (0.2 if "heavy" in self.way else -0.2) * excess)
        return values


def spoiled_verdicts(model: Model, way: str) -> pd.DataFrame:
    """Return the verdicts on a model that is being fitted, once its paths are spoiled."""
    rng = np.random.default_rng(0)
    law_of = predictive_checks._law
    draw = predictive_checks._drawn

    def law(model: Model, sites: Array, steps: Timeline) -> SpoiledLaw:
        return SpoiledLaw(law_of(model, sites, steps), way, model.record.support, steps.years)

    def drawn(*arguments: Any) -> Array:
        scores = draw(*arguments)
        if way == "no memory":
            return scores[rng.permutation(len(scores))]
        if way == "no dependence":
            return np.stack([np.roll(x, k, 1) for k, x in enumerate(scores.transpose(2, 0, 1))], 2)
        if way == "too much dependence":  # every other site copies the first
            scores[..., ::2] = scores[..., :1]
        return scores

    with mock.patch.multiple(predictive_checks, _law=law, _drawn=drawn):
        checks = predictive_checks.checked(model)
    return xvae_xr.Emulator(replace(model, checks=[checks])).verdicts


def judged(kind: str, seed: int, **options: Any) -> tuple[list[str], dict[str, bool]]:
    """Return the verdicts that a fit fails, and whether each spoiled one is named."""
    field, more = record(kind, seed)
    named = {}

    def checked(model: Model) -> Checks:
        for way, (names, kinds) in SPOILED.items():
            if kind in kinds:
                table = spoiled_verdicts(model, way)
                named[way] = not table.passed[table.index.str.startswith(names)].all()
        return predictive_checks.checked(model)

    with mock.patch.object(pipeline, "checked", checked):
        table = field.xvae.fit(progress=False, **more, **options).verdicts
    return list(table.index[~table.passed]), named
