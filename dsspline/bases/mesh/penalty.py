"""The penalty of a thin plate in tension, ∫ (Δf)² + κ² |∇f|², by finite elements."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsspline.bases.mesh.barrier import Barrier, severed
from dsspline.bases.mesh.cholesky import Elimination, dissect
from dsspline.bases.mesh.lattice import Lattice
from dsspline.core.rows import Array

# Below this κ² × area, rounding harms |G + κ²C| more than taking its limit at κ = 0 does.
_SLACK = 1e-8


@dataclass(frozen=True)
class Tensioned:
    """What REML needs of the penalty P at one tension.

    Attributes
    ----------
    log_determinant : the log of the product of P's positive eigenvalues.
    slope : its derivative by log κ².
    stretched : f -> P⁺ κ²G f, up to a constant: the part of f that the tension holds back.
    """

    log_determinant: float
    slope: float
    stretched: Callable[[Array], Array]


class Penalty:
    """P = G C⁻¹ G + κ² G, for the stiffness G and the lumped mass C. Only constants are free.

    Lengths are in units of the mesh's spacing, so that the entries are near 1.

    Attributes
    ----------
    mass : the diagonal of C.
    stretching, bending : the upper triangles of G and of G C⁻¹ G.
    ties : that of a Laplacian on the sides between basins, whose weights add up to 1 for each.
    basins : the number of each node's. Without a barrier there is one, and each has a constant.
    edges : marks the pairs of nodes that share a triangle, in the upper triangle.
    dissection : an order of elimination for P and the sums.
    """

    def __init__(self, lattice: Lattice, barrier: Barrier | None = None) -> None:
        vertices, area_ratio = lattice.shape()
        stiffness, areas, edges = _elements(vertices / lattice.spacing, lattice.triangles())
        whole = stiffness
        if barrier is not None:
            stiffness = _severed(whole.tocoo(), lattice, barrier)
        self.n_basins, self.basins = connected_components(stiffness, directed=False)
        self.ties = _upper(_ties(whole.tocoo(), self.basins))
        self.mass = areas * area_ratio
        bending = stiffness @ sparse.diags_array(1 / self.mass) @ stiffness
        self.stretching, self.bending, self.edges = map(_upper, (stiffness, bending, edges))
        layout = lattice.layout()
        self.dissection = dissect(layout, abs(bending) + edges)

        # P = G C⁻¹ (G + κ²C), so its determinant needs only matrices of G's narrower pattern.
        self._elimination = Elimination(dissect(layout, whole), [_upper(whole)])
        self._stiffness = self._elimination.place(self.stretching)
        self._mass = self._elimination.place(_upper(sparse.diags_array(self.mass)))
        firsts = np.unique(self.basins, return_index=True)[1]
        ones = np.ones(len(firsts)), (firsts, firsts)
        anchor = self._elimination.place(sparse.coo_array(ones, stiffness.shape))
        anchored = self._elimination.factorise([(1.0, self._stiffness), (1.0, anchor)])
        self._log_minor = anchored.log_determinant

    def at(self, tension_squared: float) -> Tensioned:
        """The determinant and its slope at κ²."""
        # By the matrix-tree theorem, G's pseudo-determinant is n times any principal minor.
        counts, areas = np.bincount(self.basins), np.bincount(self.basins, self.mass)
        constant = self._log_minor + float(np.log(counts).sum() - np.log(self.mass).sum())
        if tension_squared * areas.max() < _SLACK:
            return Tensioned(constant + self._log_minor + np.log(areas).sum(), 0.0, np.zeros_like)
        parts = [(1.0, self._stiffness), (tension_squared, self._mass)]
        factor = self._elimination.factorise(parts)
        return Tensioned(
            constant + factor.log_determinant - self.n_basins * math.log(tension_squared),
            tension_squared * self._mass.trace_with(factor.copy().into_inverse()) - self.n_basins,
            lambda values: tension_squared * factor.solve(self.mass * values),
        )


def _severed(stiffness: sparse.coo_array, lattice: Lattice, barrier: Barrier) -> sparse.csr_array:
    places = barrier.places(*lattice.coordinates())
    is_cut = barrier.cuts(places, np.sort(stiffness.coords, axis=0), lattice.spacing)
    values = severed(stiffness.data, stiffness.coords, is_cut)
    return sparse.csr_array((values[~is_cut], tuple(own[~is_cut] for own in stiffness.coords)))


def _ties(sides: sparse.coo_array, basins: Array) -> sparse.csr_array:
    """A side's weight goes by the basin that has fewer, so a wide sea holds many small ones."""
    ends = np.array(sides.coords)[:, basins[sides.row] != basins[sides.col]]
    counts = np.bincount(basins[ends[0]])
    links = sparse.csr_array((1 / counts[basins[ends]].min(axis=0), tuple(ends)), sides.shape)
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def _upper(matrix: sparse.sparray) -> sparse.coo_array:
    return sparse.triu(matrix, format="coo")


def _elements(
    vertices: Array, triangles: Array
) -> tuple[sparse.csr_array, Array, sparse.csr_array]:
    """The cotangent stiffness, each node's Voronoi area, and the nodes that share a triangle.

    Voronoi areas, unlike thirds of triangles, keep C⁻¹G near the Laplacian where the mesh is
    irregular. They are positive because no triangle is obtuse.
    """
    n = len(vertices)
    links, edges = sparse.csr_array((n, n)), sparse.eye_array(n, format="csr")
    areas = np.zeros(n)
    for turn in range(3):
        tip, left, right = np.roll(triangles, turn, axis=1).T
        a, b = vertices[left] - vertices[tip], vertices[right] - vertices[tip]
        cotangent = (a * b).sum(axis=1) / np.linalg.norm(np.cross(a, b), axis=1)
        share = cotangent * ((a - b) ** 2).sum(axis=1) / 8
        areas += np.bincount(left, share, n) + np.bincount(right, share, n)
        links += sparse.csr_array((cotangent / 2, (left, right)), shape=(n, n))
        edges += sparse.csr_array((np.ones(len(tip)), (left, right)), shape=(n, n))
    links += links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links), areas, edges + edges.T
