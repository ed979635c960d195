"""What a granule of any format is once it is open."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from dsspline.core.rows import Array
from dsspline.io.catalog import Catalog
from dsspline.io.tiling import Region


@dataclass(frozen=True)
class OpenFile:
    """A catalog whose attributes may be read on demand, and so only while the file is open.

    `read` gives a region of the field with some path, exactly as it is stored.
    """

    catalog: Catalog
    read: Callable[[str, Region], Array]
