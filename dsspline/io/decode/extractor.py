"""From stored arrays to usable rows, with every other row counted under a reason."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from dsspline.core.blocks import Tally
from dsspline.core.geometry import LONGITUDE_RANGE
from dsspline.core.rows import Array, Rows
from dsspline.core.survey import MAX_GROUPS
from dsspline.errors import InputError
from dsspline.io.audit.findings import (
    ABSENT_CHUNK,
    FILTERED,
    MISSING,
    NO_WEIGHT,
    NOT_A_LATITUDE,
    NOT_A_LONGITUDE,
    NOT_POSITIVE,
    Findings,
    about,
)
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.columns import Column, Excerpt, Names, StoredColumn
from dsspline.io.decode.filters import Filter, Operand, parse_filter
from dsspline.io.decode.values import Decoded
from dsspline.io.request import Request
from dsspline.io.tiling import region_shape

_USUAL_FILLS = [-99999.0, -32768.0, -32767.0, -9999.9, -9999.0, -999.99, -999.9, -999.0]
_USUAL_FILLS += [9999.0, 99999.0, 1e20, 1e30, -1e30]
# Beyond these, 1/sigma² is zero or infinite in float64.
_SIGMA_RANGE = (1e-150, 1e150)


@dataclass(frozen=True)
class Extractor:
    """A request resolved against one catalog. It holds no data and no open file."""

    request: Request
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    columns: dict[str, Column]
    filter: Filter | None

    @staticmethod
    def of(catalog: Catalog, request: Request, granule: str | None = None) -> Extractor:
        """Resolve every name, raising at once any error that the metadata reveal."""
        response = catalog.find(request.y)
        names = Names(catalog, response, granule)
        where = None if request.where is None else parse_filter(request.where)
        filtered = [] if where is None else list(where.names.values())
        wanted = [request.y, *request.x, request.weights, request.sigma, request.by, *filtered]
        columns = {name: names.column(name) for name in dict.fromkeys(wanted) if name is not None}
        if where is not None:
            where.check({name: columns[name].variable.kind for name in filtered})
        _check_kinds(catalog, request, columns)
        return Extractor(request, response.dims, response.shape, columns, where)

    @property
    def needs(self) -> dict[str, StoredColumn]:
        """The stored arrays to read, by path; the response's comes first."""
        return needed(self.columns.values())

    def chunks(self, fields: Mapping[str, Field]) -> list[list[int]]:
        """The stored chunks of the arrays that are as large as the response, along its axes."""
        pairs = ((column, fields[path]) for path, column in self.needs.items())
        return [
            column.along(item.chunks, len(self.shape))
            for column, item in pairs
            if item.chunks and item.size >= prod(self.shape)
        ]

    def decode(self, excerpt: Excerpt) -> dict[str, Decoded]:
        """Every column of an excerpt, before any row is left out."""
        return {name: column.decode(excerpt) for name, column in self.columns.items()}

    def extract(
        self, excerpt: Excerpt, decoded: Mapping[str, Decoded] | None = None
    ) -> tuple[Rows | None, Tally, Findings]:
        """The usable rows of an excerpt, their account, and what else a review should know."""
        sieve = _Sieve(region_shape(excerpt.region) or (1,))
        if not sieve.n_kept:
            return None, Tally(), Findings()
        decoded = decoded or self.decode(excerpt)
        for reason, mask in self._faults(decoded):
            sieve.drop(reason, mask)
        findings = Findings()
        for lon, lat in self.request.positions:
            findings += _screen_position(sieve, lon, lat, decoded)
        tally = Tally(sieve.n_kept, dict(sieve.dropped))
        if sieve.dropped:
            findings += Findings(groups=self._groups(decoded))
        if not sieve.n_kept:
            return None, tally, findings
        rows = self._rows(sieve, decoded)
        return rows, tally, findings + _suspect_fills(self.request.y, decoded[self.request.y], rows)

    def _groups(self, decoded: Mapping[str, Decoded]) -> frozenset[Any]:
        """The labels of ``by=`` in an excerpt, unless the filter chooses among them on purpose."""
        by = self.request.by
        filtered = [] if self.filter is None else self.filter.names.values()
        if by is None or any(self._same_source(by, name) for name in filtered):
            return frozenset()
        values, faulty = decoded[by].values, decoded[by].faulty()
        if faulty is not None:
            values, faulty = np.broadcast_arrays(values, faulty)
            values = values[~faulty]
        return frozenset(pd.unique(values.ravel())[: MAX_GROUPS + 1].tolist())

    def _same_source(self, first: str, second: str) -> bool:
        paths = [needed([self.columns[name]]).keys() for name in (first, second)]
        return first == second or bool(paths[0] & paths[1])

    def _faults(self, decoded: Mapping[str, Decoded]) -> Iterator[tuple[str, Array]]:
        """Declared gaps and the filter come first: what they remove deserves no warning."""
        request = self.request
        for fault in (ABSENT_CHUNK, MISSING):
            if fault in decoded[request.y].faults:
                yield about(request.y, fault), decoded[request.y].faults[fault]
        if self.filter is not None:
            yield from self._filtered(self.filter, decoded)
        used = [request.y, *request.x, request.weights, request.sigma, request.by]
        for name in filter(None, dict.fromkeys(used)):
            yield from ((about(name, fault), mask) for fault, mask in decoded[name].faults.items())
        for name in filter(None, (request.weights, request.sigma)):
            least, most = _extremes(decoded[name])
            if not least > 0:
                yield about(name, NOT_POSITIVE), decoded[name].values <= 0
            if name == request.sigma and not _SIGMA_RANGE[0] <= least <= most <= _SIGMA_RANGE[1]:
                sigma = decoded[name].values.astype(float, copy=False)
                yield about(name, NO_WEIGHT), _outside(sigma, *_SIGMA_RANGE)

    def _filtered(
        self, where: Filter, decoded: Mapping[str, Decoded]
    ) -> Iterator[tuple[str, Array]]:
        operands = {}
        for name in where.names.values():
            faulty = decoded[name].faulty()
            known = np.True_ if faulty is None else ~faulty
            operands[name] = Operand(decoded[name].values, self.columns[name].variable.kind, known)
        verdict = where(operands)
        yield FILTERED, verdict.false
        for name in operands:
            for fault, mask in decoded[name].faults.items():
                yield about(name, fault), mask & ~verdict.true

    def _rows(self, sieve: _Sieve, decoded: Mapping[str, Decoded]) -> Rows:
        request = self.request

        names = [request.y, *(name for name in request.x if name not in request.labels)]
        names += filter(None, (request.weights, request.sigma))
        amounts = sieve.take_floats({name: decoded[name].values for name in names})

        def labels(name: str) -> Array:
            values = sieve.take(decoded[name].values)
            wide = {"f": float, "O": object}.get(values.dtype.kind, np.int64)
            return np.ascontiguousarray(values, dtype=wide)

        weights = None if request.weights is None else amounts[request.weights]
        if request.sigma is not None:
            variances = np.square(amounts[request.sigma])
            weights = np.divide(1.0 if weights is None else weights, variances, out=variances)
        return Rows(
            x={
                name: labels(name) if name in request.labels else amounts[name]
                for name in request.x
            },
            y=amounts[request.y],
            weights=weights,
            group=None if request.by is None else labels(request.by),
        )


def needed(columns: Iterable[Column]) -> dict[str, StoredColumn]:
    """The stored arrays behind some columns, by path."""
    return {stored.path: stored for column in columns for stored in column.needs}


def _check_kinds(catalog: Catalog, request: Request, columns: Mapping[str, Column]) -> None:
    angles = [name for pair in request.positions for name in pair]
    for name in filter(None, (request.y, request.weights, request.sigma, *angles)):
        if (kind := columns[name].variable.kind) != "number":
            raise InputError(
                f"{name!r} in {catalog.name} holds {'text' if kind == 'text' else 'times'}, not "
                f"numbers.{catalog.why_text(name)} Convert it, or name another variable."
            )
    for name in request.x:
        if columns[name].variable.kind == "text" and name not in request.labels:
            raise InputError(
                f"{name!r} in {catalog.name} holds text, not numbers.{catalog.why_text(name)} "
                f"Convert it, or use it as labels: factor({name}) or random({name})."
            )
    for name in angles:
        if columns[name].variable.attrs.get("units", "").lower().startswith("rad"):
            raise InputError(f"{name!r} in {catalog.name} is in radians. Convert it to degrees.")


class _Sieve:
    """The rows of a region that are still kept. It makes no mask until a row is dropped."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.n_kept = prod(shape)
        self.dropped: Counter[str] = Counter()
        self._kept: Array | None = None
        self._places: Array | None = None

    def among_kept(self, mask: Array) -> Array:
        return np.broadcast_to(mask, self.shape) if self._kept is None else mask & self._kept

    def drop(self, reason: str, mask: Array) -> None:
        hit = self.among_kept(mask)
        if count := int(np.count_nonzero(hit)):
            self._kept = ~hit if self._kept is None else self._kept ^ hit
            self._places = None
            self.dropped[reason] += count
            self.n_kept -= count

    def take(self, values: Array) -> Array:
        if values.shape != self.shape:
            values = np.broadcast_to(values, self.shape).flatten()
        if self._kept is None:
            return values.reshape(-1)
        if self._places is None:
            self._places = np.flatnonzero(self._kept)
        return values.reshape(-1).take(self._places)

    def take_floats(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """Contiguous float64 columns, copied only where they are not that already."""
        taken = {
            name: values.reshape(-1)
            for name, values in columns.items()
            if values.size == self.n_kept and self._kept is None
            if values.dtype == float and values.flags.c_contiguous
        }
        copied = [name for name in columns if name not in taken]
        # The allocator reuses one large array, where it gives several smaller ones back to the
        # system and pays for their pages again in the next block.
        for name, copy in zip(copied, np.empty((len(copied), self.n_kept)), strict=True):
            copy[:] = self.take(columns[name])
            taken[name] = copy
        return taken


def _extremes(decoded: Decoded) -> tuple[float, float]:
    values = decoded.values
    return decoded.extremes or (
        float(np.fmin.reduce(values, axis=None)),
        float(np.fmax.reduce(values, axis=None)),
    )


def _outside(values: Array, low: float, high: float) -> Array:
    return (values < low) | (values > high)


def _screen_position(sieve: _Sieve, lon: str, lat: str, decoded: Mapping[str, Decoded]) -> Findings:
    """Drop impossible positions, noting whether they would be possible the other way round."""
    (west, east), (south, north) = _extremes(decoded[lon]), _extremes(decoded[lat])
    lons, lats = decoded[lon].values, decoded[lat].values
    wide = west < -90 or east > 90
    if west < LONGITUDE_RANGE[0] or east > LONGITUDE_RANGE[1]:
        sieve.drop(about(lon, NOT_A_LONGITUDE), _outside(lons, *LONGITUDE_RANGE))
        wide = bool(sieve.among_kept(_outside(lons, -90, 90)).any())
    n_swapped = 0
    if south < -90 or north > 90:
        impossible = _outside(lats, -90, 90)
        as_longitudes = sieve.among_kept(impossible & ~_outside(lats, -180, 360))
        suspects = np.broadcast_to(lats, sieve.shape)[as_longitudes]
        # One value over and over, such as -99, is a fill value rather than a longitude.
        n_swapped = len(suspects) if len(suspects) and suspects.min() < suspects.max() else 0
        sieve.drop(about(lat, NOT_A_LATITUDE), impossible)
    return Findings(n_swapped=n_swapped, wide=wide)


def _suspect_fills(name: str, decoded: Decoded, rows: Rows) -> Findings:
    """Extreme responses such as -9999 may be real, so they are used, but not silently."""
    remarks = {}
    for extreme in set(decoded.extremes or (rows.y.min(), rows.y.max())):
        for fill in _USUAL_FILLS:
            if extreme in (fill, float(np.float32(fill))):
                remark = (
                    f"{name} is {fill:g}, which looks like an undeclared fill value, in {{}}; they "
                    "were used, so filter them out with where= if they are not measurements."
                )
                remarks[remark] = int(np.count_nonzero(rows.y == extreme))
    return Findings(remarks={remark: count for remark, count in remarks.items() if count})
