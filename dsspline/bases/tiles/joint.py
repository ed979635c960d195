"""What needs the covariance between distant points: the error of a sum, and joint draws.

Both solve again the tiles that the points lie in, and leave all further reach to coarser levels.
Both are for the surface given the effects, and neither is multiplied by `TiledPosterior.scale`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dsspline.bases.tiles.atlas import RATIO, Atlas
from dsspline.bases.tiles.layers import Layers, common, interpolation, reaching
from dsspline.bases.tiles.roughness.field import POWERS, missing_variance
from dsspline.bases.tiles.solver.problems import Ingredients
from dsspline.bases.tiles.solver.refining import owned
from dsspline.bases.tiles.windows import Twins, Window, whole
from dsspline.core.rows import Array

# A draw takes waves longer than so many spacings from the coarser level, which shows them truly.
# The shorter ones then die out within a tile's halo.
_CROSSOVER = 24


@dataclass(frozen=True)
class JointErrors:
    """The errors of a solved pyramid. All lists of nodes are distinct and ascending."""

    layers: Layers
    ingredients: Ingredients

    def variance(self, nodes: Array, weights: Array, level: int = 0) -> float:
        """That of Σ weight × value: the coarser level's, corrected within each tile."""
        atlas = self.layers.pyramid[level]
        if atlas.is_top:
            window = whole(atlas)
            right = _on_window(window, nodes, weights)
            return float(right @ self.ingredients.alone(window).equations().solve(right))
        parents, matrix = interpolation(*atlas.parents(nodes))
        coarse_weights = weights @ matrix
        total = self.variance(parents, coarse_weights, level + 1)
        owners, tiles = atlas.owners(nodes), list(self.layers.tiles[level])
        for tile in np.intersect1d(owners, tiles).tolist():
            twins = Twins.of(atlas, tile)
            fine, coarse = (problem.equations() for problem in self.ingredients.twins(twins))
            right = _on_window(twins.fine, nodes, weights)
            counted = coarse.solve(_on_window(twins.coarse, parents, coarse_weights))
            own = owned(atlas, tile, twins.fine)
            total += right[own] @ (fine.solve(right) - twins.interpolation @ counted)[own]
        beyond = (weights * ~np.isin(owners, tiles)) @ matrix
        return total + beyond[beyond != 0] ** 2 @ self._detail(atlas, parents[beyond != 0], 1)

    def draws(self, nodes: Array, n: int, rng: np.random.Generator, level: int = 0) -> Array:
        """Draws (nodes, n) of the errors."""
        atlas = self.layers.pyramid[level]
        if atlas.is_top:
            window = whole(atlas)
            factor = self.ingredients.alone(window).equations().factor
            return factor.colour(rng.standard_normal((factor.size, n)))[window.local(nodes)]
        tiles = [tile for tile in reaching(atlas, nodes) if tile in self.layers.tiles[level]]
        parents, matrix = interpolation(*atlas.parents(nodes))
        wanted = np.unique(
            np.concatenate([parents, *(Twins.of(atlas, t).coarse.nodes for t in tiles)])
        )
        coarse = self.draws(wanted, n, rng, level + 1)

        # Neighbours agree on the long waves, which are averaged. Their short ones are independent.
        long, short = np.zeros((2, len(nodes), n))
        totals, squares = np.zeros((2, len(nodes), 1))
        for tile in tiles:
            twins = Twins.of(atlas, tile)
            here, there = _shared(nodes, twins.fine)
            if (weights := twins.fine.weights[there, None]).any():
                parts = self._waves(twins, coarse[np.searchsorted(wanted, twins.coarse.nodes)], rng)
                long[here] += weights * parts[0][there]
                short[here] += weights * parts[1][there]
                totals[here], squares[here] = totals[here] + weights, squares[here] + weights**2
        rest = np.maximum(1 - totals, 0)
        long += rest * (matrix @ coarse[np.searchsorted(wanted, parents)])
        short += (
            rest * np.sqrt(self._detail(atlas, nodes, 0))[:, None] * rng.standard_normal(long.shape)
        )
        return long / (totals + rest) + short / np.sqrt(squares + rest**2)

    def _waves(self, twins: Twins, coarse: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A tile's draw, in two parts.

        The coarse draw with noise of precision R is taken as an observation of the tile. The result
        is (H + R)⁻¹ (R × coarse + noise of covariance H + 2R), whose covariance is H⁻¹.
        """
        problem, free = self.ingredients.twins(twins)[0], twins.fine.shape.free
        equations, guide = problem.equations(), twins.interpolation @ coarse
        wave = (math.tau / _CROSSOVER / twins.fine.atlas.spacing) ** 2
        precisions = (problem.strengths @ wave**POWERS * equations.mass)[:, None]
        equations.add_to_diagonal(precisions[:, 0])
        short = equations.solve(np.sqrt(precisions) * rng.standard_normal(guide.shape))
        short[free] += equations.factor.colour(rng.standard_normal((len(free), guide.shape[1])))
        return equations.solve(precisions * guide, guide), short

    def _detail(self, atlas: Atlas, nodes: Array, above: int) -> Array:
        """The variance that a level adds to the next in a gap, at nodes so many levels above it."""
        vertices = atlas.pyramid[atlas.level + above].vertices(nodes)
        strengths = np.exp(self.ingredients.roughness.at(vertices)[:, 1:])
        own, coarser = (missing_variance(strengths, atlas.spacing * k) for k in (1, RATIO))
        return np.maximum(coarser - own, 0)


def _shared(nodes: Array, window: Window) -> tuple[Array, Array]:
    """The places in a list, and in a window, of the nodes that both have."""
    order = np.argsort(window.nodes)
    here, there = common(nodes, window.nodes[order])
    return here, order[there]


def _on_window(window: Window, nodes: Array, values: Array) -> Array:
    result, (here, there) = np.zeros(len(window.nodes)), _shared(nodes, window)
    result[there] = values[here]
    return result
