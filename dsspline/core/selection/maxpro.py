"""Maximum projection designs (Joseph, Gul and Ba, 2015), as Meng et al. use them.

They minimise the sum over pairs of points of 1 / Π (xᵢₖ − xⱼₖ)², so that the points stay apart
in every subset of the axes.
"""

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array

# Products of coordinate differences allowed in each of the two stages: about a second.
_WORK = 4e8
_SWAPS_PER_ENTRY = 200
_DESCENT_STEPS = 100


def max_projection(n: int, d: int, seed: int) -> Array:
    """A design (n, d): a Latin hypercube improved by annealing, then moved downhill."""
    random = np.random.default_rng(seed)
    design = random.permuted(np.tile((np.arange(n)[:, None] + 0.5) / n, (1, d)), axis=0)
    if n < 2:
        return design
    if d > 1:
        n_swaps = int(min(_SWAPS_PER_ENTRY * n * d, _WORK / (2 * n * d)))
        swaps = random.integers(0, (n, n, d), (n_swaps, 3))
        temperature = np.geomspace(1.0, 0.01, n_swaps) / n
        _anneal(design, swaps, temperature * random.standard_exponential(n_swaps))
    return _descend(design)


def _descend(design: Array) -> Array:
    from scipy.optimize import Bounds, minimize

    n, d = design.shape
    n_steps = int(min(_DESCENT_STEPS, _WORK / (n * n * d)))
    if not n_steps:
        return design

    # In units of one level, the optimiser's first step is too short to cross a neighbour.
    def objective(levels: Array) -> tuple[float, Array]:
        gradient = np.zeros((n, d))
        total = _criterion(levels.reshape(n, d) / n, gradient)
        return np.log(total), gradient.ravel() / (n * total)

    start, options = design.ravel() * n, {"maxfun": n_steps}
    best = minimize(objective, start, jac=True, bounds=Bounds(0, n), options=options)
    return best.x.reshape(n, d) / n


@compiled
def _closeness(design: Array, i: int, j: int) -> float:
    # The factor makes a typical difference count 1, so that many axes do not overflow.
    product = 1.0
    for k in range(design.shape[1]):
        product *= 20.0 * (design[i, k] - design[j, k]) ** 2
    return 1.0 / (product + 1e-200)


@compiled
def _criterion(design: Array, gradient: Array) -> float:
    total = 0.0
    for i in range(len(design)):
        for j in range(i):
            closeness = _closeness(design, i, j)
            total += closeness
            for k in range(design.shape[1]):
                gap = design[i, k] - design[j, k]
                slope = 2.0 * closeness * gap / (gap * gap + 1e-30)
                gradient[i, k] -= slope
                gradient[j, k] += slope
    return total


@compiled
def _anneal(design: Array, swaps: Array, tolerances: Array) -> None:
    """Try each swap of two entries of a column; keep it unless it costs more than tolerated."""
    total, since_exact = 0.0, np.inf
    for step in range(len(swaps)):
        # The sum falls by many orders of magnitude, which running updates cannot follow.
        if total < 1e-6 * since_exact:
            total = since_exact = _criterion(design, np.zeros_like(design))
        a, b, k = swaps[step]
        change = 0.0
        for j in range(len(design)):
            if j != a and j != b:
                ratio = ((design[a, k] - design[j, k]) / (design[b, k] - design[j, k])) ** 2
                change += _closeness(design, a, j) * (ratio - 1.0)
                change += _closeness(design, b, j) * (1.0 / ratio - 1.0)
        if change < tolerances[step] * total:
            design[a, k], design[b, k] = design[b, k], design[a, k]
            total += change
