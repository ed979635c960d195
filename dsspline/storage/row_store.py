"""Rows as one evenly chunked Zarr store, written by two passes that both run in parallel.

Which chunk a row falls in is known only once all rows before it have been filtered. So the first
pass spills each batch to a scratch file, and the second gathers each chunk from those files.
"""

from __future__ import annotations

import json
import uuid
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsspline.core.blocks import Blocks, Tally
from dsspline.core.rows import Array, Rows, from_days
from dsspline.errors import StorageError
from dsspline.io.decode.names import GRANULE
from dsspline.io.positions.angles import DEGREES
from dsspline.io.request import Variable

ROW, GRANULE_NAME = "row", "granule_name"

_TIME_ATTRS = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


@dataclass(frozen=True)
class Spill:
    """A batch in a scratch file.

    Attributes
    ----------
    dtypes : the narrowest type that holds each column exactly; object for text.
    texts : the distinct values of the granule column, which the file holds as their places.
    """

    path: Path
    n_rows: int
    dtypes: Mapping[str, Any]
    texts: tuple[str, ...]


@dataclass(frozen=True)
class Spilling:
    """The reduction that writes each batch to `folder`. A repeated task only leaves a spare."""

    folder: Path
    response: Variable
    others: tuple[Variable, ...]

    def summarise(self, rows: Rows) -> tuple[Spill, ...]:
        columns = {self.response.short_name: _narrowed(rows.y)}
        texts: tuple[str, ...] = ()
        for variable in self.others:
            values = rows.x[variable.name]
            if _names_files(variable):
                values, found = pd.factorize(values)
                texts = tuple(found)
            elif variable.kind == "time":
                values = from_days(values).view(np.int64)
            columns[variable.short_name] = _narrowed(values)
        path = self.folder / f"{uuid.uuid4().hex}.arrow"
        with _sharing(self.folder):
            _write_spill(columns, path)
        return (Spill(path, len(rows), {name: v.dtype for name, v in columns.items()}, texts),)

    def merge(self, first: tuple[Spill, ...], second: tuple[Spill, ...]) -> tuple[Spill, ...]:
        return first + second


def _names_files(variable: Variable) -> bool:
    return variable.name == GRANULE and variable.kind == "text"


def _narrowed(values: Array) -> Array:
    """Values that came from float32 return to it, so that a filter compares them as before."""
    if values.dtype == object:
        return values
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
    return narrow if np.array_equal(narrow, values) else values


def _write_spill(columns: Mapping[str, Array], path: Path) -> None:
    import pyarrow as pa

    table = pa.table(dict(columns))
    with pa.ipc.new_file(str(path), table.schema) as writer:
        writer.write_table(table)


def _read_spill(spill: Spill, start: int, stop: int) -> dict[str, Array]:
    import pyarrow as pa

    with pa.memory_map(str(spill.path)) as file:
        table = pa.ipc.open_file(file).read_all()[start:stop]
        return {name: np.array(table[name].to_numpy()) for name in table.column_names}


@contextmanager
def _sharing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write rows in {folder.parent.parent}: {error.strerror or error}. Check that "
            "it has room for twice the rows, and that every worker sees it."
        ) from error


@dataclass(frozen=True)
class RowStore:
    """The store that some spills become, and the `Reader` whose blocks write its chunks."""

    path: Path
    variables: tuple[Variable, ...]
    spills: tuple[Spill, ...] = field(repr=False)
    chunk_rows: int

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(spill.n_rows for spill in self.spills)]

    @cached_property
    def _granules(self) -> dict[str, int]:
        names = sorted({name for spill in self.spills for name in spill.texts})
        return {name: number for number, name in enumerate(names)}

    def create(self, attributes: Mapping[str, Any]) -> None:
        """Write the metadata of arrays that are still empty."""
        import zarr

        # Nested attributes go as JSON text, so that the store converts to netCDF.
        flat = {k: json.dumps(v) if isinstance(v, dict) else v for k, v in attributes.items()}
        group, n_rows = zarr.open_group(self.path, mode="a", attributes=flat), self._starts[-1]
        coordinates = " ".join(v.short_name for v in self.variables if v.role)
        for variable in self.variables:
            name = variable.short_name
            dtype = reduce(np.promote_types, (spill.dtypes[name] for spill in self.spills))
            attrs = _attributes(variable, coordinates)
            _create_array(group, name, ROW, n_rows, min(self.chunk_rows, n_rows), dtype, attrs)
        if count := len(self._granules):
            attrs = {"long_name": "name of the file with each number of granule"}
            names = _create_array(group, GRANULE_NAME, "file", count, count, np.dtype("O"), attrs)
            names[:] = np.array(list(self._granules), dtype=object)

    def blocks(self) -> Blocks:
        """One block for each chunk. Reading it writes the chunk, and counts its rows as used."""
        n_rows = self._starts[-1]
        starts = range(0, n_rows, self.chunk_rows)
        return Blocks(self, [min(self.chunk_rows, n_rows - start) for start in starts])

    def finish(self) -> None:
        """Gather the metadata in one file, which makes the store quick to open."""
        import zarr

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Consolidated metadata")
            zarr.consolidate_metadata(self.path)

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[None, Tally]:
        import zarr

        start = block * self.chunk_rows
        stop = min(start + self.chunk_rows, self._starts[-1])
        with _sharing(self.spills[0].path.parent):
            parts = list(self._parts(start, stop))
            for name in parts[0]:
                array = zarr.open_array(self.path / name, mode="r+")
                # A reader takes an absent chunk for damage, so one of zeros is written too.
                array = array.with_config({"write_empty_chunks": True})
                array[start:stop] = np.concatenate([part[name] for part in parts])
        return None, Tally(stop - start)

    def _parts(self, start: int, stop: int) -> Iterator[dict[str, Array]]:
        for place in range(bisect_right(self._starts, start) - 1, len(self.spills)):
            spill, first = self.spills[place], self._starts[place]
            if first >= stop:
                return
            part = _read_spill(spill, max(start - first, 0), stop - first)
            if spill.texts:
                numbers = np.array([self._granules[name] for name in spill.texts], np.int32)
                part[GRANULE] = numbers[part[GRANULE]]
            yield part

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return (block,)

    def describe(self, block: int) -> str:
        return f"chunk {block} of the new store"


def _attributes(variable: Variable, coordinates: str) -> dict[str, str]:
    if _names_files(variable):
        return {"long_name": f"number of the row's file, which {GRANULE_NAME} names"}
    attrs = {"long_name": variable.short_name, **variable.attrs}
    if variable.kind == "time":
        attrs |= _TIME_ATTRS
    if variable.role in DEGREES:
        attrs |= {"standard_name": variable.role, "units": DEGREES[variable.role]}
    if variable.role is None and coordinates:
        attrs["coordinates"] = coordinates
    return attrs


def _create_array(
    group: Any, name: str, dim: str, size: int, chunk: int, dtype: Any, attrs: dict[str, str]
) -> Any:
    from zarr.codecs import BloscCodec, Crc32cCodec

    return group.create_array(
        name,
        shape=(size,),
        chunks=(chunk,),
        dtype=str if dtype.kind == "O" else dtype,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        dimension_names=(dim,),
        attributes=attrs,
        **({"fill_value": np.nan} if dtype.kind == "f" else {}),
    )
