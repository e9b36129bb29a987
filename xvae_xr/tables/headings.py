"""What a column's heading says: its name, its units, and the role that it suggests."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from xvae_xr.domain import units
from xvae_xr.tables.conventions import NO_RULE, Convention, Rule
from xvae_xr.tables.vocabulary import without_accents

_CLOCK = r"time|zeit|uhrzeit|hora|heure|tid|tijd|ora|hh_?mm(_?ss)?"
# Whole headings, as `Heading.key` spells them. The values must bear a role out.
ROLES = {
    "zone": r"tz|tz_cd|time_?zone|utc_offset",
    "clock": rf"((local|utc|gmt)_)?({_CLOCK})(_(local|utc|gmt|lst|of_day)\w*)?",
    "stamp": r"(\w+_)?(date|time|datetime|timestamp|datum|zeit|zeitstempel|fecha|dates|period|"
    r"tanggal)(_.*)?|t|data|dt|yy(yy)?_?mm(_?dd\w*)?|mjd",
    "year": r"years?|yr|yyyy|yy|jahr|ano|anno|annee|jaar|tahun",
    "month": r"month|mon?|mm|monat|mes|mois|mese|maand|bulan|seas",
    "day": r"day|dd|dy|tag|dia|jour|giorno|dag",
    "doy": r"doy|yday|jday|day_?of_?(the_)?year|julian_?day",
    "hour": r"hours?|hh|hr|stunde",
    "minute": r"minutes?|min|mn",
    "second": r"seconds?|sec|ss",
    "lat": r"(\w+_)?lat(itude)?(_deg\w*|_dd|_n)?",
    "lon": r"(\w+_)?(lon|long|lng|longitude)(_deg\w*|_dd|_e)?",
    "x": r"x|easting",
    "y": r"y|northing",
    "level": r"((sensor|logger|nominal)_)?(depth|elev(ation)?|alt(itude)?|zlev|tiefe)(_m|_ft)?",
    "site": r"(site|station|stn|location|reef|buoy|logger|sensor|platform|lighthouse|place|ort|"
    r"standort|estacion|gauge|gage)s?(_?(id|name|code|no|nr|num|number))?|name|id|staid",
    "quantity": r"(variable|parameter|param|quantity|element|datatype)(_(name|code|id))?",
    "units": r"units?(_of_measure)?",
    "flag": r"(\w+_)?([mqs]?flags?|qc|qa|qf|qartod|qn|attributes)(_\w+)?|ind|"
    r"(\w+_)?(quality|qualifiers?|kvalitet|qualitaet)(_\w+)?",
    "identifier": r"\w+_(id|no|nr|code|cd|number)|souid|wmo|wban|serial",
    "counter": r"|no|nr|n|index|row|record|scan|sample|unnamed_?\d*",
}
TIME_ROLES = ("stamp", "clock", "year", "month", "day", "doy", "hour", "minute", "second")
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_SERIAL = re.compile(r"\s*\((LGR S/N|S-[A-Z]{3} \d)[^)]*\)")  # of a HOBO logger or its sensor
_BEFORE_UNITS = re.compile(r"\s*[,;]\s*|\s+in\s+|\s*/\s*|[\s_]*(?=[°º℃℉])|[\s_]+", re.IGNORECASE)
_EVIDENT = re.compile(
    r"[°º℃℉].*|deg\w*( (c|f|k|celsius|fahrenheit|north|east|true))?|\w+(/\w+)+|\w+( \w+-\d)+",
    re.IGNORECASE,
)
_USUAL = re.compile(r"mm|cm|hpa|mbar|knots|kts?|mph|kmh|cfs|%", re.IGNORECASE)
_NO_UNITS = re.compile(r"1|(?!M[JW])[A-Z]{2}|[Pp]oints?|Bar")  # as in "Boston, MA"
_TENTHS = re.compile(r"(0?\.1|1/10|tenths(?: of)?)\s*(.+)", re.IGNORECASE)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_CF_TEMPERATURES = {"c": "degC", "f": "degF", "k": "K"}
_LONGEST = 200  # characters, beyond which a heading is not searched for units


@dataclass(eq=False)
class Heading:
    """A column's heading: its `text` as written, its `label` without units, and what it means."""

    text: str
    label: str
    units: str | None = None
    role: str | None = None  # None for values
    rule: Rule = NO_RULE

    @classmethod
    def of(cls, text: str, below: str = "", form: Convention | None = None) -> "Heading":
        """Parse a cell of the header, with the cell `below` it if there is a row of units."""
        text = re.sub(r"^#+(?![#\d]) ?", "", plain(text))
        label, stated = _label_and_units(_SERIAL.sub("", text))
        stated = below.strip("#()[] ") or stated
        rule = form.rule(label) if form else NO_RULE
        if (tenths := _TENTHS.fullmatch(stated or "")) and units.temperature_scale(tenths[2]):
            stated = tenths[2]
            rule = rule._replace(scale=0.1)
        if stated and not below:
            # "Wind (10 m)" states a height, and "Temp (min)" a statistic.
            height = re.fullmatch(r"[1-9][\d.]* ?(m|cm|ft)", stated)
            thermal = re.fullmatch(r"(?i)(.*[ _])?(temp|temperature?|sst)", label)
            if height or (thermal and not units.involves_temperature(stated)):
                stated = None
        heading = cls(text, label, stated and standard(stated), rule.role, rule)
        if not (rule.role or rule.units or stated == "%" or units.temperature_scale(stated)):
            key = heading.key[:_LONGEST]
            heading.role = next((role for role in ROLES if re.fullmatch(ROLES[role], key)), None)
        return heading

    @property
    def key(self) -> str:
        """Return the label in lower case, with no accents, brackets or punctuation."""
        bare = without_accents(_BRACKETS.sub("", self.label).lower())
        return re.sub(r"[\W_]+", "_", bare).strip("_")

    @property
    def name(self) -> str:
        """Return a variable's name: words in lower case, and codes such as SSP2-4.5 unchanged."""
        name = re.sub(r"^[\W_]+", "", re.sub(r"[\s/\x00-\x1f\x7f]+", "_", self.label)) or "value"
        return name if re.search(r"\d", name) and self.rule == NO_RULE else name.lower()

    @property
    def attrs(self) -> dict[str, str]:
        """Return the units as attributes, if the heading states any."""
        return {"units": self.units} if self.units else {}

    @property
    def tells_time(self) -> bool:
        """Tell whether the heading names time or a part of it."""
        return self.role in TIME_ROLES

    @property
    def small(self) -> bool:
        """Tell whether the column holds degrees, in which a comma cannot mark thousands."""
        degrees = self.role in ("lat", "lon") or units.temperature_scale(self.units)
        return bool(degrees or re.fullmatch(r"(\w+_)?(temp|temperature?|sst)(_[cfk\d])?", self.key))

    def is_called(self, name: str) -> bool:
        """Tell whether a name that a user typed refers to this column."""
        return name.strip().lower() in (self.text.lower(), self.label.lower(), self.name.lower())


def position_roles(roles: Collection[str | None]) -> list[str]:
    """Return "lat" and "lon" if both are among the roles, or else "y" and "x", or else none."""
    pairs = ["lat", "lon"], ["y", "x"]
    return next((pair for pair in pairs if set(pair) <= set(roles)), [])


def plain(text: str) -> str:
    """Normalise a cell's spaces and full-width characters.

    The apostrophe that keeps a spreadsheet from taking a text for a formula is dropped too.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)
    text = " ".join(text.split())
    return text[1:] if text.startswith(("'-", "'=", "'+", "'@")) else text


def standard(stated: str) -> str:
    """Respell units of temperature as CF does, and leave other units unchanged."""
    return _CF_TEMPERATURES.get(units.temperature_scale(stated) or "", stated)


def _label_and_units(text: str) -> tuple[str, str | None]:
    """Split a heading into its label and its units, which are None if it states none."""
    if re.match("[°º℃℉]|deg", text, re.IGNORECASE) and units.temperature_scale(text):
        return "temperature", text
    for label, stated in _label_splits(text) if len(text) <= _LONGEST else ():
        tenths = _TENTHS.fullmatch(stated)
        known = units.is_unit(tenths[2] if tenths else stated) or " since " in stated
        if known and not _NO_UNITS.fullmatch(stated):
            return label.strip(" ,"), stated
    return text, None


def _label_splits(text: str) -> Iterator[tuple[str, str]]:
    """Yield each way to split a heading into a label and units, with the longest units first."""
    for match in reversed(list(_BRACKETS.finditer(text))):
        yield text.replace(match[0], "", 1), match[1].strip()
    bare = _BRACKETS.sub("", text)
    for match in _BEFORE_UNITS.finditer(bare, 1):
        label = bare[: match.start()]
        rest = bare[match.end() :]
        mark = match[0].strip(" _")
        if _EVIDENT.fullmatch(rest) or (
            mark and (match[0] != "/" or (len(rest) > 1 and "," not in label))
        ):
            yield label, rest
        elif _USUAL.fullmatch(rest) and not re.fullmatch(r"(?i).*(yy|hh|\d)", label):
            yield text, rest
    if len(parts := bare.split(",")) > 2:  # as in "Temperature, °C, Roof"
        yield ",".join([parts[0], *parts[2:]]), parts[1].strip()
    if short := re.fullmatch(r"(.*temp.*|sst)[\s_]([cfk])", bare, re.IGNORECASE):
        yield text, short[2]
