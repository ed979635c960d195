"""Words for messages: lists, counts, and stand-ins for what a console lacks, as cp1252 lacks λ."""

from collections.abc import Iterable

_SPELT_OUT = {
    "λ": "lambda",
    "θ": "theta",
    "σ": "sigma",
    "°": " deg",
    "×": "x",
    "±": "+/-",
    "−": "-",
    "–": "-",
    "²": "^2",
    "³": "^3",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
}


def spelt_for(stream: object, text: str) -> str:
    """The text with a stand-in for each character that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if _fits(text, encoding):
        return text
    return "".join(c if _fits(c, encoding) else _stand_in(c) for c in text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return text.isascii()
    return True


def _stand_in(character: str) -> str:
    return _SPELT_OUT.get(character) or character.encode("ascii", "backslashreplace").decode()


def shortlist(items: Iterable[str], separator: str = ", ") -> str:
    """The first dozen, with dots for any more."""
    listed = list(items)
    return separator.join(listed[:12] + ["..."] * (len(listed) > 12))


def listed(names: Iterable[str], limit: int = 10) -> str:
    """Names for a message, cut short."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def counted(number: int, noun: str) -> str:
    """As in "1 file" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
