"""The account of how a table was read, which becomes the Dataset's attributes."""

from collections import Counter
from collections.abc import Iterable

from xvae_xr._util import warn

FORM = "table_form"
ROWS = "table_rows"
COLUMNS = "table_columns"
USED = "used"


class Account:
    """Counts every row under one reason."""

    def __init__(self, form: str) -> None:
        self._form = form
        self._counts = Counter({USED: 0})
        self._doubts: dict[str, list[int]] = {}

    def count(self, reason: str, rows: int = 1, *, instead_of: str | None = None) -> None:
        """Add rows, or move them from another reason."""
        self._counts[reason] += rows
        if instead_of is not None:
            self._counts[instead_of] -= rows

    def doubt(self, what: str, row: int) -> None:
        """Note a row of which the user is to be warned; `what` follows the row's number."""
        self._doubts.setdefault(what, []).append(int(row))

    def warn(self) -> None:
        """Give one warning for each kind of doubt."""
        for what, rows in self._doubts.items():
            more = f" So do {len(rows) - 1:,} more, up to row {rows[-1]}." * (len(rows) > 1)
            warn(f"row {rows[0]} {what}.{more}")

    def attributes(self, columns: Iterable[tuple[str, str]]) -> dict[str, str]:
        """Give the account, with each column's heading and what became of it."""
        counts = (f"{n} {reason}" for reason, n in self._counts.items() if n or reason == USED)
        return {
            FORM: self._form,
            ROWS: ", ".join(counts),
            COLUMNS: "\n".join(f"{heading or '(no heading)'}: {use}" for heading, use in columns),
        }
