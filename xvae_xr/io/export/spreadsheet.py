"""Writing a CSV file in which no text can act as a spreadsheet's formula."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_ENDS_A_CELL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029;]")  # in some program or locale


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV with no index, in UTF-8 with the byte-order mark that Excel needs."""
    texts = table.select_dtypes(exclude=["number", "datetime", "bool"]).map(_guarded)
    safe = table.assign(**texts).rename(columns=_guarded)
    plain = not any(_ENDS_A_CELL.search(str(cell)) for cell in {*safe, *texts.values.flat})
    quoting = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
    safe.to_csv(path, index=False, encoding="utf-8-sig", quoting=quoting)


def _guarded(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
