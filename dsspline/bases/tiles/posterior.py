"""What is kept of a solve in tiles, and its values and variances at points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dsspline.bases.tiles.effects import Effects, labelled_terms, level_columns, linear_terms
from dsspline.bases.tiles.layers import Layers, in_columns, interpolation
from dsspline.bases.tiles.roughness.field import Roughness, step_variance
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array, Columns, slabs
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula
from dsspline.core.terms.parametric import Factor

# A slab's points times its columns.
_SLAB_ENTRIES = 2**21
_MOST_SLAB_POINTS = 2**17


@dataclass(frozen=True)
class Located:
    """Points on the finest mesh, with the columns and values (points, m) of their fixed terms."""

    triangles: Array
    shares: Array
    columns: Array
    values: Array

    def __getitem__(self, points: Array) -> Located:
        return Located(*(part[points] for part in vars(self).values()))


def fixed_columns(
    formula: Formula, points: Columns, n_points: int, terms: Sequence[str] | None
) -> tuple[Array, Array]:
    """The columns and values (points, m) of the linear and factor terms among `terms`."""
    pairs = [(np.zeros(n_points, np.int64), np.zeros(n_points))]
    for column, linear in enumerate(linear_terms(formula), start=1):
        if terms is None or linear.label in terms:
            pairs.append((np.full(n_points, column), linear.null(points)[0]))
    for place, term in enumerate(labelled_terms(formula)):
        if isinstance(term, Factor) and (terms is None or term.label in terms):
            pairs.append((level_columns(place, term.codes(points[term.x])), np.ones(n_points)))
    columns, values = zip(*pairs, strict=True)
    return np.stack(columns, axis=1), np.stack(values, axis=1)


@stored("tiled_posterior")
@dataclass(frozen=True)
class TiledPosterior:
    """The surface, less the smoother's centre. Every variance is to be multiplied by `scale`.

    Attributes
    ----------
    stride : how many times as wide as the finest mesh that of the patches was; see `roughness`.
    n_gauged : the number of rows when the strengths of the whole field were chosen.
    """

    layers: Layers
    roughness: Roughness
    effects: Effects
    scale: float
    stride: int
    n_gauged: int

    def slabs(self, triangles: Array) -> Iterator[Array]:
        """The points on the mesh, in batches that read few tiles."""
        atlas, inside = self.layers.pyramid[0], np.flatnonzero(triangles >= 0)
        tiles = atlas.tiles_of(triangles[inside])
        inside = inside[np.argsort(tiles, kind="stable")]
        size = min(_SLAB_ENTRIES // len(self.effects.columns) + 1, _MOST_SLAB_POINTS)
        return (inside[slab] for slab in slabs(len(inside), max(size, 2_000)))

    def evaluate(
        self, points: Located, se: bool, mesh: bool, intercept: bool
    ) -> tuple[Array, Array | float]:
        """The values and, if `se`, the variances, with or without the mesh and the intercept."""
        places, loadings, deviations = self.loadings(points, mesh, intercept)
        values = loadings @ self.effects.contrast[places]
        if not se:
            return values, 0.0
        covariance = self.effects.covariance[np.ix_(places, places)]
        # Given the effects, the intercept's variance is also its covariance with the surface.
        variances = (intercept - mesh) / self.effects.weight
        variances += np.einsum("ij,ij->i", loadings @ covariance, loadings)
        if mesh:
            parts = points.shares * deviations
            opposite = parts[:, [1, 2, 0]] * parts[:, [2, 0, 1]]
            correlations = self._correlations(points.triangles, deviations)
            variances += (parts**2 + 2 * correlations * opposite).sum(axis=1)
        return values, self.scale * np.maximum(variances, 0.0)

    def loadings(
        self, points: Located, mesh: bool = True, intercept: bool = True
    ) -> tuple[Array, Array, Array]:
        """How the surface at each point depends on `Effects.contrast`.

        Gives the places of the columns that count, their weights (points, columns), and the
        standard deviations (points, 3) at the corners, given the effects.
        """
        effects, corners = self.effects, self.layers.pyramid[0].corners(points.triangles)
        nodes, matrix = interpolation(corners, points.shares)
        known = self.layers.at(0, nodes)
        columns = (
            np.union1d(known.columns, points.columns) if mesh == intercept else effects.columns
        )
        places = np.searchsorted(effects.columns, columns)
        loadings = mesh * in_columns(known.columns, matrix @ known.values, columns)
        loadings += (intercept - mesh) * effects.means[places]
        rows = np.arange(len(loadings))[:, None]
        loadings[rows, np.searchsorted(columns, points.columns)] -= points.values
        return places, loadings, np.sqrt(known.variances)[matrix.indices].reshape(-1, 3)

    def _correlations(self, triangles: Array, deviations: Array) -> Array:
        atlas, tiles = self.layers.pyramid[0], self.layers.tiles[0]
        chart, u, v, _ = atlas.cells_of(triangles)
        correlations, is_far = np.empty((len(triangles), 3)), np.ones(len(triangles), bool)
        for tile, own in indices_by_label(atlas.tiles_at(chart, u, v)):
            if tile in tiles:
                surface, is_far[own] = tiles[tile].surface.open(), False
                places = np.searchsorted(surface["triangles"], triangles[own])
                correlations[own] = surface["correlations"][places]
        # Far from the rows, neighbouring nodes differ as the penalty alone would have them.
        logs = self.roughness.at(atlas.vertices_at(chart[is_far], u[is_far], v[is_far]))
        share = step_variance(np.exp(logs[:, 1:])) / (2 * deviations[is_far].mean(axis=1) ** 2)
        correlations[is_far] = np.maximum(1 - share, 0)[:, None]
        return correlations
