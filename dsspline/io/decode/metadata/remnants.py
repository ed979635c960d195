"""Floats whose attributes are left over from a packing, and so may or may not apply to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.decode.metadata.attributes import how_to_declare
from dsspline.io.decode.metadata.packing import Packing, is_possible

RECALLED = "dsspline_recalled_packing"  # In the encoding of a field; see `LostPacking`.

# The scales that producers choose, from the coarsest.
_USUAL_SCALES = [
    Packing(float(digits), 0.0, 10.0**places)
    for places in range(2, 8)
    for digits in (50, 40, 25, 20, 10)
]
_SAMPLE = 2000
# With fewer distinct values than this, they may lie on a coarser grid than the true one by chance.
_ENOUGH_VALUES = 8
_KEEP_ENCODING = (
    "Select rows with where= instead, or open the file with mask_and_scale=False, or pass its path."
)


def sample(values: Array) -> Array:
    """The distinct numbers among some of the finite values."""
    finite = values[np.isfinite(values)]
    return np.unique(finite[:: max(1, len(finite) // _SAMPLE)])


def is_whole(values: Array) -> bool:
    """Whether all that are numbers are whole."""
    with np.errstate(invalid="ignore"):
        return not (np.abs(values - np.rint(values)) > 0).any()


@dataclass(frozen=True)
class LostPacking:
    """A valid range, fills or flags of an integer type, on floats that have no packing.

    xarray's `where` leaves a variable so. The attributes are then in counts, and the values not.

    Attributes
    ----------
    counts : the least and the greatest number of that integer type.
    codes : the fills and the flags that stand for no measurement.
    recalled : the packing of its namesake in the file that it seems to come from.
    """

    name: str
    counts: tuple[int, int]
    limits: tuple[Any, Any]
    codes: tuple[Any, ...]
    recalled: Packing | None = None

    def packing(self, values: Array) -> Packing | None:
        """The recalled one, else a usual scale at which every value is a valid count or a code."""
        if self.recalled is not None and self._is_within_its_type(self.recalled.repacked(values)):
            return self.recalled
        some = sample(values)
        if not any(packing.repacked(some) is not None for packing in _USUAL_SCALES):
            return None
        distinct = np.unique(values[np.isfinite(values)])
        fitting = []
        for packing in _USUAL_SCALES:
            if (counts := packing.repacked(distinct)) is not None and self._explains(counts):
                fitting.append((packing, np.isin(counts, self.codes).any()))
                if len(distinct) >= _ENOUGH_VALUES or np.isfinite(self.limits).all():
                    return packing
        return max(fitting, key=lambda pair: pair[1])[0] if fitting else None

    def _is_within_its_type(self, counts: Array | None) -> bool:
        """Kelvin less 273.15 are whole counts too, but beyond those that the file can hold."""
        least, most = self.counts
        return counts is not None and not ((counts < least) | (counts > most)).any()

    def _explains(self, counts: Array) -> bool:
        (least, most), (low, high) = self.counts, self.limits
        valid = (counts >= max(low, least)) & (counts <= min(high, most))
        # Codes that only the valid range excludes lie at the very end of the type.
        is_last = (counts > most - _ENOUGH_VALUES) & (counts <= most)
        return bool((valid | is_last | np.isin(counts, self.codes)).all())

    def applies_as_it_is(self, values: Array) -> bool:
        """Whether the range is in the units of the values after all."""
        some = sample(values)
        return bool(2 * ((some >= self.limits[0]) & (some <= self.limits[1])).sum() >= len(some))

    def remarks(self, values: Array) -> tuple[str, ...]:
        """A warning for values whose packing was not found, if they had one and it matters."""
        excludes = self.limits[0] > self.counts[0] + 1 or self.limits[1] < self.counts[1] - 1
        was_packed = not self.applies_as_it_is(values) or _is_on_a_grid(sample(values))
        if not was_packed or not (excludes or self.codes):
            return ()
        return (
            f"{self.name} has a valid_range, fills or flag_values in packed units, but has lost "
            "its packing, as happens in xarray's where(). Any values that they mark are therefore "
            f"among the {{}} that were used. {_KEEP_ENCODING} If there are none, delete those "
            "attributes.",
        )


def _is_on_a_grid(distinct: Array) -> bool:
    if len(distinct) < 3:
        return True
    steps = np.diff(distinct.astype(float))
    is_resolved = steps.min() > 4 * np.spacing(np.abs(distinct).max())
    multiples = steps[steps < 8 * steps.min()] / steps.min()
    is_regular = len(multiples) > len(steps) / 4 and np.ptp(multiples - np.rint(multiples)) < 0.3
    return bool(is_resolved and is_regular)


@dataclass(frozen=True)
class DoubtedPacking:
    """Attributes that look like packing, on floats.

    Attributes
    ----------
    was_integer : they may be integers that xarray turned into floats, to hold NaN.
    """

    name: str
    attributes: str
    units: str
    was_integer: bool

    def applies(self, used: Array, unpacked: Array) -> tuple[bool, tuple[str, ...]]:
        """Whether to unpack, and any remarks, given a sample of values and the same unpacked."""
        if np.array_equal(used, unpacked):
            return False, ()
        as_stored, as_unpacked = (
            is_possible(self.units, *np.quantile(own, [0.25, 0.75], method="nearest"))
            for own in (used, unpacked)
        )
        are_counts = is_whole(used)
        if as_stored and not (are_counts and as_unpacked):
            return False, ()
        if are_counts and (self.was_integer or (as_unpacked and not as_stored)):
            return True, ()
        remedy = f"declare its scale and offset with {how_to_declare(self.name, scale=1, offset=0)}"
        if are_counts or as_unpacked:
            raise InputError(
                f"{self.name!r} holds floats and has the attribute {self.attributes}, so it is not "
                f"clear whether it is still packed. To say, {remedy}. Those leave it unchanged."
            )
        return False, (
            f"{self.name} holds fractions, so its {self.attributes} was taken to be applied "
            f"already in {{}}. To say otherwise, or to confirm it, {remedy}.",
        )


@dataclass(frozen=True)
class LostCalibration:
    """Floats from HDF4 that xarray has unpacked in CF's order, with no record of the numbers."""

    name: str
    units: str

    def remarks(self, used: Array) -> tuple[str, ...]:
        """A warning unless the units bear the values out; an error if they rule them out."""
        middle = float(np.median(used))
        cause = (
            f"{self.name} comes from HDF4, whose packing xarray may apply wrongly, and has lost "
            "the record of that packing, as happens in xarray's where()."
        )
        if (possible := is_possible(self.units, middle, middle)) is False and abs(middle) > 1000:
            raise InputError(f"{cause} It is now about {middle:g} {self.units}. {_KEEP_ENCODING}")
        return () if possible else (f"{cause} Check the values of its {{}}. {_KEEP_ENCODING}",)
