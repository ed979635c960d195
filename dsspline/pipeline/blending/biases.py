"""The functions that a sensor's bias is made of, and their coefficients in a solved fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dsspline.core.residuals import clustering
from dsspline.core.rows import Array, Columns, Rows, take
from dsspline.core.smoother import Smoother, Solution
from dsspline.core.terms.parametric import Bias
from dsspline.errors import InputError
from dsspline.io.sensors.calibration import BiasShape, Calibration
from dsspline.storage.state import Specification

MOST_FUNCTIONS = 12
# Maps through time take 32 unpenalised columns, and the user's formula may need a few.
_MOST_IN_ALL = 28
_ROWS_A_FUNCTION = 25
# Two sensors' rows overlap within this share of the sparser one's spread.
_NEAR = 0.1
_LLOYD_STEPS = 20
# In spacings of the centres. Narrower functions make steps of a slope; wider ones are collinear.
_WIDTH = 0.8


def with_functions(
    specification: Specification, samples: Sequence[Rows]
) -> tuple[Calibration, ...]:
    """The sensors, with a bias of zero for all but the reference."""
    reference, *others = specification.sensors
    n_smooth = sum(sensor.bias == "smooth" for sensor in others)
    most = min(MOST_FUNCTIONS, (_MOST_IN_ALL - len(others) + n_smooth) // max(n_smooth, 1))
    sensors = [reference]
    for sensor, rows in zip(others, samples[1:], strict=True):
        if sensor.bias == "smooth":
            if (frame := _frame(specification, rows.x)) is None:
                raise InputError(
                    f"Sensor {sensor.name!r}: bias='smooth' varies with the position, and "
                    f"{specification.formula} has none. Use bias='constant'."
                )
            sensor = replace(sensor, shape=_shape(frame, samples[0].x, rows.x, most))
        usual = sensor.functions(rows.x).mean(axis=1)
        sensors.append(replace(sensor, offsets=np.zeros(len(usual)), usual=usual))
    return tuple(sensors)


def _frame(specification: Specification, points: Columns) -> BiasShape | None:
    """A shape that has its coordinates, and no functions yet; None without a position."""
    if positions := specification.request.positions:
        return BiasShape(positions[0], np.empty(0), np.empty((0, 3)), 1.0)
    smooth = (n for term in specification.formula.terms if term.penalised for n in term.variables)
    names = tuple(n for n in dict.fromkeys(smooth) if specification.predictors[n].kind == "number")
    if not names:
        return None
    scales = np.array([np.std(points[name]) or 1.0 for name in names])
    return BiasShape(names, scales, np.empty((0, len(names))), 1.0)


def _shape(frame: BiasShape, reference: Columns, own: Columns, most: int) -> BiasShape | None:
    """Functions where both have rows, since only there can a bias be told from the field."""
    sparse, dense = sorted(
        map(frame.places, (reference, own)), key=lambda p: len(np.unique(p, axis=0))
    )
    distances = KDTree(dense).query(sparse)[0]
    shared = sparse[distances <= _NEAR * np.sqrt(sparse.var(axis=0).sum())]
    count = min(most, len(shared) // _ROWS_A_FUNCTION, len(np.unique(shared, axis=0)) // 2)
    if count < 2:
        return None
    centres = _cluster_centres(shared, count)
    spacing = float(np.median(KDTree(centres).query(centres, k=[2])[0]))
    return replace(frame, centres=centres, width=_WIDTH * spacing)


def _cluster_centres(places: Array, count: int) -> Array:
    """Lloyd's algorithm, from the first distinct places, which are in random order."""
    centres = places[np.sort(np.unique(places, axis=0, return_index=True)[1])[:count]]
    for _ in range(_LLOYD_STEPS):
        owners = KDTree(centres).query(places)[1]
        centres = np.array([places[owners == k].mean(axis=0) for k in np.unique(owners)])
    return centres


def regional_share(specification: Specification, points: Columns, residuals: Array) -> float:
    """How much of some residuals' variance lies in the means of a dozen regions, if significant."""
    known = np.isfinite(residuals)
    if (frame := _frame(specification, points)) is None or not residuals[known].any():
        return 0.0
    places, residuals = frame.places(points)[known], residuals[known]
    regions = KDTree(_cluster_centres(places, MOST_FUNCTIONS)).query(places)[1]
    return float(1 - clustering(residuals, regions)[1].var() / (residuals.var() or np.inf))


def combination(
    smoother: Smoother, solution: Solution, probe: Columns, terms: Sequence[Bias], loadings: Array
) -> tuple[Array, Array]:
    """Weighted sums (`loadings`: terms, sums) of some terms' coefficients, and their variances."""
    points = take(probe, np.zeros(loadings.shape[1], int))
    points |= {term.column: row for term, row in zip(terms, loadings, strict=True)}
    values, errors = smoother.evaluate(solution, points, True, [term.label for term in terms])
    assert errors is not None
    return values, errors**2


def pooled(
    smoother: Smoother, solutions: Mapping[Any, Solution], probe: Columns, terms: Sequence[Bias]
) -> tuple[Array, Array]:
    """The coefficients of some terms and their covariance, from all groups together."""
    unit, n = np.eye(len(terms)), len(terms)
    # A smoother gives only variances, but those of the sums of pairs hold the covariances.
    pairs = (unit[:, :, None] + unit[:, None, :]).reshape(n, -1)
    precision, weighted = np.zeros((n, n)), np.zeros(n)
    for solution in solutions.values():
        values, variances = (
            a.reshape(n, n) for a in combination(smoother, solution, probe, terms, pairs)
        )
        own = variances.diagonal() / 4
        if not own.all():  # Rows without noise leave nothing to weigh by.
            return values.diagonal() / 2, np.zeros((n, n))
        inverse = np.linalg.pinv((variances - own - own[:, None]) / 2, 1e-14, hermitian=True)
        precision, weighted = precision + inverse, weighted + inverse @ values.diagonal() / 2
    covariance = np.linalg.pinv(precision, 1e-14, hermitian=True)
    return covariance @ weighted, covariance
