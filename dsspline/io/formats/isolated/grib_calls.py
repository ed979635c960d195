"""The messages of a GRIB file, through ecCodes.

The messages are found here, since ecCodes passes over a damaged one in silence, and reaches the
second field of a message only by reading the file from its start.
"""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_TEXTS = ["cfVarName", "shortName", "name", "cfName", "units", "typeOfLevel", "stepType"]
_TEXTS += ["stepRange", "gridType", "md5GridSection", "centre", "centreDescription"]
_WHOLE = ["edition", "paramId", "dataDate", "dataTime", "validityDate", "validityTime", "number"]
_WHOLE += ["discipline", "parameterCategory", "parameterNumber", "table2Version"]
_WHOLE += ["indicatorOfParameter", "derivedForecast", "directionNumber", "frequencyNumber"]
_WHOLE += ["percentileValue", "forecastProbabilityNumber", "numberOfPoints"]
_KEYS = dict.fromkeys(_TEXTS, str) | dict.fromkeys(_WHOLE, int) | {"level": float}

_GAP = float(np.finfo(np.float32).max)  # ecCodes' own mark, 9999, can be a real value.
_END = b"7777"
_LONGEST_HEADER = 1024
_GRIDS_KEPT = 4
_PADDING = 16

Spans = list[tuple[int, int]]

# Each block of a file opens it again, and the files of an archive share their grid.
_last_described: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
_positions: dict[str, tuple[Any, Any]] = {}


def load() -> None:
    """Import the library."""
    import eccodes  # noqa: F401


@contextmanager
def opened(path: str) -> Iterator[_GribFile]:
    """Map the file into memory."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        status = os.fstat(file.fileno())
        yield _GribFile(data, (path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


class _GribFile:
    def __init__(self, data: mmap.mmap, identity: tuple[Any, ...]) -> None:
        self._data, self._identity = data, identity

    def describe(self) -> list[dict[str, Any]]:
        """For each field, the keys that it has, its "shape", and the "spans" of its bytes."""
        if self._identity not in _last_described:
            _last_described.clear()
            _last_described[self._identity] = list(map(self._header, _fields(self._data)))
        return _last_described[self._identity]

    def values(self, spans: Spans, region: tuple[slice, ...]) -> Any:
        """A region of a field, with NaN in its gaps."""
        import eccodes

        with self._message(spans) as message:
            if _key(message, "gridType", str) == "sh":
                raise OSError("it holds spherical harmonics; convert them to a grid")
            eccodes.codes_set(message, "missingValue", _GAP)
            values = eccodes.codes_get_values(message).reshape(_shape(message))
            if values.ndim == 2 and _key(message, "alternativeRowScanning"):
                values[1::2] = values[1::2, ::-1].copy()
        return np.where(values[region] == _GAP, np.nan, values[region])

    def positions(self, spans: Spans, name: str, region: tuple[slice, ...]) -> Any:
        """A region of the "longitude" or "latitude" of a field."""
        with self._message(spans) as message:
            if (grid := _key(message, "md5GridSection", str)) not in _positions:
                if len(_positions) >= _GRIDS_KEPT:
                    _positions.clear()
                _positions[grid] = _positions_of(message)
        return _positions[grid][name == "latitude"][region]

    def _header(self, spans: Spans) -> dict[str, Any]:
        import eccodes

        with self._message(spans) as message:
            # A wild count would have the fit plan for billions of rows. GRIB 1 may pad its values.
            if math.prod(_shape(message)) > eccodes.codes_get_size(message, "values") + _PADDING:
                raise OSError(f"its message at byte {spans[0][0]:,} is damaged")
            keys = {name: _key(message, name, kind) for name, kind in _KEYS.items()}
            keys |= {"spans": spans, "shape": _shape(message), "axes": _axes(message)}
            keys["is_placed"] = _has(message, "latitudes")
        return {name: value for name, value in keys.items() if value is not None}

    @contextmanager
    def _message(self, spans: Spans) -> Iterator[Any]:
        import eccodes

        data = b"".join(self._data[start:stop] for start, stop in spans)
        if len(spans) > 1:  # One of several fields, as a message of its own.
            data = data[:8] + len(data).to_bytes(8) + data[16:]
        message = eccodes.codes_new_from_message(data)
        try:
            if not _has(message, "7777"):
                raise OSError(f"its message at byte {spans[0][0]:,} is damaged")
            yield message
        finally:
            eccodes.codes_release(message)


def _has(message: Any, name: str) -> bool:
    import eccodes

    return bool(eccodes.codes_is_defined(message, name))


def _key(message: Any, name: str, kind: type = int) -> Any:
    import eccodes

    if not _has(message, name):
        return None
    try:
        value = eccodes.codes_get(message, name, kind)
    except eccodes.CodesInternalError:
        return None
    return None if value in (eccodes.CODES_MISSING_LONG, eccodes.CODES_MISSING_DOUBLE) else value


def _shape(message: Any) -> tuple[int, ...]:
    """Rows and columns in the order in which they are stored, or else a plain list of points."""
    n_points = _key(message, "numberOfPoints") or 0
    nx, ny = (_key(message, a) or _key(message, b) or 0 for a, b in [("Ni", "Nx"), ("Nj", "Ny")])
    if not n_points or nx * ny != n_points:
        return (n_points,)
    return (nx, ny) if _key(message, "jPointsAreConsecutive") else (ny, nx)


def _axes(message: Any) -> tuple[str, ...]:
    if len(_shape(message)) == 1:
        return ("values",)
    is_regular = _key(message, "gridType", str) in ("regular_ll", "regular_gg")
    axes = ("latitude", "longitude") if is_regular else ("y", "x")
    return axes[::-1] if _key(message, "jPointsAreConsecutive") else axes


def _positions_of(message: Any) -> tuple[Any, Any]:
    import eccodes

    grid, shape, axes = _key(message, "gridType", str), _shape(message), _axes(message)
    _check_scanning(message, grid)
    if _key(message, "alternativeRowScanning"):  # `values` turns those rows round.
        eccodes.codes_set(message, "alternativeRowScanning", 0)
    try:
        lon, lat = (eccodes.codes_get_array(message, key) for key in ("longitudes", "latitudes"))
    except eccodes.CodesInternalError as error:
        raise OSError(f"ecCodes finds no positions for its {grid} grid ({error})") from None
    lon, lat = lon.reshape(shape), lat.reshape(shape)
    if "latitude" not in axes:
        return lon, lat
    return lon.take(0, axes.index("latitude")), lat.take(0, axes.index("longitude"))


def _check_scanning(message: Any, grid: str) -> None:
    """On these projections, ecCodes goes east and north from the first point whatever it says."""
    flags = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive")
    is_usual = [_key(message, flag) for flag in flags] == [0, 1, 0]
    if grid in ("lambert", "polar_stereographic", "mercator") and not is_usual:
        raise OSError(
            f"its {grid} grid is not stored in rows from the south-west, and ecCodes would "
            "misplace it; reorder it, or convert it to netCDF"
        )


def _fields(data: mmap.mmap) -> Iterator[Spans]:
    stop = 0
    while (start := data.find(b"GRIB", stop)) >= 0:
        _check_between(data, stop, start)
        edition = _number(data, start + 7, 1)
        stop = start + (_length_1(data, start) if edition == 1 else _number(data, start + 8, 8))
        if edition in (1, 2) and stop > len(data):
            raise OSError("it is cut short")
        if edition not in (1, 2) or stop < start + 20 or data[stop - 4 : stop] != _END:
            raise OSError(f"its message at byte {start:,} is damaged")
        yield from [[(start, stop)]] if edition == 1 else _fields_2(data, start, stop)
    _check_between(data, stop, len(data))
    if data[max(stop, len(data) - 3) :].endswith((b"G", b"GR", b"GRI")):
        raise OSError("it is cut short")


def _check_between(data: mmap.mmap, start: int, stop: int) -> None:
    """Padding and the headers of bulletins may lie between messages, and the rest of one not."""
    between = data[start:stop].strip(b"\0")
    is_binary = b"\0" in between or not between.isascii()
    if len(between) > _LONGEST_HEADER or (is_binary and _END in between):
        raise OSError(f"its message at byte {start:,} is damaged")


def _number(data: mmap.mmap, start: int, n_bytes: int) -> int:
    if start + n_bytes > len(data):
        raise OSError("it is cut short")
    return int.from_bytes(data[start : start + n_bytes])


def _length_1(data: mmap.mmap, start: int) -> int:
    """Above 8 MB, ECMWF counts in 120 bytes, and puts the excess as the length of the values."""
    length = _number(data, start + 4, 3)
    if length < 2**23:
        return length
    place, flags = start + 8, _number(data, start + 15, 1)
    for _ in range(1 + (flags >> 6).bit_count()):  # The product, and any grid and bitmap.
        place += _number(data, place, 3)
    excess = _number(data, place, 3)
    return (length - 2**23) * 120 - excess + 4 if excess < 120 else length


def _fields_2(data: mmap.mmap, start: int, stop: int) -> Iterator[Spans]:
    """A message may repeat its later sections, and a field has the latest of each."""
    sections, place, number = {0: (start, start + 16)}, start + 16, 0
    bitmap = None
    while place < stop - 4:
        length, number = _number(data, place, 4), _number(data, place + 4, 1)
        if length < 5 or place + length > stop - 4 or not 1 <= number <= 7:
            break
        sections[number] = (place, place + length)
        if number == 6 and data[place + 5] == 0:
            bitmap = sections[6]
        elif number == 6 and data[place + 5] == 254 and bitmap:  # "As in an earlier field".
            sections[6] = bitmap
        if number == 7:
            yield [*(sections[key] for key in sorted(sections)), (stop - 4, stop)]
        place += length
    if place != stop - 4 or number != 7:
        raise OSError(f"its message at byte {start:,} is damaged")
