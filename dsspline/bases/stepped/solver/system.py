"""The equations of one span of steps on one sheet:

    H = blockdiag(D_s) + Σ K_k ⊗ Q_k, bordered by the random levels.

Behind a barrier, the lasting part's D is the diagonal matrix of `Window.ties`.

Its *slices* are the maps of the steps, then one that stands for all other steps of the record if
there are any, and last the lasting part. A vector has a row for each node of each slice, and then
one for each level.

H is preconditioned by its exact inverses on some *courses*. A course is a field times one profile
over the slices: a single slice, a tent over a few steps, or a constant. Its matrix is as sparse as
that of one step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dsspline.bases.stepped.solver.conjugate import Tolerance, converge
from dsspline.bases.stepped.solver.observed import Observed
from dsspline.bases.stepped.solver.sheet import Sheet, SheetFactor, add_product
from dsspline.bases.tiles.effects import term_places
from dsspline.core.blas import subtract_product
from dsspline.core.rows import Array, slabs

# The steps between the peaks of tents.
_TENT_STEPS = 4
# A tent is worth its cost if the penalty on it is below this share of that on its slices alone.
_MOST_TENT_COST = 0.4
# Nor can it move if rows pin it at more than this share of the nodes.
_MOST_PINNED = 0.7


@dataclass(frozen=True)
class Course:
    """A profile over the slices, and the factor of H on it."""

    profile: Array
    factor: SheetFactor


class SpanSystem:
    """`roots` (powers, slices, slices) have UᵀU = K. `ridges` are by place among labelled terms.

    Attributes
    ----------
    observed : the rows of each slice that has any.
    levels, ridges : the columns of the random levels, ascending, and the precision of each.
    """

    def __init__(
        self, sheet: Sheet, steps: Array, roots: Array, observed: dict[int, Observed], ridges: Array
    ) -> None:
        self.sheet, self.steps, self.roots, self.observed = sheet, steps, roots, observed
        self.n_slices, self._couplings = roots.shape[1], roots.transpose(0, 2, 1) @ roots
        every = [np.empty(0, np.int64), *(own.levels for own in observed.values())]
        self.levels = np.unique(np.concatenate(every))
        self.ridges = ridges[term_places(self.levels)]
        self._places = {s: np.searchsorted(self.levels, own.levels) for s, own in observed.items()}
        self._constants: dict[int, Course] = {}

    def zeros(self, n_columns: int) -> Array:
        """A vector of all slices and levels."""
        return np.zeros((self.n_slices * self.sheet.n_nodes + len(self.levels), n_columns))

    def field(self, vector: Array) -> Array:
        """A view (slices, nodes, columns) of a vector."""
        on_nodes = vector[: len(vector) - len(self.levels)]
        return on_nodes.reshape(-1, self.sheet.n_nodes, vector.shape[1])

    def offsets(self, vector: Array) -> Array:
        """A view of a vector's levels."""
        return vector[len(vector) - len(self.levels) :]

    def part(self, vector: Array, place: int) -> tuple[Array, Array]:
        """The field of a slice with rows, and the offsets of those rows' levels."""
        return self.field(vector)[place], self.offsets(vector)[self._places[place]]

    def add_to_levels(self, vector: Array, place: int, values: Array) -> None:
        """Add to the levels of one slice's rows."""
        self.offsets(vector)[self._places[place]] += values

    def moments(self, n_columns: int) -> Array:
        """The right side for the response and the fixed effects' columns."""
        right = self.zeros(n_columns)
        for place, own in self.observed.items():
            self.field(right)[place] = own.moments
            self.add_to_levels(right, place, own.level_moments)
        return right

    def solve(
        self, right: Array, x: Array, tolerance: Tolerance, n_free: int | None = None
    ) -> Array:
        """Overwrite x with the solution, holding its rim and all but `n_free` slices."""
        residual = self.times(x) if x.any() else np.zeros_like(x)
        np.subtract(right, residual, out=residual)
        n_free = n_free or self.n_slices
        self.field(residual)[:, ~self.sheet.is_free] = 0.0
        if n_free == self.n_slices:
            free = x
        else:
            free, residual = (self._first_slices(own, n_free) for own in (x, residual))
        spare = np.empty_like(self.field(free))
        converge(partial(self._multiply, spare), self._precondition, free, residual, tolerance)
        self.field(x)[:n_free], self.offsets(x)[:] = self.field(free), self.offsets(free)
        return x

    def times(self, x: Array) -> Array:
        """H x, with zeros on the rim."""
        self._multiply(np.empty_like(self.field(x)), x, out := np.empty_like(x))
        return out

    def course(self, profile: Array) -> Course:
        """Factorise H on a profile."""
        grams = [profile[s] ** 2 * own.gram.data for s, own in self.observed.items() if profile[s]]
        if profile[-1] and self.sheet.window.is_cut is not None:
            grams.append(profile[-1] ** 2 * self.sheet.on_diagonal(self.sheet.window.ties))
        strengths = ((self.roots @ profile) ** 2).sum(axis=1)
        return Course(
            profile, self.sheet.factorise(strengths, np.sum(grams, axis=0) if grams else None)
        )

    @cached_property
    def singles(self) -> list[Course]:
        """The course of each slice alone."""
        return [self.course(profile) for profile in np.eye(self.n_slices)]

    @cached_property
    def tents(self) -> list[Course]:
        """Those that the penalty makes worth their cost."""
        peaks = np.unique(self.steps // _TENT_STEPS + np.array([[0], [1]])) * _TENT_STEPS
        profiles = np.zeros((len(peaks), self.n_slices))
        profiles[:, : len(self.steps)] = np.maximum(
            1 - abs(self.steps - peaks[:, None]) / _TENT_STEPS, 0
        )
        profiles = profiles[profiles.sum(axis=1) > 1.5]
        together = np.einsum("ps,kst,pt->pk", profiles, self._couplings, profiles)
        alone = np.einsum("ps,kss->pk", profiles**2, self._couplings)
        is_cheap = (together[:, 1:] / alone[:, 1:]).min(axis=1) < _MOST_TENT_COST
        return [self.course(own) for own in profiles[is_cheap] if self._pinned(own) < _MOST_PINNED]

    def constant(self, n_slices: int) -> Course:
        """The course of the first slices together."""
        if n_slices not in self._constants:
            self._constants[n_slices] = self.course(1.0 * (np.arange(self.n_slices) < n_slices))
        return self._constants[n_slices]

    def _pinned(self, profile: Array) -> float:
        marks = [own.gram.diagonal() > 0 for s, own in self.observed.items() if profile[s]]
        return float(np.any(marks, axis=0).mean())

    def _first_slices(self, vector: Array, n_slices: int) -> Array:
        return np.concatenate([vector[: n_slices * self.sheet.n_nodes], self.offsets(vector)])

    def _multiply(self, spare: Array, x: Array, out: Array) -> None:
        field, result, edges = self.field(x), self.field(out), self.sheet.edges
        # By Horner's rule, the penalty is C (K₀ x + C⁻¹G (K₁ x + C⁻¹G (K₂ x + ...))).
        n, flat = len(field), field.reshape(len(field), -1)
        total, other = (result, spare) if len(self._couplings) % 2 else (spare, result)
        np.matmul(self._couplings[-1, :n, :n], flat, out=total.reshape(n, -1))
        for coupling in self._couplings[-2::-1, :n, :n]:
            total, other = self.sheet.laplacian(total, other), total
            subtract_product(total.reshape(n, -1), -coupling, flat)
        result *= self.sheet.mass[:, None]
        if n == self.n_slices and self.sheet.window.is_cut is not None:
            result[-1] += self.sheet.window.ties[:, None] * field[-1]
        for place, own in self.observed.items():
            if place < n:
                add_product(edges.indptr, edges.indices, own.gram.data, field[place], result[place])
        if len(self.levels):
            links, offsets = self._links, self.offsets(x)
            out[: links.shape[0]] += links @ offsets
            self.offsets(out)[:] = links.T @ x[: links.shape[0]] + self._level_gram @ offsets
        result[:, self._held] = 0.0

    def _precondition(self, residual: Array, out: Array) -> None:
        given, result = self.field(residual), self.field(out)
        n = len(given)
        self._solve_singles(given, result)
        if len(self.levels):
            self._solve_levels(residual, out)
        courses = [*self.tents, self.constant(n)] if n > 1 else []
        if courses:
            profiles = np.array([course.profile[:n] for course in courses])
            pooled = (profiles @ given.reshape(n, -1)).reshape(-1, *given.shape[1:])
            solved = np.array([c.factor.solve(own) for c, own in zip(courses, pooled, strict=True)])
            mixing = np.ascontiguousarray(-profiles.T)
            subtract_product(result.reshape(n, -1), mixing, solved.reshape(len(solved), -1))

    def _solve_singles(self, given: Array, out: Array) -> None:
        out[:] = 0.0
        for course, right, result in zip(self.singles, given, out, strict=False):
            course.factor.add_solution(right, result)

    def _solve_levels(self, residual: Array, out: Array) -> None:
        """Complete the single slices' solutions to one with the levels, by block elimination."""
        links = self._links
        left = self.offsets(residual) - links.T @ out[: links.shape[0]]
        self.offsets(out)[:] = offsets = self._level_factor.solve(left)
        pulls = (links @ -offsets).reshape(-1, self.sheet.n_nodes, out.shape[1])
        for place, right in enumerate(pulls):
            if place in self.observed:
                self.singles[place].factor.add_solution(right, self.field(out)[place])

    @cached_property
    def _held(self) -> Array:
        return np.flatnonzero(~self.sheet.is_free)

    def _among_levels(self, place: int) -> sparse.csr_array:
        return sparse.eye_array(len(self.levels), format="csr")[self._places[place]]

    @cached_property
    def _links(self) -> sparse.csr_array:
        nothing = sparse.csr_array((self.sheet.n_nodes, len(self.levels)))
        own = {s: rows.links @ self._among_levels(s) for s, rows in self.observed.items()}
        return sparse.vstack([own.get(s, nothing) for s in range(len(self.steps))], format="csr")

    @cached_property
    def _level_gram(self) -> sparse.csr_array:
        total = sparse.diags_array(self.ridges, format="csr")
        for place, own in self.observed.items():
            total += self._among_levels(place).T @ own.level_gram @ self._among_levels(place)
        return total

    @cached_property
    def _level_factor(self) -> sparse.linalg.SuperLU:
        schur = self._level_gram
        for place, own in self.observed.items():
            taken, among = np.empty(own.level_gram.shape), self._among_levels(place)
            for some in slabs(len(taken), 64):
                smooths = self.singles[place].factor.solve(own.links[:, some].toarray())
                taken[:, some] = own.links.T @ smooths
            schur = schur - among.T @ sparse.csr_array(taken) @ among
        return splu(sparse.csc_array(schur), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
