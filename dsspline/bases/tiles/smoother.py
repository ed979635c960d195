"""A mesh in tiles as the pipeline sees it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsspline.bases.mesh.barrier import Barrier
from dsspline.bases.mesh.smoother import beyond_the_mesh
from dsspline.bases.mesh.term import Mesh, mesh_of
from dsspline.bases.tiles.atlas import Pyramid
from dsspline.bases.tiles.joint import JointErrors
from dsspline.bases.tiles.layers import interpolation
from dsspline.bases.tiles.posterior import Located, TiledPosterior, fixed_columns
from dsspline.bases.tiles.solver.problems import Ingredients
from dsspline.bases.tiles.sums import TileSums, shelved, table_of
from dsspline.core.rows import Array, Columns, Rows, length, slabs
from dsspline.core.smoother import Solution
from dsspline.core.stored import stored
from dsspline.core.terms.base import INTERCEPT, Formula
from dsspline.io.masks.mask import Mask
from dsspline.storage.shelf import Shelving

# A batch of draws times the nodes that it may hold.
_BATCH_ENTRIES = 2**23


@stored("tiled_smoother")
@dataclass(frozen=True)
class TiledSmoother(Shelving):
    """One mesh in tiles, with added linear, factor and random terms: a `Smoother`.

    Attributes
    ----------
    centre : taken from the response before it is summed, to keep its digits.
    is_local : whether REML may choose strengths that vary from place to place.
    reason : why ``resolution="auto"`` chose this spacing, if it did.
    tiles : those of the finest level that any group has, ascending.
    """

    formula: Formula
    pyramid: Pyramid
    centre: float
    is_local: bool
    reason: str = ""
    tiles: tuple[int, ...] = field(default=(), compare=False)

    @property
    def term(self) -> Mesh:
        """The mesh term of the formula."""
        return mesh_of(self.formula)

    @property
    def spacing(self) -> float:
        """The distance between nodes: in km on the sphere, else in the coordinates' units."""
        return self.pyramid.spacing

    @property
    def n_knots(self) -> int:
        """The nodes of the finest level's tiles."""
        return sum(map(self.pyramid[0].n_owned, self.tiles))

    @property
    def knots(self) -> Columns:
        """The nodes of the finest level's tiles."""
        nodes = np.concatenate([self.pyramid[0].nodes_of(tile) for tile in self.tiles])
        return dict(zip(self.term.variables, self.pyramid.coordinates(nodes), strict=True))

    def within(self, mask: Mask | None) -> TiledSmoother:
        """The same with the edge of a mask as a barrier."""
        if mask is None:
            return self
        barrier = Barrier(mask, self.spacing, self.term.spherical)
        return replace(self, pyramid=replace(self.pyramid, barrier=barrier))

    def accumulate(self, rows: Rows) -> TileSums:
        """The sums of a batch. Their tables go on the shelf."""
        triangles, shares = self.pyramid[0].locate(self.term.embed(rows.x))
        if triangles.min() < 0:
            raise beyond_the_mesh(self.term, rows, int(triangles.argmin()))
        table = table_of(self.formula, rows, self.centre, (triangles, shares))
        return TileSums.of(self.formula, rows, shelved(table, self.pyramid[0], self.shelf))

    def evaluate(
        self, solution: Solution, points: Columns, se: bool, terms: Sequence[str] | None = None
    ) -> tuple[Array, Array | None]:
        """The surface and its standard error; NaN beyond the mesh of a plane."""
        posterior: TiledPosterior = solution.posterior
        mesh, intercept = (terms is None or name in terms for name in (self.term.label, INTERCEPT))
        located = self._located(points, terms)
        if not mesh:  # Then any place will do.
            located.triangles[:] = self.pyramid[0].triangles_of(min(posterior.layers.tiles[0]))[0]
        values, variances = np.full((2, length(points)), np.nan)
        for slab in posterior.slabs(located.triangles):
            values[slab], variances[slab] = posterior.evaluate(located[slab], se, mesh, intercept)
        return values + intercept * self.centre, np.sqrt(variances) if se else None

    def relative_noise(self, solution: Solution, points: Columns) -> Array | float:
        """The variance of a row of weight 1 at each point, over `Solution.sigma2`."""
        roughness = solution.posterior.roughness
        if not roughness.grids:
            return 1.0
        return np.exp(roughness.shifts(self.pyramid[0].vertices_of(self.term.embed(points)))[:, 0])

    def integrate(
        self, solution: Solution, sums: TileSums, batches: Iterable[tuple[Columns, Array]]
    ) -> tuple[float, float]:
        """Σ weight × surface and its standard error; NaN if a point lies beyond the mesh."""
        posterior: TiledPosterior = solution.posterior
        effects, total, parts = posterior.effects, 0.0, []
        loadings = np.zeros(len(effects.columns))
        for points, weights in batches:
            located, total = self._located(points, None), total + weights.sum()
            if located.triangles.min() < 0:
                return math.nan, math.nan
            for slab in posterior.slabs(located.triangles):
                places, own, _ = posterior.loadings(located[slab])
                loadings[places] += weights[slab] @ own
            nodes, matrix = interpolation(
                self.pyramid[0].corners(located.triangles), located.shares
            )
            parts.append((nodes, weights @ matrix))
        nodes, on_nodes = map(np.concatenate, zip(*parts, strict=True))
        nodes, places = np.unique(nodes, return_inverse=True)
        variance = _joint(posterior, sums).variance(nodes, np.bincount(places, on_nodes))
        variance += float(loadings @ effects.covariance @ loadings)
        value = loadings @ effects.contrast + total * self.centre
        return float(value), math.sqrt(max(posterior.scale * variance, 0.0))

    def draw(
        self, solution: Solution, sums: TileSums, points: Columns, n: int, rng: np.random.Generator
    ) -> Array:
        """`n` joint posterior draws with shape (n, points); NaN beyond the mesh."""
        posterior: TiledPosterior = solution.posterior
        effects, located = posterior.effects, self._located(points, None)
        spread, draws = math.sqrt(posterior.scale), np.full((n, length(points)), np.nan)
        contrasts = effects.draws(n, spread, rng)
        for slab in posterior.slabs(located.triangles):
            places, loadings, _ = posterior.loadings(located[slab])
            draws[:, slab] = self.centre + contrasts[:, places] @ loadings.T
        atlas, inside = self.pyramid[0], np.flatnonzero(located.triangles >= 0)
        if len(inside):
            nodes, matrix = interpolation(
                atlas.corners(located.triangles[inside]), located.shares[inside]
            )
            n_tiles = len(np.unique(atlas.owners(nodes)))
            size = len(nodes) + 30_000 + min(n_tiles, len(self.tiles)) * atlas.side**2 // 8
            for batch in slabs(n, max(_BATCH_ENTRIES // size, 4)):
                errors = _joint(posterior, sums).draws(nodes, batch.stop - batch.start, rng)
                draws[batch, inside] += spread * (matrix @ errors).T
        return draws

    def _located(self, points: Columns, terms: Sequence[str] | None) -> Located:
        triangles, shares = self.pyramid[0].locate(self.term.embed(points))
        return Located(triangles, shares, *fixed_columns(self.formula, points, len(shares), terms))


def _joint(posterior: TiledPosterior, sums: TileSums) -> JointErrors:
    return JointErrors(posterior.layers, Ingredients(sums.tables, posterior.roughness))
