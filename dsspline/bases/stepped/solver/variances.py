"""The variances of a span's maps: an exact part, and seeded draws for the rest.

Take a draw e = H⁻¹ξ and its projection e′ on a course. The two parts e′ and e − e′ are independent,
and a selected inversion gives the variance of e′ exactly. With the course of a single step, this
is the estimator of Sidén, Lindgren, Bolin and Villani (2018). Where the steps are closely tied, a
course through several leaves less to chance, so each node blends those that suit it.
"""

from __future__ import annotations

import math

import numpy as np

from dsspline.bases.stepped.solver.conjugate import Tolerance
from dsspline.bases.stepped.solver.system import Course, SpanSystem
from dsspline.core.compiled import compiled
from dsspline.core.rows import Array

# A batch of draws times the unknowns. A solve holds seven such arrays.
_BATCH_ENTRIES = 6_500_000
_LEAST_BATCH, _MOST_BATCH = 8, 32
# A course serves the steps at which its profile is at least this.
_LEAST_HEIGHT = 0.7


def batch_size(system: SpanSystem) -> int:
    """How many columns to solve for at once."""
    return draws_a_batch(system.n_slices * system.sheet.n_nodes)


def draws_a_batch(n_unknowns: float) -> int:
    """The same for a system of this size."""
    room = _BATCH_ENTRIES / n_unknowns
    return int(np.clip(2 ** math.floor(math.log2(room)), _LEAST_BATCH, _MOST_BATCH))


def draw_tolerance(system: SpanSystem) -> Tolerance:
    """One that leaves standard errors within about a hundredth."""
    return Tolerance(
        1e-3 * system.n_slices * system.sheet.n_nodes,
        share=0.04,
    )


class Spreads:
    """The spreads of some slices and of the lasting part, as draws come in."""

    def __init__(self, system: SpanSystem, places: list[int]) -> None:
        self._system, self._places, self.n_draws = system, [*places, system.n_slices - 1], 0
        singles = [system.singles[place] for place in self._places]
        self._courses = [*singles, *system.tents, system.constant(system.n_slices)]
        self._courses = [course for course in self._courses if self._served(course)]
        exact: dict[int, dict[int, Array]] = {place: {} for place in self._places}
        for number, course in enumerate(self._courses):
            spread = system.sheet.spread(course.factor)
            for place in self._served(course):
                exact[place][number] = course.profile[place] ** 2 * spread
        self._roots = {place: self._blend(own) for place, own in exact.items()}
        self._exact = {
            place: np.sum([self._scaled(part, self._roots[place][k]) for k, part in own.items()], 0)
            for place, own in exact.items()
        }
        self._drawn = {place: np.zeros_like(own) for place, own in self._exact.items()}
        self._products = {place: np.zeros((2, system.sheet.n_nodes)) for place in self._places}

    def add(self, right: Array, errors: Array) -> None:
        """Take up draws, given with their right sides."""
        system, self.n_draws = self._system, self.n_draws + errors.shape[1]
        given, field = system.field(right), system.field(errors)
        for number, course in enumerate(self._courses):
            on = np.flatnonzero(course.profile)
            pooled = np.tensordot(course.profile[on[0] : on[-1] + 1], given[on[0] : on[-1] + 1], 1)
            projection = course.factor.solve(pooled)
            for place in self._served(course):
                rest = field[place] - course.profile[place] * projection
                rest *= self._roots[place][number][:, None]
                _add_squares(rest, system.sheet.sides, self._drawn[place])
        for place, products in self._products.items():
            products += [np.einsum("ij,ij->i", field[place], field[own]) for own in (place, -1)]

    def ties(self, place: int) -> Array:
        """The correlation at each node between the errors of a slice and of the lasting part."""
        (own, shared), lasting = self._products[place], self._products[self._places[-1]][0]
        return np.clip(shared / np.sqrt(own * lasting + 1e-300), 0, 1)

    def __getitem__(self, place: int) -> Array:
        return self._exact[place] + self._drawn[place] / self.n_draws

    @property
    def wobble(self) -> float:
        """The RMS error that chance leaves in the nodes' standard errors, as a share of them."""
        nodes = np.flatnonzero(self._system.sheet.is_free)
        shares = [1 - self._exact[place][nodes] / self[place][nodes] for place in self._places[:-1]]
        return math.sqrt(np.mean(np.square(shares)) / (2 * self.n_draws))

    def _served(self, course: Course) -> list[int]:
        return [place for place in self._places if course.profile[place] >= _LEAST_HEIGHT]

    def _blend(self, exact: dict[int, Array]) -> dict[int, Array]:
        """The roots of weights on the nodes that favour the course whose exact part is largest."""
        n_nodes = self._system.sheet.n_nodes
        nodes = np.array([spread[:n_nodes] for spread in exact.values()]) + 1e-300
        weights = (nodes / nodes.max(axis=0)) ** 4
        return dict(zip(exact, np.sqrt(weights / weights.sum(axis=0)), strict=True))

    def _scaled(self, spread: Array, roots: Array) -> Array:
        """That of a field times `roots`. So a blend is a covariance, and no variance falls to 0."""
        sheet = self._system.sheet
        nodes, sides = np.split(spread, [sheet.n_nodes])
        (first, second), (a, b) = nodes[sheet.sides], roots[sheet.sides]
        return np.concatenate(
            [roots**2 * nodes, a * b * sides + (a - b) * (a * first - b * second)]
        )


@compiled
def _add_squares(values: Array, sides: Array, out: Array) -> None:
    n_nodes, n_draws = values.shape
    for node in range(n_nodes):
        total = 0.0
        for draw in range(n_draws):
            total += values[node, draw] ** 2
        out[node] += total
    for side in range(sides.shape[1]):
        a, b, total = sides[0, side], sides[1, side], 0.0
        for draw in range(n_draws):
            total += (values[a, draw] - values[b, draw]) ** 2
        out[n_nodes + side] += total
