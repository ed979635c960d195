"""What a granule of any format is once it is open."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from itertools import chain, count

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import Catalog
from dsspline.io.tiling import Region

# Attributes of a field: the first name of one that this only repeats, and its file's format.
ALIAS, CONTAINER = "dsspline_alias_of", "dsspline_container"


@dataclass(frozen=True)
class OpenFile:
    """A catalog whose attributes may be read on demand, and so only while the file is open.

    `read` gives a region of the field with some path, exactly as it is stored.
    """

    catalog: Catalog
    read: Callable[[str, Region], Array]

    def with_arrays(self, catalog: Catalog, arrays: Mapping[str, Array]) -> OpenFile:
        """The file under another catalog, whose added fields have these values."""

        def read(path: str, region: Region) -> Array:
            return np.asarray(arrays[path][region]) if path in arrays else self.read(path, region)

        return OpenFile(catalog, read)


def bounded(region: Region, shape: tuple[int, ...]) -> Region:
    """A region with a start and a stop along every axis. An empty tuple is the whole array."""
    whole = (*region, *[slice(None)] * (len(shape) - len(region)))
    return tuple(slice(*own.indices(n)[:2]) for own, n in zip(whole, shape, strict=True))


def unused(name: str, taken: Container[str]) -> str:
    """The name, or if that is taken the first free one of name_2, name_3 and so on."""
    return next(own for own in chain([name], (f"{name}_{n}" for n in count(2))) if own not in taken)
