"""From stored arrays to usable rows, with every other row counted under a reason."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dsspline.core.blocks import Tally
from dsspline.core.geometry import LONGITUDE_RANGE
from dsspline.core.rows import Array, Rows
from dsspline.core.survey import MAX_GROUPS, hash_rows
from dsspline.errors import InputError
from dsspline.io.audit.findings import (
    ABSENT_CHUNK,
    FILTERED,
    MASKED,
    MISSING,
    NO_WEIGHT,
    NOT_A_LATITUDE,
    NOT_A_LONGITUDE,
    NOT_POSITIVE,
    Findings,
    about,
)
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.columns import (
    Column,
    Excerpt,
    ExpressionColumn,
    StoredColumn,
    check_operands,
    operands,
)
from dsspline.io.decode.fills import suspect_fills
from dsspline.io.decode.filters import Expression, parse_filter
from dsspline.io.decode.names import Names, response_field, views_for
from dsspline.io.decode.transforms import transform_named
from dsspline.io.decode.values import Decoded
from dsspline.io.positions.ragged import refuse_uncounted
from dsspline.io.request import Request
from dsspline.io.tiling import region_shape

# Beyond these, 1/sigma² is zero or infinite in float64.
_SIGMA_RANGE = (1e-150, 1e150)


class Extracted(NamedTuple):
    """The usable rows of an excerpt, their account, and what else a review should know.

    `as_read` stands for the rows in checksums. It holds no value that a function has computed,
    since the last bits of those differ between CPUs.
    """

    rows: Rows | None
    as_read: Rows | None
    tally: Tally
    findings: Findings


@dataclass(frozen=True)
class Extractor:
    """A request resolved against one catalog. It holds no data and no open file."""

    request: Request
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    columns: dict[str, Column]
    filter: Expression | None

    @staticmethod
    def of(catalog: Catalog, request: Request, granule: str | None = None) -> Extractor:
        """Resolve every name, raising at once any error that the metadata reveal.

        For a pattern of groups this is the first group's; each of `views_for` has its own.
        """
        catalog = views_for(catalog, request.y)[0]
        response = response_field(catalog, request.y)
        names = Names(catalog, response, granule)
        names.alignment.check_ragged()
        where = None if request.where is None else parse_filter(request.where)
        filtered = [] if where is None else list(where.names.values())
        wanted = [request.y, *request.x, request.weights, request.sigma, request.by, *filtered]
        columns = {name: names.column(name) for name in dict.fromkeys(wanted) if name is not None}
        for column in list(columns.values()):
            columns |= column.inputs if isinstance(column, ExpressionColumn) else {}
        if where is not None:
            check_operands(where, {name: columns[name] for name in filtered})
        _check_kinds(catalog, request, columns)
        return Extractor(request, response.dims, response.shape, columns, where)

    @property
    def needs(self) -> dict[str, StoredColumn]:
        """The stored arrays to read, by path; the response's comes first."""
        return {self.anchor.path: self.anchor} | needed(self.columns.values())

    @property
    def anchor(self) -> StoredColumn:
        """The stored array whose values are the rows."""
        return max(self.columns[self.request.y].needs, key=lambda own: len(set(own.axes) - {None}))

    @property
    def plain(self) -> dict[str, Column]:
        """The columns that no expression computes."""
        return {n: c for n, c in self.columns.items() if not isinstance(c, ExpressionColumn)}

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
        plain = {name: column.decode(excerpt) for name, column in self.plain.items()}
        return {
            name: column.of(plain) if isinstance(column, ExpressionColumn) else plain[name]
            for name, column in self.columns.items()
        }

    def extract(self, excerpt: Excerpt, decoded: Mapping[str, Decoded] | None = None) -> Extracted:
        """What an excerpt gives."""
        sieve = _Sieve(region_shape(excerpt.region) or (1,))
        if not sieve.n_kept:
            return Extracted(None, None, Tally(), Findings())
        decoded = decoded or self.decode(excerpt)
        for reason, mask in self._faults(decoded):
            sieve.drop(reason, mask)
        refuse_uncounted(sieve.dropped)
        findings = Findings()
        for lon, lat in self.request.positions:
            findings += _screen_position(sieve, lon, lat, decoded)
        if (area := self.request.mask) is not None and sieve.n_kept:
            sieve.keep(MASKED, area.contains(*(sieve.take(decoded[n].values) for n in area.names)))
        if (transform := transform_named(self.request.transform)) is not None:
            y = self.request.y
            sieve.drop(self._reason(y, transform.phrase), transform.refuses(decoded[y].values))
        tally = Tally(sieve.n_kept, dict(sieve.dropped))
        if sieve.dropped:
            findings += Findings(groups=self._groups(decoded))
        if not sieve.n_kept:
            return Extracted(None, None, tally, findings)
        rows = self._rows(sieve, decoded)
        as_read = rows
        if len(self.plain) < len(self.columns) or self._is_inexact(decoded):
            as_read = self._as_read(sieve, decoded)
        elif inexact := [name for name in rows.x if decoded[name].exact is not None]:
            exact = {name: _widened(sieve.take(decoded[name].as_read)) for name in inexact}
            as_read = replace(rows, x={**rows.x, **exact})
        remarks = (remark for own in decoded.values() for remark in own.remarks)
        findings += Findings(remarks=dict.fromkeys(remarks, sieve.n_kept))
        findings += self._suspects(sieve, decoded, rows)
        if transform is not None:
            rows = replace(rows, y=transform.forward(rows.y))
        return Extracted(rows, as_read, tally, findings)

    def _is_inexact(self, decoded: Mapping[str, Decoded]) -> bool:
        names = filter(None, (self.request.y, self.request.weights, self.request.sigma))
        return any(decoded[name].exact is not None for name in names)

    def _suspects(self, sieve: _Sieve, decoded: Mapping[str, Decoded], rows: Rows) -> Findings:
        """Undeclared fills in the amounts that were used. Positions have a screen of their own."""
        request, findings = self.request, Findings()
        taken, responses = {**rows.x, request.y: rows.y}, self._inputs(request.y)
        amounts = [request.y, *(name for name in request.x if name not in request.labels)]
        amounts += filter(None, (request.weights, request.sigma))
        angles = {name for pair in request.positions for name in pair}
        for name in dict.fromkeys(own for n in amounts for own in self._inputs(n)):
            column = self.columns[name]
            if name in responses or (name not in angles and column.variable.kind == "number"):
                used = partial(_taken, sieve, taken.get(name), decoded[name])
                findings += suspect_fills(name, column, decoded[name], used, name in responses)
        return findings

    def _inputs(self, name: str) -> list[str]:
        """The plain columns behind a name."""
        column = self.columns[name]
        return list(column.inputs) if isinstance(column, ExpressionColumn) else [name]

    def _as_read(self, sieve: _Sieve, decoded: Mapping[str, Decoded]) -> Rows:
        used = dict.fromkeys(own for name in self._used for own in self._inputs(name))
        x = {name: _widened(sieve.take(decoded[name].as_read)) for name in used}
        hashes = hash_rows([x[name] for name in self._inputs(self.request.y)], sieve.n_kept, 0)
        return Rows(x, (hashes >> np.uint64(11)).astype(float))

    @property
    def _used(self) -> list[str]:
        request = self.request
        names = request.y, *request.x, request.weights, request.sigma, request.by
        return list(filter(None, dict.fromkeys(names)))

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
        for name in self._inputs(request.y):
            for fault in (ABSENT_CHUNK, MISSING):
                if fault in decoded[name].faults:
                    yield about(name, fault), decoded[name].faults[fault]
        if self.filter is not None:
            yield from self._filtered(self.filter, decoded)
        for name in dict.fromkeys(own for n in self._used for own in (*self._inputs(n), n)):
            for fault, mask in decoded[name].faults.items():
                yield self._reason(name, fault), mask
        for name in filter(None, (request.weights, request.sigma)):
            least, most = _extremes(decoded[name])
            if not least > 0:
                yield self._reason(name, NOT_POSITIVE), decoded[name].values <= 0
            if name == request.sigma and not _SIGMA_RANGE[0] <= least <= most <= _SIGMA_RANGE[1]:
                sigma = decoded[name].values.astype(float, copy=False)
                yield self._reason(name, NO_WEIGHT), _outside(sigma, *_SIGMA_RANGE)

    def _reason(self, name: str, phrase: str) -> str:
        return f"{name} {phrase}" if self._inputs(name) != [name] else about(name, phrase)

    def _filtered(
        self, where: Expression, decoded: Mapping[str, Decoded]
    ) -> Iterator[tuple[str, Array]]:
        columns = {name: self.columns[name] for name in where.names.values()}
        verdict = where(operands(columns, decoded))
        yield FILTERED, verdict.false
        for name in columns:
            for fault, mask in decoded[name].faults.items():
                yield about(name, fault), mask & ~verdict.true
        if where.calls_a_function:  # Outside its domain, a function leaves the verdict unknown.
            yield FILTERED, ~verdict.true

    def _rows(self, sieve: _Sieve, decoded: Mapping[str, Decoded]) -> Rows:
        request = self.request

        names = [request.y, *(name for name in request.x if name not in request.labels)]
        names += filter(None, (request.weights, request.sigma))
        amounts = sieve.take_floats({name: decoded[name].values for name in names})

        def labels(name: str) -> Array:
            return _widened(sieve.take(decoded[name].values))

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


def _taken(sieve: _Sieve, known: Array | None, decoded: Decoded) -> Array:
    return sieve.take(decoded.values) if known is None else known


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
        variable = columns[name].variable
        if variable.projection and not (variable.role or variable.projection.is_rotated):
            raise InputError(
                f"{name!r} in {catalog.name} is an axis of the projection "
                f"{variable.projection.name!r}, not a longitude or a latitude. "
                + (variable.projection.why_unusable() or "Name lon and lat, which it gives.")
            )
        if variable.attrs.get("units", "").lower().startswith("rad"):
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

    def keep(self, reason: str, wanted: Array) -> None:
        """Drop rows by a verdict on only those that are still kept."""
        if not wanted.all():
            unwanted = np.zeros(self.shape, bool)
            unwanted[self.among_kept(np.array(True))] = ~wanted
            self.drop(reason, unwanted)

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


def _widened(values: Array) -> Array:
    wide = {"f": float, "O": object}.get(values.dtype.kind, np.int64)
    return np.ascontiguousarray(values, dtype=wide)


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
