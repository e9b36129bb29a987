"""Text for consoles that are not UTF-8."""

import sys
import unicodedata


def printable(text: str) -> str:
    """Respell the characters that standard output cannot encode, such as "α" as "alpha"."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        name = unicodedata.name(character, "?")
        plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        if name.startswith("GREEK"):
            return name.split()[-1].lower()
        return plain or ("x" if character == "×" else "?")

    return "".join(map(spelled, text))
