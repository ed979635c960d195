"""The one decoder: stored values become numbers, times or text, and their faults are named."""

from __future__ import annotations

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from dsspline.core.rows import Array, to_days
from dsspline.io.audit.findings import INFINITE, INVALID, MISSING, NAN, NOT_A_DATE, UNWRITTEN
from dsspline.io.catalog import Field, as_text
from dsspline.io.decode.times import Clock, clock, days_of_objects

# What netCDF gives for values that were never written. It sets none aside for single bytes.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -32_767,
    "u2": 65_535,
    "i4": -2_147_483_647,
    "u4": 4_294_967_295,
    "i8": -9_223_372_036_854_775_806,
    "u8": 18_446_744_073_709_551_614,
}
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "MissingValue")
_MAX_DECIMALS = 9


@dataclass(frozen=True)
class Decoded:
    """Values, and a mask for each fault that any of them has. Faulty values mean nothing.

    Attributes
    ----------
    extremes : the least and the greatest value, when they are known.
    exact : stands for them in checksums, if their last bits may differ between CPUs.
    remarks : sentences for the fit's warning, each with {} for the count of rows that were used.
    """

    values: Array
    faults: dict[str, Array] = field(default_factory=dict)
    extremes: tuple[float, float] | None = None
    exact: Array | None = None
    remarks: tuple[str, ...] = ()

    @property
    def as_read(self) -> Array:
        """The values, or what stands for them in checksums."""
        return self.values if self.exact is None else self.exact

    def faulty(self) -> Array | None:
        """Where there is any fault; None if nowhere."""
        masks = iter(self.faults.values())
        union = next(masks, None)
        for mask in masks:
            union = union | mask
        return union


@dataclass(frozen=True)
class Packing:
    """Value = (stored × scale + offset) / divisor.

    A scale of 0.01 is kept as 1 / 100, so that 70 unpacks to the very float that 0.7 is read as.
    """

    scale: float
    offset: float
    divisor: float

    @staticmethod
    def of(attrs: Any) -> Packing | None:
        """The packing that attributes declare."""
        scale = (_numbers(attrs, "scale_factor", "ScaleFactor") or [1])[0]
        offset = (_numbers(attrs, "add_offset", "Offset") or [0])[0]
        if (scale == 1 and offset == 0) or scale == 0 or not np.isfinite([scale, offset]).all():
            return None
        decimals = [_shortest_decimal(scale), _shortest_decimal(offset)]
        places = max(0, *(-int(number.normalize().as_tuple().exponent) for number in decimals))
        if places > _MAX_DECIMALS:
            return Packing(float(scale), float(offset), 1.0)
        whole_scale, whole_offset = (float(number.scaleb(places)) for number in decimals)
        return Packing(whole_scale, whole_offset, 10.0**places)

    def unpack(self, stored: Any) -> Array:
        """The float64 values."""
        values = np.multiply(stored, self.scale, dtype=float)
        if self.offset:
            values += self.offset
        values /= self.divisor
        return values

    def pack(self, values: Any) -> Array:
        """The nearest whole stored values, as float64."""
        return np.rint((np.multiply(values, self.divisor, dtype=float) - self.offset) / self.scale)


def _shortest_decimal(number: Any) -> Decimal:
    # Zarr's attributes turn a float32 into the float64 that equals it; both mean the same.
    with np.errstate(over="ignore"):
        single = np.float32(number)
    is_single = float(single) == float(number) and not float(number).is_integer()
    return Decimal(str(single) if is_single else repr(float(number)))


def _numbers(attrs: Any, *names: str) -> list[Any]:
    """The numbers in these attributes, each of its own type."""
    found: list[Any] = []
    for value in (attrs[name] for name in names if name in attrs):
        if isinstance(value, str | bytes):
            value = pd.to_numeric(as_text(value).replace(",", " ").split(), errors="coerce")
            value = value[~np.isnan(value)]
        if np.asarray(value).dtype.kind in "iuf":
            found.extend(np.ravel(value))
    return found


@dataclass(frozen=True)
class NumberDecoder:
    """Masks stored numbers, then unpacks them. Fills and limits are in stored units.

    Attributes
    ----------
    view : the integer type that `_Unsigned` asks for.
    nan_is_declared : NaN is the usual way to mark a gap here.
    undone : the packing that xarray undid, perhaps in single precision.
    """

    view: np.dtype[Any] | None
    fills: tuple[Any, ...]
    default_fill: Any
    nan_is_declared: bool
    limits: tuple[Any, Any]
    packing: Packing | None
    undone: Packing | None
    clock: Clock | None

    @property
    def kind(self) -> str:
        """What it yields."""
        return "number" if self.clock is None else "time"

    def __call__(self, stored: Array) -> Decoded:
        if stored.dtype.kind == "O":
            stored = pd.to_numeric(stored.reshape(-1)).astype(float).reshape(stored.shape)
        if stored.dtype.kind == "b":
            stored = stored.view(np.uint8)
        if self.view is not None:
            stored = stored.astype(self.view)
        if not stored.size:
            return Decoded(stored)
        packing = self.packing
        if self.undone is not None and (packed := _repacked(stored, self.undone)) is not None:
            stored, packing = packed, self.undone
        elif self.undone is not None:  # Changed since it was decoded: its limits say nothing.
            return plain_numbers()(stored)
        least, most = stored.min(), stored.max()
        faults = self._faults(stored, least, most)
        with np.errstate(invalid="ignore", over="ignore"):
            values = stored if packing is None else packing.unpack(stored)
            if self.clock is not None:
                return Decoded(self.clock.days(values), faults)
        ends = (least, most) if packing is None else np.sort(packing.unpack([least, most]))
        return Decoded(values, faults, None if faults else (float(ends[0]), float(ends[1])))

    def _faults(self, stored: Array, least: Any, most: Any) -> dict[str, Array]:
        """Masks are built only for faults that the extremes allow, so clean data need none."""
        found = {}
        if np.isnan(least):
            found[MISSING if self.nan_is_declared else NAN] = np.isnan(stored)
            least, most = np.fmin.reduce(stored, axis=None), np.fmax.reduce(stored, axis=None)
        for fill in self.fills:
            if least <= fill <= most:
                found[MISSING] = (stored == fill) | found.get(MISSING, False)
        if self.default_fill is not None and least <= self.default_fill <= most:
            found[UNWRITTEN] = stored == self.default_fill
        if np.isinf(least) or np.isinf(most):
            found[INFINITE] = np.isinf(stored)
        low, high = self.limits
        if least < low or most > high:
            found[INVALID] = (stored < low) | (stored > high)
        return {fault: mask for fault, mask in found.items() if mask.any()}


def plain_numbers() -> NumberDecoder:
    """The decoder of floats that have no attributes."""
    return NumberDecoder(None, (), _FLOAT_FILL, True, (-np.inf, np.inf), None, None, None)


def _repacked(values: Array, packing: Packing) -> Array | None:
    """The whole numbers that xarray unpacked; None if the values are not those any more."""
    with np.errstate(invalid="ignore", over="ignore"):
        packed = packing.pack(values)
        # xarray may have unpacked in single precision, or with single-precision attributes.
        slack = 3e-7 * (np.abs(values) + 2 * abs(packing.offset / packing.divisor))
        return None if (np.abs(packing.unpack(packed) - values) > slack).any() else packed


@dataclass(frozen=True)
class DatetimeDecoder:
    """NumPy's times as days since 1970, and its durations as days."""

    kind: str

    def __call__(self, stored: Array) -> Decoded:
        if stored.dtype.kind == "O":
            return ObjectDecoder("time", ())(stored)
        days = to_days(stored) if self.kind == "time" else stored / np.timedelta64(1, "D")
        missing = np.isnat(stored)
        return Decoded(days, {MISSING: missing} if missing.any() else {})


@dataclass(frozen=True)
class ObjectDecoder:
    """Text as str without padding; or dates, written or as objects, as days since 1970."""

    kind: str
    fills: tuple[str, ...]

    def __call__(self, stored: Array) -> Decoded:
        codes, distinct = pd.factorize(stored.reshape(-1).astype(object, copy=False))
        codes = codes.reshape(stored.shape)
        # Missing values have the code -1, and so pick the entry added at the end.
        texts = np.array([*map(as_text, distinct), ""], dtype=object)
        blank = np.array([text in ("", *self.fills) for text in texts])
        faults, values = {MISSING: blank}, texts
        if self.kind == "time":
            written = len(distinct) and isinstance(distinct[0], str | bytes)
            values = np.append(days_of_objects(texts[:-1] if written else distinct), np.nan)
            faults[NOT_A_DATE] = np.isnan(values) & ~blank
        masks = {fault: np.asarray(mask[codes]) for fault, mask in faults.items()}
        found = {fault: mask for fault, mask in masks.items() if mask.any()}
        return Decoded(np.asarray(values[codes], dtype=values.dtype), found)


Decoder = NumberDecoder | DatetimeDecoder | ObjectDecoder


def decoder(item: Field, as_time: bool = False) -> Decoder:
    """The decoder that a field's metadata ask for; `as_time` reads text as dates."""
    if item.dtype.kind in "Mm":
        return DatetimeDecoder("time" if item.dtype.kind == "M" else "number")
    if item.dtype.kind in "biuf":
        return _number_decoder(item)
    fills = tuple(as_text(item.attrs[name]) for name in _FILL_ATTRIBUTES if name in item.attrs)
    dated = (as_time or item.role == "time") and not item.text("why_text")
    return ObjectDecoder("time" if dated else "text", fills)


def _number_decoder(item: Field) -> NumberDecoder:
    on_disk = np.dtype(item.encoding.get("dtype", item.dtype))
    was_packed = item.dtype.kind == "f" and on_disk.kind in "iu"
    undone = Packing.of(item.encoding) if was_packed else None
    stored = on_disk if was_packed else item.dtype
    meant = _meant_type(stored, item.text("_Unsigned").lower())
    packing = Packing.of(item.attrs)

    def as_stored(number: Any) -> Any:
        if meant.kind == "f":
            with np.errstate(over="ignore"):
                return meant.type(number)
        whole = np.isfinite(number) and number == int(number)
        fits = whole and meant != stored and np.iinfo(stored).min <= number <= np.iinfo(stored).max
        return np.array(int(number), stored).astype(meant).item() if fits else number.item()

    fills = [as_stored(number) for number in _numbers(item.attrs, *_FILL_ATTRIBUTES)]
    timer = clock(item.units, item.text("calendar"))
    if timer is not None and stored == np.int64:
        fills.append(np.iinfo(np.int64).min)  # How xarray writes NaT, without declaring it.
    default = _default_fill(item, stored, meant)
    limits = _limits(item, meant, packing or undone, as_stored)
    if item.role == "longitude" and not item.netcdf:
        # xarray keeps a range of -180 to 180 through `lon % 360`. Positions are screened anyway.
        limits = (-np.inf, np.inf)
    return NumberDecoder(
        view=meant if meant != stored and not was_packed else None,
        fills=tuple({fill for fill in fills if not np.isnan(fill)}),
        default_fill=None if default in fills else default,
        nan_is_declared=not item.netcdf or bool(np.isnan(np.array(fills, float)).any()),
        limits=limits,
        packing=packing,
        undone=undone,
        clock=timer,
    )


def _meant_type(stored: np.dtype[Any], unsigned: str) -> np.dtype[Any]:
    if stored.kind == "b":
        return np.dtype(bool)
    if stored.kind in "iu" and unsigned in ("true", "false"):
        return np.dtype(f"{'u' if unsigned == 'true' else 'i'}{stored.itemsize}")
    return stored


def _default_fill(item: Field, stored: np.dtype[Any], meant: np.dtype[Any]) -> Any:
    if stored.kind == "f":
        return _FLOAT_FILL if stored.itemsize >= 4 else None
    from_file = item.netcdf or "zlib" in item.encoding
    declared = "_FillValue" in item.attrs or item.encoding.get("_FillValue") is not None
    if declared or not from_file or meant != stored:
        return None
    return _INTEGER_FILLS.get(stored.str[1:])


def _limits(
    item: Field, meant: np.dtype[Any], packing: Packing | None, as_stored: Any
) -> tuple[Any, Any]:
    """The valid range in stored units, which is how CF asks for it to be given."""
    given: list[Any] = _numbers(item.attrs, "valid_range")
    if len(given) != 2:
        given = [(_numbers(item.attrs, name) or [None])[0] for name in ("valid_min", "valid_max")]
    present = [limit for limit in given if limit is not None]
    low, high = (
        default if limit is None else as_stored(limit)
        for limit, default in zip(given, (-np.inf, np.inf), strict=True)
    )
    if packing is not None and meant.kind in "iu" and _in_unpacked_units(present, meant, packing):
        low, high = np.sort(packing.pack([low, high])).tolist()
    return (low, high) if low <= high else (-np.inf, np.inf)


def _in_unpacked_units(limits: list[Any], meant: np.dtype[Any], packing: Packing) -> bool:
    """Some producers give floats in physical units, which then fit the packed type once packed."""
    if not limits or any(limit.dtype.kind != "f" for limit in limits):
        return False
    packed, bounds = packing.pack(limits), np.iinfo(meant)
    fractional = any(not float(limit).is_integer() for limit in limits)
    return fractional or bool(packed.min() >= bounds.min - 1 and packed.max() <= bounds.max + 1)
