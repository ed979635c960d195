"""Where to observe in order to estimate the kernels' coefficients best."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from dsspline.core.rows import Array
from dsspline.errors import InputError, warn
from dsspline.supersaturated.interpolation import CardinalKernels

_TOLERANCE = 1e-5
_ROUNDS = 30
_CANDIDATES_PER_KERNEL = 500
# In the unit cube, points nearer than this are one point.
_SAME_POINT = 1e-4
_NO_WEIGHT = 1e-9
_SINGULAR = 1e6


def d_optimal_design(kernels: CardinalKernels) -> tuple[Array, Array]:
    """The design in the basis's domain with the greatest determinant of the information matrix.

    By the equivalence theorem of Kiefer and Wolfowitz, a design is optimal when the standardised
    variance of prediction nowhere exceeds the number of kernels. The search moves points and
    weights, and adds points where that fails, until it finds none; otherwise it warns.

    Returns
    -------
    points : array of shape (m, d)
        In sorted order. There may be more points than kernels.
    weights : array of shape (m,)
        The share of the observations to take at each.

    Examples
    --------
    >>> from dsspline.supersaturated import Legendre
    >>> kernels = CardinalKernels([-1, -0.52988, 0.52988, 1], Legendre((-1, 1), degree=4))
    >>> points, weights = d_optimal_design(kernels)
    >>> points.ravel().round(5), weights.round(5)
    (array([-1.     , -0.43402,  0.43402,  1.     ]), array([0.25, 0.25, 0.25, 0.25]))
    """
    if not isinstance(kernels, CardinalKernels):
        raise InputError("d_optimal_design takes CardinalKernels(knots, basis).")
    search = _Search(kernels)
    unit, counts = search.start()
    for _ in range(_ROUNDS):
        unit, counts = _merge(*search.improve(unit, counts))
        peaks, variances = search.peaks(unit, counts)
        failing = peaks[variances > 1 + _TOLERANCE]
        if not len(failing):
            break
        unit, counts = _merge(np.vstack([unit, failing]), np.r_[counts, [0.01] * len(failing)])
    else:
        warn(
            "The search for a D-optimal design stopped early, with a D-efficiency of about "
            f"{1 / variances.max():.3%} or more. Fewer knots make it easier."
        )
    order = np.lexsort(unit.T[::-1])
    return kernels.basis.from_unit(unit[order]), counts[order] / counts.sum()


class _Search:
    """Designs as points of the unit cube with counts, whose sum at the optimum is the kernels'."""

    def __init__(self, kernels: CardinalKernels) -> None:
        self._basis, self._n = kernels.basis, len(kernels.knots)
        # The optimum depends only on the kernels' span, so take an orthonormal basis of it.
        self._coefficients = np.linalg.qr(kernels.coefficients)[0]
        shape = (_CANDIDATES_PER_KERNEL * self._n, self._basis.dimension)
        # Clipping puts candidates on the faces and corners, where variances tend to peak.
        spread = np.random.default_rng(0).uniform(-0.1, 1.1, shape)
        self._candidates = np.unique(spread.clip(0, 1), axis=0)
        self._at_candidates = self._values(self._candidates)
        # The optimiser's first step has length 1: in these units, a tenth of the spacing.
        self._side = 10 * self._n ** (1 / self._basis.dimension)

    def start(self) -> tuple[Array, Array]:
        """One candidate for each kernel, each adding the most to the determinant."""
        rest, chosen = self._at_candidates.copy(), []
        for _ in range(self._n):
            chosen.append(np.sum(rest**2, axis=1).argmax())
            direction = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
            rest -= np.outer(rest @ direction, direction)
        return self._candidates[chosen], np.ones(self._n)

    def improve(self, unit: Array, counts: Array) -> tuple[Array, Array]:
        """Minimise Σ counts − log det(information) over both, locally."""

        def objective(flat: Array) -> tuple[float, Array]:
            at, counts = flat[: unit.size].reshape(unit.shape) / self._side, flat[unit.size :]
            information = self._information(at, counts)
            sign, log_determinant = np.linalg.slogdet(information)
            if sign <= 0:
                return _SINGULAR, np.zeros_like(flat)
            variances, slopes = self._variances(at, np.linalg.inv(information))
            gradient = np.r_[-(counts[:, None] * slopes).ravel() / self._side, 1 - variances]
            return counts.sum() - log_determinant, gradient

        limits = [self._side] * unit.size + [None] * len(counts)
        flat = _descend(objective, np.r_[unit.ravel() * self._side, counts], limits)
        return flat[: unit.size].reshape(unit.shape) / self._side, flat[unit.size :]

    def peaks(self, unit: Array, counts: Array) -> tuple[Array, Array]:
        """Local maxima of the variance, which at the optimum is at most 1."""
        inverse = np.linalg.inv(self._information(unit, counts))
        variances = np.sum(self._at_candidates @ inverse * self._at_candidates, axis=1)
        starts = self._spread_out(variances, 4 * len(unit))

        def objective(flat: Array) -> tuple[float, Array]:
            variances, slopes = self._variances(flat.reshape(starts.shape) / self._side, inverse)
            return -variances.sum(), -slopes.ravel() / self._side

        flat = _descend(objective, starts.ravel() * self._side, [self._side] * starts.size)
        peaks = np.vstack([flat.reshape(starts.shape) / self._side, starts[:1]])
        return peaks, self._variances(peaks, inverse)[0]

    def _spread_out(self, variances: Array, count: int) -> Array:
        """The best candidates, a quarter of the spacing apart so that they climb many peaks."""
        chosen: list[Array] = []
        open_ = np.ones(len(variances), dtype=bool)
        while len(chosen) < count and open_.any():
            chosen.append(self._candidates[np.where(open_, variances, -np.inf).argmax()])
            open_ &= np.abs(self._candidates - chosen[-1]).max(axis=1) > 2.5 / self._side
        return np.array(chosen)

    def _values(self, unit: Array, axes: tuple[int, ...] = ()) -> Array:
        return self._basis.combine(self._coefficients, self._basis.from_unit(unit), axes)

    def _information(self, unit: Array, counts: Array) -> Array:
        values = self._values(unit)
        return values.T * counts @ values

    def _variances(self, unit: Array, inverse: Array) -> tuple[Array, Array]:
        """k(x)ᵀM⁻¹k(x), and its derivatives by the coordinates."""
        values = self._values(unit)
        solved = values @ inverse
        slopes = [
            2 * (high - low) * np.sum(solved * self._values(unit, (axis,)), axis=1)
            for axis, (low, high) in enumerate(self._basis.domain)
        ]
        return np.sum(solved * values, axis=1), np.column_stack(slopes)


def _descend(
    objective: Callable[[Array], tuple[float, Array]], start: Array, limits: Sequence[float | None]
) -> Array:
    bounds = [(0, limit) for limit in limits]
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 1000}
    return scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def _merge(unit: Array, counts: Array) -> tuple[Array, Array]:
    """Drop points without weight, and join those that have met."""
    unit, counts = unit[counts > _NO_WEIGHT], counts[counts > _NO_WEIGHT]
    first_near = (np.abs(unit[:, None] - unit).max(axis=2) < _SAME_POINT).argmax(axis=1)
    kept, group = np.unique(first_near, return_inverse=True)
    return unit[kept], np.bincount(group, counts)
