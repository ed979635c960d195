"""The penalised normal equations of a mesh, and what is kept of their solution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from dsspline.bases.mesh.cholesky import Cholesky, Elimination, Placed
from dsspline.bases.mesh.penalty import Penalty, Tensioned
from dsspline.bases.mesh.sums import MeshSums
from dsspline.core.criteria import REML
from dsspline.core.memory import MORE_MEMORY, solver_memory
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.errors import ResourceError

_EPSILON = float(np.finfo(float).eps)
# A basin is tied to its neighbours as by a row of this share of the usual weight.
_TIE = 1e-3


@dataclass(frozen=True)
class Candidate:
    """One fit. It provides `Diagnostics`, and REML's derivatives by the logs of the strengths.

    Attributes
    ----------
    coefficients : every unknown of the `MeshSystem`, for the centred response.
    gradient, information : the slope of `REML.objective`, and its average information matrix.
    edge_covariance : H⁻¹ on `Penalty.edges`.
    """

    n_obs: int
    n_free: int
    rss: float
    effective_dof: float
    deviance: float
    log_ratio: float
    random_dof: float
    coefficients: Array
    gradient: Array
    information: Array
    edge_covariance: Array


class MeshSystem:
    """H = XᵀWX + a (G C⁻¹ G + κ² G) + Σ r I, where I marks the levels of a random term.

    Its `strengths` are (a, κ², r, ...), with lengths in units of the mesh's spacing. The unknowns
    are all nodes, the unpenalised functions and the levels. The constant is among those
    functions, and one node is pinned to zero in exchange: rounding in a heavy penalty then
    cannot reach what the penalty leaves free. The pinned node keeps its row, as an identity.

    Where a barrier cuts G, H also has `Penalty.ties`, for the sake of a basin without rows.
    """

    def __init__(self, penalty: Penalty, sums: MeshSums) -> None:
        self.penalty, self.n_nodes = penalty, len(penalty.mass)
        self.sums = sums.widened(np.arange(self.n_nodes), sums.levels)
        self.size, self._rank = len(self.sums.moments), self.n_nodes - penalty.n_basins
        self.fixed = slice(self.n_nodes, self.n_nodes + sums.n_fixed)
        ends = np.cumsum([self.fixed.stop, *map(len, sums.levels)]).tolist()
        self.random = list(map(slice, ends[:-1], ends[1:]))
        # The best-known node; single precision keeps rounding from choosing between equals.
        shares = self.sums.gram.diagonal()[: self.n_nodes] / sums.weight
        self.pinned = int(np.argmax(shares.astype(np.float32)))
        self._moments = np.where(np.arange(self.size) == self.pinned, 0.0, self.sums.moments)

        matrices = self.sums.gram.tocoo(), penalty.bending, penalty.stretching, penalty.ties
        uppers = [self._without_pin(matrix) for matrix in matrices]
        dissection = penalty.dissection.extended(self._links())
        self._elimination = Elimination(dissection, [*uppers, penalty.edges])
        self._check_memory()
        self._gram, self._bending, self._stretching, self._ties = map(
            self._elimination.place, uppers
        )
        self._pin = self._identity(slice(self.pinned, self.pinned + 1))
        self._ridges = [self._identity(levels) for levels in self.random]
        self._edges = self._elimination.place(penalty.edges)

    @property
    def rounding(self) -> float:
        """The least sum of squared residuals that the sums can tell from zero."""
        return max(16 * _EPSILON * self.sums.squares, 1e-290)

    def factorise(self, strengths: Array) -> Cholesky:
        """The factor of H; raises LinAlgError when rounding has made it indefinite."""
        a, tension_squared, *ridges = strengths
        a_row = self.sums.weight / self.sums.n_obs
        parts = [(1.0, self._gram), (1.0, self._pin), (_TIE * a_row, self._ties)]
        parts += [(a, self._bending), (a * tension_squared, self._stretching)]
        return self._elimination.factorise([*parts, *zip(ridges, self._ridges, strict=True)])

    def fit(self, strengths: Array) -> Candidate:
        """Solve at these strengths: one factorisation and one selected inversion."""
        tensioned = self.penalty.at(strengths[1])
        factor = self.factorise(strengths)
        coefficients = factor.solve(self._moments)
        deviance = max(self.sums.squares - self._moments @ coefficients, self.rounding)
        # Column k holds ∂H/∂log(strength k) times the coefficients.
        pulls = self._by_strength(strengths, [part @ coefficients for part in self._penalties()]).T
        shares = coefficients @ pulls / deviance
        curvature = self._directions(coefficients, tensioned).T @ (self._gram @ factor.solve(pulls))

        log_ratio = factor.log_determinant - self._log_prior(strengths, tensioned)
        inverse = factor.into_inverse()
        traces = self._by_strength(strengths, [p.trace_with(inverse) for p in self._penalties()])
        ranks = np.array([self._rank, tensioned.slope, *map(len, self.sums.levels)])
        spare = self.sums.n_obs - self.sums.n_fixed
        information = (curvature + curvature.T) / (2 * deviance) - np.outer(shares, shares)
        return Candidate(
            n_obs=self.sums.n_obs,
            n_free=self.sums.n_fixed,
            rss=max(deviance * (1 - shares[0] - shares[2:].sum()), self.rounding),
            effective_dof=self._gram.trace_with(inverse),
            deviance=deviance,
            log_ratio=log_ratio,
            random_dof=float((ranks - traces)[2:].sum()),
            coefficients=coefficients,
            gradient=spare * shares + traces - ranks,
            information=spare * information,
            edge_covariance=inverse[self._edges.slots],
        )

    def uncertainty(self, fit: Candidate) -> float:
        """How far rounding may move `REML.objective`."""
        by_deviance = REML().slopes(fit)["deviance"]
        return by_deviance * self.rounding + 1e-9 * self.size

    def _penalties(self) -> list[Placed]:
        return [self._bending, self._stretching, *self._ridges]

    @staticmethod
    def _by_strength(strengths: Array, linear: list[Array] | list[float]) -> Array:
        """Something linear in each of `_penalties`, for ∂H/∂log(strength) in their place."""
        a, tension_squared, *ridges = strengths
        result = (np.array(linear).T * [a, a * tension_squared, *ridges]).T
        result[0] += result[1]
        return result

    def _directions(self, coefficients: Array, tensioned: Tensioned) -> Array:
        """For each strength, the inverse of the whole penalty times its pull."""
        nodes = slice(self.n_nodes)
        directions = np.zeros((self.size, 2 + len(self.random)))
        directions[nodes, 0] = coefficients[nodes]
        stretched = tensioned.stretched(coefficients[nodes])
        directions[nodes, 1] = stretched - stretched[self.pinned]
        for column, levels in enumerate(self.random, start=2):
            directions[levels, column] = coefficients[levels]
        return directions

    def _log_prior(self, strengths: Array, tensioned: Tensioned) -> float:
        a, _, *ridges = strengths
        random = sum(
            len(own) * math.log(r) for own, r in zip(self.sums.levels, ridges, strict=True)
        )
        return self._rank * math.log(a) + tensioned.log_determinant + random

    def _without_pin(self, upper: sparse.coo_array) -> sparse.coo_array:
        kept = (upper.row != self.pinned) & (upper.col != self.pinned)
        entries = upper.data[kept], (upper.row[kept], upper.col[kept])
        return sparse.coo_array(entries, shape=(self.size, self.size))

    def _identity(self, unknowns: slice) -> Placed:
        places = np.arange(unknowns.start, unknowns.stop)
        entries = np.ones(len(places)), (places, places)
        return self._elimination.place(sparse.coo_array(entries, shape=(self.size, self.size)))

    def _links(self) -> sparse.csr_array:
        """The nodes that each further unknown meets. Unpenalised ones go to the root."""
        front = self.penalty.dissection.front
        ends = np.zeros((1, self.n_nodes))
        ends[0, [front.argmin(), front.argmax()]] = 1.0
        fixed = sparse.csr_array(ends)[np.zeros(self.sums.n_fixed, int)]
        levels = self.sums.gram[: self.n_nodes, self.fixed.stop :].T
        return sparse.vstack([fixed, levels], format="csr")

    def _check_memory(self) -> None:
        needed, free = self._elimination.n_bytes, solver_memory()
        if needed > free:
            raise ResourceError(
                f"Solving for {self.n_nodes:,} nodes and {self.size - self.fixed.stop:,} random "
                f"levels needs {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free. Use a "
                f"wider spacing or a random term with fewer levels, or {MORE_MEMORY}."
            )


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
    strengths : with the sums, they rebuild the `MeshSystem`, for distant points' covariances.
    """

    heights: Array
    fixed: Array
    edge_covariance: sparse.csr_array
    cross_covariance: Array
    fixed_covariance: Array
    strengths: Array

    @staticmethod
    def of(system: MeshSystem, sums: MeshSums, strengths: Array, fit: Candidate) -> MeshPosterior:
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


def _mean_over_rows(system: MeshSystem) -> Array:
    """The weights of the unknowns that give the mesh's weighted mean over the rows."""
    mean = system.sums.column_weights() / system.sums.weight
    mean[system.n_nodes :] = mean[system.pinned] = 0.0
    return mean
