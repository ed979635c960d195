"""Knowing the earlier pictures and tables of the commands, which the next run may replace."""

from __future__ import annotations

import mmap
import os
import re
import struct
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dsspline.errors import DssplineError
from dsspline.io.locations import Location
from dsspline.io.tables.batches import arrow_frame, holds_parquet
from dsspline.model.labelling import group_dimension
from dsspline.model.model import Model
from dsspline.storage.protection import Kind

DOTS_AN_INCH = 150

_HEAD_ROWS = 20
_TABLE_MARK = "user.dsspline"
# Matplotlib signs every format but JPEG, of which we know only the resolution.
_SIGNATURE = re.compile(rb"Matplotlib (v|version)\d")
_JPEG_START = b"\xff\xd8\xff\xe0\0\x10JFIF\0\1\1\1" + struct.pack(">2H", *[DOTS_AN_INCH] * 2)


def _is_plot(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content[: len(_JPEG_START)] == _JPEG_START or bool(_SIGNATURE.search(content))


PICTURES = Kind("a plot", _is_plot)


def mark_table(path: Path) -> None:
    """CSV has no place for a mark, so it goes in an extended attribute, where there are any."""
    with suppress(OSError, AttributeError):
        os.setxattr(path, _TABLE_MARK, _mark(path))


def _mark(path: Path) -> bytes:
    """It lapses when another program rewrites the file in place."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}".encode()


@dataclass(frozen=True)
class EarlierTable:
    """Tells predictions from observations, by `mark_table` or else by what the table holds.

    Attributes
    ----------
    new : the first rows of the table that is to be written.
    """

    model: Model
    new: pd.DataFrame

    def __call__(self, path: Path) -> bool:
        with suppress(OSError, AttributeError):
            if os.getxattr(path, _TABLE_MARK) == _mark(path):
                return True
        old, specification = _head(path), self.model._state.specification
        names, response = list(old.columns), specification.response.short_name
        for suffix in ("noise", "upper", "lower"):
            if names[-1:] == [f"{response}_{suffix}"]:
                old, names = old.iloc[:, :-1], names[:-1]
        if len(names) < 2 or _is_rounded(old.iloc[:, -1]):
            return False
        is_renamed = f"{response}_input" in names
        if names[-1] == f"{names[-2]}_se":
            # Observations may have such a pair too, and then the fit has used it.
            is_sigma = names[-1] == specification.request.sigma
            return is_renamed or not is_sigma or self._has_our_values(old, response)
        if names[-1] != response:
            return False
        return is_renamed or self._has_our_points(old) or self._has_our_values(old, response)

    def _has_our_points(self, old: pd.DataFrame) -> bool:
        """By the first alone, since another model may repeat each for other groups."""
        ours = [name for name in self.new if name != self._group]
        names = [name for name in old.columns[:-1] if name != self._group]
        if names != ours[: len(names)]:
            return False
        first = self.new[names][: min(len(old), 1)].select_dtypes("number")
        theirs = old[first.columns][: len(first)].apply(pd.to_numeric, errors="coerce")
        return np.allclose(_floats(first), _floats(theirs), rtol=1e-6, atol=0, equal_nan=True)

    @property
    def _group(self) -> str | None:
        return group_dimension(self.model._state)

    def _has_our_values(self, old: pd.DataFrame, response: str) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"):
                ours = self.model.predict(old, se=False)[response].values.reshape(-1, len(old))
            close = np.isclose(ours, _floats(old[response]), rtol=1e-6, atol=0, equal_nan=True)
        except (DssplineError, ValueError, TypeError):
            return False
        return bool(close.any(axis=0).all())


def _is_rounded(cells: pd.Series) -> bool:
    """Measurements come with a few digits or as float32, and our results with all sixteen."""
    values = _floats(pd.to_numeric(cells, errors="coerce"))
    values = values[(np.abs(values) < 1e38) & (values != 0)]
    short = [
        value == float(f"{value:.9g}") or value == float(np.float32(value)) for value in values
    ]
    return bool(short) and all(short)


def _floats(cells: pd.DataFrame | pd.Series) -> np.ndarray:
    return cells.to_numpy(float, na_value=np.nan)


def _head(path: Path) -> pd.DataFrame:
    """The first rows of a table as we write them; nothing for any other file."""
    import pyarrow.parquet as pq

    try:
        if not holds_parquet(Location.of(path)):
            delimiter = "\t" if ".tsv" in path.name.lower() else ","
            return pd.read_csv(path, sep=delimiter, nrows=_HEAD_ROWS)
        with pq.ParquetFile(path) as table:
            empty = table.schema_arrow.empty_table()
            return arrow_frame(next(table.iter_batches(_HEAD_ROWS), empty))
    except (DssplineError, OSError, ValueError, EOFError):
        return pd.DataFrame()
