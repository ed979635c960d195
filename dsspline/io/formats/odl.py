"""The text in which HDF-EOS describes its grids and swaths, in the Object Description Language."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

_STATEMENT = re.compile(r'(\w+)\s*=\s*(\([^)]*\)|"[^"]*"|[^\s"]+)')
_WORD = re.compile(r'"[^"]*"|[^\s,()]+')


def parse_odl(text: str) -> dict[str, Any]:
    """Nested dictionaries of the groups and objects, with numbers as floats and lists as tuples."""
    nesting: list[dict[str, Any]] = [{}]
    for key, value in _STATEMENT.findall(text):
        if key in ("GROUP", "OBJECT"):
            nesting.append({})
            nesting[-2][value] = nesting[-1]
        elif key in ("END_GROUP", "END_OBJECT"):
            nesting = nesting[:-1] or nesting
        elif value.startswith("("):
            nesting[-1][key] = tuple(map(_word, _WORD.findall(value)))
        else:
            nesting[-1][key] = _word(value)
    return nesting[0]


def members(group: dict[str, Any], name: str) -> list[dict[str, Any]]:
    """The groups and objects inside the one of this name."""
    return [own for own in group.get(name, {}).values() if isinstance(own, dict)]


def _word(word: str) -> str | float:
    with suppress(ValueError):
        return float(word)
    return word.strip('"')
