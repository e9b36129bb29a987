"""What a user says of a table where the file leaves it open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xvae_xr._util import checks
from xvae_xr.domain.arguments import FilePath

Positions = FilePath | Mapping[str, Sequence[float]]  # a table, or (lat, lon) by site
_BLANKS = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none",
     "missing", "nd", "n.d.", "no data", "mm", "-", "--", "---", "–", "—", ".")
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
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"`separator` must be one character; got {self.separator!r}")

    @property
    def blanks(self) -> frozenset[str]:
        """The cells that hold no value, in lower case."""
        given = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        return _BLANKS | {str(item).strip().lower() for item in given}
