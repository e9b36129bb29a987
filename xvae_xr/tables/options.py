"""What a user says of a table where the file leaves it open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from xvae_xr._util import checks
from xvae_xr.domain.arguments import FilePath

Positions = FilePath | Mapping[str, Sequence[float]]  # a table, or (lat, lon) by site
BLANKS = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none",
     "missing", "nd", "n.d.", "no data", "mm", "-", "--", "---", "–", "—", ".", "--:--")
)  # fmt: skip


@dataclass(frozen=True)
class Options:
    """See `open_table`."""

    time: str | None = None
    site: str | None = None
    wide: bool | None = None
    variable: str | None = None
    units: str | None = None
    positions: Positions | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: str | float | Sequence[str | float] = ()
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        checks.one_of("decimal", self.decimal, (None, ".", ","))
        for name in ("dayfirst", "wide"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(
                    f"`{name}` must be True, False or None; got {getattr(self, name)!r}"
                )
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n\0'):
            raise ValueError(
                f"`separator` must be one character, and no quote; got {self.separator!r}"
            )

    def with_gaps(self, marks: Sequence[str]) -> "Options":
        """Add an agency's marks of a gap."""
        return replace(self, missing=[*self.blanks, *marks])

    @cached_property
    def blanks(self) -> frozenset[str]:
        """Give the cells that hold no value, in lower case."""
        given = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        return BLANKS | {str(item).strip().lower() for item in given}
