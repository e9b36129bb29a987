"""A model's checks in plain words."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from xvae_xr.diagnostics.discrepancies import Checks
from xvae_xr.domain import units
from xvae_xr.margins.record import Record
from xvae_xr.margins.stage import Margins
from xvae_xr.model.predictive_checks import checks_of
from xvae_xr.model.stages import Model

_COLUMNS = ["compared", "record", "lower", "upper", "passed", "sentence"]
_COVERAGE = 0.99  # of each range, since a dozen are tried
_IMMATERIAL = 0.1  # of a duration, a frequency or an excess; many days can show a smaller misfit
# By the first word of a check: what a fault means for the user, if the paths are too high or low.
_EFFECTS = {
    "site": ("extremes are too severe", "extremes are too mild"),
    "area": ("extremes of a whole area are too severe", "extremes of a whole area are too mild"),
    "tail": ("extremes are too severe", "extremes are too mild"),
    "largest": ("rarest extremes are too severe", "rarest extremes are too mild"),
    "spells": ("spells are too long", "spells are too short"),
    "dry": ("dry spells are too long", "dry spells are too short"),
    "joint": ("extremes are too widespread", "extremes are too local"),
    "trend": (
        "trend leads to extremes that are too severe",
        "trend leads to extremes that are too mild",
    ),
}


def verdicts(model: Model) -> pd.DataFrame:
    """Tabulate the checks of each variable. See `Emulator.verdicts`."""
    rows = {}
    for variable in model.variables:
        record = variable.record
        if (checks := checks_of(variable)) is None:
            continue
        prefix = f"{record.name}: " * model.joint
        for name, values in zip(checks.names, checks.statistics.T, strict=True):
            if np.isfinite(values).all():
                rows[prefix + name] = _row(record, checks, name, values.astype(float))
        rows |= {prefix + name: x for name, x in _against_models(variable.margins[0]).items()}
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="check"), _COLUMNS)
    return table.astype({"passed": bool})


def headline(table: pd.DataFrame) -> str:
    """Sum up the verdicts in a sentence, followed by those of the checks that failed."""
    if table.empty:
        return "The model was saved before checks were made. Fit it again to have them."
    if table.passed.all():
        return f"The model passes all {len(table)} checks against its record."
    failed = table.sentence[~table.passed]
    # The checks of a joint model are named as "pr: tail", and their sentences get the same prefix.
    sentences = ("".join(name.rpartition(": ")[:2]) + text for name, text in failed.items())
    return f"The model fails {len(failed)} of {len(table)} checks. {' '.join(sentences)}"


def _row(record: Record, checks: Checks, name: str, values: np.ndarray) -> list[object]:
    """Judge one statistic, whose `values` are the record's and then those of the paths."""
    kind = name.split()[0]
    of_values = kind in ("site", "area", "largest", "trend")
    low, high = _range(values[1:], 0 if of_values else _IMMATERIAL)
    side = int(values[0] < low) - int(values[0] > high)
    if of_values:
        sign = record.support.sign
        figures = sign * values[0], *sorted([sign * low, sign * high])
    else:
        figures = values[0], max(low, 0), high
    shown = np.array(figures)
    if kind == "joint":
        shown = 100 * shown
        unit = "%"
    elif kind in ("spells", "dry"):
        unit = f" {record.all_steps.noun}s"
    else:
        shown, unit = units.for_readers(shown, record.units)
    # The range has two significant digits.
    places = int(np.clip(1 - np.floor(np.log10(np.ptp(shown[1:]) or 1)), 0, 12))
    seen, least, most = (f"{x:,.{places}f}" for x in shown)
    compared = _compared(record, checks, name)
    sentence = (
        f"{compared[0].upper()}{compared[1:]}: {seen}{unit} in the record, and {least} to "
        f"{most}{unit} in the model's paths."
    )
    if side:
        sentence += f" So its {_EFFECTS[kind][side < 0]}."
    return [compared, *figures, not side, sentence]


def response_units(margins: Margins) -> tuple[float, str]:
    """Return the factor that puts a `Constraint`'s responses in a reader's units, and those."""
    record = margins.record
    if margins.predictive and margins.predictive.design.scaled:
        return 100 / record.support.power, "%"
    return record.support.sign, f" {units.symbol(record.latent_units)}" * (record.units != "1")


def _against_models(margins: Margins) -> dict[str, list[object]]:
    """Judge whether the record could have come from one more of the climate models."""
    if not (constraint := margins.predictive and margins.predictive.constraint):
        return {}
    factor, unit = response_units(margins)
    rows: dict[str, list[object]] = {}
    for number, name in enumerate(constraint.covariates):
        seen, error = factor * constraint.of_record[:, number]
        usual, scatter = factor * constraint.of_models[:, number]
        half = ndtri((1 + _COVERAGE) / 2) * np.hypot(error, scatter)
        passed = abs(seen - usual) <= half
        compared = f"the response to a unit of {name}"
        sentence = (
            f"The{compared[3:]}: {seen:+.2g}{unit} in the record, and {usual - half:+.2g} to "
            f"{usual + half:+.2g}{unit} in such a record of a climate model."
        )
        if not passed:
            sentence += (
                " So the record and the climate models disagree, and the response rests "
                f"{constraint.weight[number]:.0%} on the record."
            )
        rows[f"response to {name}"] = [compared, seen, usual - half, usual + half, passed, sentence]
    return rows


def _range(values: np.ndarray, least: float) -> tuple[float, float]:
    """Return Student's prediction interval for one more of the paths' values, or their own range.

    The wider end is taken on each side, since a statistic of extremes may be skewed. The
    range also takes in a share `least` of the mean on each side.
    """
    count = len(values)
    mean = values.mean()
    half = stdtrit(count - 1, (1 + _COVERAGE) / 2) * values.std(ddof=1) * np.sqrt(1 + 1 / count)
    half = max(half, least * mean)
    return min(mean - half, *values), max(mean + half, *values)


def _compared(record: Record, checks: Checks, name: str) -> str:
    """Say in words what the check of this name measures."""
    extreme = record.support.extreme
    step = record.all_steps.noun
    several = len(record.sites) > 1
    place = " at a place" * several
    if "maxima" in name:
        what = f"{checks.durations[-1]}-{step} mean" if "steps" in name else "value"
        where = place if name.startswith("site") else " over the whole area"
        return (
            f"a usual year's {extreme} {what}{where}" if record.clock else f"the usual value{where}"
        )
    if name.startswith("trend"):
        return f"the change in a decade{name.removeprefix('trend')}"
    together = f"how often a place has one of its {extreme} tenth of values along with"
    return {
        "largest value": f"the {extreme} value of all{' at a usual place' * several}",
        "tail": f"how far the {extreme} tenth of values lies from the season's usual value",
        "spells": f"the mean spell of values among the season's {extreme} tenth",
        "dry spells": "the mean dry spell",
        "joint exceedances": f"{together} another",
        "joint exceedances of neighbours": f"{together} its neighbour",
    }[name]
