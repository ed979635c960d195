"""Points from a file, and predictions laid beside them, as batches of a table or as one Dataset."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.cli.files import options_for
from dsspline.engine.results.lazy import POINTS_A_CHUNK, chunk_shape
from dsspline.engine.results.relay import Workers
from dsspline.errors import InputError, ResourceError, warn
from dsspline.io.catalog import SPELLINGS
from dsspline.io.locations import Location
from dsspline.io.tables.batches import is_table, read_table
from dsspline.model.model import Model
from dsspline.options import NETCDF_NAME

_ARRAY_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")

_POINT = "point"
# Every point has a value for each group and term, so batches are sized by those values.
_VALUES_A_BATCH = 250_000
# Fewer rows than this are not worth a task for each group.
_LEAST_ROWS_A_TASK = 2_000


def _locate(path: str, storage_options: Any) -> Location:
    return Location.of(path, options_for(path, storage_options))


def holds_arrays(path: str, storage_options: Any) -> bool:
    """Whether it is netCDF, HDF5 or Zarr rather than a table."""
    location = _locate(path, storage_options)
    if location.is_zarr():
        return True
    with location.reading(), location.open() as file:
        return file.read(4) in _ARRAY_SIGNATURES and not is_table(location.name)


def read_batches(path: str, storage_options: Any) -> Iterator[pd.DataFrame]:
    """A table's rows in order, with labels such as 007 as they are written."""
    return read_table(_locate(path, storage_options), keep_zeros=True)


def read_whole_table(path: str, storage_options: Any) -> pd.DataFrame:
    """A small table."""
    return pd.concat(read_batches(path, storage_options), ignore_index=True)


def open_arrays(path: str, storage_options: Any) -> dict[str, xr.DataArray]:
    """The variables of all groups, unread, by path and by any name that only one has."""
    location = _locate(path, storage_options)
    if location.remote and not location.is_zarr():
        raise InputError(f"Points in netCDF must be a local file. Fetch {location.path} first.")
    how: dict[str, Any] = {"engine": "zarr" if location.is_zarr() else "netcdf4"}
    if location.options:
        how["storage_options"] = location.options
    with location.reading("the points in "), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*consolidated metadata")
        groups = xr.open_groups(location.url, **how)
    arrays = {
        f"{group.strip('/')}/{name}".lstrip("/"): dataset[name]
        for group, dataset in groups.items()
        for name in dataset.variables
    }
    uses = Counter(array.name for array in arrays.values())
    return {str(array.name): array for array in arrays.values() if uses[array.name] == 1} | arrays


@dataclass(frozen=True)
class Predicting:
    """What to predict."""

    model: Model
    se: bool
    terms: Any
    noise: bool = False
    match: bool = False
    gradient: bool = False

    def __call__(self, points: Any) -> xr.Dataset:
        result = self.model.predict(
            points, self.se, terms=self.terms, noise=self.noise, match=self.match
        )
        if not self.gradient:
            return result
        slopes = self.model.gradient(points, self.se)
        return result.assign({name: own.variable for name, own in slopes.data_vars.items()})

    @property
    def rows_a_batch(self) -> int:
        """How many points give a bounded number of values."""
        state = self.model._state
        n_terms = 1 if self.terms is None else 1 + len(state.specification.formula.fixed.effects)
        return max(1, _VALUES_A_BATCH // ((1 if self.match else len(state.groups)) * n_terms))


def open_results(predicting: Predicting, path: str, storage_options: Any) -> AtRows | AtArrays:
    """The predictions at the points of a file, not yet computed."""
    if holds_arrays(path, storage_options):
        _check_shared(Location.of(path))
        return AtArrays(predicting, open_arrays(path, storage_options))
    return AtRows(predicting, read_batches(path, storage_options))


def _check_shared(points: Location) -> None:
    """Arrays are read by the workers, for whom the absent chunks of a store would be values."""
    workers = Workers.current()
    if not points.remote and workers is not None and workers.see(points.url) is False:
        raise ResourceError(
            f"Some workers do not see {points.path}. Put it on a disk that they share, or leave "
            "out --scheduler."
        )


@dataclass(frozen=True)
class AtRows:
    """Predictions at the rows of a table, which can be taken once."""

    predicting: Predicting
    batches: Iterator[pd.DataFrame]

    def frames(self) -> Iterator[pd.DataFrame]:
        """Each row with its results; once for each group or term, where there are several."""
        for rows, result in self._predicted():
            rows = _make_room(rows, result)
            others = [dim for dim in result.dims if dim != _POINT]
            table = result.reset_coords(drop=True).to_dataframe([_POINT, *others]).reset_index()
            repeated = rows.iloc[table.pop(_POINT)].reset_index(drop=True)
            yield pd.concat([repeated, table], axis=1)

    def dataset(self) -> xr.Dataset:
        """All rows and results along the dimension ``point``. The rows are held in memory."""
        batches = list(self.batches)
        rows = pd.concat(batches, ignore_index=True)
        if len(batches) == 1 and len(rows) <= self.predicting.rows_a_batch:
            ((_, result),) = replace(self, batches=iter(batches))._predicted()
        else:
            # A pass without the costly errors gives now what lazy results could not tell.
            for _ in AtRows(
                replace(self.predicting, se=False, gradient=False), iter(batches)
            )._predicted():
                pass
            with warnings.catch_warnings(action="ignore"):
                result = self._lazy(rows)
        rows = spell_bytes(_make_room(rows, result))
        if odd := [name for name in rows if not NETCDF_NAME.fullmatch(name)]:
            raise InputError(
                f"netCDF and Zarr cannot hold a column named {odd[0]!r}. Rename it, or write a "
                "table: -o out.csv or -o out.parquet."
            )
        others = [name for name in rows if name not in result.coords]
        return result.assign({name: (_POINT, _storable(rows[name])) for name in others})

    def _predicted(self) -> Iterator[tuple[pd.DataFrame, xr.Dataset]]:
        n_rows = n_missing = 0
        for rows in self._bounded():
            with _naming_the_line(rows):
                result = self._predict(rows)
            first = next(iter(result.data_vars.values()))
            n_missing += int(first.isnull().all([d for d in first.dims if d != _POINT]).sum())
            n_rows += len(rows)
            yield rows, result
        if n_missing:
            warn(
                f"{n_missing:,} of {n_rows:,} rows have no prediction: a predictor is missing, or "
                "the point lies off the globe or beyond the mesh."
            )

    def _predict(self, rows: pd.DataFrame) -> xr.Dataset:
        if not len(rows):  # Columns without cells have no type, and objects pass for any.
            return self.predicting(rows.astype(object))
        n_values = len(rows) * _VALUES_A_BATCH // self.predicting.rows_a_batch
        if n_values <= POINTS_A_CHUNK or len(rows) < _LEAST_ROWS_A_TASK:
            return self.predicting(rows)
        return self._lazy(rows).compute()

    def _lazy(self, rows: pd.DataFrame) -> xr.Dataset:
        # One row shows which columns are predictors. Chunked, they spread the work.
        with warnings.catch_warnings(action="ignore"):
            names = _point_coordinates(replace(self.predicting, gradient=False)(rows.iloc[:1]))
        columns = {
            name: xr.DataArray(_plain(rows[name]), dims=_POINT) for name in names if name in rows
        }
        return self.predicting({name: c.chunk(POINTS_A_CHUNK) for name, c in columns.items()})

    def _bounded(self) -> Iterator[pd.DataFrame]:
        step = self.predicting.rows_a_batch
        for rows in self.batches:
            for start in range(0, max(len(rows), 1), step):
                yield rows.iloc[start : start + step]


@contextmanager
def _naming_the_line(rows: pd.DataFrame) -> Iterator[None]:
    """To an error about a column that the reader left as text, add the reader's reason."""
    try:
        yield
    except InputError as error:
        subject = str(error).partition(" must hold ")[0].strip("'").lower()
        for name, why in rows.attrs.get("why_text", {}).items():
            if any({name.lower(), subject} <= {*same} for same in [[subject], *SPELLINGS.values()]):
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
        whole = self._lazy({})
        own = {dim for array in self.arrays.values() for dim in array.dims}
        dims = sorted(next(iter(whole.data_vars.values())).dims, key=lambda dim: dim not in own)
        sizes = {dim: whole.sizes[dim] for dim in dims if dim in own}
        for region in _regions(sizes, self.predicting.rows_a_batch):
            # The points are cut and not the result, whose chunks each hold a whole group.
            arrays = {n: a.isel(region, missing_dims="ignore") for n, a in self.arrays.items()}
            if self.predicting.rows_a_batch < _LEAST_ROWS_A_TASK:
                result = self.predicting(arrays).compute()
            else:
                result = replace(self, arrays=arrays).dataset().compute()
            labels = {dim: whole[dim].variable[region.get(dim, slice(None))] for dim in dims}
            result = result.assign_coords(labels) if dims else result.expand_dims({_POINT: [0]})
            result = result[[*result.coords, *result.data_vars]].reset_coords()
            yield result.to_dataframe(dims or [_POINT]).reset_index()

    def _lazy(self, chunks: Mapping[Any, int]) -> xr.Dataset:
        def chunked(array: xr.DataArray) -> xr.DataArray:
            own = {dim: chunks.get(dim, -1) for dim in array.dims}
            values = array.variable.to_base_variable().chunk(own)
            return xr.DataArray(values, array.chunk(own).coords)

        return self.predicting({name: chunked(array) for name, array in self.arrays.items()})


@dataclass(frozen=True)
class Means:
    """A result of `Model.mean`, to be written as predictions are."""

    result: xr.Dataset

    def dataset(self) -> xr.Dataset:
        """The result itself."""
        return self.result

    def frames(self) -> Iterator[pd.DataFrame]:
        """One row for each mean, after its labels."""
        rows = self.result if self.result.dims else self.result.expand_dims(_POINT)
        yield rows.to_dataframe().reset_index()[[*self.result.coords, *self.result.data_vars]]


def _regions(sizes: Mapping[Any, int], room: int) -> Iterator[dict[Any, slice]]:
    """Boxes of at most `room` points, which together run through an array in its order."""
    spans = {}
    for dim, size in reversed(list(sizes.items())):
        step = max(room, 1)
        spans[dim] = [slice(start, start + step) for start in range(0, max(size, 1), step)]
        room //= max(size, 1)
    for box in product(*(spans[dim] for dim in sizes)):
        yield dict(zip(sizes, box, strict=True))
