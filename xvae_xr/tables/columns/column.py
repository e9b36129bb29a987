"""Typed columns, and the list of those that have not yet been given a use."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.tables.cells.kinds import NUMBER, TEXT
from xvae_xr.tables.headings import Heading


@dataclass(eq=False, kw_only=True)
class Column(Heading):
    """A heading with its values: an array of numbers, or a Categorical of texts or of dates."""

    kind: str = NUMBER
    values: Any
    rows: Array  # each value's row number in the file
    clocks: Any = None  # a Categorical of the times of day, in a column of dates
    uses: list[str] = field(default_factory=list)  # for the account; parts of a column share it

    @property
    def numeric(self) -> bool:
        """Tell whether the column holds numbers."""
        return self.kind == NUMBER

    @property
    def below_years(self) -> bool:
        """Tell whether the column has a number below 1000, so that it holds no years or dates."""
        return self.numeric and not np.fmin.reduce(self.values) > 999

    @property
    def whole(self) -> bool:
        """Tell whether the column holds numbers with no decimals."""
        return self.numeric and not np.nan_to_num(self.values % 1).any()

    def codes(self) -> tuple[Array, list[str]]:
        """Return each row's position among the distinct values, and those values as texts."""
        codes, distinct = pd.factorize(self.values, use_na_sentinel=False)
        if not self.numeric:
            return codes, distinct.tolist()
        return codes, ["" if np.isnan(number) else f"{number:.10g}" for number in distinct]

    def take(self, rows: Array) -> "Column":
        """Select the values at the given positions."""
        clocks = None if self.clocks is None else self.clocks[rows]
        return replace(self, values=self.values[rows], rows=self.rows[rows], clocks=clocks)

    def no_time(self, invalid: Array, text: str | None = None) -> ValueError:
        """Make the error for the first row marked as invalid, quoting `text` or else its value."""
        position = invalid.argmax()
        cell = text or self.values[position]
        if not isinstance(cell, str):
            cell = "" if np.isnan(cell) else f"{cell:.15g}"
        cause = (
            f"holds {cell!r}, which is no date or time like the others," if cell else "has no time"
        )
        return ValueError(
            f"row {self.rows[position]} {cause} under {self.text!r}. Mend that row, or delete it."
        )


class Columns(list[Column]):
    """The columns of a table that have not yet been given a use."""

    def of_kind(self, *kinds: str) -> "Columns":
        """Select the columns of any of these kinds."""
        return Columns(column for column in self if column.kind in kinds)

    @property
    def numbers(self) -> "Columns":
        """Select the columns of numbers."""
        return self.of_kind(NUMBER)

    @property
    def texts(self) -> "Columns":
        """Select the columns of texts."""
        return self.of_kind(TEXT)

    def with_role(self, *roles: str | None) -> "Columns":
        """Select the columns whose headings suggest any of these roles. None stands for values."""
        return Columns(column for column in self if column.role in roles)

    def take(self, rows: Array) -> "Columns":
        """Select the values at the given positions, in every column."""
        return Columns(column.take(rows) for column in self)

    def first(self) -> Column | None:
        """Return the first column, or None if there is none."""
        return self[0] if self else None

    def named(self, keyword: str, name: str) -> Column:
        """Find the column that a user names with the argument `keyword`."""
        for column in self:
            if column.is_called(name):
                return column
        raise ValueError(f"{keyword}={name!r} names none of the columns {self.headings()[:40]}")

    def headings(self) -> list[str]:
        """Return the headings as they are written."""
        return [column.text for column in self]

    def use(self, taken: Iterable[Column | None], use: str) -> None:
        """Remove the `taken` columns from the list, and note their use for the account."""
        removed = set(filter(None, taken))
        for column in removed:
            column.uses.insert(0, use)
        self[:] = [column for column in self if column not in removed]
