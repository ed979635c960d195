"""What a model keeps of each sensor, and what that does to the sensor's rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from dsspline.core.geometry import unit_vectors
from dsspline.core.rows import Array, Columns, Rows, length
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows
from dsspline.core.terms.parametric import Bias
from dsspline.errors import InputError
from dsspline.io.request import Variable

THINNED = "thinned from a dense sensor"
# Columns of audited rows: the sensor's place in the list, and the hash by which it is thinned.
SENSOR, LOT = "<sensor>", "<lot>"
# Not a likely seed of a survey or of folds, whose hashes must be independent of these.
_LOT_SEED = 2_718_281_828
_MOST_HALVINGS = 40


@stored("bias_shape", scales="axis", centres="function axis")
@dataclass(frozen=True)
class BiasShape:
    """Gaussian functions of the position, divided by their sum so that they add up to 1.

    Attributes
    ----------
    names : the predictors of the position.
    scales : what divides each of them; empty on the globe, where places are unit vectors.
    """

    names: tuple[str, ...]
    scales: Array
    centres: Array
    width: float

    def places(self, points: Columns) -> Array:
        """Coordinates (points, axes) in which the functions are round."""
        columns = [points[name] for name in self.names]
        return np.array(columns).T / self.scales if len(self.scales) else unit_vectors(*columns).T

    def at(self, places: Array) -> Array:
        """The functions (functions, points)."""
        # A point's own square is the same in all of them, and cancels.
        logs = self.centres @ places.T - np.sum(self.centres**2, axis=1)[:, None] / 2
        values = np.exp((logs - logs.max(axis=0)) / self.width**2)
        return values / values.sum(axis=0)


@stored("calibration", offsets="function", usual="function", covariance="function other_function")
@dataclass(frozen=True)
class Calibration:
    """A `Sensor` without its data, and what a fit has found of it.

    Attributes
    ----------
    x : its names for the model's variables, those that were found for it included.
    response : its own, once a fit has described it.
    shape : the functions of a smooth bias. A constant one has the single function 1.
    offsets : the coefficients of the bias that is taken from its rows; None for the reference.
    usual : the mean of each function over its rows.
    covariance : that of `offsets`, if they are final. If None, the smoother has `terms` for what
        they leave, so that its errors include the bias's.
    weight : the factor on its rows' weights.
    variance : that of a typical row's noise, over `Solution.sigma2`.
    halvings : how often its rows are thinned to a half.
    """

    name: str
    y: str | None = None
    x: dict[str, str] = field(default_factory=dict)
    where: str | None = None
    sigma: str | None = None
    bias: str = "constant"
    thin: bool = True
    response: Variable | None = None
    shape: BiasShape | None = None
    offsets: Array | None = None
    usual: Array | None = None
    covariance: Array | None = None
    weight: float = 1.0
    variance: float = 1.0
    halvings: int = 0

    @property
    def terms(self) -> list[Bias]:
        """Those that the smoother has for its bias."""
        if self.offsets is None or self.covariance is not None:
            return []
        return [Bias(f"{self.name}, {place}") for place in range(len(self.offsets))]

    @contextmanager
    def blamed(self, remedy: str = "") -> Iterator[None]:
        """Name the sensor in any error about its data."""
        try:
            yield
        except InputError as error:
            raise InputError(f"Sensor {self.name!r}: {error}{remedy}") from error.__cause__

    def functions(self, points: Columns) -> Array:
        """Those of its bias (functions, points)."""
        if self.shape is None:
            return np.ones((1, length(points)))
        return self.shape.at(self.shape.places(points))

    def keeps(self, lots: Array) -> Array:
        """Which rows its thinning leaves."""
        return _are_left(lots, self.halvings)

    def applied(self, rows: Rows, terms: Sequence[Bias]) -> Rows:
        """Its rows less their bias, weighted, and with a column for each of the blend's terms."""
        x = {**rows.x, **dict.fromkeys((term.column for term in terms), np.zeros(len(rows)))}
        y, weights = rows.y, np.ones(len(rows)) if rows.weights is None else rows.weights
        if self.offsets is not None:
            functions = self.functions(rows.x)
            y = y - self.offsets @ functions
            x |= {term.column: row for term, row in zip(self.terms, functions, strict=False)}
        return replace(rows, x=x, y=y, weights=self.weight * weights)


def terms_of(sensors: Sequence[Calibration]) -> list[Bias]:
    """The terms of all their biases."""
    return [term for sensor in sensors for term in sensor.terms]


def _are_left(lots: Array, halvings: int) -> Array:
    return lots <= np.uint64((2**64 - 1) >> halvings)


def counts_left(lots: Array) -> Array:
    """How many rows are left by each number of halvings."""
    counts = np.zeros(_MOST_HALVINGS + 1, np.int64)
    for halvings in range(len(counts)):
        lots = lots[_are_left(lots, halvings)]
        counts[halvings] = len(lots)
    return counts


def lots_of(rows: Rows, names: Sequence[str]) -> Array:
    """A uniform hash of each row's response and some predictors, however the rows are cut."""
    # Single precision drops the last bits of computed values, which differ between CPUs.
    with np.errstate(over="ignore"):
        columns = [values.astype(np.float32) for values in (rows.y, *(rows.x[n] for n in names))]
    return hash_rows(columns, len(rows), _LOT_SEED)
