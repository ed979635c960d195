"""pandas and Dask DataFrames. The names of an index count as columns."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.audit.findings import Findings
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.columns import Excerpt
from dsspline.io.decode.extractor import Extractor
from dsspline.io.failures import retried
from dsspline.io.locations import Location
from dsspline.io.single import Cut, Store
from dsspline.io.tables.batches import arrow_frame
from dsspline.io.tiling import MEMORY_BLOCK_ROWS, Tiling

# Stands in for the length of a partition or a table, which is not known until it is read.
_NOMINAL_ROWS = 500_000
_UNKNOWN_CATEGORY = "__UNKNOWN_CATEGORIES__"
_NAME = "the DataFrame"
_NOTES = ("why_text", "units")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def object_type(values: Array) -> np.dtype[Any]:
    """What an array of Python objects holds: numbers, times, or else text."""
    first = next((value for value in values.flat if value is not None), None)
    inferred = pd.api.types.infer_dtype(values.ravel(), skipna=True)
    if inferred in ("date", "datetime") or hasattr(first, "calendar"):
        return np.dtype("M8[us]")
    is_mixed = inferred.startswith("mixed") and all(map(_is_number, values.flat))
    return np.dtype(float if inferred in _NUMBERS or is_mixed else object)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) or value is None or value is pd.NA


def unmasked(array: Any) -> Array:
    """A masked array as a plain one, with NaN, NaT or None where it is masked."""
    values, mask = np.asarray(np.ma.getdata(array)), np.ma.getmask(array)
    if not mask.any():
        return values
    if values.dtype.kind in "Mm":
        return np.where(mask, np.array("NaT", values.dtype), values)
    gap: Any = np.nan if values.dtype.kind in "biufc" else None
    return np.where(mask, gap, values)


def frame_column(column: pd.Series | pd.Index) -> Array:
    """A column as a NumPy array: times in UTC, and NaN for missing numbers."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    if isinstance(dtype, pd.SparseDtype):
        return np.asarray(column.array)
    if isinstance(dtype, pd.ArrowDtype) and _is_coded(dtype.pyarrow_dtype):
        return frame_column(arrow_frame(pa.table({"values": pa.array(column.array)}))["values"])
    if isinstance(dtype, pd.CategoricalDtype):
        labels = frame_column(dtype.categories)
        return pd.api.extensions.take(labels, pd.Categorical(column).codes, allow_fill=True)
    if dtype.kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None).to_numpy()
    if dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(getattr(dtype, "numpy_dtype", None) if dtype.kind in "biufm" else object)


def _is_coded(kind: pa.DataType) -> bool:
    return bool(pa.types.is_decimal(kind) or pa.types.is_dictionary(kind))


def _sample(column: pd.Series | pd.Index) -> Array:
    """Enough of a column to show its type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _sample(column.dtype.categories)
    holds_objects = getattr(column.dtype, "subtype", column.dtype) == np.dtype(object)
    return frame_column(column.dropna()[:1000] if holds_objects else column[:0])


def frame_catalog(name: str, frame: pd.DataFrame) -> Catalog:
    """Describe a table from its first rows."""
    fields = []
    notes = {k: v for k, v in frame.attrs.items() if k in _NOTES and isinstance(v, Mapping)}
    for key in _keys(frame):
        if isinstance(column := _column(frame, key), pd.DataFrame):
            column = column.iloc[:, 0]
        values = _sample(column)
        dtype = object_type(values) if values.dtype.kind == "O" else values.dtype
        attrs = {kind: note[key] for kind, note in notes.items() if key in note}
        fields.append(Field(str(key), ("",), (_NOMINAL_ROWS,), dtype, attrs))
    return replace(Catalog.of(name, fields), flat=True)


def frame_excerpt(frame: pd.DataFrame, paths: Iterable[str]) -> Excerpt:
    """Some columns of a table."""
    keys = {str(key): key for key in _keys(frame)}
    arrays = {path: frame_column(_column(frame, keys[path])) for path in paths}
    return Excerpt((slice(0, len(frame)),), arrays)


def _keys(frame: pd.DataFrame) -> list[Any]:
    return [*(name for name in frame.index.names if name is not None), *frame.columns]


def _column(frame: pd.DataFrame, key: Any) -> Any:
    return frame[key] if key in frame.columns else frame.index.get_level_values(key)


class FrameStore(Store):
    """A DataFrame of pandas, or of Dask."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._lazy = not isinstance(frame, pd.DataFrame)
        self.catalog = _lazy_catalog(frame) if self._lazy else frame_catalog(_NAME, frame)

    def cut(self, extractor: Extractor) -> Cut:
        paths, frame = tuple(extractor.needs), self._frame
        used = [key for key in frame.columns if str(key) in paths]
        if twice := [key for key in used if used.count(key) > 1]:
            raise InputError(f"The DataFrame has two columns named {twice[0]!r}. Rename one.")
        if self._lazy:
            sizes = [_NOMINAL_ROWS] * frame.npartitions
            lazy, files = {"table": frame[used]}, tuple(_parquet_behind(frame))
            return Cut(
                _Partitions(paths),
                sizes,
                lazy,
                False,
                {"columns": paths},
                computed=True,
                files=files,
            )
        tiling = Tiling.regular([len(frame)], [MEMORY_BLOCK_ROWS])
        return Cut(_Slices(paths, frame, tiling), tiling.sizes(), {}, True, None, steady=True)


def _lazy_catalog(frame: Any) -> Catalog:
    """Dask does not know what objects and unknown categories are, so its first partition tells."""
    catalog = frame_catalog(_NAME, frame._meta)
    if not (unknown := [key for key, dtype in frame.dtypes.items() if _is_unknown(dtype)]):
        return catalog
    try:
        seen = frame_catalog(_NAME, retried(frame[unknown].get_partition(0).compute)).fields
    except Exception:  # If those columns are needed, the pass names the failure.
        return catalog
    return replace(catalog, fields={p: seen.get(p, item) for p, item in catalog.fields.items()})


def _is_unknown(dtype: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return list(dtype.categories[:1]) == [_UNKNOWN_CATEGORY]
    return bool(dtype == np.dtype(object))


def _parquet_behind(frame: Any) -> Iterator[Location]:
    """The files and folders that a Dask DataFrame was read from, to name them in a message."""
    for step in frame.expr.walk() if hasattr(frame, "expr") else ():
        given = step.path if type(step).__name__.startswith("ReadParquet") else []
        for path in given if isinstance(given, list | tuple) else [given]:
            if isinstance(path, str | os.PathLike):
                place = Location.of(path)
                yield place if place.remote else place.current()


@dataclass(frozen=True)
class _Partitions:
    paths: tuple[str, ...]

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        return frame_excerpt(chunks["table"], self.paths), Findings()

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return (block,)

    def describe(self, block: int) -> str:
        return f"partition {block} of the DataFrame"


@dataclass(frozen=True, repr=False)
class _Slices:
    paths: tuple[str, ...]
    frame: pd.DataFrame
    tiling: Tiling

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        return frame_excerpt(self.frame.iloc[self.tiling.region(block)[0]], self.paths), Findings()

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return (block,)

    def describe(self, block: int) -> str:
        (rows,) = self.tiling.region(block)
        return f"rows {rows.start}:{rows.stop} of the DataFrame"
