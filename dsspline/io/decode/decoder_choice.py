"""Which decoder the metadata of a field ask for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsspline.errors import InputError
from dsspline.io.catalog import SPELLINGS, Catalog, Field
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
    RECALLED,
    DoubtedPacking,
    LostCalibration,
    LostPacking,
)
from dsspline.io.decode.times import Clock, clock, split_units
from dsspline.io.decode.values import (
    FLOAT_FILL,
    INTEGER_FILLS,
    NO_LIMITS,
    DatetimeDecoder,
    Decoder,
    NumberDecoder,
    ObjectDecoder,
)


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
        limits = NO_LIMITS
    declared = _declared_fills(item, catalog)
    fills = _stored_fills(declared, types, packing)
    timer, remarks = _clock(item, catalog)
    if scaling.vague:
        remarks += (
            f"The attribute {scaling.vague!r} of {item.name} was taken as its packing in {{}}. "
            f"If it means something else, say so with {how_to_declare(item.name, scale=1)}.",
        )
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
    lost = LostPacking(
        item.name, (bounds.min, bounds.max), found.limits, own + twins, item.encoding.get(RECALLED)
    )
    return replace(found, lost=lost)


def _meant_type(stored: np.dtype[Any], unsigned: str) -> np.dtype[Any]:
    if stored.kind == "b":
        return np.dtype(bool)
    if stored.kind in "iu" and unsigned in ("true", "false"):
        return np.dtype(f"{'u' if unsigned == 'true' else 'i'}{stored.itemsize}")
    return stored


def _default_fill(item: Field, stored: np.dtype[Any], meant: np.dtype[Any]) -> Any:
    if stored.kind == "f":
        return FLOAT_FILL if stored.itemsize >= 4 else None
    from_file = item.netcdf or "zlib" in item.encoding
    declared = "_FillValue" in item.attrs or item.encoding.get("_FillValue") is not None
    if declared or not from_file or meant != stored:
        return None
    return INTEGER_FILLS.get(stored.str[1:])


def _limits(given: list[Any], types: _Types) -> tuple[Any, Any]:
    """The valid range in stored units, which is how CF asks for it to be given."""
    low, high = (
        default if limit is None else types.as_stored(limit)
        for limit, default in zip(given, NO_LIMITS, strict=True)
    )
    return (low, high) if low <= high else NO_LIMITS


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
