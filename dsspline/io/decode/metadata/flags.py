"""CF's flags: what their values mean, and whether they are codes among measurements."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import Field, as_text
from dsspline.io.decode.metadata.attributes import as_unsigned, key, numbers, spelt

_FLAG_WORDS = {"qa", "qc", "qf", "dqf", "qual", "quality", "flag", "flags", "status", "mask"}
_CLASS_WORDS = {"class", "classes", "classification", "type", "category", "id", "code", "phase"}
_NO_UNITS = {"", "1", "none", "na", "nounits", "unitless", "dimensionless", "enum", "bit", "bits"}
_NO_UNITS |= {"classnumber", "bitfield", "index", "notapplicable"} | _FLAG_WORDS | _CLASS_WORDS


def words_of(name: str) -> set[str]:
    """The words of a name in snake case or camel case."""
    return {word.lower() for word in re.findall(r"[A-Z]+\d*(?![a-z])|[A-Z]?[a-z]+\d*", name)}


def is_named_as_flag(item: Field) -> bool:
    """Whether its name says that it is a flag or a measure of quality."""
    return bool(words_of(item.name) & _FLAG_WORDS)


@dataclass(frozen=True)
class Flags:
    """A table of flags, with `values`, `masks` or both.

    Attributes
    ----------
    values : decoded as the variable's own are.
    twins : the same as they would be without a sign, for data that no longer say which they are.
    """

    meanings: tuple[str, ...]
    values: tuple[Any, ...]
    masks: tuple[int, ...]
    twins: tuple[Any, ...] = ()

    @staticmethod
    def of(item: Field, decode: Callable[[Any], Any] = np.generic.item) -> Flags | None:
        """The table that a field's attributes give."""
        attrs = item.attrs
        if not (named := spelt(attrs, {"flagmeanings", "flagmeaning"})):
            return None
        values = flag_values(item)
        masks = numbers(attrs, *spelt(attrs, {"flagmasks", "flagmask"})[:1])
        bits = tuple(int(as_unsigned(mask)) for mask in masks if np.isfinite(mask))
        meanings = _split(attrs[named[0]], len(values or bits))
        if not values and bits == tuple(2**bit for bit in range(len(bits))):
            meanings = meanings[: len(bits)] or meanings  # A signed type cannot list its last bit.
        twins = [as_unsigned(v).item() for v in values] if has_lost_its_type(item) else []
        return Flags(meanings, tuple(map(decode, values)), bits, tuple(twins))

    @property
    def is_sound(self) -> bool:
        """Whether each meaning has one value or mask."""
        return {len(own) for own in (self.values, self.masks) if own} == {len(self.meanings)}

    def places(self, meaning: str) -> list[int]:
        """Where a meaning stands in the table, in its own spelling or else in any."""
        exact = [place for place, own in enumerate(self.meanings) if own == meaning]
        loose = [place for place, own in enumerate(self.meanings) if _plain(own) == _plain(meaning)]
        return exact or loose

    def holds(self, place: int, values: Array) -> Array:
        """Where the flag at some place of the table is raised."""
        if not self.masks:
            return np.isin(values, [self.values[place], *self.twins[place : place + 1]])
        bits, mask = _bits(values), _bits(np.array(self.masks[place] % 2**64, np.uint64))
        if not mask:  # As in TROPOMI's "no_error".
            return np.asarray(bits == 0)
        if not self.values:
            return np.asarray(bits & mask != 0)
        return np.asarray(bits & mask == _bits(np.array(self.values[place])) & mask)

    def lists(self, values: Array) -> Array:
        """Where the table accounts for a value."""
        if not self.masks:
            return np.isin(values, [*self.values, *self.twins])
        every = np.bitwise_or.reduce(np.array([mask % 2**64 for mask in self.masks], np.uint64))
        return np.asarray(_bits(values) & ~_bits(every) == 0)

    def entries(self) -> list[str]:
        """Each meaning with its value, or with its mask after "&"."""
        if not self.is_sound:
            return list(self.meanings)
        codes = [f"&{mask}" for mask in self.masks] or [f"{value:g}" for value in self.values]
        if self.masks and self.values:
            codes = [f"{code}={value:g}" for code, value in zip(codes, self.values, strict=True)]
        return [f"{meaning} ({code})" for meaning, code in zip(self.meanings, codes, strict=True)]


def _plain(meaning: str) -> str:
    return meaning.lower().replace(" ", "_")


def _bits(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(values).astype(np.int64, copy=False)


def _split(meanings: Any, count: int) -> tuple[str, ...]:
    text = ",".join(map(as_text, np.ravel(meanings)))
    phrases = tuple(filter(None, map(str.strip, re.split("[,;]", text))))
    words = tuple(word.strip(",;") for word in text.split())
    fitting = (found for found in (phrases, words) if len(found) == count)
    return next(fitting, tuple(re.findall(r"[^\s,;]+", text)))


def flag_values(item: Field) -> list[Any]:
    """The stored values that a field's flags have."""
    return numbers(item.attrs, *spelt(item.attrs, {"flagvalues", "flagvalue"})[:1])


def has_lost_its_type(item: Field) -> bool:
    """Whether it holds floats that say nothing of how they were stored, as after `where`."""
    return item.dtype.kind == "f" and not item.netcdf and "dtype" not in item.encoding


def is_measured(item: Field, codes: list[Any], is_packed: bool) -> bool | None:
    """Whether flags with these values are codes among measurements; None if nothing tells."""
    named = words_of(item.name) | words_of(standard := item.text("standard_name"))
    if named & _FLAG_WORDS or spelt(item.attrs, {"flagmasks", "flagmask"}):
        return False
    if is_packed:
        return True
    if named & _CLASS_WORDS or {0, 1} <= set(codes) or {1, 2} <= set(codes):
        return False
    has_units = item.units == "%" or key(item.units) not in _NO_UNITS
    return True if has_units or words_of(standard) & {"fraction", "concentration"} else None
