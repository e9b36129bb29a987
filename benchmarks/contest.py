"""Whether a hindcast ranks the model and its rivals rightly, and what the rivals cost."""

import time
import warnings
from collections import Counter
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import data, run
from benchmarks.correlated import red_noise
from benchmarks.paths import monthly
from xvae_xr.domain import Field
from xvae_xr.fit import hindcast as module
from xvae_xr.margins.new_data import observe

RIVALS = ["GEV", "Gaussian copula", "damped persistence"]
_MEMBERS = 200


def winters() -> xr.DataArray:
    """The 1,990 winters' maxima of European rain."""
    return xr.open_dataset(data("truth/europe_rain.nc")).pr.rename(year="time").load()


def dated(field: xr.DataArray) -> xr.DataArray:
    """Label the steps as consecutive years."""
    years = xr.date_range("1981", periods=len(field), freq="YS", use_cftime=True)
    return field.assign_coords(time=years)


def cut_and_truth(
    field: xr.DataArray, start: int, trend: bool, years: int = 42, first: int = 24, **options: Any
) -> tuple[xr.Dataset, xr.DataArray]:
    """The hindcast of a cut, and the gaps of the same fits on all the winters outside the cut.

    The trend is a straight line over the cut. The other winters take, in turn, the places on that
    line of the years that the fit was judged on.
    """
    cut = field[start : start + years]
    others = field.drop_isel(time=range(start, start + years))
    fits = []

    def judge(record: xr.DataArray, line: Any, *spans: int) -> xr.Dataset:
        given = trend and dated(xr.DataArray(1.0 * line, dims="time", name="line"))

        def fit(early: xr.DataArray, _: Any) -> Any:
            fits.append(len(early))
            return early.xvae.fit(kind="maxima", trend=given, seed=0, progress=False, **options)

        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return module.hindcast(Field.of(dated(record)), fit, {}, *spans, _MEMBERS, 0, False)

    short = judge(cut, np.arange(years), first, 12, 9)
    gaps = []
    weights = []
    for length in list(fits):
        judged = np.arange(length, min(length + 12, years))
        line = np.r_[:length, np.resize(judged, len(others))]
        record = xr.concat([cut[:length], others], "time")
        gaps.append(judge(record, line, length, len(field), len(field)).gap)
        weights.append(len(judged))
    return short, sum(w * x for w, x in zip(weights, gaps, strict=True)) / sum(weights)


def outcomes(short: xr.Dataset, truth: xr.DataArray) -> pd.DataFrame:
    """Each comparison with a rival: its outcome, the gaps in per cent, and the error's z score."""
    table = short[["score", "gap", "gap_se", "gap_95"]].assign(truth=truth).sel(source=RIVALS)
    table = table.to_dataframe().dropna()
    agrees = np.where(table.gap * table.truth > 0, "agreement", "contradiction")
    return pd.DataFrame(
        {
            "outcome": np.where(table.gap.abs() <= table.gap_95, "tie", agrees),
            "gap": 100 * table.gap / table.score,
            "truth": 100 * table.truth / table.score,
            "z": (table.gap - table.truth) / table.gap_se,
            "covered": (table.gap - table.truth).abs() <= table.gap_95,
        }
    )


def ranking() -> dict[str, Any]:
    """Six cuts of 42 winters, of which every other has a trend fitted."""
    field = winters()
    tables = []
    for cut in range(6):
        tables.append(outcomes(*cut_and_truth(field, 325 * cut, trend=bool(cut % 2))))
        print(tables[-1].round(2), flush=True)
    table = pd.concat(tables)
    true_gaps = table.truth.groupby(level=[0, 1]).mean()
    return dict(Counter(table.outcome)) | {
        "share of 95% intervals that hold the truth": table.covered.mean(),
        "RMS of the errors, in standard errors": np.sqrt((table.z**2).mean()),
        "true gaps in per cent": {", ".join(key): x for key, x in true_gaps.items()},
    }


def _as_fitted(margins: Any, field: Field, given: Any, *what: str) -> Any:
    """Read later years as they come, but give the rivals the record that the model had."""
    return observe(margins, field, given, *what) if what else margins.record.observations


def errors() -> dict[str, Any]:
    """The stated errors of the gaps, beside their scatter over 60 continuations of one record.

    The months of twelve sites share half of their variance, and have the stated lag-one
    correlation. Three fits are each judged on twelve of the last 18 years.
    """
    steps = xr.date_range("1981", periods=12 * 38, freq="MS")
    place = {"lat": ("station", np.linspace(40, 42, 12)), "lon": ("station", np.arange(12) % 3.0)}
    results = {}
    for lag_one in (0, 0.9):
        rng = np.random.default_rng(0)
        fits: dict[int, Any] = {}
        runs = []

        def fit(early: xr.DataArray, _: Any, fits: dict[int, Any] = fits) -> Any:
            if len(early) not in fits:
                fits[len(early)] = early.xvae.fit(seed=0, progress=False)
            return fits[len(early)]

        for _ in range(61):
            noise = red_noise(rng, lag_one, len(steps), 13)
            values = 15 + 3 * np.cos(np.pi * steps.month.values[:, None] / 6)
            field = xr.DataArray(
                values + noise[:, 1:] + noise[:, :1], {"time": steps, **place}, ("time", "station")
            )
            with mock.patch.object(module, "observe", _as_fitted):
                judged = module.hindcast(Field.of(field), fit, {}, 20, 12, 6, _MEMBERS, 0, False)
            runs.append(judged[["gap", "gap_se", "gap_95"]].sel(source=RIVALS))
        gaps = xr.concat(runs[1:], "run")
        table = xr.Dataset(
            {
                "stated": np.sqrt((gaps.gap_se**2).mean("run")) / gaps.gap.std("run"),
                "held": (abs(gaps.gap - gaps.gap.mean("run")) <= gaps.gap_95).mean("run"),
            }
        )
        for key, row in table.to_dataframe().dropna().iterrows():
            results[f"lag one {lag_one}, {', '.join(key)}"] = dict(row)
    return results


def cost() -> dict[str, Any]:
    """The processor time of the hindcast of Tasmania's months, over that of its two fits."""
    seconds = []

    def fit(early: xr.DataArray, _: Any) -> Any:
        start = time.process_time()
        model = early.xvae.fit(seed=0, progress=False)
        seconds.append(time.process_time() - start)
        return model

    field = Field.of(monthly("tasmania"))
    start = time.process_time()
    module.hindcast(field, fit, {}, 21, 6, 8, 1000, 0, False)
    return {"ratio": (time.process_time() - start) / sum(seconds), "fits": seconds}


if __name__ == "__main__":
    run("contest", [ranking, errors, cost])
