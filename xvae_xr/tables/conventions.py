"""The conventions of agencies and loggers, which `conventions.toml` lists."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

_NOTHING = "(?!)"  # a pattern that nothing matches
# A line that says what marks a gap, as "Missing value: -9.9" and "-9.9 = no data" do. The mark is
# its only number, and is negative or made of nines, so that no count or row of values matches.
_MARK = r"(-\d+(?:[.,]\d+)?|99+(?:[.,]9+0*)?)"
_GAP = r"(?:missing|fill.?value|no.?data|fehlwert)"
_STATED_GAP = re.compile(
    rf"(?im)^[^\d\n]{{0,99}}(?:{_GAP}[^\d\n]{{0,60}}?[ :=,;\t(]{_MARK}|"
    rf"(?<![\w.-]){_MARK} *(?:=|is|means|marks|indicates|denotes)[^\d\n]{{0,60}}{_GAP})[^\d\n]*$"
)


class Rule(NamedTuple):
    """What an agency means by the columns whose heading matches a pattern."""

    role: str | None = None  # as in `headings.ROLES`; with `units`, the column holds values
    units: str | None = None  # unless the file states them
    scale: float | None = None  # of whole numbers; any others were converted, to unknown units
    title: str | None = None
    gaps: Sequence[float] = ()
    means: Mapping[str, str] = {}  # what the cells of each pattern stand for, with its groups
    of: str | None = None  # for a flag: the heading of its values, with the pattern's groups
    bad: str = _NOTHING  # a pattern of the flags whose values count as missing
    suspect: str = _NOTHING  # and of those whose values are kept, with a warning

    def meaning(self, cell: str) -> str:
        """Return what a cell stands for, such as 0 for a trace of rain."""
        for pattern, meant in self.means.items():
            if match := re.fullmatch(pattern, cell.strip()):
                return match.expand(meant)
        return cell


NO_RULE = Rule()


class Convention(NamedTuple):
    """How one agency or logger writes its files, and the patterns that recognise them."""

    name: str = ""
    sign: str = ""  # a pattern that the top of the file holds
    gaps: Sequence[str] = ()  # in any column
    values: Rule = NO_RULE  # for the columns of values that no pattern matches
    columns: Sequence[tuple[str, Rule]] = ()
    headings: Sequence[str] = ()  # of a file that has no header
    widths: Sequence[int] = ()  # of a file with no separator; `step_widths` then repeat
    step_widths: Sequence[int] = ()
    steps: int = 0  # in each line: the days of a month, or the months of a year
    section: str | None = None  # a pattern of the header, if each site has its own
    site_prefix: str = ""  # a pattern of the start of a heading that then differs by site
    places: str = _NOTHING  # a pattern with the groups site, lat and lon, above the header
    end: str | None = None  # a pattern of the line under the table, which starts with its gap
    year_lead: int | None = None  # of annual values: the months by which their year starts early

    def rule(self, label: str) -> Rule:
        """Return the first rule that matches a heading, or an empty rule."""
        for pattern, rule in self.columns:
            if match := re.fullmatch(pattern, label):
                return rule._replace(of=rule.of and match.expand(rule.of))
        return NO_RULE


def recognised(top: str) -> Convention:
    """Return the last convention that matches the `top` of a file, or an empty one.

    The marks of a gap that the file itself states are added to the convention's.
    """
    matching = (form for form in reversed(every_form()) if re.search(form.sign, top))
    form = next(matching, Convention())
    stated = ["".join(marks).replace(",", ".") for marks in _STATED_GAP.findall(top)]
    return form._replace(gaps=[*form.gaps, *stated])


@cache
def every_form() -> list[Convention]:
    """Read `conventions.toml`. A form that is `like` an earlier one inherits what it lacks."""
    text = files("xvae_xr.tables").joinpath("conventions.toml").read_text("utf-8")
    forms: dict[str, dict[str, Any]] = {}
    for form in tomllib.loads(text)["form"]:
        like = forms.get(form.pop("like", ""), {})
        rules = [(key, Rule(**rule)) for key, rule in form.get("columns", {}).items()]
        if "values" in form:
            form["values"] = Rule(**form["values"])
        forms[form["name"]] = like | form | {"columns": rules + like.get("columns", [])}
    return [Convention(**form) for form in forms.values()]
