"""The task that solves one tile, and the solve of the top of the pyramid.

A tile is solved with its rim held at the best values so far: those of its neighbours, moved by
whatever the next coarser level has learnt since. It then tells that level its *pull*: the right
side for which the coarser equations would give the tile's own values. This is Hackbusch's local
defect correction, and at its fixed point the tiles agree with one solve of the whole mesh.

The variance is the tile's own given its rim, plus what the rim's uncertainty adds, which is taken
from the coarser level: Var(x) = Var_tile(x | rim) + Var_coarse(x) − Var_coarse(x | rim).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from scipy import sparse

from dsspline.bases.tiles.atlas import RATIO, Atlas
from dsspline.bases.tiles.effects import term_places
from dsspline.bases.tiles.layers import FAINT, Layers, NodeValues, TileFit, in_columns, node_values
from dsspline.bases.tiles.roughness.field import POWERS
from dsspline.bases.tiles.solver.equations import DataTerms, Equations
from dsspline.bases.tiles.solver.problems import Ingredients, WindowProblem
from dsspline.bases.tiles.windows import Twins, Window, whole
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

# A tile is solved again if that may move any of its values by more than this, in standard errors.
# Far from the rows the surface is so flat that more would show as a seam in its slope.
_TOLERANCE = 0.01
# The same for a change in the variance that it was given, as a share of its own.
_VARIANCE_TOLERANCE = 0.03
# Beside a barrier a coarser level is laxer than the tiles: it lacks straits, and some rows. Its
# corrections would overshoot, so there it is held to the tiles' values, with so many times the
# stiffness of its shortest wave. That leaves the fixed point as it is.
_DAMPING = 3.0


class Need(IntEnum):
    """What is known to be out of date in a tile."""

    NOTHING, VALUES, EVERYTHING = range(3)


@dataclass(frozen=True)
class Refining:
    """Brings tiles of one level up to date.

    Attributes
    ----------
    pulls : for each tile of this level, the summaries of the finer tiles that lie in it.
    columns, sizes : how much each column weighs in the surface; see `Effects.sizes`.
    """

    level: int
    layers: Layers
    ingredients: Ingredients
    pulls: Mapping[int, Sequence[Packet]]
    columns: Array
    sizes: Array
    shelf: Shelf = field(compare=False)

    def __call__(self, order: tuple[int, int]) -> tuple[TileFit | None, float]:
        """Given a tile and its `Need`, its new fit if it needs one, and how far that has moved."""
        tile, need = order
        twins = Twins.of(self.layers.pyramid[self.level], tile)
        coarse, around = self._surroundings(twins)
        old = self.layers.tiles[self.level].get(tile)
        if (
            old is None
            or need == Need.EVERYTHING
            or _has_other_variances(twins, old, coarse, around)
        ):
            return self._solve(tile, twins, coarse, around, None), 0.0
        surface = old.surface.open()
        before, there = node_values(surface), around[twins.fine.local(surface["nodes"])]
        exposed = self._distances(before, there) * old.summary.open()["exposures"]
        if need == Need.NOTHING and exposed.max(initial=0) <= _TOLERANCE:
            return None, 0.0
        new = self._solve(tile, twins, coarse, around, old)
        if self.level:
            return new, 0.0
        moved = self._distances(before, node_values(new.surface.open())) * surface["weights"]
        if (barrier := (atlas := twins.fine.atlas).pyramid.barrier) is not None:
            # No map shows the land, where slivers between cuts can drift for many cycles.
            moved *= barrier.contains(atlas.barrier_places(atlas.vertices(surface["nodes"])))
        return new, float(np.max(moved / np.sqrt(before.variances), initial=0))

    def top(self) -> dict[int, TileFit]:
        """Solve the coarsest level whole, and cut it into its charts."""
        window = whole(self.layers.pyramid[self.level])
        problem = self.ingredients.alone(window)
        data = problem.data(columns := problem.lines.columns)
        equations = problem.equations(data)
        values = self._values(problem, equations, list(self.pulls), data, columns, None)
        covariance = equations.into_covariance()
        solved = NodeValues(columns, values, covariance.diagonal() + problem.unresolved)
        summary = {} if self.level else _balance(data, solved) | _trace(data, covariance, 0.0)
        atlas, fits = window.atlas, {}
        owners = atlas.owners(window.nodes)
        charts = atlas.cells_of(window.triangles)[0]
        for tile in np.unique(charts).tolist():
            surface = _surface(window, (owners == tile) * 1.0, solved)
            if not self.level:
                surface |= _correlations(window, charts == tile, covariance, np.zeros(len(values)))
            fits[tile] = TileFit(*self.shelf.put([surface, summary]))
            summary = {name: value * (name == "columns") for name, value in summary.items()}
        return fits

    def _surroundings(self, twins: Twins) -> tuple[NodeValues, NodeValues]:
        """The coarser level's values on its window, and the best values so far on the tile's."""
        fine, n_nodes = twins.fine, len(twins.fine.nodes)
        coarse = self.layers.at(self.level + 1, twins.coarse.nodes)
        chart, u, v = twins.coarse.atlas.places_of(twins.coarse.nodes)
        beneath = fine.atlas.nodes_at(chart, RATIO * u, RATIO * v)
        known, rest = self.layers.blend(self.level, np.concatenate([fine.nodes, beneath]))
        columns = np.union1d(known.columns, coarse.columns)
        values, base = known.over(columns), coarse.over(columns)
        learnt = (1 - rest[n_nodes:, None]) * base - values[n_nodes:]
        values = (
            values[:n_nodes] + rest[:n_nodes, None] * twins.smoothed(base) + twins.smoothed(learnt)
        )
        return coarse, NodeValues(columns, values, known.variances[:n_nodes])

    def _distances(self, first: NodeValues, second: NodeValues) -> Array:
        """About how far apart the surfaces are at each node, with the effects taken off."""
        columns = np.union1d(first.columns, second.columns)
        sizes = in_columns(self.columns, self.sizes[None], columns)[0]
        return np.sqrt((first.over(columns) - second.over(columns)) ** 2 @ sizes**2)

    def _solve(
        self, tile: int, twins: Twins, coarse: NodeValues, around: NodeValues, old: TileFit | None
    ) -> TileFit:
        """Solve for the values. The variances are those of `old`, if it is given."""
        window, (problem, twin) = twins.fine, self.ingredients.twins(twins)
        columns = np.union1d(problem.lines.columns, around.columns[_is_seen(around)])
        data = problem.data(columns)
        equations, twin_equations = problem.equations(data), twin.equations()
        tiles = window.atlas.neighbours(tile)
        values = self._values(problem, equations, tiles, data, columns, around.over(columns))
        own_data = None if self.level else problem.data(columns, own=True)

        solved = NodeValues(columns, values, np.zeros(len(values)))
        summary = _pull(tile, twins, twin_equations.matrix, solved)
        summary |= _balance(own_data, solved) if own_data else {}
        if old is not None:
            kept = {k: v for k, v in old.surface.open().items() if k not in ("columns", "values")}
            surface = _surface(window, window.weights, solved) | kept
            return TileFit(*self.shelf.put([surface, old.summary.open() | summary]))

        covariance = equations.into_covariance()
        added = _rim_variance(twins, twin, twin_equations.into_covariance(), coarse, covariance)
        variances = covariance.diagonal() + added
        solved = NodeValues(columns, values, variances + problem.unresolved)
        surface = _surface(window, window.weights, solved)
        summary["given"] = coarse.variances[twins.shared_coarse]
        summary["exposures"] = _exposures(window, variances, added)[window.local(surface["nodes"])]
        if own_data:
            surface |= _correlations(
                window, np.flatnonzero(window.is_present[: window.n_own]), covariance, added
            )
            summary |= _trace(own_data, covariance, added)
        return TileFit(*self.shelf.put([surface, summary]))

    def _values(
        self,
        problem: WindowProblem,
        equations: Equations,
        tiles: list[int],
        data: DataTerms,
        columns: Array,
        rim: Array | None,
    ) -> Array:
        """The solution, where the pulls of the finer level in some `tiles` stand for their rows."""
        window, right = problem.window, data.moments.copy()
        finer, is_held = np.zeros_like(right), np.zeros(len(right), bool)
        for packet in dict.fromkeys(p for tile in tiles for p in self.pulls.get(tile, ())):
            pull = packet.open()
            places = window.local(pull["nodes"])
            places, inside = places[places >= 0], places >= 0
            right[places] = in_columns(pull["columns"], pull["pull"][inside], columns)
            if "values" in pull:
                finer[places] = in_columns(pull["columns"], pull["values"][inside], columns)
                is_held[places] = window.ties[places] > 0
        if not is_held.any():
            return equations.solve(right, rim)
        stiffness = problem.strengths @ (4 / window.atlas.spacing**2) ** POWERS * equations.mass
        damping, damped = _DAMPING * stiffness * is_held, problem.equations(data)
        damped.add_to_diagonal(damping)
        return damped.solve(right + damping[:, None] * finer, rim)


def _is_seen(solved: NodeValues) -> Array:
    largest = np.abs(solved.values).max(axis=0, initial=0)
    return (term_places(solved.columns) < 0) | (largest > FAINT)


def _has_other_variances(
    twins: Twins, old: TileFit, coarse: NodeValues, around: NodeValues
) -> bool:
    change = np.abs(coarse.variances[twins.shared_coarse] - old.summary.open()["given"])
    weights = twins.fine.weights[twins.shared_fine]
    return bool(
        (weights * change > _VARIANCE_TOLERANCE * np.abs(around.variances[twins.shared_fine])).any()
    )


def _rim_variance(
    twins: Twins,
    twin: WindowProblem,
    twin_covariance: sparse.csr_array,
    coarse: NodeValues,
    covariance: sparse.csr_array,
) -> Array:
    """What the uncertainty of the rim adds to the variance at each node."""
    given_rim = twin_covariance.diagonal() + twin.unresolved
    added = np.maximum(coarse.variances - given_rim, 0)
    # The two levels clamp their rims differently, so the more the rim counts, the less the tile's.
    share = twins.interpolation @ (
        added / np.maximum(added + twin_covariance.diagonal() + np.abs(twin.unresolved), 1e-300)
    )
    excess = twins.interpolation @ given_rim - covariance.diagonal()
    added = np.maximum(twins.interpolation @ added + share**2 * excess, 0)
    # Rows shield a node from the rim, more sharply than the coarser level can tell.
    expected = np.maximum(twins.interpolation @ twin_covariance.diagonal(), 1e-300)
    return added * np.minimum(1.5 * covariance.diagonal() / expected, 1) ** 2


def _exposures(window: Window, variances: Array, added: Array) -> Array:
    """What turns a node's distance from its surroundings into its likely move, in standard errors.

    A node that rows shield from the rim is right, whatever the coarser level says of it.
    """
    return window.weights * np.sqrt(added) / np.maximum(variances, 1e-300)


def _surface(window: Window, weights: Array, solved: NodeValues) -> dict[str, Array]:
    kept = np.flatnonzero(weights)
    kept = kept[np.argsort(window.nodes[kept])]
    part = solved[kept]
    seen = _is_seen(part)
    return {
        "nodes": window.nodes[kept],
        "weights": weights[kept].astype(np.float32),
        "columns": part.columns[seen],
        "values": part.values[:, seen],
        "variances": part.variances,
    }


def _correlations(
    window: Window, chosen: Array, covariance: sparse.csr_array, added: Array
) -> dict[str, Array]:
    """Those of the two corners opposite each corner. The rim moves a triangle as a whole."""
    corners, roots = window.corners[chosen], np.sqrt(added)
    first, second = corners[:, [1, 2, 0]].ravel(), corners[:, [2, 0, 1]].ravel()
    deviations = np.sqrt(covariance.diagonal() + added)
    products = covariance[first, second] + roots[first] * roots[second]
    correlations = (products / (deviations[first] * deviations[second])).reshape(-1, 3)
    return {"triangles": window.triangles[chosen], "correlations": correlations.astype(np.float32)}


def _pull(
    tile: int, twins: Twins, matrix: sparse.csr_array, solved: NodeValues
) -> dict[str, Array]:
    coarse = twins.coarse
    values = np.zeros((len(coarse.nodes), len(solved.columns)))
    values[twins.shared_coarse] = solved.values[twins.shared_fine]
    own = owned(twins.fine.atlas, tile, coarse)
    pull = {"nodes": coarse.nodes[own], "columns": solved.columns, "pull": matrix[own] @ values}
    return pull if coarse.is_cut is None else pull | {"values": values[own]}


def owned(atlas: Atlas, tile: int, window: Window) -> Array:
    """The nodes of a tile's window, on its level or a coarser one, that no other tile owns."""
    chart, u, v = window.atlas.places_of(window.nodes)
    ratio = window.atlas.spacing // atlas.spacing
    return np.flatnonzero((atlas.tiles_at(chart, ratio * u, ratio * v) == tile) & window.is_on_mesh)


def _balance(own: DataTerms, solved: NodeValues) -> dict[str, Array]:
    """The tile's parts of YᵀWY, YᵀW(I − A)Y and Yᵀ(I − A)ᵀW(I − A)Y."""
    unexplained = own.products - own.moments.T @ solved.values
    return {
        "columns": solved.columns,
        "weight": np.array(own.gram.sum()),
        "sums": own.moments.sum(axis=0),
        "raw": own.products,
        "unexplained": unexplained,
        "residual": unexplained - solved.values.T @ (own.moments - own.gram @ solved.values),
    }


def _trace(own: DataTerms, covariance: sparse.csr_array, added: Array | float) -> dict[str, Array]:
    """The tile's part of the trace of A."""
    return {
        "trace": np.array(own.gram.data @ covariance.data + np.sum(added * own.gram.sum(axis=1)))
    }
