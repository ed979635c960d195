"""The mesh spline as a plain dense solve, from nothing but a mesh's nodes and triangles."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dsspline.bases.mesh.basis import plan_mesh
from dsspline.core.survey import Surveying
from dsspline.core.terms.base import Formula

RADIUS_KM = 6371.0088


def plan(formula, rows, memory=1e10, sample_size=20_000):
    """The smoother that a fit would plan for these rows."""
    formula = Formula.of(formula)
    survey = Surveying(formula, size=sample_size).summarise(rows)
    terms = formula.fixed.terms
    resolved = formula.replace_terms({t: t.resolve(survey.extents[t.label]) for t in terms})
    return plan_mesh(resolved, survey, lambda reduction: reduction.summarise(rows), memory)


def vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)


def positions(u, v, spherical):
    """Points in space: on the globe in km, or on a plane at height 1."""
    return RADIUS_KM * vectors(u, v) if spherical else np.stack([u, v, np.ones(len(u))], axis=1)


def hat_functions(nodes, triangles, points):
    """Each node's function at each point, by trying every triangle on the ray to the point."""
    shares = np.einsum("tij,pj->pti", np.linalg.inv(nodes[triangles].transpose(0, 2, 1)), points)
    holder = shares.min(axis=2).argmax(axis=1)
    found = shares[np.arange(len(points)), holder]
    assert found.min() > -1e-9
    basis = np.zeros((len(points), len(nodes)))
    np.put_along_axis(basis, triangles[holder], found / found.sum(axis=1, keepdims=True), axis=1)
    return basis


def stiffness_and_mass(nodes, triangles):
    """∫ ∇φᵢ·∇φⱼ from the gradients, and Voronoi areas from the circumcentres."""
    stiffness, mass = np.zeros((len(nodes),) * 2), np.zeros(len(nodes))
    for triangle in triangles:
        sides = nodes[triangle[1:]] - nodes[triangle[0]]
        inverse = np.linalg.pinv(sides)
        gradients = inverse @ [[-1, 1, 0], [-1, 0, 1]]
        area = np.linalg.norm(np.cross(*sides)) / 2
        stiffness[np.ix_(triangle, triangle)] += area * gradients.T @ gradients
        centre = nodes[triangle[0]] + inverse @ (sides**2).sum(axis=1) / 2
        for a, b in zip(triangle, np.roll(triangle, 1), strict=True):
            mass[[a, b]] += np.linalg.norm(np.cross(nodes[a] - centre, nodes[b] - centre)) / 4
    return stiffness, mass


@dataclass
class DenseFit:
    coefficients: np.ndarray
    covariance: np.ndarray
    influence: np.ndarray
    sigma2: float
    reml: float
    gcv: float


class DenseMesh:
    """The columns are the nodes, the added unpenalised functions, and the random levels."""

    def __init__(self, smoother, rows):
        self.smoother, self.rows = smoother, rows
        self.nodes = self._positions(smoother.knots)
        self.triangles = smoother.lattice.triangles()
        self.stiffness, self.mass = stiffness_and_mass(self.nodes, self.triangles)
        labels = [rows.x[term.x] for term in smoother.formula.terms if term.random]
        self.indicators = [column[:, None] == np.unique(column) for column in labels]
        self.design = np.hstack([self._surface(rows.x), *self.indicators])
        self.weights = np.ones(len(rows)) if rows.weights is None else rows.weights

    def _positions(self, points):
        term = self.smoother.term
        return positions(points[term.u], points[term.v], term.spherical)

    def _surface(self, points):
        added = [t.null(points).T for t in self.smoother.formula.fixed.terms if not t.penalised]
        basis = hat_functions(self.nodes, self.triangles, self._positions(points))
        return np.hstack([basis, *added])

    def at(self, points):
        """The design of the surface, with zeros for the random levels."""
        surface = self._surface(points)
        return np.pad(surface, ((0, 0), (0, self.design.shape[1] - surface.shape[1])))

    def fit(self, smoothing, tension, ridges=()):
        g, x, w, y, n = self.stiffness, self.design, self.weights, self.rows.y, len(self.rows)
        random = [r * np.eye(z.shape[1]) for r, z in zip(ridges, self.indicators, strict=True)]
        mesh = n * smoothing * (g @ (g / self.mass[:, None]) + tension**2 * g)
        n_added = x.shape[1] - len(g) - sum(map(len, random))
        penalty = linalg.block_diag(mesh, np.zeros((n_added, n_added)), *random)
        gram = x.T @ (w[:, None] * x)
        inverse = np.linalg.inv(gram + penalty)
        coefficients = inverse @ (x.T @ (w * y))
        rss = w @ (y - x @ coefficients) ** 2
        influence = np.diag(inverse @ gram)
        sigma2 = rss / (n - influence.sum())
        spare, deviance = n - n_added - 1, rss + coefficients @ penalty @ coefficients
        log_ratio = np.linalg.slogdet(gram + penalty)[1]
        log_ratio -= np.log(np.linalg.eigvalsh(penalty)[n_added + 1 :]).sum()
        reml = (spare * (1 + np.log(2 * np.pi * deviance / spare)) + log_ratio) / 2
        gcv = n * rss / (n - influence.sum()) ** 2
        return DenseFit(coefficients, sigma2 * inverse, influence, sigma2, reml, gcv)
