"""The packing that xarray's `where` forgets, looked up in the file that the coordinates name."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.metadata.packing import Packing
from dsspline.io.decode.metadata.remnants import RECALLED
from dsspline.io.formats.opening import read_catalog
from dsspline.io.locations import Location

_MARKS = ("valid_range", "valid_min", "valid_max", "flag_values")


def with_packings(catalog: Catalog, files: Sequence[str]) -> Catalog:
    """Note the packing of each field that has lost it. The values must still bear it out."""
    bare = [item for item in catalog.fields.values() if _has_lost_packing(item)]
    if not bare or not files or not os.path.isfile(files[0]):
        return catalog
    fields = dict(catalog.fields)
    with suppress(Exception):  # The file is only a witness, and may be of any kind, or gone.
        stored = read_catalog(Location(files[0]), "")
        for item in bare:
            twins = (own for own in stored.matches(item.name) if _has_marks_of(own, item))
            if packing := next((Packing.of(own.attrs) for own in twins), None):
                fields[item.path] = replace(item, encoding={**item.encoding, RECALLED: packing})
    return replace(catalog, fields=fields)


def _has_lost_packing(item: Field) -> bool:
    marks = (np.asarray(item.attrs[name]) for name in _MARKS if name in item.attrs)
    is_bare = item.dtype.kind == "f" and "dtype" not in item.encoding
    return is_bare and any(mark.dtype.kind in "iu" for mark in marks)


def _has_marks_of(stored: Field, item: Field) -> bool:
    return all(
        np.array_equal(stored.attrs.get(name, []), item.attrs.get(name, [])) for name in _MARKS
    )
