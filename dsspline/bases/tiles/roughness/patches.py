"""The restricted likelihood of a patch: a small part of a tile, on its own.

A patch is laid on a regular lattice with a margin, whose Laplacian has known eigenvalues, so that
the penalty's determinant costs nothing. Its constant is free, and so is its slope, which the
lattice's edge would otherwise take for roughness.

The parameters are the logs of the precision τ of a row, of the strengths a₁, a₂ and a₃, and of
each random term's ridge. By each, the slope of −2 log L is an *energy* less the degrees of freedom
that it stands for.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from dsspline.bases.mesh.lattice import HEIGHT
from dsspline.bases.tiles.atlas import STEPS, Atlas
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.effects import term_places
from dsspline.bases.tiles.roughness.field import POWERS
from dsspline.bases.tiles.solver.equations import DataTerms, elements, on_pattern
from dsspline.bases.tiles.windows import Shape
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array

# Cells along a patch: enough for about a thousand degrees of freedom, in a few milliseconds.
PATCH_SIDE = 32
MARGIN = 3
# With fewer rows, a free slope would leave too little to judge by.
_LEAST_ROWS_FOR_A_SLOPE = 20
# The ridge of a fixed effect, which a patch may not tell from others, as a share of its weight.
_VAGUE = 1e-9
PENALTY = slice(1, 4)


class PatchLattice:
    """The lattice of `side` × `side` cells and their margin, with a spacing of 1.

    Attributes
    ----------
    layout : the nodes' places (2, nodes), counted from the patch's first.
    terms, entries : the matrices that the strengths multiply, and their upper triangles.
    waves : the positive eigenvalues μ of the Laplacian.
    """

    def __init__(self, side: int, order: int) -> None:
        self.side, self.order, self.width = side, order, side + 2 * MARGIN + 1
        self.layout = np.indices((self.width, self.width), float).reshape(2, -1)[::-1] - MARGIN
        v, u, tip = np.indices((self.width - 1, self.width - 1, 2)).reshape(3, -1)
        triangles = self.corners(u - MARGIN, v - MARGIN, tip)
        self.shape = Shape(triangles, np.zeros(self.width**2), 1, self.layout)
        self.pattern, edges = self.shape.pattern(order), self.shape.edges
        vertices = self.layout.T @ np.array([[1, 0, 0], [0.5, HEIGHT, 0]])
        values, self.mass = elements(edges.indptr, edges.indices, triangles, vertices)
        self.stiffness = stiffness = on_pattern(edges, values)
        is_lowest = order == 2
        self.waves: Array = (
            _eigenvalues(stiffness, self.mass, self.width)
            if is_lowest
            else lattice_of(side, 2).waves
        )

        laplacian = sparse.diags_array(1 / self.mass) @ stiffness
        self.terms = [stiffness, stiffness @ laplacian, laplacian.T @ stiffness @ laplacian][:order]
        row, column = (nodes[self.pattern.upper] for nodes in self.pattern.entries.tocoo().coords)
        self.entries = np.array([sparse.csr_array(term)[row, column] for term in self.terms])
        self.trace_weights = self.entries * (2 - (row == column))
        self.upper_edges = np.flatnonzero(np.less_equal(*edges.tocoo().coords))
        self.edge_places = np.flatnonzero(np.isin(self.pattern.slots, self.pattern.edge_slots))

    def corners(self, u: Array, v: Array, tip: Array) -> Array:
        """The nodes (triangles, 3) of cells, counted from the patch's first."""
        first = (v + MARGIN) * self.width + u + MARGIN
        return first[:, None] + (STEPS @ [1, self.width])[tip]


lattice_of = lru_cache(maxsize=8)(PatchLattice)


def _eigenvalues(stiffness: sparse.csr_array, mass: Array, width: int) -> Array:
    """Those of C⁻¹G but 0. The lattice is its own mirror image, which halves the problem."""
    roots, identity = sparse.diags_array(mass**-0.5), sparse.eye_array(width**2, format="csr")
    scaled, nodes = roots @ stiffness @ roots, np.arange(width**2).reshape(width, width)
    parts = []
    for sign, offset in ((1, 0), (-1, 1)):
        own, mirrored = (grid[np.triu_indices(width, offset)] for grid in (nodes, nodes.T))
        basis = identity[own] + sign * identity[mirrored]
        basis = sparse.diags_array((basis**2).sum(axis=1) ** -0.5) @ basis
        parts.append(np.linalg.eigvalsh((basis @ scaled @ basis.T).toarray()))
    return np.sort(np.concatenate(parts))[1:]


@dataclass(frozen=True)
class PatchFit:
    """A patch at one value of the parameters.

    Attributes
    ----------
    objective : −2 log L, up to a constant.
    energies, dof : for each parameter.
    information : the expected curvature of `objective`, as if the rows were spread evenly.
    wave : the mean log μ of the waves that the rows show.
    heights, contrast : the penalised surface, and the weights of the columns in its residuals.
    leverages : each node's part of the mesh's degrees of freedom.
    """

    objective: float
    energies: Array
    dof: Array
    information: Array
    wave: float
    heights: Array
    contrast: Array
    leverages: Array


def slopes(energies: Array, dof: Array) -> Array:
    """Stand-ins for energy − dof, with the same zero, that are near linear in the parameters."""
    totals = np.array([energies, dof]) + 1e-3
    totals[:, PENALTY] = totals[:, PENALTY].sum(axis=1, keepdims=True)
    ratios = totals[0] / totals[1]
    result = dof * np.log(ratios)
    result[PENALTY] += (energies / ratios - dof)[PENALTY]
    return result


@dataclass(frozen=True)
class PatchFrame:
    """Where a patch lies: its first cell on a level, and how many times as wide its cells are."""

    atlas: Atlas
    chart: int
    first: Array
    stride: int

    def vertices(self, places: Array) -> Array:
        """Where places (2, points) of the patch lie in space."""
        u, v = np.clip(self.first[:, None] + self.stride * places, 0, self.atlas.size)
        return self.atlas.vertices_at(np.full(len(u), self.chart), u, v)


class Patch:
    """Some lines of sums, with their `corners` on a lattice.

    Attributes
    ----------
    spacing : that of its cells, in units of the finest mesh's.
    spread : Σw(y − mean)².
    """

    def __init__(
        self, frame: PatchFrame, lattice: PatchLattice, lines: TriangleSums, corners: Array
    ) -> None:
        self.frame, self.lattice, self.lines, self.corners = frame, lattice, lines, corners
        self.n_obs = float(lines.sums[:, 0].sum())
        self.columns = lines.columns
        data = DataTerms.of(lattice.shape, corners, lines, np.ones(len(lines)), self.columns)
        self._gram, self.node_weights = data.gram, data.gram.sum(axis=1)
        self.weight = float(self.node_weights.sum())
        self.n_occupied = int(np.count_nonzero(self.node_weights))
        a, b, c = frame.vertices(lattice.side // 3 + STEPS[0].T)
        self.spacing = math.sqrt(np.linalg.norm(np.cross(b - a, c - a)) / HEIGHT)

        n_slopes = 2 * (self.n_obs >= _LEAST_ROWS_FOR_A_SLOPE)
        self._slopes = lattice.layout[:n_slopes].T / lattice.width
        beside, sloping = self._slopes.T @ data.moments, self._gram @ self._slopes
        moments = np.hstack([data.moments, sloping])
        products = np.block([[data.products, beside.T], [beside, self._slopes.T @ sloping]])
        # Centring each column changes only the free constant, and keeps the digits.
        self._means = moments.sum(axis=0) / self.weight
        self._moments = moments - np.outer(self.node_weights, self._means)
        self._products = products - self.weight * np.outer(self._means, self._means)
        self._terms = np.append(term_places(self.columns), np.full(n_slopes, -1))
        self._rounding = 1e-14 * products[0, 0]
        self.spread = max(self._products[0, 0], self._rounding)

    def strengths(self, logs: Array) -> Array:
        """The a_k for the patch's own unit of length."""
        return (np.exp(logs[PENALTY]) * self.spacing ** (2.0 - 2 * POWERS))[: self.lattice.order]

    def fit(self, logs: Array, random_terms: Array) -> PatchFit:
        """Fit at some parameters. `random_terms` are their places among the labelled terms."""
        lattice, precision, strengths = self.lattice, math.exp(logs[0]), self.strengths(logs)
        smooths, log_determinant, inverse = self._smoothed(precision, strengths)
        members = self._terms == random_terms[:, None]
        ridges = np.exp(logs[4:]) @ members + _VAGUE * precision * self.weight
        unexplained = precision * (self._products - self._moments.T @ smooths)
        system = unexplained[1:, 1:] + np.diag(ridges[1:])
        covariance = np.zeros_like(unexplained)
        covariance[1:, 1:] = np.linalg.inv(system)
        contrast = np.append(1.0, -covariance[1:] @ unexplained[0])

        energies, dof = np.zeros((2, len(logs)))
        costs = strengths[:, None] * lattice.waves ** POWERS[: lattice.order, None]
        ranks = costs @ (1 / costs.sum(axis=0))
        traces = lattice.trace_weights @ inverse[lattice.pattern.slots]
        for k, term in enumerate(lattice.terms):
            products = smooths.T @ (term @ smooths)
            energies[1 + k] = strengths[k] * (contrast @ products @ contrast)
            dof[1 + k] = ranks[k] - strengths[k] * (traces[k] + np.vdot(covariance, products))
        used = 1 - ridges * covariance.diagonal()
        deviance = max(unexplained[0] @ contrast, precision * self._rounding)
        energies[4:], dof[4:] = members @ (ridges * contrast**2), members @ used
        energies[0] = deviance - energies.sum()
        dof[0] = self.n_obs - dof[PENALTY].sum() - used.sum()
        energies, dof = np.maximum(energies, 0), np.maximum(dof, 0)

        log_determinant += np.linalg.slogdet(system)[1]
        log_prior = np.log(costs.sum(axis=0)).sum() + np.log(ridges[1:]).sum()
        leverages = precision * self._gram.data * inverse[lattice.pattern.edge_slots]
        return PatchFit(
            float(deviance + log_determinant - log_prior - self.n_obs * logs[0]),
            energies,
            dof,
            *self._information(precision, costs, dof),
            heights=smooths @ contrast,
            contrast=contrast,
            leverages=np.add.reduceat(leverages, self._gram.indptr[:-1]),
        )

    def squares(self, fit: PatchFit) -> Array:
        """The sum of squared residuals of each line."""
        effects, slopes = np.split(fit.contrast, [len(self.columns)])
        surface = fit.heights - self._slopes @ slopes + self._means @ fit.contrast
        offsets = effects[np.searchsorted(self.columns, self.lines.labels)].sum(axis=1)
        amounts = np.tile(effects[: self.lines.n_amounts], (len(self.lines), 1))
        coefficients = np.hstack([offsets[:, None] - surface[self.corners], amounts])
        return np.maximum(self.lines.squares(coefficients), 0)

    def _smoothed(self, precision: float, strengths: Array) -> tuple[Array, float, Array]:
        """The smooth of each column, log|H| and the selected inverse of H."""
        lattice, pattern = self.lattice, self.lattice.pattern
        entries = strengths @ lattice.entries
        entries[lattice.edge_places] += precision * self._gram.data[lattice.upper_edges]
        factor = pattern.elimination.factorise_at(pattern.slots, entries)
        return (
            factor.solve(precision * self._moments),
            factor.log_determinant,
            factor.into_inverse(),
        )

    def _information(self, precision: float, costs: Array, dof: Array) -> tuple[Array, float]:
        density, total = precision * self.weight / self.n_occupied / HEIGHT, costs.sum(axis=0)
        shown = density / (density + total)
        # Sparse rows show fewer waves than even ones, so the count is scaled to the fit's own.
        count = max(dof[PENALTY].sum(), 1e-9) / shown.sum()
        parts = np.vstack([1 - shown, shown * costs / total])
        information = np.diag(dof)
        information[: len(parts), : len(parts)] = count * parts @ parts.T
        shared = information[0, PENALTY].sum()
        least = 1.05 * shared**2 / information[PENALTY, PENALTY].sum()  # Keeps it definite.
        information[0, 0] = max(dof[0] - shared, dof[0] / 10, least)
        wave = shown**2 @ np.log(self.lattice.waves) / (shown @ shown)
        return information, float(wave) - 2 * math.log(self.spacing)


def patch_parts(
    atlas: Atlas, tile: int, lines: TriangleSums, stride: int, order: int
) -> Iterator[tuple[PatchFrame, PatchLattice, TriangleSums, Array]]:
    """What makes each `Patch` of a tile that has rows."""
    if stride > 1:
        lines = lines.coarsened(atlas, stride, atlas)
    chart, *origin = atlas.origin_of(tile)
    cells = -(-atlas.side // stride)
    side = -(-cells // max(round(cells / PATCH_SIDE), 1))
    lattice = lattice_of(side, order)
    _, u, v, tip = atlas.cells_of(lines.triangles)
    (i, u), (j, v) = (
        np.divmod(u - origin[0] // stride, side),
        np.divmod(v - origin[1] // stride, side),
    )
    corners = lattice.corners(u, v, tip)
    for place, own in indices_by_label(j * cells + i):
        first = origin + side * stride * np.array([place % cells, place // cells])
        frame = PatchFrame(atlas, chart, first, stride)
        if atlas.pyramid.barrier is not None:
            vertices = frame.vertices(lattice.layout)
            own = own[in_one_basin(atlas, vertices, corners[own], stride, lines.sums[own, 0])]
        yield frame, lattice, lines[own], corners[own]


def in_one_basin(
    atlas: Atlas, vertices: Array, corners: Array, stride: int, claims: Array
) -> Array:
    """Which triangles lie in the basin whose `claims` add up to most.

    A patch knows no barrier, and would take the step between two seas for roughness.
    """
    barrier, places = atlas.pyramid.barrier, atlas.barrier_places(vertices)
    assert barrier is not None
    basins = barrier.basins(places[corners].mean(axis=1))
    basins[barrier.breaks(places, corners, barrier.spacing * atlas.spacing * stride)] = -1
    totals = np.bincount(basins + 1, claims * (basins >= 0))
    return basins + 1 == totals.argmax()
