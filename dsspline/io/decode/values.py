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
from dsspline.io.catalog import as_text
from dsspline.io.decode.metadata.attributes import (
    how_to_declare,
)
from dsspline.io.decode.metadata.flags import Flags
from dsspline.io.decode.metadata.packing import Packing
from dsspline.io.decode.metadata.remnants import (
    DoubtedPacking,
    LostCalibration,
    LostPacking,
    is_whole,
    sample,
)
from dsspline.io.decode.times import Clock, days_of_objects

# What netCDF gives for values that were never written. It sets none aside for single bytes.
FLOAT_FILL = 9.969209968386869e36
INTEGER_FILLS = {
    "i2": -32_767,
    "u2": 65_535,
    "i4": -2_147_483_647,
    "u4": 4_294_967_295,
    "i8": -9_223_372_036_854_775_806,
    "u8": 18_446_744_073_709_551_614,
}
NO_LIMITS = (-np.inf, np.inf)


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
        unusable = replace(plain, limits=NO_LIMITS)._decoded(stored, None).faulty()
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
            limits = self.limits if lost.applies_as_it_is(values) else NO_LIMITS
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
    return NumberDecoder(None, (), FLOAT_FILL, True, NO_LIMITS, None, None, None)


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
