"""Values that look like fills, though nothing declares them."""

from __future__ import annotations

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.audit.findings import Findings
from dsspline.io.decode.values import Decoded

_USUAL_FILLS = [-99999.0, -32768.0, -32767.0, -9999.9, -9999.0, -999.99, -999.9, -999.0]
_USUAL_FILLS += [9999.0, 99999.0, 1e20, 1e30, -1e30]


def suspect_fills(name: str, decoded: Decoded, used: Array) -> Findings:
    """Extreme responses such as -9999 may be real, so they are used, but not silently."""
    remarks = {}
    for extreme in set(decoded.extremes or (used.min(), used.max())):
        for fill in _USUAL_FILLS:
            if extreme in (fill, float(np.float32(fill))):
                remark = (
                    f"{name} is {fill:g}, which looks like an undeclared fill value, in {{}}; they "
                    "were used, so filter them out with where= if they are not measurements."
                )
                remarks[remark] = int(np.count_nonzero(used == extreme))
    return Findings(remarks={remark: count for remark, count in remarks.items() if count})
