"""The leading patterns of the dynamics as a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, one_thread
from xvae_xr.domain import axis, described, with_history
from xvae_xr.model.stages import Model

_SHOWN = 8  # patterns
_LAGS_COMPUTED = 10  # times the clock's history, for a spectrum
_LAGS_SHOWN = 2  # times that history
_SWING = -0.05  # an autocorrelation that never falls below this does not oscillate


@one_thread()
def labelled(model: Model) -> xr.Dataset:
    """Return the leading patterns with their autocorrelation. See `Emulator.dynamics`."""
    clock = model.clock
    record = model.record
    eofs = model.patterns
    shares = eofs.shares()
    dynamics = model.require_dynamics().process
    order = np.argsort(-shares, kind="stable")[:_SHOWN]
    maps = eofs.maps(order)
    maps *= np.where(np.sum(maps**3, axis=0) < 0, -1, 1)
    lags = 1 + np.arange(_LAGS_COMPUTED * clock.scales.history)
    curves = np.insert(dynamics.autocorrelation(eofs, order, lags, clock), 0, 1, axis=1)
    step, unit = clock.step

    pattern = axis("pattern", 1 + np.arange(len(order)), long_name="pattern, largest first")
    shown = np.arange(1 + _LAGS_SHOWN * clock.scales.history)
    axes = pattern, axis("lag", step * shown, long_name="lag", units=unit)
    columns: dict[str, tuple[Any, str, str]] = {
        "variance_share": (shares[order], "share of the variance of the normal scores", "1"),
        "time_scale": ([step * _time_scale(x) for x in curves], "e-folding time", unit),
        "period": ([step * _period(x) for x in curves], "period of the oscillation", unit),
        "coupled": (order < dynamics.coupled, "whether it is coupled", "1"),
        "autocorrelation": (curves[:, shown], "autocorrelation", "1"),
    }
    result = xr.Dataset()
    for name, (values, *words) in columns.items():
        result[name] = described(xr.DataArray(values, axes[: np.ndim(values)]), *words)
    for variable, sites in zip(model.records, model.dependence.columns, strict=True):
        loading = variable.sites.with_names_aside().label(maps[sites].T.astype(np.float32), pattern)
        name = f"{variable.name}_" * (len(model.records) > 1) + "loading"
        result[name] = described(loading, "normal score for a unit of the pattern", "1")
    return with_history(result, record.attrs, "fit", kind=record.kind.name)


def _time_scale(curve: Array) -> float:
    """Return the lag at which an autocorrelation first falls to 1/e, interpolating its log."""
    lag = np.argmax(curve < np.exp(-1))
    if not lag:  # it is 1 at lag 0, so it never falls that far
        return np.inf
    before, after = np.log(curve[[lag - 1, lag]].clip(1e-3))
    return float(lag - 1 + (before + 1) / (before - after))


def _period(curve: Array) -> float:
    """Return the period in steps at which an autocorrelation's spectrum peaks, or else NaN."""
    length = 16 * len(curve)
    peak = np.fft.rfft(curve, length).real.argmax()
    return float(length / peak) if peak and curve.min() < _SWING else np.nan
