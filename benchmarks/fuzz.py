"""Fuzzing `open_table`: `python -m benchmarks.fuzz [MINUTES [SEED]]`, from a clone.

It damages random tables and the agencies' samples. The reader must give a Dataset or a ValueError
within seconds, count every row, and lose no more rows than were damaged unless it warns.
"""

import re
import signal
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import OUTPUT
from tests.tables.further_forms import FORMS
from tests.tables.random_tables import random_table, read_back, rows_counted
from xvae_xr import open_table

_SAMPLES = Path(__file__).parents[1] / "tests" / "tables" / "samples"
_PIECES = [
    *"\"#,;\t \n\r\0-.:/9e*(", "", '""', "\n\n", "NaN", "1e999", "9" * 30, "°", "2020-02-30",
    "9999-12-31", "0000", "24:00", "Total", "\x1a", "é", "\n#", "lat", "site", "date",
]  # fmt: skip
_SECONDS = 10


def _damaged(text: str, rng: np.random.Generator, edits: int) -> str:
    for _ in range(edits):
        start = int(rng.integers(len(text) + 1))
        text = text[:start] + _PIECES[rng.integers(len(_PIECES))] + text[start + rng.integers(3) :]
    return text


def _decoded(content: bytes) -> str:
    return content.decode("utf-16" if content[:2] == b"\xff\xfe" else "utf-8-sig")


def _trial(rng: np.random.Generator, path: Path, samples: list[str]) -> str:
    """Give the outcome of one file. A fault is an exception other than a ValueError."""
    choice = rng.random()
    if choice < 0.4:
        text = _damaged(samples[rng.integers(len(samples))], rng, int(rng.integers(1, 12)))
        path.write_text(text[: rng.integers(len(text))] if choice < 0.05 else text, "utf-8")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            open_table(path)
        return "damaged and read"
    written = random_table(rng)
    if choice < 0.6:
        path.write_bytes(written.content)
        try:
            table, values, _ = read_back(path)
        except ValueError:
            return "whole but refused"
        assert (values, rows_counted(table)) == (written.values, written.lines), "misread"
        return "whole and read"
    path.write_text(_damaged(_decoded(written.content), rng, 1), "utf-8", newline="")
    table, _, said = read_back(path)
    used = int(re.match(r"\d+", table.table_rows)[0])  # type: ignore[index]
    kept = sum(int(x.count()) for x in table.values() if x.dtype != object)
    assert said or (used >= written.lines - 6 and kept >= len(written.values) - 10), "lost rows"
    return "damaged and read"


def _out_of_time(*_: Any) -> None:
    raise TimeoutError


def fuzz(minutes: float, seed: int) -> Counter[str]:
    """Count the outcomes, and keep each file that shows a fault."""
    samples = [path.read_text("utf-8") for path in sorted(_SAMPLES.iterdir())]
    samples += [form.text for form in FORMS.values()]
    folder, outcomes = OUTPUT / "fuzz", Counter[str]()
    folder.mkdir(parents=True, exist_ok=True)
    path, end = folder / f"table_{seed}.csv", time.monotonic() + 60 * minutes
    signal.signal(signal.SIGALRM, _out_of_time)
    while time.monotonic() < end:
        number = outcomes.total()
        signal.alarm(_SECONDS)
        try:
            outcomes[_trial(np.random.default_rng([seed, number]), path, samples)] += 1
        except ValueError as error:
            clear = re.search(r"row|column|pass |it (has|holds|is)|found no|axes", str(error), re.I)
            outcomes["refused" if clear else f"unclear: {str(error).split(': ', 1)[-1][:40]}"] += 1
            if not clear:
                path.replace(folder / f"unclear_{seed}_{number}.csv")
        except Exception as error:
            outcomes[f"FAULT: {error!r:.60}"] += 1
            path.replace(folder / f"fault_{seed}_{number}.csv")
    signal.alarm(0)
    return outcomes


if __name__ == "__main__":
    given = [*sys.argv[1:], *["20", "0"][len(sys.argv) - 1 :]]
    for outcome, count in fuzz(float(given[0]), int(given[1])).most_common():
        print(f"{count:>8,}  {outcome}")
