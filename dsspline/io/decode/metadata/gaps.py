"""The stored values that a file sets aside: its fills, and all beyond its valid range."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsspline.errors import InputError
from dsspline.io.catalog import Catalog, Field, as_text
from dsspline.io.decode.metadata.attributes import (
    DECLARED_FILL,
    as_unsigned,
    key,
    numbers,
    spelt,
    surroundings,
)

_STANDARD_FILLS = {"fillvalue", "missingvalue"}
_SURE_FILLS = _STANDARD_FILLS | {"nodata", "nodatavalue", "badvalue", "codemissingvalue"}
_SURE_FILLS |= {"fmissingvalue", "missingvalues", "fillvalues", "nodatavals", "nodatavalues"}
_FILLS = _SURE_FILLS | {"missing", "fill", "fillval", "missingdata", "missingdatavalue", "undef"}
_FILLS |= {"badvaluescaled", "baddata", "badflag", "missingflag", "missingcode", "nullvalue"}
_FILLS |= {"invalidvalue", "errorvalue", "errordn", "missval", "missvalue", "missingval"}
_RANGES = {"validrange", "validvaluerange", "validdatarange"}
_LOWEST = {"validmin", "validminimum", "minvalid", "minimumvaliddn"}
_HIGHEST = {"validmax", "validmaximum", "maxvalid", "maximumvaliddn"}
# A file's "missing data" that is less than this may be a count or a share, and is no fill.
_LEAST_VAGUE_FILL = 101


def own_fills(item: Field) -> list[Any]:
    """The fills in a field's attributes, with those that the user declared."""
    attrs = item.attrs
    found = [
        number
        for name in spelt(attrs, _FILLS)
        for number in numbers(attrs, name, among_words=key(name) in _STANDARD_FILLS)
    ]
    declared = numbers(attrs, DECLARED_FILL)
    if DECLARED_FILL in attrs and not declared and np.size(attrs[DECLARED_FILL]):
        raise InputError(
            f"The fill declared for {item.path!r} is {attrs[DECLARED_FILL]!r}, and the variable "
            "holds numbers. Declare one stored number, or a list of them."
        )
    return found + declared


def text_fills(item: Field) -> tuple[str, ...]:
    """The fills of a field of text."""
    names = spelt(item.attrs, _SURE_FILLS | {key(DECLARED_FILL)})
    return tuple(as_text(fill) for name in names for fill in np.ravel(item.attrs[name]))


def shared_fills(item: Field, catalog: Catalog | None) -> list[Any]:
    """The fills that a field's group or file declares for all that it holds."""
    if item.dims == (item.name,):
        return []
    found = []
    for place in surroundings(item, catalog):
        for name in spelt(place, _FILLS):
            is_sure = key(name) in _SURE_FILLS
            found += [n for n in numbers(place, name) if is_sure or not 0 <= n < _LEAST_VAGUE_FILL]
    # A file's fill of 0 or -99 is not meant for its positions and times, nor for its flags.
    if found and (item.role is not None or "flag_meanings" in item.attrs):
        return [fill for fill in found if abs(float(fill)) > 360]
    return found


def valid_range(item: Field) -> list[Any]:
    """The lowest and the highest valid value as they are declared, or None for either."""
    attrs = item.attrs
    given: list[Any] = numbers(attrs, *spelt(attrs, _RANGES)[:1], among_words=True)
    if len(given) != 2:
        ends = (numbers(attrs, *spelt(attrs, k), among_words=True) for k in (_LOWEST, _HIGHEST))
        given = [(end or [None])[0] for end in ends]
    low, high = given
    if item.dtype.kind in "uf" and low is not None and high is not None and high < 0 <= low:
        return [low, as_unsigned(high)]  # xarray applies `_Unsigned` to the values alone.
    return given
