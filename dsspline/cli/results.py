"""Predictions laid beside their points, as batches of a table or as one Dataset."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.cli.points import holds_arrays, open_arrays, read_batches
from dsspline.engine.lazy import POINTS_A_CHUNK, chunk_shape
from dsspline.errors import InputError, warn
from dsspline.io.tables import BATCH_ROWS
from dsspline.model.model import Model

_POINT = "point"
_SPELT_OUT = {"lon": "longitude", "lat": "latitude"}
_NETCDF_NAME = re.compile(r"\w([^/\x00-\x1f]*[^/\s])?")


@dataclass(frozen=True)
class Predicting:
    """What to predict."""

    model: Model
    se: bool
    terms: Any

    def __call__(self, points: Any) -> xr.Dataset:
        return self.model.predict(points, self.se, terms=self.terms)


def open_results(predicting: Predicting, path: str, storage_options: Any) -> AtRows | AtArrays:
    """The predictions at the points of a file, not yet computed."""
    if holds_arrays(path, storage_options):
        return AtArrays(predicting, open_arrays(path, storage_options))
    return AtRows(predicting, read_batches(path, storage_options))


@dataclass(frozen=True)
class AtRows:
    """Predictions at the rows of a table, which can be taken once."""

    predicting: Predicting
    batches: Iterator[pd.DataFrame]

    def frames(self) -> Iterator[pd.DataFrame]:
        """Each row with its results; once for each group or term, where there are several."""
        for rows, result in self._predicted():
            others = [dim for dim in result.dims if dim != _POINT]
            table = result.reset_coords(drop=True).to_dataframe([_POINT, *others]).reset_index()
            repeated = rows.iloc[table.pop(_POINT)].reset_index(drop=True)
            yield pd.concat([repeated, table], axis=1)

    def dataset(self) -> xr.Dataset:
        """All rows and results along the dimension ``point``, in memory."""
        batches, results = zip(*self._predicted(), strict=True)
        result: Any = xr.concat(
            results, _POINT, data_vars="all", coords="minimal", compat="override"
        )
        rows = spell_bytes(pd.concat(batches, ignore_index=True))
        if odd := [name for name in rows if not _NETCDF_NAME.fullmatch(name)]:
            raise InputError(
                f"netCDF and Zarr cannot hold a column named {odd[0]!r}. Rename it, or write a "
                "table: -o out.csv or -o out.parquet."
            )
        others = [name for name in rows if name not in result.coords]
        return result.assign({name: (_POINT, _storable(rows[name])) for name in others})

    def _predicted(self) -> Iterator[tuple[pd.DataFrame, xr.Dataset]]:
        n_rows = n_missing = 0
        for rows in self.batches:
            with _naming_the_line(rows):
                result = self._predict(rows)
            first = next(iter(result.data_vars.values()))
            n_missing += int(first.isnull().all([d for d in first.dims if d != _POINT]).sum())
            n_rows += len(rows)
            yield _make_room(rows, result), result
        if n_missing:
            warn(
                f"{n_missing:,} of {n_rows:,} rows have no prediction: a predictor is missing, or "
                "the point lies off the globe or beyond the mesh."
            )

    def _predict(self, rows: pd.DataFrame) -> xr.Dataset:
        if not len(rows):  # Columns without cells have no type, and objects pass for any.
            return self.predicting(rows.astype(object))
        if len(rows) <= POINTS_A_CHUNK:
            return self.predicting(rows)
        # One row shows which columns are predictors. Chunked, they spread the work.
        names = _point_coordinates(self.predicting(rows.iloc[:1]))
        columns = {name: xr.DataArray(_plain(rows[name]), dims=_POINT) for name in names}
        lazy = {name: column.chunk(POINTS_A_CHUNK) for name, column in columns.items()}
        return self.predicting(lazy).compute()


@contextmanager
def _naming_the_line(rows: pd.DataFrame) -> Iterator[None]:
    """To an error about a column that the reader left as text, add the reader's reason."""
    try:
        yield
    except InputError as error:
        subject = str(error).partition(" must hold ")[0].strip("'").lower()
        for name, why in rows.attrs.get("why_text", {}).items():
            if _SPELT_OUT.get(name.lower(), name.lower()) == _SPELT_OUT.get(subject, subject):
                raise InputError(f"The predictor {name!r} holds text. {why}") from error
        raise


def _point_coordinates(result: xr.Dataset) -> list[Any]:
    return [name for name, coordinate in result.coords.items() if coordinate.dims == (_POINT,)]


def _make_room(rows: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """Rename the columns whose names the results take, such as the observed values."""
    taken = {*result.data_vars, *result.dims} - {_POINT}
    for name in [name for name in rows if name in taken]:
        renamed = f"{name}_input"
        while renamed in rows:
            renamed += "_input"
        warn(f"The results take the name {name!r}, so the points' own column is {renamed!r}.")
        rows = rows.rename(columns={name: renamed})
    return rows


def spell_bytes(rows: pd.DataFrame) -> pd.DataFrame:
    """Binary cells, such as GeoParquet's geometries, in hexadecimal for formats that hold text."""

    def spelt(cell: Any) -> Any:
        return cell.hex() if isinstance(cell, bytes) else cell

    return rows.assign(**{name: rows[name].map(spelt) for name in rows if rows[name].dtype == "O"})


def _plain(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    if column.dtype.kind in "biu" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy()


def _storable(column: pd.Series) -> Any:
    values = _plain(column)
    return column.astype("string").fillna("").to_numpy(object) if values.dtype == object else values


@dataclass(frozen=True)
class AtArrays:
    """Predictions at labelled arrays, which broadcast by dimension name."""

    predicting: Predicting
    arrays: Mapping[str, xr.DataArray]

    def dataset(self) -> xr.Dataset:
        """The lazy results, with the points' shape and coordinates."""
        # Predicting lazily costs nothing, and shows the shape from which to choose chunks.
        sizes = self._lazy({}).sizes
        chunks = dict(zip(sizes, chunk_shape(list(sizes.values())), strict=True))
        return self._lazy(chunks).drop_encoding()

    def frames(self) -> Iterator[pd.DataFrame]:
        """One row for each value, in the arrays' order."""
        result = self.dataset()
        own = {dim for array in self.arrays.values() for dim in array.dims}
        dims = sorted(next(iter(result.data_vars.values())).dims, key=lambda dim: dim not in own)
        if not dims:
            result, dims = result.expand_dims(_POINT), [_POINT]
        result = result.assign_coords({dim: result[dim] for dim in dims})
        result = result[[*result.coords, *result.data_vars]].reset_coords()
        step = max(1, BATCH_ROWS // max(1, math.prod(result.sizes[dim] for dim in dims[1:])))
        for start in range(0, max(result.sizes[dims[0]], 1), step):
            batch = result.isel({dims[0]: slice(start, start + step)}).compute()
            yield batch.to_dataframe(dims).reset_index()

    def _lazy(self, chunks: Mapping[Any, int]) -> xr.Dataset:
        def chunked(array: xr.DataArray) -> xr.DataArray:
            own = {dim: chunks.get(dim, -1) for dim in array.dims}
            values = array.variable.to_base_variable().chunk(own)
            return xr.DataArray(values, array.chunk(own).coords)

        return self.predicting({name: chunked(array) for name, array in self.arrays.items()})
