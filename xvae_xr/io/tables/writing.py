"""Writing a CSV file in which no text can act as a spreadsheet's formula."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from xvae_xr.io.atomic import atomically

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Without its index, and with the byte-order mark that Excel needs to read UTF-8."""
    texts = table.select_dtypes(exclude=["number", "datetime", "bool"]).columns
    safe = table.assign(**{name: table[name].map(_guarded) for name in texts}).rename(
        columns=_guarded
    )
    atomically(
        path, lambda draft: safe.to_csv(draft, index=False, encoding="utf-8-sig"), overwrite=True
    )


def _guarded(value: Any) -> Any:
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
