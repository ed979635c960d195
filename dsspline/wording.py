"""Words for messages: lists, amounts, and stand-ins for what a console cannot show."""

from collections.abc import Iterable
from itertools import islice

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


def shortlist(items: Iterable[str], separator: str = ", ", limit: int = 12) -> str:
    """The first few, with dots for any more."""
    first = list(islice(items, limit + 1))
    return separator.join(first[:limit] + ["..."] * (len(first) > limit))


def listed(names: Iterable[str], limit: int = 10) -> str:
    """Names for a message, cut short."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def counted(number: int, noun: str) -> str:
    """As in "1 file" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration_text(seconds: float) -> str:
    """In the largest unit of which there are two."""
    for unit, size in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def size_text(n_bytes: float) -> str:
    """In GB or MB."""
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{max(n_bytes / 1e6, 1):.0f} MB"


def span_text(values: Iterable[float], style: str = ".3g") -> str:
    """The least and the greatest of some numbers, or just one where they read the same."""
    listed = list(values)
    return " to ".join(dict.fromkeys(format(end, style) for end in (min(listed), max(listed))))


def units_text(units: str) -> str:
    """Units as they follow a number. Those that start with one, such as "1e-3", get a ×."""
    return f"× {units}" if units[:1].isdigit() else units


def mesh_text(n_nodes: int, n_tiles: int, spacing: str, reason: str) -> str:
    """The size of a mesh. One that is solved whole has 0 tiles, and a given spacing no reason."""
    tiles = f" in {counted(n_tiles, 'tile')}" * bool(n_tiles)
    return f"{n_nodes:,} nodes{tiles}, spacing {spacing}" + f" (auto: {reason})" * bool(reason)
