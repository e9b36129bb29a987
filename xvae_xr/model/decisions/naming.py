"""The name and the units of a user's statistic.

xarray passes attributes through arithmetic, so a loss that is worked out from temperatures still
says that it is one. Labels that were merely handed down are kept only where they still hold.
"""

import re

import numpy as np
import xarray as xr

from xvae_xr.domain import DIFFERENCE, units
from xvae_xr.domain.labels import Label
from xvae_xr.model.decisions.trial import Trial, holds

# CF's mark of a temperature that may be on its scale or a difference (section 3.1.2).
UNKNOWN = {"units_metadata": "temperature: unknown"}
_ZEROS = 273.15, 459.67  # what a change from °C to kelvin adds, and one from °F to Rankine
_STRETCH = 0.25  # by which the paths are scaled up, to see whether the statistic is too


def true_attrs(result: xr.DataArray, trial: Trial, issued: list[Label]) -> dict[str, str]:
    """Return a long name and units that are true of the `result` of a statistic.

    `issued` are the labels that this package gave to other results while the statistic ran.
    """
    drawn = [Label.of(x) for x in trial.fields.values()]
    label = Label.of(result)
    names, titles, known_units = map(set, zip(*drawn, *issued, strict=True))
    renamed = result.name is not None and result.name not in names
    titled = bool(label.long_name) and label.long_name not in titles
    attrs = {x: result.attrs[x] for x in ("units", "units_metadata") if x in result.attrs}
    derived = label.long_name in titles - {x.long_name for x in drawn}
    if label.units in {x.units for x in drawn} and not (derived and units.is_anomaly(result)):
        attrs = _still_true(attrs, trial) if result.dtype.kind == "f" else {}
    elif label.units in known_units and not titled and (renamed or result.dtype.kind != "f"):
        attrs = {}  # a count of an earlier result, or something new
    name = str(result.name) if renamed else getattr(trial.statistic, "__name__", "")
    name = re.sub("_+", " ", name).strip() if renamed or name.isidentifier() else "the statistic"
    kept = titled or (label.long_name and attrs and not renamed and label.units in known_units)
    return {"long_name": label.long_name if kept else name, "units": "1"} | attrs


def _still_true(attrs: dict[str, str], trial: Trial) -> dict[str, str]:
    """Return the paths' units, in `attrs`, for a level, a contrast or a total, and else nothing.

    A level follows a shift of the paths, and a contrast does not. A total follows that of one step.
    """
    shift = max(trial.spreads.values()) / 4
    slope = trial.rise(lambda x: x + shift) / shift
    offset = trial.before - trial.rise(lambda x: (1 + _STRETCH) * x) / _STRETCH
    size = np.fmax.reduce(np.abs(trial.before), None, where=np.isfinite(trial.before), initial=0)
    proportional = size > 0 and holds(offset, 0, 1e-3 * size)
    thermal = units.temperature_scale(attrs["units"])
    if holds(slope, 1, 0.02):
        if proportional or not thermal:
            return attrs
        return {} if any(holds(np.abs(offset), x, 0.5) for x in _ZEROS) else attrs | UNKNOWN
    if proportional and holds(slope, 0, 0.02):
        return attrs | (DIFFERENCE if thermal else {})
    if not proportional or thermal or re.search(r"/|-1|per", attrs["units"]):
        return {}  # the sum of a temperature or of a rate is neither
    steps = trial.paths[trial.time]
    spike = size * (steps == steps[len(steps) // 2])
    slope = (trial.rise(lambda x: x + 2 * spike) - trial.rise(lambda x: x + spike)) / size
    return attrs if holds(slope[np.abs(slope) > 0.02], 1, 0.02) else {}
