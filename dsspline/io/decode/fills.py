"""Values that look like fills, though nothing declares them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.audit.findings import Findings
from dsspline.io.decode.columns import Column, decoder_of
from dsspline.io.decode.metadata.attributes import how_to_declare
from dsspline.io.decode.metadata.packing import Packing
from dsspline.io.decode.values import Decoded

# As a response's extreme, these are suspect wherever its other values lie.
_USUAL_FILLS = [-99999.0, -32768.0, -32767.0, -9999.9, -9999.0, -999.99, -999.9, -999.0]
_USUAL_FILLS += [9999.0, 99999.0, 1e20, 1e30, -1e30]
# Honest data reach these too, so they are suspect only where they stand apart.
_NINES = [99.0, 99.9, 99.99, 99.999, 999.0, 999.9, 999.99, 999.999, 9999.0, 9999.9, 9999.99]
_NINES += [99999.0, 99999.9, 999999.0, 9999999.0, 99999999.0, 8888.0, 888.8, 7777.0, 9998.0]
_ENDS = [127.0, 254.0, 255.0, 32766.0, 32767.0, 65534.0, 65535.0, 2.0**31 - 1, 2.0**32 - 1]
_ENDS += [-127.0, -128.0, -32766.0, -(2.0**31), 1 - 2.0**31, -9.99, -9.999]
_HUGE = [1e10, 1e15, 1e20, 1e30, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.999e20, 2.0**100]
_HUGE += [float(np.finfo(np.float32).max), float(np.finfo(float).max)]
_LONE_FILLS = [*_ENDS, *(sign * fill for fill in _NINES + _HUGE for sign in (1, -1))]
_HONEST = dict.fromkeys(("%", "percent"), (0, 100))
_HONEST |= dict.fromkeys(("hpa", "mb", "mbar", "millibar", "millibars"), (0, 1100))
_ENOUGH_ROWS = 20


@lru_cache(maxsize=64)
def _customary(packing: Packing | None) -> dict[float, float]:
    """Each customary fill as it would be decoded -> as it is stored."""
    fills = _USUAL_FILLS + _LONE_FILLS
    with np.errstate(over="ignore"):
        found = {float(own): fill for fill in fills for own in (fill, np.float32(fill))}
    if packing is None:
        return found
    stored = {own: float(packing.pack(own)) for own in found if abs(own) < 1e10}
    whole = [fill for fill in fills if fill.is_integer() and abs(fill) < 1e10]
    # Among thousands of counts, the small ones are as likely as any other.
    counts = [fill for fill in whole if abs(fill) > 100]
    return found | stored | dict(zip(packing.unpack(counts).tolist(), counts, strict=True))


def suspect_fills(
    name: str, column: Column, decoded: Decoded, take: Callable[[], Array], is_response: bool
) -> Findings:
    """Extremes such as -9999 may be real, so they are used, but not silently.

    `take` gives the values of the rows that were used, which costs a copy.
    """
    own = decoder_of(column)
    if column.variable.kind != "number" or not column.needs:
        return Findings()
    is_flag = own is not None and own.flags is not None
    customary = _customary(None if own is None else own.packing or own.undone)
    if decoded.extremes and not customary.keys() & decoded.extremes:
        return Findings()
    used = take()
    if not (suspects := customary.keys() & {float(used.min()), float(used.max())}):
        return Findings()
    low, high = _HONEST.get(column.variable.attrs.get("units", "").lower(), (0, 0))
    apart = set() if is_flag else _standing_apart(used, customary, is_response)
    apart = {value for value in apart if not low <= value <= high}
    usual = {*_USUAL_FILLS, *np.array(_USUAL_FILLS, "f4").tolist()} if is_response else set()
    counts = {value: int(np.count_nonzero(used == value)) for value in apart | suspects & usual}
    remarks = {_remark(name, value, customary[value]): n for value, n in sorted(counts.items())}
    return Findings(remarks={remark: count for remark, count in remarks.items() if count})


def _standing_apart(used: Array, customary: dict[float, float], is_response: bool) -> set[float]:
    """The customary values that a wide gap separates from all the others."""
    distinct, counts = np.unique(used.astype(float, copy=False), return_counts=True)
    is_other = ~np.isin(distinct, list(customary))
    if not is_other.any():  # A predictor may well be the same throughout a block.
        is_blank = is_response and len(used) >= _ENOUGH_ROWS
        return set(distinct.tolist()) if is_blank else set()
    others = distinct[is_other]
    low, high = others[0], others[-1]
    if len(others) == 1 and not is_response:
        return set()
    with np.errstate(over="ignore"):
        gaps = np.maximum(low - distinct, distinct - high)
    # A long tail has wide gaps of its own, and few values leave wide gaps by chance.
    widest = np.diff(others).max(initial=0.0)
    needed = np.where(counts > 2, max((high - low) / 4, 4 * widest), 2 * (high - low))
    needed = np.minimum(needed, 2 * (high - low))
    return set(distinct[gaps > np.maximum(needed, 0.02 * np.abs(distinct))].tolist())


def _remark(name: str, value: float, stored: float) -> str:
    fill = int(stored) if stored.is_integer() and abs(stored) < 1e10 else stored
    return (
        f"{name} is {value:g}, which looks like an undeclared fill value, in {{}}; they were used. "
        "If they are not measurements, filter them out with where=, or declare the fill with "
        f"{how_to_declare(name, fill=fill)}."
    )
