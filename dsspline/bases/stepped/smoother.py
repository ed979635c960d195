"""Maps through time as the pipeline sees them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsspline.bases.mesh.barrier import Barrier
from dsspline.bases.mesh.smoother import beyond_the_mesh
from dsspline.bases.stepped.ground import Ground
from dsspline.bases.stepped.joint.draws import ErrorDraws
from dsspline.bases.stepped.joint.means import RegionalMeans
from dsspline.bases.stepped.parameters import Measures
from dsspline.bases.stepped.posterior import SteppedPosterior
from dsspline.bases.stepped.prior import Parts
from dsspline.bases.stepped.solver.materials import Materials
from dsspline.bases.stepped.sums import StepSums, shelved_by_step
from dsspline.bases.stepped.term import SteppedMesh, stepped_mesh_of
from dsspline.bases.tiles.effects import fixed_effect_columns, labelled_terms
from dsspline.bases.tiles.posterior import fixed_columns
from dsspline.bases.tiles.sums import Crew, table_of
from dsspline.core.rows import Array, Columns, Rows, length, slabs, take
from dsspline.core.smoother import Solution
from dsspline.core.stored import stored
from dsspline.core.terms.base import INTERCEPT, Formula
from dsspline.io.masks.mask import Mask
from dsspline.storage.shelf import Shelving

_SLAB_POINTS = 2**17


@stored("stepped_smoother")
@dataclass(frozen=True)
class SteppedSmoother(Shelving):
    """One mesh through time, with added linear, factor and random terms: a `Smoother`.

    Attributes
    ----------
    centre, size : the response is summed as (y − centre) / size.
    reason : why ``resolution="auto"`` chose this spacing, if it did.
    tiles : those of the finest level that any group has, ascending.
    """

    formula: Formula
    ground: Ground
    centre: float
    size: float
    reason: str = ""
    tiles: tuple[int, ...] = field(default=(), compare=False)

    @property
    def term(self) -> SteppedMesh:
        """The mesh term of the formula."""
        return stepped_mesh_of(self.formula)

    @property
    def spacing(self) -> float:
        """The distance between nodes: in km on the sphere, else in the coordinates' units."""
        return self.ground.pyramid.spacing

    @property
    def measures(self) -> Measures:
        """The units of the solve."""
        return Measures(self.size, self.spacing, self.term.period.days)

    @property
    def n_knots(self) -> int:
        """The nodes of one map."""
        pyramid = self.ground.pyramid
        return sum(map(pyramid[0].n_owned, self.tiles)) if pyramid.depth else pyramid.top.n_nodes

    @property
    def knots(self) -> Columns:
        """The nodes of one map."""
        atlas = self.ground.pyramid[0]
        if atlas.is_top:
            nodes = np.unique(atlas.corners(atlas.all_triangles()))
        else:
            nodes = np.concatenate([atlas.nodes_of(tile) for tile in self.tiles])
        return dict(zip(self.term.space.variables, self.ground.coordinates(nodes), strict=True))

    @property
    def ordered(self) -> Formula:
        """The formula with its random terms last, which is the order of the lines' labels."""
        return Formula(tuple(sorted(self.formula.effects, key=lambda effect: effect[0].random)))

    def within(self, mask: Mask | None) -> SteppedSmoother:
        """The same with the edge of a mask as a barrier."""
        if mask is None:
            return self
        barrier = Barrier(mask, self.spacing, self.term.spherical, self.ground.centre)
        pyramid = replace(self.ground.pyramid, barrier=barrier)
        return replace(self, ground=replace(self.ground, pyramid=pyramid))

    def accumulate(self, rows: Rows) -> StepSums:
        """The sums of a batch. Their tables go on the shelf."""
        atlas = self.ground.pyramid[0]
        located = atlas.locate(self._places(rows.x))
        if located[0].min() < 0:
            raise beyond_the_mesh(self.term.space, rows, int(located[0].argmin()))
        scaled = replace(rows, x=self._as_mapped(rows.x), y=(rows.y - self.centre) / self.size)
        table = table_of(self.ordered, scaled, 0.0, located, self.term.steps(rows.x))
        return StepSums.of(self.formula, rows, shelved_by_step(table, atlas, self.shelf))

    def materials(self, sums: StepSums, parts: Parts) -> Materials:
        """What the systems of some settled sums are made from."""
        fixed = fixed_effect_columns(self.formula), len(labelled_terms(self.formula.fixed))
        return Materials(self.ground, parts, *fixed, sums.tables, sums.pools)

    def evaluate(
        self, solution: Solution, points: Columns, se: bool, terms: Sequence[str] | None = None
    ) -> tuple[Array, Array | None]:
        """The surface and its standard error; NaN beyond the mesh."""
        posterior: SteppedPosterior = solution.posterior
        mesh, intercept = (terms is None or name in terms for name in (self.term.label, INTERCEPT))
        effects, (values, variances) = posterior.effects, np.full((2, length(points)), np.nan)
        for slab, some in self._slabs(points, mesh):
            loadings = (intercept - mesh) * effects.means - self._fixed(
                some, effects.columns, terms
            )
            # Given the effects, the intercept's variance is also its covariance with the surface.
            own = np.full(len(slab), (intercept - mesh) / effects.weight)
            if mesh:
                smooths, given = posterior.at(self._places(some), self.term.steps(some), se)
                loadings, own = loadings + smooths, own + given
            values[slab] = loadings @ effects.contrast
            variances[slab] = own + np.einsum("ij,ij->i", loadings @ effects.covariance, loadings)
        errors = self.size * np.sqrt(posterior.scale * np.maximum(variances, 0)) if se else None
        return self.size * values + intercept * self.centre, errors

    def relative_noise(self, solution: Solution, points: Columns) -> Array:
        """The rows of a rough step stray further from its map than those of a calm one."""
        return solution.posterior.parts.liveliness.at(self.term.steps(points))

    def means(
        self,
        solution: Solution,
        sums: StepSums,
        batches: Iterable[tuple[Columns, Array]],
        spans: Array,
        crew: Crew,
    ) -> Array:
        """See `Basis.means`."""
        posterior: SteppedPosterior = solution.posterior
        effects, places, weights = posterior.effects, [], []
        fixed = np.zeros(len(effects.columns))
        for batch, own in batches:
            points = {**batch, self.term.time: np.zeros(len(own))}
            places.append(self._places(points))
            weights.append(own)
            fixed += own @ self._fixed(points, effects.columns, None)
        region = np.concatenate(places, axis=1), np.concatenate(weights)
        if self.ground.pyramid[0].locate(region[0])[0].min() < 0:
            return np.full((len(spans), 2), np.nan)
        means = RegionalMeans(posterior, self.materials(sums, posterior.parts), sums.steps, *region)
        smooths, variances = means.over(spans, self.term.period, crew)
        loadings = smooths - fixed - self._trends(take(points, slice(1)), spans, effects.columns)
        variances = variances + np.einsum("ij,ij->i", loadings @ effects.covariance, loadings)
        errors = np.sqrt(posterior.scale * np.maximum(variances, 0))
        return np.column_stack(
            [self.centre + self.size * loadings @ effects.contrast, self.size * errors]
        )

    def draw(
        self, solution: Solution, sums: StepSums, points: Columns, n: int, rng: np.random.Generator
    ) -> Array:
        """`n` joint posterior draws with shape (n, points); NaN beyond the mesh."""
        posterior: SteppedPosterior = solution.posterior
        effects, spread = posterior.effects, math.sqrt(posterior.scale)
        contrasts = effects.draws(n, spread, rng)
        draws = np.full((n, length(points)), np.nan)
        for slab, some in self._slabs(points, True):
            smooths = posterior.at(self._places(some), self.term.steps(some), False)[0]
            draws[:, slab] = contrasts @ (smooths - self._fixed(some, effects.columns, None)).T
        if len(inside := np.flatnonzero(~np.isnan(draws[0]))):
            some, materials = take(points, inside), self.materials(sums, posterior.parts)
            errors = ErrorDraws(
                posterior, materials, sums.steps, self._places(some), self.term.steps(some)
            )
            for batch, own in errors.batches(n, int(rng.integers(2**62))):
                draws[batch, inside] += spread * own.T
        return self.centre + self.size * draws

    def _trends(self, point: Columns, spans: Array, columns: Array) -> Array:
        """What a linear term in the time adds to the fixed columns of each span, since time 0."""
        means = []
        for first, last in spans.tolist():
            edges = self.term.period.start_of(np.arange(first, last + 2))
            moved = take(point, np.zeros(len(edges) - 1, int)) | {self.term.time: edges[:-1]}
            means.append(np.average(self._fixed(moved, columns, None), 0, np.diff(edges)))
        return means - self._fixed(point, columns, None)

    def _as_mapped(self, points: Columns) -> Columns:
        """A map stands for its whole step, so a term in the time has one value there."""
        has_trend = any(term.variables == (self.term.time,) for term in self.formula.fixed.terms)
        return self.term.at_middles(points) if has_trend else points

    def _places(self, points: Columns) -> Array:
        return self.ground.places(self.term.space.embed(points))

    def _slabs(self, points: Columns, on_mesh: bool) -> Iterator[tuple[Array, Columns]]:
        """The points, or those on the mesh, in batches that read few maps."""
        chosen = np.arange(length(points))
        if on_mesh:
            atlas = self.ground.pyramid[0]
            triangles = atlas.locate(self._places(points))[0]
            chosen = np.lexsort([atlas.tiles_of(triangles), self.term.steps(points)])
            chosen = chosen[triangles[chosen] >= 0]
        return (
            (chosen[own], take(points, chosen[own])) for own in slabs(len(chosen), _SLAB_POINTS)
        )

    def _fixed(self, points: Columns, columns: Array, terms: Sequence[str] | None) -> Array:
        """The values (points, columns) of the linear and factor terms among `terms`."""
        n = length(points)
        own, values = fixed_columns(self.formula.fixed, self._as_mapped(points), n, terms)
        result = np.zeros((n, len(columns)))
        result[np.arange(n)[:, None], np.searchsorted(columns, own)] = values
        return result
