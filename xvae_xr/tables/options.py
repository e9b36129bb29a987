"""What a user says of a table where the file leaves it open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xvae_xr._util import checks
from xvae_xr.domain.arguments import FilePath

Positions = FilePath | Mapping[str, Sequence[float]]  # a table, or (lat, lon) by site
_GAP_WORDS = "na n/a n.a. #n/a #na <na> nan -nan nat null none missing nd n.d. mm"
BLANKS = frozenset([*_GAP_WORDS.split(), "no data", "", "-", "--", "---", "–", "—", ".", "--:--"])


@dataclass(frozen=True)
class Options:
    """The keywords of `open_table`, which describes them."""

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
            if (value := getattr(self, name)) not in (None, True, False):
                raise ValueError(f"`{name}` must be True, False or None; got {value!r}")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n\0'):
            raise ValueError(
                f"`separator` must be one character, and no quote; got {self.separator!r}"
            )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"`encoding` must name one, such as 'cp1250'; got {self.encoding!r}"
            ) from None

    def blanks(self, agency_marks: Sequence[str]) -> frozenset[str]:
        """Return the usual marks of a gap with the user's and an agency's, in lower case."""
        given = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        return BLANKS | {str(mark).strip().lower() for mark in [*given, *agency_marks]}
