"""Right sides whose covariance is H, so that their solutions are draws of the maps' errors.

Each normal number comes from a hash of its draw, its step and its place in the mesh. Spans and
tiles that overlap therefore draw the same errors where they do.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtri

from dsspline.bases.stepped.solver.system import SpanSystem
from dsspline.core.blas import subtract_product
from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array
from dsspline.core.survey import mixed

# A hash gives four numbers, so draws come in fours.
DRAWS_A_HASH = 4
_LINES, _LEVELS, _TIES, _LASTING, _ELSEWHERE = -1, -2, -3, -(2**62), -(2**62) + 1


def noise(system: SpanSystem, seed: int, first: int, n_draws: int) -> Array:
    """The right sides of some consecutive draws."""
    sheet, right, table = system.sheet, system.zeros(n_draws), _quantiles()
    window, field = sheet.window, system.field(right)
    names = [*system.steps.tolist(), *[_ELSEWHERE, _LASTING][len(system.steps) - system.n_slices :]]

    def keys(*words: int) -> Array:
        fours = np.arange(first, first + n_draws, DRAWS_A_HASH)
        return _keys(np.array([seed, window.atlas.level, *words]), fours)

    # The roots of Q₀ and Q₁ are √C and a column for each side. Two powers up, G C⁻¹ joins them.
    white, root = np.empty_like(field), np.sqrt(sheet.mass)
    for power in range(len(system.roots)):
        white[:] = 0.0
        for name, own in zip(names, white, strict=True):
            if power % 2:
                ends = window.nodes, sheet.sides, sheet.conductances
                _add_on_sides(keys(name, power), table, *ends, own)
            else:
                _add_on_points(keys(name, power), table, window.nodes, root, own)
        if power >= 2:
            white /= sheet.mass[:, None]
            white = sheet.laplacian(white, np.empty_like(white)) * sheet.mass[:, None]
        mixing, n = np.ascontiguousarray(-system.roots[power].T), len(names)
        subtract_product(field.reshape(n, -1), mixing, white.reshape(n, -1))

    for place, rows in system.observed.items():
        on_levels = np.zeros((len(rows.levels), n_draws))
        given = rows.triangles, rows.corners, rows.products, rows.random
        _add_on_lines(keys(names[place], _LINES), table, *given, field[place], on_levels)
        system.add_to_levels(right, place, on_levels)
    if window.is_cut is not None:
        _add_on_points(keys(_TIES), table, window.nodes, np.sqrt(window.ties), field[-1])
    offsets = system.offsets(right)
    _add_on_points(keys(_LEVELS), table, system.levels, np.sqrt(system.ridges), offsets)
    field[:, ~sheet.is_free] = 0.0
    return right


@cache
def _quantiles() -> Array:
    return ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


@compiled
def _keys(words: Array, fours: Array) -> Array:
    state = np.uint64(0)
    for word in words:
        state = mixed(state, np.uint64(word))
    return np.array([mixed(state, np.uint64(four)) for four in fours])


@inlined
def _fill(keys: Array, table: Array, name: np.uint64, normals: Array) -> None:
    for four in range(len(keys)):
        bits = mixed(keys[four], name)
        for j in range(DRAWS_A_HASH):
            normals[DRAWS_A_HASH * four + j] = table[(bits >> np.uint64(16 * j)) & np.uint64(65535)]


@compiled
def _add_on_points(keys: Array, table: Array, names: Array, sizes: Array, out: Array) -> None:
    normals = np.empty(out.shape[1])
    for row in range(len(names)):
        _fill(keys, table, mixed(np.uint64(0), np.uint64(names[row])), normals)
        for draw in range(len(normals)):
            out[row, draw] += sizes[row] * normals[draw]


@compiled
def _add_on_sides(
    keys: Array, table: Array, nodes: Array, sides: Array, conductances: Array, out: Array
) -> None:
    normals = np.empty(out.shape[1])
    for side in range(len(conductances)):
        a, b = sides[0, side], sides[1, side]
        if nodes[a] > nodes[b]:
            a, b = b, a
        name = mixed(mixed(np.uint64(0), np.uint64(nodes[a])), np.uint64(nodes[b]))
        _fill(keys, table, name, normals)
        size = np.sqrt(conductances[side])
        for draw in range(len(normals)):
            out[a, draw] += size * normals[draw]
            out[b, draw] -= size * normals[draw]


@compiled
def _add_on_lines(
    keys: Array,
    table: Array,
    triangles: Array,
    corners: Array,
    products: Array,
    random: Array,
    out: Array,
    on_levels: Array,
) -> None:
    """Each line's noise has the covariance of its products, by Cholesky's method with pivots."""
    normals, left, column, turn = np.empty(out.shape[1]), np.empty((3, 3)), np.empty(3), 0
    for line in range(len(triangles)):
        # Lines of one triangle are neighbours.
        turn = turn + 3 if line and triangles[line] == triangles[line - 1] else 0
        for a in range(3):
            for b in range(a + 1):
                left[a, b] = left[b, a] = products[line, a * (a + 1) // 2 + b]
        least = 1e-10 * (left[0, 0] + left[1, 1] + left[2, 2])
        for rank in range(3):
            pivot = 0 if left[0, 0] >= left[1, 1] else 1
            pivot = pivot if left[pivot, pivot] >= left[2, 2] else 2
            if not left[pivot, pivot] > abs(least):
                break
            for a in range(3):
                column[a] = left[a, pivot] / np.sqrt(left[pivot, pivot])
            name = mixed(mixed(np.uint64(0), np.uint64(triangles[line])), np.uint64(turn + rank))
            _fill(keys, table, name, normals)
            for a in range(3):
                for b in range(3):
                    left[a, b] -= column[a] * column[b]
                for draw in range(len(normals)):
                    out[corners[line, a], draw] += column[a] * normals[draw]
            for level in random[line]:
                for draw in range(len(normals)):
                    on_levels[level, draw] += (column[0] + column[1] + column[2]) * normals[draw]
