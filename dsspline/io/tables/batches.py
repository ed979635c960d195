"""Reading and writing CSV and Parquet tables in bounded batches."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from dsspline.errors import InputError, StorageError
from dsspline.io.locations import Location
from dsspline.io.tables.csv_cells import Votes, convert, decide
from dsspline.io.tables.csv_layout import Layout, batches, encodings, find_layout

FRAME_ROWS = 250_000

_PARQUET = re.compile(r"\.(parquet|parq|pq)(\.(gzip|snappy|zstd))?$", re.IGNORECASE)
_TEXT = re.compile(r"\.(csv|tsv|tab|psv|txt|dat|xlsx?)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_PLAIN_NUMBER = r"[-+]\d*\.?\d+([eE][-+]?\d+)?"


def is_parquet(name: str) -> bool:
    """Whether a file's name says that it is Parquet."""
    return bool(_PARQUET.search(name))


def is_table(name: str) -> bool:
    """Whether a file's name says that it is a table."""
    return is_parquet(name) or bool(_TEXT.search(name))


def holds_parquet(location: Location) -> bool:
    """Whether a file is Parquet, whatever its name."""
    with location.reading(), location.open() as file:
        return file.read(4) == b"PAR1" or is_parquet(location.name)


def read_table(
    path: str | os.PathLike[str] | Location, keep_zeros: bool = False
) -> Iterator[pd.DataFrame]:
    """The rows of a CSV, TSV or Parquet file, in order, as at least one bounded batch.

    A column has one type in all batches: numbers, times, truth values or text. To settle the
    types, a text file is read through once before the first batch. ``attrs["why_text"]`` tells,
    by name, what kept a column from being numbers or times. With `keep_zeros`, any column of
    whole numbers with a leading zero stays text, so that it can be written back as it was.
    """
    location = path if isinstance(path, Location) else Location.of(path)
    is_text = not holds_parquet(location)
    with location.reading("the table "):
        yield from _text_frames(location, keep_zeros) if is_text else _parquet_frames(location)


def _parquet_frames(location: Location) -> Iterator[pd.DataFrame]:
    import pyarrow.parquet as pq

    with location.open() as file:
        table = pq.ParquetFile(file)
        if not table.metadata.num_rows:
            yield arrow_frame(table.schema_arrow.empty_table())
        yield from map(arrow_frame, table.iter_batches(FRAME_ROWS))


def arrow_frame(table: Any) -> pd.DataFrame:
    """An Arrow table with its index as columns, and integers that stay so among gaps."""

    def nullable(arrow_type: Any) -> Any:
        if pa.types.is_boolean(arrow_type):
            return pd.BooleanDtype()
        if pa.types.is_integer(arrow_type):
            return pd.api.types.pandas_dtype(str(arrow_type).replace("u", "U").replace("i", "I"))
        return None

    names = [name for name in table.schema.names if not name.startswith("__index_level_")]
    table = table.select(names)
    for place, item in enumerate(table.schema):
        if pa.types.is_decimal(item.type):
            # A direct cast can miss the nearest float, and 0.7 would then fail "<= 0.7".
            numbers = table[place].cast(pa.string()).cast(pa.float64())
            table = table.set_column(place, item.name, numbers)
    return table.to_pandas(ignore_metadata=True, date_as_object=False, types_mapper=nullable)


def _text_frames(location: Location, keep_zeros: bool) -> Iterator[pd.DataFrame]:
    layout, decisions = _study(location, keep_zeros)
    names = layout.names
    readings = [reading for reading, _ in decisions]
    why_text = {name: why for name, (_, why) in zip(names, decisions, strict=True) if why}
    units = {name: unit.strip("#()[]") for name, unit in zip(names, layout.units, strict=False)}
    for columns in _columns(location, layout):
        values = map(convert, columns, readings)
        frame = pd.DataFrame(dict(zip(names, values, strict=True))).reset_index(drop=True)
        frame.attrs = {"why_text": why_text, "units": units}
        yield frame


def _study(location: Location, keep_zeros: bool) -> tuple[Layout, list[tuple[str, str]]]:
    """Read a text file through, to learn its encoding and the type of each column."""
    for encoding in encodings(location):
        try:
            layout = find_layout(location, encoding)
            votes = [Votes(code_digits=2) if keep_zeros else Votes() for _ in layout.header]
            for columns in _columns(location, layout):
                for known, cells in zip(votes, columns, strict=True):
                    known.add(cells)
        except UnicodeDecodeError:
            continue
        return layout, decide(votes, layout.delimiter, "".join(layout.units).startswith("#"))
    raise InputError(f"{location.name} is not valid {encoding} text. Save it again as UTF-8.")


def _columns(location: Location, layout: Layout) -> Iterator[list[pd.Series]]:
    for batch in batches(location, layout):
        *columns, lines = batch.combine_chunks().columns
        index = pd.Index(lines.to_numpy())
        yield [pd.Series(pd.arrays.ArrowStringArray(cells), index) for cells in columns]


def write_table(
    frames: Iterable[pd.DataFrame], path: str | os.PathLike[str], **options: Any
) -> None:
    """Write batches as one table, without their index: Parquet, TSV or CSV by the path's name.

    In a text file, text that a spreadsheet would run as a formula gets a leading apostrophe.
    `options` are for Parquet, and go to pyarrow's writer.
    """
    path = os.fspath(path)
    write = _write_parquet if is_parquet(os.path.basename(path)) else _write_text
    try:
        write(frames, path, **options)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder and its free space."
        ) from None


def _write_parquet(frames: Iterable[pd.DataFrame], path: str, **options: Any) -> None:
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables, pa.table({}))
    # A column of objects that are all missing in the first batch can only be text.
    fields = [f.with_type(pa.string()) if pa.types.is_null(f.type) else f for f in first.schema]
    with pq.ParquetWriter(path, schema := pa.schema(fields), **options) as writer:
        writer.write_table(first.cast(schema))
        for table in tables:
            writer.write_table(table.cast(schema))


def _write_text(frames: Iterable[pd.DataFrame], path: str) -> None:
    name = os.path.basename(path).lower()
    opener = _COMPRESSORS.get(os.path.splitext(name)[1], open)
    delimiter = "\t" if re.search(r"\.(tsv|tab)(\.|$)", name) else ","
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            safe = pd.DataFrame({i: _defused(frame.iloc[:, i]) for i in range(frame.shape[1])})
            header = _defused(pd.Series(frame.columns.astype(str))).tolist()
            safe.to_csv(
                file,
                sep=delimiter,
                header=header if number == 0 else False,
                index=False,
                lineterminator="\n",
            )


def _defused(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufMm":
        return column
    # A lone carriage return would be written unquoted, and so start a new row.
    texts = column.astype("string").str.replace(r"\r\n?", "\n", regex=True)
    risky = texts.str.match(_FORMULA) & ~texts.str.fullmatch(_PLAIN_NUMBER)
    return texts.mask(risky.fillna(False), "'" + texts)
