"""The account of how a table was read, which becomes the Dataset's attributes."""

from collections import Counter

from xvae_xr._util import warn

FORM = "table_form"
ROWS = "table_rows"
COLUMNS = "table_columns"
USED = "used"


class Account:
    """Counts the `rows` of a table by what became of them, and collects doubts about them."""

    def __init__(self) -> None:
        self.rows = Counter({USED: 0})
        self._doubts: dict[str, list[int]] = {}

    def doubt(self, what: str, row: int) -> None:
        """Note a row to warn about. In the warning, `what` follows the row's number."""
        self._doubts.setdefault(what, []).append(row)

    def warn(self) -> None:
        """Issue one warning for each kind of doubt."""
        for what, rows in self._doubts.items():
            more = f" So do {len(rows) - 1:,} more, up to row {rows[-1]}." * (len(rows) > 1)
            warn(f"row {rows[0]} {what}.{more}")

    def summary(self) -> str:
        """Write the counts, as in "40 used, 1 empty"."""
        return ", ".join(f"{count} {reason}" for reason, count in self.rows.items() if count)
