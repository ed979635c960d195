"""The mesh as the pipeline sees it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsspline.bases.mesh.barrier import Barrier
from dsspline.bases.mesh.cholesky import Cholesky
from dsspline.bases.mesh.lattice import Lattice
from dsspline.bases.mesh.penalty import Penalty
from dsspline.bases.mesh.solving import solve
from dsspline.bases.mesh.sums import MeshSums
from dsspline.bases.mesh.system import MeshPosterior, MeshSystem
from dsspline.bases.mesh.term import Mesh, mesh_of
from dsspline.core.criteria import Tuning
from dsspline.core.rows import Array, Columns, Rows, length, slabs, take
from dsspline.core.smoother import Solution
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula
from dsspline.core.terms.parametric import Factor, Linear
from dsspline.errors import InputError
from dsspline.io.masks.mask import Mask

# A slab's rows times its dense columns, and a batch of draws times the unknowns.
_SLAB_ENTRIES = 2**21
# What a row of a slab costs besides its unpenalised functions, in such entries.
_ROW_OVERHEAD = 15


@stored("mesh_smoother")
@dataclass(frozen=True)
class MeshSmoother:
    """One mesh with added linear, factor and random terms: a `Smoother`."""

    formula: Formula
    lattice: Lattice
    barrier: Barrier | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached matrices are large, and workers have no use for them.
        return MeshSmoother, (self.formula, self.lattice, self.barrier)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return self.lattice.n_nodes

    @property
    def n_knots(self) -> int:
        """The same."""
        return self.n_nodes

    @property
    def spacing(self) -> float:
        """The distance between nodes: in km on the sphere, else in the coordinates' units."""
        return self.lattice.spacing

    @property
    def term(self) -> Mesh:
        """The mesh term of the formula."""
        return mesh_of(self.formula)

    @property
    def knots(self) -> Columns:
        """The nodes."""
        return dict(zip(self.term.variables, self.lattice.coordinates(), strict=True))

    def within(self, mask: Mask | None) -> MeshSmoother:
        """The same with the edge of a mask as a barrier."""
        if mask is None:
            return self
        return replace(self, barrier=Barrier(mask, self.spacing, self.term.spherical))

    def accumulate(self, rows: Rows) -> MeshSums:
        """The sums of a batch, over the nodes that it touches."""
        if len(rows) > self._slab_rows:
            # Halving merges sums of like size, so no slab pays for all that came before it.
            half = len(rows) // 2
            return self.accumulate(rows[:half]).merge(self.accumulate(rows[half:]))
        corners, shares, functions = self._design(rows.x)
        if np.isnan(shares[:, 0]).any():
            raise beyond_the_mesh(self.term, rows, int(np.isnan(shares[:, 0]).argmax()))
        labels = [rows.x[term.variables[0]] for term in self.formula.terms if term.random]
        return MeshSums.of(rows, corners, shares, functions, labels)

    def solve(self, sums: MeshSums, tuning: Tuning) -> Solution:
        """Choose λ and the tension, and solve.

        λ multiplies J = ∫ (Δf)² + κ² |∇f|², with lengths as in `spacing`. The tension κ is
        ``theta["tension"]``, per unit of length.
        """
        return solve(self.formula, self._penalty, self.spacing, sums, tuning)

    def evaluate(
        self, solution: Solution, points: Columns, se: bool, terms: Sequence[str] | None = None
    ) -> tuple[Array, Array | None]:
        """The surface and its standard error; NaN beyond the mesh."""
        posterior: MeshPosterior = solution.posterior
        values = np.empty(length(points))
        errors = np.empty_like(values) if se else None
        for slab, design in self._designs(points, terms):
            values[slab] = posterior.values(*design)
            if errors is not None:
                errors[slab] = np.sqrt(solution.sigma2 * posterior.variances(*design))
        return values, errors

    def relative_noise(self, solution: Solution, points: Columns) -> float:
        """The noise is the same everywhere."""
        return 1.0

    def integrate(
        self, solution: Solution, sums: MeshSums, batches: Iterable[tuple[Columns, Array]]
    ) -> tuple[float, float]:
        """Σ weight × surface and its standard error; NaN if a point lies beyond the mesh."""
        posterior: MeshPosterior = solution.posterior
        on_nodes, on_fixed = np.zeros(self.n_nodes), np.zeros(len(posterior.fixed))
        for points, weights in batches:
            for slab, (corners, shares, functions) in self._designs(points):
                weighted = shares * weights[slab, None]
                on_nodes += np.bincount(corners.ravel(), weighted.ravel(), self.n_nodes)
                on_fixed += functions @ weights[slab]
        if np.isnan(on_nodes).any():
            return math.nan, math.nan
        factor, pinned = self._factor(posterior, sums)
        functional = np.zeros(factor.size)
        functional[: self.n_nodes + len(on_fixed)] = np.concatenate([on_nodes, on_fixed])
        functional[pinned] = 0.0
        variance = solution.sigma2 * float(functional @ factor.solve(functional))
        total = on_nodes @ posterior.heights + on_fixed @ posterior.fixed
        return float(total), math.sqrt(max(variance, 0.0))

    def draw(
        self, solution: Solution, sums: MeshSums, points: Columns, n: int, rng: np.random.Generator
    ) -> Array:
        """`n` joint posterior draws with shape (n, points); NaN beyond the mesh."""
        posterior: MeshPosterior = solution.posterior
        factor, pinned = self._factor(posterior, sums)
        draws = np.empty((n, length(points)))
        for batch in slabs(n, max(8, _SLAB_ENTRIES // factor.size)):
            noise = factor.colour(rng.standard_normal((batch.stop - batch.start, factor.size)).T)
            noise *= math.sqrt(solution.sigma2)
            noise[pinned] = 0.0
            fixed = noise[self.n_nodes : self.n_nodes + len(posterior.fixed)]
            for slab, (corners, shares, functions) in self._designs(points):
                draws[batch, slab] = posterior.values(corners, shares, functions)
                draws[batch, slab] += fixed.T @ functions
                for nodes, share in zip(corners.T, shares.T, strict=True):
                    draws[batch, slab] += noise[nodes].T * share
        return draws

    @cached_property
    def n_fixed(self) -> int:
        """The number of unpenalised functions, the constant included."""
        return 1 + sum(map(_width, self._added_terms))

    @cached_property
    def _penalty(self) -> Penalty:
        return Penalty(self.lattice, self.barrier)

    @property
    def _added_terms(self) -> list[Linear | Factor]:
        return [term for term in self.formula.terms if isinstance(term, Linear | Factor)]

    @property
    def _slab_rows(self) -> int:
        return _SLAB_ENTRIES // (self.n_fixed + _ROW_OVERHEAD)

    def _factor(self, posterior: MeshPosterior, sums: MeshSums) -> tuple[Cholesky, int]:
        """A posterior's factor and pinned node. Only the last is kept: groups may be many."""
        last = self.__dict__.get("_last_factor")
        if last is None or last[0] is not posterior:
            system = MeshSystem(self._penalty, sums)
            last = posterior, system.factorise(posterior.strengths), system.pinned
            self.__dict__["_last_factor"] = last
        return last[1:]

    def _locate(self, points: Columns) -> tuple[Array, Array]:
        corners, shares = self.lattice.locate(self.term.embed(points))
        if self.barrier is not None:
            shares = self.barrier.shares(corners, shares, self._places.__getitem__, self.spacing)
        return corners, shares

    @cached_property
    def _places(self) -> Array:
        assert self.barrier is not None
        return self.barrier.places(*self.lattice.coordinates())

    def _designs(
        self, points: Columns, terms: Sequence[str] | None = None
    ) -> Iterator[tuple[slice, tuple[Array, Array, Array]]]:
        for slab in slabs(length(points), self._slab_rows):
            yield slab, self._design(take(points, slab), terms)

    def _design(
        self, points: Columns, terms: Sequence[str] | None = None
    ) -> tuple[Array, Array, Array]:
        """Nodes and their shares (points, 3), and the unpenalised functions (m, points)."""
        n = length(points)
        functions = np.zeros((self.n_fixed, n))
        functions[0] = terms is None or "intercept" in terms
        start = 1
        for term in self._added_terms:
            width = _width(term)
            if terms is None or term.label in terms:
                functions[start : start + width] = term.null(points)
            start += width
        if terms is None or self.term.label in terms:
            return *self._locate(points), functions
        return np.zeros((n, 3), np.int64), np.zeros((n, 3)), functions


def beyond_the_mesh(term: Mesh, rows: Rows, row: int) -> InputError:
    """The error for a row of an update that has no triangle."""
    place = ", ".join(f"{name} = {rows.x[name][row]:g}" for name in term.variables)
    return InputError(
        f"A row at {place} lies beyond the mesh, which covers the first data and a margin. "
        "Leave such rows out with where=, or fit again on all the data."
    )


def _width(term: Linear | Factor) -> int:
    return len(term.levels or ()) - 1 if isinstance(term, Factor) else 1
