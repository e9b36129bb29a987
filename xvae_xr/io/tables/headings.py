"""What a column's heading says: its name, its units, and its part in the table."""

import re
import unicodedata
from typing import NamedTuple

from xvae_xr.domain import units

_ROLES = {
    "stamp": r"(\w+_)?(date|time|datetime|timestamp|datum|zeit|zeitstempel|uhrzeit|fecha|hora|"
    r"heure|dates|period)(_.*)?|t|data|dt",
    "year": r"years?|yr|yyyy|yy|jahr|ano|annee",
    "month": r"month|mon?|mm|monat|mes|mois",
    "day": r"day|dd|dy|tag|dia|jour",
    "doy": r"doy|yday|jday|day_?of_?(the_)?year|julian_?day",
    "hour": r"hours?|hh|hr",
    "minute": r"minutes?|min|mn",
    "second": r"seconds?|sec|ss",
    "lat": r"(\w+_)?lat(itude)?(_deg\w*|_dd|_n)?",
    "lon": r"(\w+_)?(lon|long|lng|longitude)(_deg\w*|_dd|_e)?",
    "site": r"(site|station|stn|location|reef|buoy|logger|sensor|platform|lighthouse|place|"
    r"ort|standort)s?(_?(id|name|code|no|number))?|name|id",
    "quantity": r"variable|parameter|quantity",
    "counter": r"|no|nr|n|index|row|record|scan|sample|unnamed_?\d*",
}  # fmt: skip
_TIME_ROLES = ("stamp", "year", "month", "day", "doy", "hour", "minute", "second")
_MEASURED = re.compile(
    r"temp|(^|_)(sst|tos|tas|t_?(max|min|mean|avg)|[wa]tmp|sal|psal|oni|enso|nino|soi|pdo|amo|nao|"
    r"dmi|mei|gmst|co2|dhw|mmm|ph|par|lux|ssp|rcp|max|min|mean|std|sd|qc|wspd|wdir|pres|rh|do)($|[_\d])|"
    r"warming|anom|index|salin|depth|light|intensity|batt|volt|pressure|oxygen|conduct|wind|"
    r"wave|rain|precip|humid|level|hotspot|value|flag|quality|chl|turbid|speed|height|scenario"
)
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_SERIAL = re.compile(r"\s*\(LGR S/N[^)]*\)")  # of a HOBO logger
_ENDINGS = re.compile(
    r"(.+?)(?:\s*[,;/]\s*|\s+in\s+|[\s_]*(?=[°º℃℉])|[\s_]+(?=deg))(.+)", re.IGNORECASE
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_CF_TEMPERATURES = {"c": "degC", "f": "degF", "k": "K"}


class Heading(NamedTuple):
    """As written, without its units, and those."""

    text: str
    label: str
    units: str | None

    @classmethod
    def of(cls, text: str, below: str = "") -> "Heading":
        """From the header's cell, and that of a row of units."""
        text = label = unguarded(plain(text)).lstrip("# ")
        stated, label = below.strip("#()[] ") or None, _SERIAL.sub("", label)
        if re.match("[°º℃℉]|deg", text, re.IGNORECASE) and units.temperature_scale(text):
            return cls(text, "temperature", standard(text))
        for found in reversed(list(_BRACKETS.finditer(text))):
            if found[1] != "1" and units.is_unit(found[1].strip()):
                label, stated = text.replace(found[0], "", 1), stated or found[1].strip()
                break
        else:
            ending = _ENDINGS.fullmatch(bare := _BRACKETS.sub("", text))
            if ending and units.is_unit(ending[2]):
                label, stated = ending[1], stated or ending[2]
            elif short := re.fullmatch(r"(.*temp.*|sst)[\s_]([cfk])", bare, re.IGNORECASE):
                stated = stated or short[2]
        return cls(text, label.strip(), stated and standard(stated))

    @property
    def key(self) -> str:
        """In lower case, with no accents, brackets or punctuation."""
        plain = unicodedata.normalize("NFKD", _BRACKETS.sub("", self.label).lower())
        return re.sub(
            r"[\W_]+", "_", "".join(x for x in plain if not unicodedata.combining(x))
        ).strip("_")

    @property
    def name(self) -> str:
        """For a variable. Words are in lower case; codes such as SSP2-4.5 stay as they are."""
        name = re.sub(r"^[\W_]+", "", re.sub(r"[\s/\x00-\x1f\x7f]+", "_", self.label)) or "value"
        return name if re.search(r"\d", name) else name.lower()

    @property
    def role(self) -> str | None:
        """None for a column of values."""
        found = next(
            (role for role, names in _ROLES.items() if re.fullmatch(names, self.key)), None
        )
        return None if units.temperature_scale(self.units) else found

    @property
    def tells_time(self) -> bool:
        """Whether it names time, or a part of it."""
        return self.role in _TIME_ROLES

    @property
    def measured(self) -> bool:
        """Whether it names a quantity, an index or a scenario, and so no site."""
        return bool(_MEASURED.search(self.key))

    @property
    def small(self) -> bool:
        """Whether its values never reach a thousand."""
        degrees = self.role in ("lat", "lon") or units.temperature_scale(self.units)
        return bool(degrees or re.fullmatch(r"(\w+_)?(temp|temperature?|sst)(_[cfk\d])?", self.key))

    def is_called(self, name: str) -> bool:
        """By a user."""
        return name.strip().lower() in (self.text.lower(), self.label.lower(), self.name.lower())


def plain(text: str) -> str:
    """With single plain spaces, and with full-width digits and signs as ordinary ones."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_FULL_WIDTH).split())


def standard(stated: str) -> str:
    """Units of temperature in CF's spelling, and others as they are."""
    return _CF_TEMPERATURES.get(units.temperature_scale(stated) or "", stated)


def unguarded(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return re.sub(r"^'(?=[-=+@])", "", text)
