"""A typed column."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.tables.cells.kinds import NUMBER
from xvae_xr.tables.headings import Heading


@dataclass(eq=False)
class Column:
    """Numbers, or texts as a Categorical. Written dates have their times of day beside them."""

    heading: Heading
    kind: str
    values: Any
    clocks: Any = None
    uses: list[str] = field(default_factory=list)  # for the account; parts of a column share it

    @property
    def role(self) -> str | None:
        """Give the role that the heading suggests."""
        return self.heading.role

    @property
    def whole(self) -> bool:
        """Tell whether it holds numbers with no decimals."""
        return self.kind == NUMBER and not np.nan_to_num(self.values % 1).any()

    def codes(self) -> tuple[Array, list[str]]:
        """Number each row's value, and give the different values as texts."""
        if self.kind != NUMBER:
            codes, found = pd.factorize(self.values.codes)
            return codes, self.values.categories[found].tolist()
        codes, found = pd.factorize(self.values, use_na_sentinel=False)
        return codes, ["" if np.isnan(x) else f"{x:.10g}" for x in found]

    def take(self, rows: Array) -> "Column":
        """Keep these rows."""
        clocks = None if self.clocks is None else self.clocks[rows]
        return replace(self, values=self.values[rows], clocks=clocks)


def named(columns: list[Column], keyword: str, name: str) -> Column:
    """Find the column that a user names."""
    for column in columns:
        if column.heading.is_called(name):
            return column
    raise ValueError(
        f"{keyword}={name!r} names none of the columns {[x.heading.text for x in columns[:40]]}"
    )


def used(columns: list[Column], taken: Iterable[Column | None], use: str) -> list[Column]:
    """Note the `use` of the columns that are `taken`, and give the others."""
    own = {column for column in taken if column is not None}
    for column in own:
        column.uses.insert(0, use)
    return [column for column in columns if column not in own]
