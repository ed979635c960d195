"""Good saturated bases of a design, by a term order."""

from __future__ import annotations

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count, islice
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.supersaturated.arguments import as_box, as_count, as_design
from dsspline.supersaturated.bases import Legendre, check_size, divisors, of_degree

Exponent: TypeAlias = tuple[int, ...]
Order: TypeAlias = Callable[[Exponent], tuple[int, ...]]

_ORDERS: dict[str, Order] = {
    "deglex": lambda exponent: (sum(exponent), *exponent),
    "degrevlex": lambda exponent: (sum(exponent), *(-power for power in reversed(exponent))),
    "lex": lambda exponent: exponent,
}
# A column raises the rank when more than this is left of it; columns have lengths up to 1.
_INDEPENDENCE = 1e-9


def saturated_basis(
    points: ArrayLike, *, extra: int = 0, order: str = "deglex", domain: ArrayLike | None = None
) -> Legendre:
    """The first monomials in a term order that can interpolate on a design, and `extra` more.

    Parameters
    ----------
    points : array of shape (n, d), or (n,) for one variable
        Distinct points.
    extra : int
        How many terms to add to the n, which makes a good supersaturated basis. They are the
        unused terms of least total degree, in the term order.
    order : {"deglex", "degrevlex", "lex"}
        The term order, with the first variable the greatest.
    domain : pair of numbers, or one pair for each variable, optional
        By default the box around the points.

    Examples
    --------
    >>> saturated_basis([(0, 0), (1, 1), (2, 2), (3, 3)]).exponents.tolist()
    [[0, 0], [0, 1], [0, 2], [0, 3]]
    """
    if not isinstance(order, str) or order not in _ORDERS:
        raise InputError(f"order={order!r} is not understood. Give one of {list(_ORDERS)}.")
    design, extra = as_design(points, None), as_count(extra, "extra")
    check_size(len(design) + extra, f"Adding {extra:,} terms to those of {len(design):,} points")
    around = _box_around(design)
    box = around if domain is None else as_box(domain, design.shape[1], "domain")
    kept = _walk(2 * (design - around.mean(axis=1)) / np.ptp(around, axis=1), _ORDERS[order])
    taken = set(kept)
    unused = (
        exponent
        for total in count()
        for exponent in sorted(of_degree(total, len(box)), key=_ORDERS[order])
        if exponent not in taken
    )
    return Legendre(box, exponents=[*kept, *islice(unused, extra)])


def _box_around(design: Array) -> Array:
    low, high = design.min(axis=0), design.max(axis=0)
    padding = np.where(low == high, 0.5, 0.0)
    return np.column_stack([low - padding, high + padding])


def _walk(design: Array, key: Order) -> list[Exponent]:
    """Keep each monomial that raises the rank, and never try a multiple of one that did not.

    A monomial's column is a variable times the orthonormalised column of its divisor (Arnoldi).
    That differs from the monomial by earlier terms only, and keeps its digits at any degree.
    """
    n, dimension = design.shape
    constant = (0,) * dimension
    columns, places = np.empty((n, n)), dict[Exponent, int]()
    waiting = [(key(constant), constant)]
    while waiting and len(places) < n:
        exponent = heappop(waiting)[1]
        column = np.full(n, n**-0.5)
        for axis, divisor in islice(divisors(exponent), 1):
            column = design[:, axis] * columns[places[divisor]]
        for _ in range(2):
            column -= (columns[: len(places)] @ column) @ columns[: len(places)]
        if (length := np.linalg.norm(column)) <= _INDEPENDENCE:
            continue
        columns[len(places)] = column / length
        places[exponent] = len(places)
        for axis in range(dimension):
            multiple = (*exponent[:axis], exponent[axis] + 1, *exponent[axis + 1 :])
            if all(divisor in places for _, divisor in divisors(multiple)):
                heappush(waiting, (key(multiple), multiple))
    if len(places) < n:
        raise InputError(
            f"Only {len(places)} of the {n} points can be told apart within the precision of "
            "float64. Leave out points that nearly coincide."
        )
    return list(places)
