"""Attributes by any spelling of their names, and the numbers in them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from dsspline.io.catalog import Catalog, Field, as_text

DECLARED_FILL = "dsspline_fill"
DECLARED_SCALE = "dsspline_scale"
DECLARED_OFFSET = "dsspline_offset"

# CDL marks a number's type with a letter, as in 1b. The dash in "0-100" is no minus sign.
_NUMBER = re.compile(
    r"((?:(?<!\d)[-+])?(?<![A-Za-z_])(?:\d+(?:\.(?!\.)\d*)?|(?<!\.)\.\d+)(?:[eE][-+]?\d+)?)"
    r"(?:[uU]?[bBsSfFdDL]\b)?"
)
_SEPARATORS = re.compile(r"(?:[\s,;\[\]()'\"-]|\.\.+|to)*")


@lru_cache(maxsize=8192)
def key(name: object) -> str:
    """A name without its case and punctuation, so that "SCALE FACTOR" is "scale_factor"."""
    return re.sub(r"[^a-z0-9]", "", str(name).lower())


def spelt(attrs: Mapping[str, Any], keys: Collection[str]) -> list[str]:
    """The names of the attributes that have these keys. No value is read."""
    return [name for name, own in _keyed(tuple(attrs)) if own in keys]


@lru_cache(maxsize=1024)
def _keyed(names: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    return tuple((name, key(name)) for name in names)


def numbers(attrs: Mapping[str, Any], *names: str, among_words: bool = False) -> list[Any]:
    """The numbers in these attributes, each of its own type. Text such as "25 km" has none."""
    found: list[Any] = []
    for name in names:
        if name not in attrs:
            continue
        values = np.asarray(attrs[name]).ravel()
        if values.dtype.kind in "iuf":
            found.extend(values)
        elif values.dtype.kind in "OSU":
            text = " ".join(map(as_text, values))
            if among_words or _SEPARATORS.fullmatch(_NUMBER.sub(" ", text)):
                found.extend(map(_parsed, _NUMBER.findall(text)))
    return found


def _parsed(text: str) -> Any:
    is_whole = text.lstrip("+-").isdigit() and abs(int(text)) < 2**63
    return np.int64(text) if is_whole else np.float64(text)


def as_unsigned(number: Any) -> Any:
    """What a negative integer means if its bytes were meant to have no sign."""
    is_narrow = number.dtype.kind == "i" and number.dtype.itemsize < 8
    return number.astype(f"u{number.dtype.itemsize}") if is_narrow and number < 0 else number


def surroundings(item: Field, catalog: Catalog | None) -> Iterator[Mapping[str, Any]]:
    """The attributes of a field's group, and of each group above it."""
    if catalog is None:
        return
    if not catalog.group_attrs:
        yield catalog.attrs
        return
    parts = [] if catalog.flat else item.path.split("/")[:-1]
    for depth in range(len(parts), -1, -1):
        yield catalog.group_attrs.get("/".join(parts[:depth]), {})


def how_to_declare(name: str, **facts: object) -> str:
    """The ways to declare some facts about a variable, to follow the word "with"."""
    pairs = ", ".join(f"{fact!r}: {value!r}" for fact, value in facts.items())
    flags = " ".join(f"--declare {name}:{fact}={value!r}" for fact, value in facts.items())
    attrs = " and ".join(fact if fact == "units" else f"dsspline_{fact}" for fact in facts)
    return (
        f"dsspline.Granules(paths, declare={{{name!r}: {{{pairs}}}}}), with {flags}, or in a "
        f"Dataset with the attribute{'s' * (len(facts) > 1)} {attrs}"
    )
