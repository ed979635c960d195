"""A solved mesh: its coefficients, and as much of their covariance as a map needs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from dsspline.core.mesh.sums import MeshSums
from dsspline.core.mesh.system import Candidate, System
from dsspline.core.rows import Array
from dsspline.core.stored import stored


@stored(
    "mesh_posterior",
    heights="node",
    fixed="fixed",
    cross_covariance="node fixed",
    fixed_covariance="fixed other_fixed",
    strengths="strength",
)
@dataclass(frozen=True)
class MeshPosterior:
    """The surface is Σ share × height + Σ function × fixed. Covariances are in units of σ².

    Attributes
    ----------
    heights : the mesh's value at each node. Its weighted mean over the rows is zero.
    fixed : the intercept, and the coefficients of the other unpenalised functions.
    edge_covariance : the upper triangle of the heights' covariance, within triangles only.
    cross_covariance, fixed_covariance : of heights with `fixed`, and of `fixed` with itself.
    strengths : with the sums, they rebuild the `System`, for covariances between distant points.
    """

    heights: Array
    fixed: Array
    edge_covariance: sparse.csr_array
    cross_covariance: Array
    fixed_covariance: Array
    strengths: Array

    @staticmethod
    def of(system: System, sums: MeshSums, strengths: Array, fit: Candidate) -> MeshPosterior:
        """Express a fit without the pinned node, which is no concern of its users."""
        nodes, mean = slice(system.n_nodes), _mean_over_rows(system)
        # The intercept is the system's constant plus the mean of the nodes.
        functionals = np.zeros((system.size, sums.n_fixed))
        functionals[system.fixed] = np.eye(sums.n_fixed)
        functionals[:, 0] += mean
        solved = system.factorise(strengths).solve(np.column_stack([mean, functionals]))
        with_mean, with_fixed = solved[:, 0], solved[:, 1:]

        row, column = system.penalty.edges.coords
        is_pin = (row == system.pinned) & (column == system.pinned)
        covariance = np.where(is_pin, 0.0, fit.edge_covariance)
        covariance += mean @ with_mean - with_mean[row] - with_mean[column]
        fixed = fit.coefficients @ functionals
        fixed[0] += sums.centre
        return MeshPosterior(
            heights=fit.coefficients[nodes] - mean @ fit.coefficients,
            fixed=fixed,
            edge_covariance=sparse.csr_array((covariance, (row, column))),
            cross_covariance=with_fixed[nodes] - mean @ with_fixed,
            fixed_covariance=functionals.T @ with_fixed,
            strengths=strengths,
        )

    def values(self, corners: Array, shares: Array, functions: Array) -> Array:
        """The surface, given nodes and their shares (points, 3) and `functions` (m, points)."""
        return np.einsum("ij,ij->i", shares, self.heights[corners]) + self.fixed @ functions

    def variances(self, corners: Array, shares: Array, functions: Array) -> Array:
        """The variance of `values`."""
        total = np.einsum("ji,ji->i", functions, self.fixed_covariance @ functions)
        for nodes, share in zip(corners.T, shares.T, strict=True):
            total += 2 * share * np.einsum("ij,ji->i", self.cross_covariance[nodes], functions)
        for i, j in combinations_with_replacement(range(3), 2):
            a, b = corners[:, i], corners[:, j]
            covariance = self.edge_covariance[np.minimum(a, b), np.maximum(a, b)]
            total += (1 if i == j else 2) * shares[:, i] * shares[:, j] * covariance
        return np.maximum(total, 0.0)


def _mean_over_rows(system: System) -> Array:
    """The weights of the unknowns that give the mesh's weighted mean over the rows."""
    mean = system.sums.column_weights() / system.sums.weight
    mean[system.n_nodes :] = mean[system.pinned] = 0.0
    return mean
