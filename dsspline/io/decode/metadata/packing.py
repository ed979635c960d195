"""How stored numbers stand for values: as CF has it, as HDF4 has it, or as a producer has."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.catalog import Catalog, Field, as_text
from dsspline.io.decode.metadata.attributes import (
    DECLARED_OFFSET,
    DECLARED_SCALE,
    how_to_declare,
    key,
    numbers,
    spelt,
    surroundings,
)
from dsspline.io.decode.metadata.flags import is_named_as_flag
from dsspline.io.formats.opened import CONTAINER

_MAX_DECIMALS = 9
_SLOPES = {"slope", "scalingslope", "scaleslope", "gain", "multiplier"}
_SCALES = _SLOPES | {"scalefactor", "scale", "factor", "scalingfactor", "scalefact", "datascale"}
_SCALES |= {"scalefactors", "scales", "scalevalue", "radiancescales", "reflectancescales"}
_OFFSETS = {"addoffset", "offset", "intercept", "addoff", "scaleoffset", "scalingoffset"}
_OFFSETS |= {"scalingintercept", "dataoffset", "offsets", "offsetvalue", "radianceoffsets"}
_VAGUE = {"scale", "factor", "gain", "multiplier", "offset"}
_SCALINGS = {"scaling", "scalingtype", "scaletype"}
# HDF4's SDsetcal writes these beside the scale and the offset, and converters keep them.
CALIBRATION = ("calibrated_nt", "scale_factor_err", "add_offset_err")
_SUBTRACTION = re.compile(r"\*\s*\([^()]*-\s*(add_)?offset\s*\)|-\s*(add_)?offset\s*\)\s*\*", re.I)
# Units -> the least and the greatest value that can be, and where the middle of a range can be.
_POSSIBLE = {
    spelling: bounds
    for spellings, bounds in [
        ("k kelvin kelvins degk degreek degreesk degreeskelvin", (0.0, 2000.0, 100.0, 500.0)),
        ("degc celsius degreec degreesc degreecelsius degreescelsius", (-400.0, 700.0, -90, 90)),
        ("percent", (-30.0, 330.0, 0.0, 170.0)),
        ("deg degree degrees degreeseast degreesnorth", (-400.0, 700.0, -180.0, 360.0)),
        ("reflectance albedo ndvi evi fraction emissivity", (-4.0, 7.0, -1.0, 4.0)),
    ]
    for spelling in spellings.split()
}
_CF = "stored * scale + offset"
_HDF4 = "scale * (stored - offset)"
_DIVIDED = "(stored - offset) / scale"
_DIVIDED_FIRST = "stored / scale + offset"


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
        """The packing that CF's attributes declare."""
        scale = (numbers(attrs, "scale_factor", "ScaleFactor", among_words=True) or [1])[0]
        offset = (numbers(attrs, "add_offset", "Offset", among_words=True) or [0])[0]
        return Packing.linear(scale, offset)

    @staticmethod
    @lru_cache(maxsize=256, typed=True)
    def linear(scale: Any, offset: Any) -> Packing | None:
        """Stored × scale + offset; None if that changes nothing, or is no packing."""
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

    def repacked(self, values: Array) -> Array | None:
        """The whole numbers that xarray unpacked; None if the values are not those any more."""
        with np.errstate(invalid="ignore", over="ignore"):
            packed = self.pack(values)
            # xarray may have unpacked in single precision, or with single-precision attributes.
            slack = 3e-7 * (np.abs(values) + 2 * abs(self.offset / self.divisor))
            return None if (np.abs(self.unpack(packed) - values) > slack).any() else packed

    def after(self, undone: Packing) -> Packing:
        """The same packing, for values to which `undone` has been applied."""
        ratio = self.scale / undone.scale
        return Packing(ratio * undone.divisor, self.offset - ratio * undone.offset, self.divisor)


UNPACKED = Packing(1.0, 0.0, 1.0)


def _shortest_decimal(number: Any) -> Decimal:
    # Zarr's attributes turn a float32 into the float64 that equals it; both mean the same.
    with np.errstate(over="ignore"):
        single = np.float32(number)
    is_single = float(single) == float(number) and not float(number).is_integer()
    return Decimal(str(single) if is_single else repr(float(number)))


@dataclass(frozen=True)
class Scaling:
    """What a field's stored numbers mean.

    Attributes
    ----------
    base : if not 0, the value is this to the power of what `packing` gives.
    doubted : attributes that look like packing but are on floats, which may be physical already.
    vague : an attribute that was taken for packing, though its name may mean other things.
    """

    packing: Packing | None = None
    base: float = 0.0
    doubted: str = ""
    vague: str = ""


def is_possible(units: str, low: float, high: float, is_whole_range: bool = True) -> bool | None:
    """Whether values from `low` to `high` make sense in some units; None if those do not tell."""
    if (bounds := _POSSIBLE.get("percent" if units == "%" else key(units))) is None:
        return None
    least, most, least_middle, most_middle = bounds
    is_inside = not is_whole_range or (least <= low and high <= most)
    return bool(is_inside and least_middle <= (low + high) / 2 <= most_middle)


def scaling_of(
    item: Field, catalog: Catalog | None, stored: np.dtype[Any], limits: tuple[Any, Any]
) -> Scaling:
    """The scaling of a field whose file holds `stored`, or an error that asks for it."""
    if DECLARED_SCALE in item.attrs or DECLARED_OFFSET in item.attrs:
        return Scaling(_declared(item))
    question = _Question(item, catalog, stored, limits)
    scale_name, scale = question.factor("scale_factor", _SCALES, 1)
    offset_name, offset = question.factor("add_offset", _OFFSETS, 0)
    base = question.base()
    if not (scale_name or offset_name or base):
        question.check_surroundings()
        return Scaling()
    names = [name for name in (scale_name, offset_name) if name]
    is_standard = bool({"scale_factor", "add_offset", "ScaleFactor"} & {*names})
    if not is_standard and not scale_name and (item.role == "time" or is_named_as_flag(item)):
        return Scaling()  # Such an "offset" is a zone, or the place of a bit.
    if stored.kind == "f" and not is_standard:
        doubted = " and ".join(names) or "logarithmic scaling"
        return Scaling(Packing.linear(scale, offset) or UNPACKED, base, doubted)
    if base:
        return Scaling(Packing.linear(scale, offset) or UNPACKED, base)
    is_vague = len(names) == 1 and key(names[0]) in _VAGUE and not item.text(CONTAINER)
    packing = question.settled(scale_name, scale, offset, is_standard)
    return Scaling(packing, vague=names[0] * is_vague)


def _declared(item: Field) -> Packing | None:
    scale, offset = (
        numbers(item.attrs, name) if name in item.attrs else [default]
        for name, default in ((DECLARED_SCALE, 1), (DECLARED_OFFSET, 0))
    )
    if len(scale) != 1 or len(offset) != 1 or not scale[0] or not np.isfinite(scale + offset).all():
        raise InputError(
            f"The scale and the offset declared for {item.path!r} must each be one finite number, "
            "and the scale cannot be 0. The value is stored * scale + offset."
        )
    return Packing.linear(scale[0], offset[0])


@dataclass(frozen=True)
class _Question:
    """The evidence on how one field is packed."""

    item: Field
    catalog: Catalog | None
    stored: np.dtype[Any]
    limits: tuple[Any, Any]

    def ask(self, doubt: str, packing: Packing | None = None) -> InputError:
        shown = packing or Packing(1.0, 0.0, 100.0)
        facts = {"scale": shown.scale / shown.divisor, "offset": shown.offset / shown.divisor}
        place = "" if self.catalog is None else f" in {self.catalog.name}"
        return InputError(
            f"It is not clear how {self.item.path!r}{place} is packed: {doubt}. Look it up in the "
            "product's guide, and declare the scale and the offset for which the value is stored "
            f"* scale + offset, for example with {how_to_declare(self.item.name, **facts)}."
        )

    def factor(self, standard: str, keys: set[str], neutral: int) -> tuple[str, Any]:
        """The name and the value of the scale or the offset; no name if it changes nothing."""
        attrs, found = self.item.attrs, {}
        for place in (attrs, self.item.encoding):
            given = numbers(place, standard, among_words=True)
            if given and given[0] != neutral and len(set(given)) == 1:
                return (standard, given[0]) if np.isfinite(given[0]) and given[0] else ("", neutral)
        for name in spelt(attrs, keys):
            given = [n for n in numbers(attrs, name) if np.isfinite(n) and (n or not neutral)]
            if len(set(given)) > 1:
                raise self.ask(
                    f"its attribute {name!r} has several values, as if one for each band"
                )
            if given and given[0] != neutral:
                found[name] = given[0]
        if len({_shortest_decimal(number) for number in found.values()}) > 1:
            raise self.ask(f"its attributes {' and '.join(map(repr, found))} differ")
        return next(iter(found.items()), ("", neutral))

    def base(self) -> float:
        """The base of a logarithmic scaling, or 0."""
        attrs = self.item.attrs
        kinds = [as_text(attrs[name]).lower() for name in spelt(attrs, _SCALINGS)]
        if not (kind := next((kind for kind in kinds if kind.startswith("log")), "")):
            return 0.0
        places = (attrs, *surroundings(self.item, self.catalog))
        given = [n for place in places for n in numbers(place, *spelt(place, {"base", "logbase"}))]
        equation = self.item.text(*spelt(attrs, {"scalingequation"}))
        if given and given[0] > 0:
            return float(given[0])
        if (
            "10" in kind
            or re.search(r"\b10(\.0*)?\s*(\*\*|\^)", equation)
            or self.stored.kind == "f"
        ):
            return 10.0
        raise InputError(
            f"{self.item.path!r} has a logarithmic scaling, but no attribute 'Base'. Declare its "
            f"scale and offset, for example with {how_to_declare(self.item.name, scale=0.01)}. "
            f"That gives the logarithm, and an expression as '10 ** {self.item.name}' the value."
        )

    def check_surroundings(self) -> None:
        """A scale that a whole file or group declares does not say which variables it is for."""
        item = self.item
        if self.stored.kind not in "iu" or item.role or is_named_as_flag(item):
            return
        if item.dims == (item.name,) or spelt(item.attrs, _SCALES) or "flag_meanings" in item.attrs:
            return
        for place in surroundings(item, self.catalog):
            for name in spelt(place, {"slope", "scalefactor"}):
                if len(scale := numbers(place, name)) == 1 and scale[0] not in (0, 1):
                    offset = numbers(place, *spelt(place, _OFFSETS)) or [0]
                    doubt = f"the file has the attribute {name!r}, which may or may not be for it"
                    raise self.ask(doubt, Packing.linear(scale[0], offset[0]))

    def settled(self, name: str, scale: Any, offset: Any, is_standard: bool) -> Packing | None:
        """The one reading of a scale and an offset that the evidence leaves."""
        readings = _readings(name, scale, offset)
        if len(readings) == 1:
            return readings[_CF]
        possible = [form for form, packing in readings.items() if self._is_possible(packing)]
        if possible == [_CF]:
            return readings[_CF]
        is_hdf4 = self._is_hdf4()
        if is_standard and not is_hdf4:
            if _CF in possible or not possible or not self._is_absurd(readings[_CF]):
                return readings[_CF]
        elif form := self._likeliest(possible or list(readings), scale, offset, is_hdf4):
            return readings[form]
        forms = " or ".join(f"{form} ({_as_declared(own)})" for form, own in readings.items())
        doubt = f"with the scale {scale:g} and the offset {offset:g}, producers mean {forms}"
        raise self.ask(doubt, readings[(possible or list(readings))[0]])

    def _likeliest(self, forms: list[str], scale: Any, offset: Any, is_hdf4: bool) -> str | None:
        if len(forms) == 1:
            return forms[0]
        if _HDF4 in forms and self._says_to_subtract():
            return _HDF4
        low, high = self._span
        if _DIVIDED in forms:
            # Counts that run up to about such a scale are a fraction, as MOD13's NDVI is.
            is_fraction = self._has_range and scale >= 1000 and scale <= high <= 4 * scale
            return _DIVIDED if is_fraction and not offset else None
        if (
            _HDF4 in forms
            and offset == int(offset)
            and abs(offset) > 10 * abs(scale) * (high - low)
        ):
            # Added to the values, such an offset would dwarf all their variation.
            return _HDF4 if is_hdf4 and abs(offset) <= 4 * (high - low) else None
        # HDF4's offset is in counts, so less than one count would serve no purpose.
        return _CF if _CF in forms and (abs(offset) < 1 or not is_hdf4) else None

    @property
    def _has_range(self) -> bool:
        return all(map(math.isfinite, self.limits))

    @cached_property
    def _span(self) -> tuple[float, float]:
        if self._has_range or self.stored.kind not in "iu":
            return float(self.limits[0]), float(self.limits[1])
        return float(np.iinfo(self.stored).min), float(np.iinfo(self.stored).max)

    def _is_possible(self, packing: Packing | None) -> bool:
        return _unpacks_sensibly(packing or UNPACKED, self._span, self.item.units, self._has_range)

    def _is_absurd(self, packing: Packing | None) -> bool:
        """Far beyond what its units allow, and not merely unusual as a difference would be."""
        ends = (packing or UNPACKED).unpack(self._span)
        return bool(ends.max() < -1000 or (self._has_range and ends.max() > 1e5))

    def _is_hdf4(self) -> bool:
        attrs = self.item.attrs
        if any(name in attrs for name in (*CALIBRATION, "Geolocation_Pointer")):
            return True
        return self.item.text(CONTAINER) == "HDF4" or any(
            "Slope_and_Offset_Usage" in place
            or ("HDFEOSVersion" in place and "_5" not in as_text(place["HDFEOSVersion"]))
            for place in surroundings(self.item, self.catalog)
        )

    def _says_to_subtract(self) -> bool:
        places: list[Mapping[str, Any]] = [self.item.attrs, *surroundings(self.item, self.catalog)]
        keys = {"slopeandoffsetusage", "scalingequation", "comment"}
        texts = (as_text(place[name]) for place in places for name in spelt(place, keys))
        return any(map(_SUBTRACTION.search, texts))


def _as_declared(packing: Packing | None) -> str:
    own = packing or UNPACKED
    return f"scale {own.scale / own.divisor:g}, offset {own.offset / own.divisor:g}"


@lru_cache(maxsize=256)
def _unpacks_sensibly(
    packing: Packing, span: tuple[float, float], units: str, is_range: bool
) -> bool:
    if not np.isfinite(span).all():
        return False
    low, high = sorted(packing.unpack(span).tolist())
    return bool(is_possible(units, low, high, is_range))


@lru_cache(maxsize=256, typed=True)
def _readings(name: str, scale: Any, offset: Any) -> dict[str, Packing | None]:
    """What producers have meant by these numbers, where that differs."""
    readings = {_CF: Packing.linear(scale, offset)}
    if key(name) in _SLOPES:
        return readings
    exact_scale, exact_offset = _shortest_decimal(scale), _shortest_decimal(offset)
    if offset:
        readings[_HDF4] = Packing.linear(scale, float(-exact_scale * exact_offset))
    is_power_of_ten = exact_scale.normalize().as_tuple().digits == (1,)
    if 1 < scale <= 1e6 and (is_power_of_ten or key(name) == "factor"):
        readings[_DIVIDED] = Packing(1.0, -float(exact_offset), float(scale))
        if offset:
            readings[_DIVIDED_FIRST] = Packing(1.0, float(exact_offset * exact_scale), float(scale))
    return readings
