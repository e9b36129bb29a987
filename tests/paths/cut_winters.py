"""A hindcast of a few European winters, beside the same fits judged on all the others."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import data
from xvae_xr.domain import Field
from xvae_xr.fit import hindcast as module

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
