"""Knots whose kernels are as smooth as possible."""

from __future__ import annotations

import numpy as np
import scipy

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.supersaturated.arguments import as_count
from dsspline.supersaturated.bases import Basis
from dsspline.supersaturated.criteria import Criterion
from dsspline.supersaturated.solvers import Constrained, Penalty, check_design

# The power mean of Q's eigenvalues is their geometric mean at power 0 and tends to the largest.
# Rising powers keep the objective smooth where the largest eigenvalues meet, as at an optimum.
_POWERS = {"product": (0,), "largest": (1, 16, 256, 4096)}
_SINGULAR = 1e3


def optimal_knots(
    n: int,
    basis: Basis,
    criterion: Criterion | None = None,
    *,
    minimise: str = "largest",
    starts: int = 8,
    seed: int = 0,
) -> Array:
    """The knots in a basis's domain that make the roughness matrix Q least.

    Parameters
    ----------
    n : int
        The number of knots: more than the terms that cost nothing, and at most all terms.
    basis, criterion
        As in `interpolate`.
    minimise : {"largest", "product"}
        The largest eigenvalue of Q, or the product of its non-zero eigenvalues.
    starts, seed : int
        The search is local. It keeps the best result of this many random starts.

    Returns
    -------
    array of shape (n, d)
        In sorted order.

    Examples
    --------
    >>> from dsspline.supersaturated import Legendre
    >>> optimal_knots(4, Legendre((-1, 1), degree=4)).ravel().round(5)
    array([-1.     , -0.52988,  0.52988,  1.     ])
    """
    if not isinstance(minimise, str) or minimise not in _POWERS:
        raise InputError(f"minimise={minimise!r} is not understood. Give 'largest' or 'product'.")
    penalty, n = Penalty(basis, criterion), as_count(n, "n")
    if not penalty.free.sum() < n <= len(basis):
        raise InputError(
            f"{n} knots cannot be placed. Ask for more than the {penalty.free.sum()} terms that "
            f"cost nothing, and at most the {len(basis)} terms of the basis."
        )
    random = np.random.default_rng(as_count(seed, "seed"))
    searches = [
        _descend(penalty, _latin_hypercube(n, basis.dimension, random), _POWERS[minimise])
        for _ in range(as_count(starts, "starts", least=1))
    ]
    knots = basis.from_unit(min(searches, key=lambda search: search[0])[1])
    check_design(penalty, basis.table(knots))
    return knots[np.lexsort(knots.T[::-1])]


def _latin_hypercube(n: int, dimension: int, random: np.random.Generator) -> Array:
    cells = random.permuted(np.tile(np.arange(n), (dimension, 1)), axis=1).T
    return (cells + random.uniform(0.25, 0.75, cells.shape)) / n


def _descend(penalty: Penalty, unit: Array, powers: tuple[int, ...]) -> tuple[float, Array]:
    # The optimiser's first step has length 1: in these units, a tenth of the knots' spacing.
    side = 10 * len(unit) ** (1 / unit.shape[1])

    def objective(flat: Array, power: int) -> tuple[float, Array]:
        value, slopes = _log_power_mean(penalty, flat.reshape(unit.shape) / side, power)
        return value, slopes.ravel() / side

    flat = unit.ravel() * side
    for power in powers:
        found = scipy.optimize.minimize(
            objective,
            flat,
            args=(power,),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, side)] * len(flat),
            options={"ftol": 1e-15, "gtol": 1e-11, "maxiter": 500},
        )
        flat = found.x
    return found.fun, flat.reshape(unit.shape) / side


def _log_power_mean(penalty: Penalty, unit: Array, power: int) -> tuple[float, Array]:
    """Its value, and its derivatives by the knots' coordinates in the unit cube.

    For an eigenvector v of Q with interpolant s, moving knot i changes the logarithm of the
    eigenvalue at the rate −2 vᵢ ∇s(knot i), because 2Qv holds the Lagrange multipliers.
    """
    basis = penalty.basis
    knots = basis.from_unit(unit)
    try:
        solver = Constrained(penalty, basis.table(knots))
        _, singular, vectors = np.linalg.svd(solver.roughening, full_matrices=False)
    except np.linalg.LinAlgError:
        singular = np.zeros(1)
    if not singular.min() > 0:
        return _SINGULAR, np.zeros_like(unit)
    logs = 2 * np.log(singular)
    value = scipy.special.logsumexp(power * logs) / power if power else logs.mean()
    interpolants, weighted = (
        solver.solve(vectors.T),
        vectors.T * scipy.special.softmax(power * logs),
    )
    slopes = [
        -2 * (high - low) * np.sum(basis.combine(interpolants, knots, [axis]) * weighted, axis=1)
        for axis, (low, high) in enumerate(basis.domain)
    ]
    return float(value), np.column_stack(slopes)
