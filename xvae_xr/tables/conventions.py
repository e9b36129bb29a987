"""The conventions of agencies and loggers, which `conventions.toml` lists."""

import re
import tomllib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple


class Rule(NamedTuple):
    """What an agency means by the columns whose heading matches a pattern."""

    role: str | None = None  # as in `headings.ROLES`; with `units`, the column holds values
    units: str | None = None  # unless the file states them
    scale: float | None = None  # of whole numbers; any others were converted, to unknown units
    title: str | None = None
    gaps: Sequence[float] = ()
    trace: float | None = None  # the mark of too little to measure, which counts as zero
    of: str | None = None  # for a flag: the heading of its values, with the pattern's groups
    bad: str | None = None  # a pattern of the flags whose values count as missing
    suspect: str | None = None  # and of those whose values are kept, with a warning


class Convention(NamedTuple):
    """How one agency or logger writes its files, and the patterns that recognise them."""

    name: str = ""
    sign: str = ""  # a pattern that the top of the file holds
    unless: str | None = None  # and one that it does not
    gaps: Sequence[str] = ()  # in any column
    values: Rule = Rule()  # for the columns of values that no pattern matches
    columns: Sequence[tuple[str, Rule]] = ()
    headings: Sequence[str] = ()  # of a file that has no header
    widths: Sequence[int] = ()  # of a file with no separator; `step_widths` then repeat
    step_widths: Sequence[int] = ()
    steps: int = 0  # in each line: the days of a month, or the months of a year
    section: str | None = None  # a pattern of the header, if each site has its own
    site_prefix: str = ""  # a pattern of the start of a heading that then differs by site
    places: str | None = None  # a pattern with the groups site, lat and lon, above the header

    def rule(self, label: str) -> Rule:
        """Return the first rule that matches a heading, or an empty rule."""
        for pattern, rule in self.columns:
            if match := re.fullmatch(pattern, label):
                return rule._replace(of=rule.of and match.expand(rule.of))
        return Rule()


def recognised(top: str) -> Convention:
    """Return the first convention that matches the `top` of a file, or an empty one."""
    for form in every_form():
        if re.search(form.sign, top) and not (form.unless and re.search(form.unless, top)):
            return form
    return Convention()


@cache
def every_form() -> list[Convention]:
    """Read `conventions.toml`. A form that is `like` an earlier one inherits its entries."""
    text = files("xvae_xr.tables").joinpath("conventions.toml").read_text("utf-8")
    forms: dict[str, dict[str, Any]] = {}
    for form in tomllib.loads(text)["form"]:
        if "columns" in form:
            form["columns"] = [(key, Rule(**rule)) for key, rule in form["columns"].items()]
        if "values" in form:
            form["values"] = Rule(**form["values"])
        forms[form["name"]] = forms.get(form.pop("like", ""), {}) | form
    return [Convention(**form) for form in forms.values()]
