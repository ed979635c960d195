"""The one decoder: stored values become numbers, times or text, and their faults are named."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dsspline.core.rows import Array, to_days
from dsspline.errors import InputError
from dsspline.io.audit.findings import (
    FLAGGED,
    INFINITE,
    INVALID,
    MISSING,
    NAN,
    NOT_A_DATE,
    UNWRITTEN,
)
from dsspline.io.catalog import SPELLINGS, Catalog, Field, as_text
from dsspline.io.decode.metadata.attributes import (
    DECLARED_FILL,
    DECLARED_OFFSET,
    DECLARED_SCALE,
    as_unsigned,
    how_to_declare,
    numbers,
)
from dsspline.io.decode.metadata.flags import Flags, flag_values, has_lost_its_type, is_measured
from dsspline.io.decode.metadata.gaps import own_fills, shared_fills, text_fills, valid_range
from dsspline.io.decode.metadata.origins import has_date
from dsspline.io.decode.metadata.packing import CALIBRATION, UNPACKED, Packing, scaling_of
from dsspline.io.decode.metadata.remnants import (
    DoubtedPacking,
    LostCalibration,
    LostPacking,
    is_whole,
    sample,
)
from dsspline.io.decode.times import Clock, clock, days_of_objects, split_units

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
_NO_LIMITS = (-np.inf, np.inf)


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
class NumberDecoder:
    """Masks stored numbers, then unpacks them. Fills, codes and limits are in stored units.

    Attributes
    ----------
    view : the integer type that `_Unsigned` asks for.
    nan_is_declared : NaN is the usual way to mark a gap here.
    undone : the packing that xarray undid, perhaps in single precision. With a `packing` as well,
        xarray's was the wrong one.
    base : if not 0, the value is this to the power of what the packing gives.
    codes : flags among measurements, which are left out.
    unsure_codes : flags that are either that or classes, which only the values can tell.
    doubted, lost, uncalibrated : attributes that may or may not apply to these floats.
    name : for messages.
    """

    view: np.dtype[Any] | None
    fills: tuple[Any, ...]
    default_fill: Any
    nan_is_declared: bool
    limits: tuple[Any, Any]
    packing: Packing | None
    undone: Packing | None
    clock: Clock | None
    base: float = 0.0
    flags: Flags | None = None
    codes: tuple[Any, ...] = ()
    unsure_codes: tuple[Any, ...] = ()
    doubted: DoubtedPacking | None = None
    lost: LostPacking | None = None
    uncalibrated: LostCalibration | None = None
    remarks: tuple[str, ...] = field(default=(), compare=False)
    name: str = field(default="", compare=False)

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
        if self.undone is not None:
            return self._redone(stored, self.undone)
        if self.uncalibrated is not None and len(used := sample(stored)):
            remarks = (*self.remarks, *self.uncalibrated.remarks(used))
            return replace(self, uncalibrated=None, remarks=remarks)(stored)
        if self.doubted is not None:
            return self._if_packed(stored, self.doubted)
        if self.lost is not None and not is_whole(stored):
            return self._recovered(stored, self.lost)
        return self._decoded(stored, self.packing)

    def _decoded(self, stored: Array, packing: Packing | None) -> Decoded:
        least, most = stored.min(), stored.max()
        faults = self._faults(stored, least, most)
        remarks = self.remarks + self._about_codes(stored, faults)
        with np.errstate(invalid="ignore", over="ignore"):
            values = stored if packing is None else packing.unpack(stored)
            if self.clock is not None:
                return Decoded(self.clock.days(values), faults, remarks=remarks)
            if self.base:
                powers = np.power(self.base, values)
                faults |= {INFINITE: np.isinf(powers)} if np.isinf(powers).any() else {}
                return Decoded(powers, faults, exact=values, remarks=remarks)
        ends = (least, most) if packing is None else np.sort(packing.unpack([least, most]))
        extremes = None if faults else (float(ends[0]), float(ends[1]))
        return Decoded(values, faults, extremes, remarks=remarks)

    def _redone(self, values: Array, undone: Packing) -> Decoded:
        """Decode what xarray has unpacked as its file would be."""
        if (packed := undone.repacked(values)) is not None:
            return self._decoded(packed, self.packing or undone)
        if self.packing is not None:
            raise InputError(
                f"xarray has unpacked {self.name!r} in a way that does not apply to it, and its "
                "values have changed since. Open its file with mask_and_scale=False, or pass that."
            )
        # Changed since it was decoded: its limits say nothing.
        return replace(plain_numbers(), fills=self.fills)(values)

    def _if_packed(self, stored: Array, doubted: DoubtedPacking) -> Decoded:
        plain = replace(self, packing=None, base=0.0, doubted=None)
        unusable = replace(plain, limits=_NO_LIMITS)._decoded(stored, None).faulty()
        if not len(used := sample(stored if unusable is None else stored[~unusable])):
            return plain(stored)
        unpacked = replace(plain_numbers(), base=self.base)._decoded(used, self.packing).values
        applies, remarks = doubted.applies(used, unpacked)
        chosen = replace(self, doubted=None, lost=None) if applies else plain
        return replace(chosen, remarks=self.remarks + remarks)(stored)

    def _recovered(self, values: Array, lost: LostPacking) -> Decoded:
        """Apply attributes that are in counts to values that are so no longer."""
        counted = replace(self, codes=(*self.codes, *self.unsure_codes), unsure_codes=())
        if (packing := lost.packing(values)) is None:
            limits = self.limits if lost.applies_as_it_is(values) else _NO_LIMITS
            remarks = self.remarks + lost.remarks(values)
            return replace(self, limits=limits, remarks=remarks)._decoded(values, None)
        counts = packing.pack(values)
        found = counted._decoded(counts, None)
        if (faulty := found.faulty()) is None:
            return Decoded(values, remarks=found.remarks)
        # A filter knows a flag by its count.
        return replace(found, values=np.where(faulty, counts, values))

    def _about_codes(self, stored: Array, faults: dict[str, Array]) -> tuple[str, ...]:
        """Classes are all listed among the flags. Codes lie among many values that are not."""
        if not self.unsure_codes or not (listed := np.isin(stored, self.unsure_codes)).any():
            return ()
        faulty = Decoded(stored, faults).faulty()
        if len(sample(stored[~listed if faulty is None else ~(listed | faulty)])) < 3:
            return ()
        return (
            f"{self.name} holds some of its flag_values among other values, and they are in the "
            "{} that were used. If they are codes and not measurements, declare them as fills "
            f"with {how_to_declare(self.name, fill=list(self.unsure_codes))}.",
        )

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
        if any(least <= code <= most for code in self.codes):
            found[FLAGGED] = np.isin(stored, self.codes)
        return {fault: mask for fault, mask in found.items() if mask.any()}


def plain_numbers() -> NumberDecoder:
    """The decoder of floats that have no attributes."""
    return NumberDecoder(None, (), _FLOAT_FILL, True, _NO_LIMITS, None, None, None)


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


def decoder(item: Field, as_time: bool = False, catalog: Catalog | None = None) -> Decoder:
    """The decoder that a field's metadata ask for; `as_time` reads text as dates.

    The attributes of its `catalog` may declare fills, or show how it is packed.
    """
    if item.dtype.kind in "Mm":
        return DatetimeDecoder("time" if item.dtype.kind == "M" else "number")
    if item.dtype.kind in "biuf":
        return _number_decoder(item, catalog)
    dated = (as_time or item.role == "time") and not item.text("why_text")
    return ObjectDecoder("time" if dated else "text", text_fills(item))


@dataclass(frozen=True)
class _Types:
    """A field's type in its file, and the one that `_Unsigned` makes of that."""

    stored: np.dtype[Any]
    meant: np.dtype[Any]

    @staticmethod
    def of(item: Field) -> _Types:
        on_disk = np.dtype(item.encoding.get("dtype", item.dtype))
        unsigned = item.text("_Unsigned").lower()
        was_integer = on_disk.kind in "iu" and (item.dtype.kind == "f" or bool(unsigned))
        stored = on_disk if was_integer else item.dtype
        return _Types(stored, _meant_type(stored, unsigned))

    def as_stored(self, number: Any) -> Any:
        """An attribute's number as the values have it."""
        stored, meant = self.stored, self.meant
        if meant.kind == "f":
            with np.errstate(over="ignore"):
                return meant.type(number)
        if meant.kind == "u" and number.dtype.itemsize == meant.itemsize:
            number = as_unsigned(number)
        whole = np.isfinite(number) and number == int(number)
        fits = whole and meant != stored and np.iinfo(stored).min <= number <= np.iinfo(stored).max
        return np.array(int(number), stored).astype(meant).item() if fits else number.item()


def _number_decoder(item: Field, catalog: Catalog | None) -> NumberDecoder:
    types, given = _Types.of(item), valid_range(item)
    limits = _limits(given, types)
    scaling = scaling_of(item, catalog, types.meant, limits)
    packing = scaling.packing
    if packing is not None and types.meant.kind in "iu" and not scaling.base:
        limits = _packed_limits(given, limits, types.meant, packing)
    if item.role == "longitude" and not item.netcdf:
        # xarray keeps a range of -180 to 180 through `lon % 360`. Positions are screened anyway.
        limits = _NO_LIMITS
    declared = _declared_fills(item, catalog)
    fills = _stored_fills(declared, types, packing)
    timer, remarks = _clock(item, catalog)
    if timer is not None and types.stored == np.int64:
        fills.append(np.iinfo(np.int64).min)  # How xarray writes NaT, without declaring it.
    default = _default_fill(item, types.stored, types.meant)
    found = NumberDecoder(
        view=types.meant if item.dtype.kind in "iu" and types.meant != item.dtype else None,
        fills=tuple({fill for fill in fills if not np.isnan(fill)}),
        default_fill=None if default in fills else default,
        nan_is_declared=not item.netcdf or bool(np.isnan(np.array(fills, float)).any()),
        limits=limits,
        packing=packing,
        undone=None,
        clock=timer,
        base=scaling.base,
        remarks=remarks,
        name=item.name,
    )
    found = _with_flags(found, item, types, bool(packing and not scaling.doubted))
    if item.dtype.kind != "f":
        return found
    if (undone := _undone(item)) is not None:
        return _after_xarray(found, item, types, undone)
    return _with_doubts(found, item, scaling.doubted, given, declared)


def _undone(item: Field) -> Packing | None:
    return Packing.of(item.encoding) if item.encoding else None


def _declared_fills(item: Field, catalog: Catalog | None) -> list[Any]:
    """Its own fills, and those of its file unless it overrules them with a number."""
    own = own_fills(item)
    in_file = own[: len(own) - len(numbers(item.attrs, DECLARED_FILL))]
    in_file += numbers(item.encoding, "_FillValue", "missing_value")
    return own if any(not np.isnan(fill) for fill in in_file) else own + shared_fills(item, catalog)


def _stored_fills(declared: list[Any], types: _Types, packing: Packing | None) -> list[Any]:
    fills = [types.as_stored(number) for number in declared]
    fractions = [n for n in declared if np.isfinite(n) and n != np.rint(n)]
    if packing is not None and types.meant.kind in "iu":  # No integer equals them as they stand.
        packed = (packing.repacked(np.array([fill], float)) for fill in fractions)
        fills += [counts.item() for counts in packed if counts is not None]
    if types.meant == np.float64:  # The values may have been single when the fill was written.
        fills += [np.float64(np.float32(n)) for n in fractions if n.dtype == np.float64]
    return fills


def _clock(item: Field, catalog: Catalog | None) -> tuple[Clock | None, tuple[str, ...]]:
    """The clock of a field's units, and remarks on it. Units that fail to be one are an error."""
    units = item.units
    if (parts := split_units(units)) is None:
        return None, ()
    calendar = item.text("calendar")
    if (timer := clock(units, calendar)) is not None:
        remark = (
            f"{item.name} is in {units!r}, which was read as whole months of the calendar in {{}}, "
            "and not as the months of 30.44 days that UDUNITS has."
        )
        return timer, (remark,) if timer.months and timer.calendar != "360_day" else ()
    is_named = item.name.lower() in SPELLINGS["time"] or item.text("standard_name") == "time"
    remedy = how_to_declare(item.name, units="seconds since 2020-01-31 12:00:00")
    if has_date(parts.origin) and (parts.is_duration or is_named):
        place = "" if catalog is None else f" in {catalog.name}"
        raise InputError(
            f"{item.path!r}{place} has the units {units!r}"
            + (f" and the calendar {calendar!r}" if calendar else "")
            + f", which cannot be read as dates. Declare units that can with {remedy}."
        )
    remark = (
        f"{item.name} is in {units!r}, which gives no dates, so it was used as plain numbers in "
        f"{{}}. To make it dates, declare its units with {remedy}."
    )
    return None, (remark,) if " since " in units.lower() else ()


def _with_flags(found: NumberDecoder, item: Field, types: _Types, packed: bool) -> NumberDecoder:
    def decode(number: Any) -> Any:
        stored = types.as_stored(number)
        return found.packing.unpack([stored]).item() if found.packing and packed else stored

    given, flags = flag_values(item), Flags.of(item, decode)
    if not given and flags is None:
        return found
    found = replace(found, flags=flags)
    if has_lost_its_type(item):
        given += [as_unsigned(code) for code in given if code < 0 <= found.limits[0]]
    codes = [types.as_stored(code) for code in given]
    inside = tuple(code for code in codes if found.limits[0] <= code <= found.limits[1])
    if not inside or (measured := is_measured(item, codes, packed)) is False:
        return found
    # Where the valid range excludes some flags, it may include the others on purpose.
    is_sure = measured and (len(inside) == len(codes) or has_lost_its_type(item))
    return replace(found, codes=inside) if is_sure else replace(found, unsure_codes=inside)


def _after_xarray(
    found: NumberDecoder, item: Field, types: _Types, undone: Packing
) -> NumberDecoder:
    """The decoder of a file's numbers, adapted to those that xarray has unpacked from them."""
    packing = None if found.packing == undone and not found.base else found.packing or UNPACKED
    if types.stored.kind != "f":
        return replace(found, packing=packing, undone=undone)

    def unpacked(stored: tuple[Any, ...]) -> tuple[Any, ...]:
        # In xarray's own steps and precision, so that a value at a limit stays at it.
        values = np.array(stored, item.dtype)
        with np.errstate(over="ignore"):
            values *= item.encoding.get("scale_factor", 1)
            values += item.encoding.get("add_offset", 0)
        return tuple(values)

    low, high = sorted(unpacked(found.limits))
    default = found.default_fill and unpacked((found.default_fill,))[0]
    return replace(
        found,
        fills=unpacked(found.fills),
        codes=unpacked(found.codes),
        default_fill=default,
        limits=(low, high),
        packing=packing and packing.after(undone),
    )


def _with_doubts(
    found: NumberDecoder, item: Field, doubted: str, limits: list[Any], fills: list[Any]
) -> NumberDecoder:
    """The decoder of floats, told of any attributes that were meant for integers."""
    is_bare = has_lost_its_type(item)
    if doubted:
        found = replace(found, doubted=DoubtedPacking(item.name, doubted, item.units, is_bare))
    is_declared = DECLARED_SCALE in item.attrs or DECLARED_OFFSET in item.attrs
    if is_declared or item.role is not None or (found.packing is not None and not doubted):
        return found
    if is_bare and "scale_factor" not in item.attrs and any(n in item.attrs for n in CALIBRATION):
        found = replace(found, uncalibrated=LostCalibration(item.name, item.units))
    if np.dtype(item.encoding.get("dtype", float)).kind in "iu":
        return found
    codes = [] if is_measured(item, flag_values(item), False) is False else flag_values(item)
    marks = [number for number in (*limits, *codes, *fills) if number is not None]
    # Files have honest floats with limits of 4 bytes, and Python's own integers have 8.
    widest = 4 if is_bare else 0 if item.netcdf and not found.nan_is_declared else 2
    types = [m.dtype for m in marks if m.dtype.kind in "iu" and m.dtype.itemsize <= widest]
    if not types:
        return found
    bounds = np.iinfo(max(types, key=lambda dtype: (dtype.kind == "u", dtype.itemsize)))
    own = tuple({code.item() for code in (*codes, *fills) if np.isfinite(code)})
    twins = tuple(as_unsigned(code).item() for code in codes if code < 0)
    lost = LostPacking(item.name, (bounds.min, bounds.max), found.limits, own + twins)
    return replace(found, lost=lost)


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


def _limits(given: list[Any], types: _Types) -> tuple[Any, Any]:
    """The valid range in stored units, which is how CF asks for it to be given."""
    low, high = (
        default if limit is None else types.as_stored(limit)
        for limit, default in zip(given, _NO_LIMITS, strict=True)
    )
    return (low, high) if low <= high else _NO_LIMITS


def _packed_limits(
    given: list[Any], limits: tuple[Any, Any], meant: np.dtype[Any], packing: Packing
) -> tuple[Any, Any]:
    if not _in_unpacked_units([limit for limit in given if limit is not None], meant, packing):
        return limits
    low, high = np.sort(packing.pack(limits)).tolist()
    return low, high


def _in_unpacked_units(limits: list[Any], meant: np.dtype[Any], packing: Packing) -> bool:
    """Some producers give floats in physical units, which then fit the packed type once packed."""
    if not limits or any(limit.dtype.kind != "f" for limit in limits):
        return False
    packed, bounds = packing.pack(limits), np.iinfo(meant)
    fractional = any(not float(limit).is_integer() for limit in limits)
    return fractional or bool(packed.min() >= bounds.min - 1 and packed.max() <= bounds.max + 1)
