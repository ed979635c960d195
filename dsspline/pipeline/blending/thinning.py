"""How far to thin dense sensors, as judged by the sparse ones.

Pixels that share an error are worth fewer rows than they are. Less weight does not mend that,
since the criterion then takes the shared error for signal. Among rows that lie far enough apart,
it is noise again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dsspline.core.residuals import outliers
from dsspline.core.rows import Array
from dsspline.io.sensors.calibration import Calibration

# A sensor is dense if it has this many times the rows of the sparsest that can judge.
_DENSE = 4
_LEAST_ROWS = 50
_MOST_RUNGS, _HALVINGS_A_RUNG = 4, 3
# With this share of the sparsest one's rows, a sensor can do the map no harm.
_LAST_RUNG = 1 / 16
# It keeps enough rows for its noise, and for each function of its bias.
_FEWEST_LEFT, _LEFT_A_FUNCTION = 25, 10
# Thinning must cut the judges' mean squared error by this share, and by so many standard errors.
_LEAST_GAIN, _LEAST_SIGNIFICANCE = 0.05, 2.0


def judges(counts: Sequence[int]) -> list[int]:
    """The places of the sparse sensors."""
    least = min((n for n in counts if n >= _LEAST_ROWS), default=0)
    return [place for place, n in enumerate(counts) if _LEAST_ROWS <= n < _DENSE * least]


def ladder(sensors: Sequence[Calibration], counts: Sequence[int]) -> list[tuple[int, ...]]:
    """The halvings of all sensors that are worth a try, from the thinnest."""
    if not (sparse := [counts[place] for place in judges(counts)]):
        return []
    depths = [
        _depth(sensor, n, min(sparse) * _LAST_RUNG) if n >= _DENSE * min(sparse) else 0
        for sensor, n in zip(sensors, counts, strict=True)
    ]
    n_rungs = min(_MOST_RUNGS, math.ceil(max(depths) / _HALVINGS_A_RUNG))
    spared = (max(depths) * rung // n_rungs for rung in range(n_rungs))
    return [tuple(max(depth - back, 0) for depth in depths) for back in spared]


def _depth(sensor: Calibration, n_rows: int, wanted: float) -> int:
    fewest = max(wanted, _FEWEST_LEFT, _LEFT_A_FUNCTION * len(sensor.terms))
    return max(int(math.log2(n_rows / fewest)), 0) if sensor.thin else 0


def best_rung(whole: Array, thinned: Sequence[Array], robust: bool) -> int | None:
    """The rung with the judges' least withheld errors, if it clearly beats the whole data."""
    errors = np.array([whole, *thinned])
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    if errors.shape[1] < _LEAST_ROWS:
        return None
    if robust:
        errors = errors[:, ~np.all([outliers(own) for own in errors], axis=0)]
    gains = errors[0] ** 2 - errors[1:] ** 2
    best = int(np.argmax(gains.mean(axis=1)))
    doubt = gains[best].std() / math.sqrt(errors.shape[1])
    needed = max(_LEAST_GAIN * np.mean(errors[0] ** 2), _LEAST_SIGNIFICANCE * doubt)
    return best if gains[best].mean() > needed else None
