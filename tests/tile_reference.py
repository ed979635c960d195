"""One sparse solve of a whole mesh by SuperLU, from nothing but its nodes and triangles."""

from contextlib import contextmanager

import numpy as np
import pytest
from mesh_reference import positions
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from dsspline.bases.tiles import atlas, cost


@contextmanager
def small_tiles(top_nodes=3_000):
    """A context in which even a small mesh goes to tiles, over a still smaller one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cost, "ALWAYS_ONE_SOLVE", 0)
        patch.setattr(cost, "MOST_FOR_ONE_SOLVE", 0)
        patch.setattr(atlas, "MOST_TOP_NODES", top_nodes)
        yield


def waves(x, y):
    """A field with detail at several scales, for coordinates from 0 to about 150."""
    rng = np.random.default_rng(7)
    sizes = np.geomspace(0.03, 0.8, 40)
    turns, phases = rng.uniform(0, 2 * np.pi, (2, 40))
    angles = np.outer(x, sizes * np.cos(turns)) + np.outer(y, sizes * np.sin(turns)) + phases
    return np.cos(angles) @ sizes**-0.7 / 10


def cloudy_plane(n=20_000, seed=0, width=170.0, height=120.0):
    """Weighted rows around a wide gap, in strips with offsets, with a slope in z and two kinds."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, [width, height], (n, 2)).T
    clear = np.hypot(x - 0.55 * width, y - 0.5 * height) > 0.25 * height
    x, y = x[clear], y[clear]
    strip = ((x + rng.uniform(0, 4, len(x))) // 30).astype(int)
    kind, z, w = rng.choice(["a", "b", "c"], len(x)), rng.random(len(x)), rng.uniform(1, 4, len(x))
    plain = 20 + waves(x, y) + rng.normal(0, 0.3, len(x)) / np.sqrt(w)
    offsets = np.random.default_rng(1).normal(0, 1, 100)[strip]
    mixed = plain + offsets + 2 * z + (kind == "b")
    return dict(x=x, y=y, w=w, z=z, kind=kind, strip=strip, plain=plain, mixed=mixed)


class OneSolve:
    """The posterior at a model's own λ, tension and ridges. The mesh holds the constant."""

    def __init__(self, model, rows, y, weights=None):
        self.smoother = smoother = model._state.smoother
        solution, level = model._state.groups[0].solution, smoother.pyramid[0]
        numbers, self.triangles = np.unique(
            level.corners(level.all_triangles()), return_inverse=True
        )
        self.nodes = level.vertices(numbers) * smoother.spacing
        if not level.is_globe:
            self.nodes += (*smoother.pyramid.top.origin, 1.0)
        stiffness, mass = self._elements()
        bending = stiffness @ sparse.diags_array(1 / mass) @ stiffness
        penalty = (
            model.n_obs * model.smoothing * (bending + model.theta["tension"] ** 2 * stiffness)
        )

        levels = [rows[name][:, None] == own.levels for name, own in solution.random.items()]
        ridges = [model.sigma2 / own.standard_deviation**2 for own in solution.random.values()]
        surface = self._surface(rows)
        self.design = sparse.hstack([surface, *(1.0 * own for own in levels)], format="csr")
        others = [np.zeros(surface.shape[1] - len(mass))]
        others += [np.full(own.shape[1], ridge) for own, ridge in zip(levels, ridges, strict=True)]
        self.weights = np.ones(len(rows[y])) if weights is None else rows[weights]
        weighted = self.design.T * self.weights
        matrix = weighted @ self.design
        matrix += sparse.block_diag([penalty, sparse.diags_array(np.concatenate(others))])
        options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        self.solve = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options).solve
        self.coefficients, self.sigma2 = self.solve(weighted @ rows[y]), model.sigma2
        self.squares = self.weights @ (rows[y] - self.design @ self.coefficients) ** 2

    def at(self, points):
        """The design of the surface, with zeros for the random levels."""
        surface = self._surface(points)
        surface.resize((surface.shape[0], self.design.shape[1]))
        return surface

    def mean_and_covariance(self, design):
        dense = design.toarray() if sparse.issparse(design) else np.atleast_2d(design)
        return dense @ self.coefficients, self.sigma2 * dense @ self.solve(dense.T)

    def _surface(self, points):
        term = self.smoother.term
        places = positions(points[term.u], points[term.v], term.spherical)
        corners = self.nodes[self.triangles]
        near = cKDTree(corners.mean(axis=1)).query(places, 8)[1]
        shares = np.linalg.solve(corners[near].mT, places[:, None, :, None])[..., 0]
        rows, best = np.arange(len(places)), shares.min(axis=2).argmax(axis=1)
        shares, nodes = shares[rows, best], self.triangles[near[rows, best]]
        assert shares.min() > -1e-7
        entries = (shares / shares.sum(axis=1, keepdims=True)).ravel()
        basis = sparse.csr_array(
            (entries, (rows.repeat(3), nodes.ravel())), (len(rows), len(self.nodes))
        )
        added = [t.null(points).T for t in self.smoother.formula.fixed.terms if not t.penalised]
        return sparse.csr_array(sparse.hstack([basis, *map(sparse.csr_array, added)]))

    def _elements(self):
        """∫ ∇φᵢ·∇φⱼ from the gradients, and Voronoi areas from the circumcentres."""
        corners, n = self.nodes[self.triangles], len(self.nodes)
        sides = corners[:, 1:] - corners[:, :1]
        inverses = sides.mT @ np.linalg.inv(sides @ sides.mT)
        gradients = inverses @ [[-1, 1, 0], [-1, 0, 1]]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        entries = (areas[:, None, None] * gradients.mT @ gradients).ravel()
        pairs = self.triangles.repeat(3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        spokes = corners - (corners[:, :1] + (inverses @ (sides**2).sum(axis=2)[..., None]).mT / 2)
        wedges = np.linalg.norm(np.cross(spokes, np.roll(spokes, 1, axis=1)), axis=2) / 4
        mass = np.bincount(self.triangles.ravel(), (wedges + np.roll(wedges, -1, axis=1)).ravel())
        return sparse.csr_array((entries, pairs), (n, n)), mass


def assert_agrees(model, reference, points, y, rtol=0.03):
    """Within 0.02 standard errors RMS, with 97% of the errors within 3% and all within `rtol`."""
    mean, covariance = reference.mean_and_covariance(reference.at(points))
    errors, found = np.sqrt(covariance.diagonal()), model.predict(points)
    assert np.sqrt(np.mean(((found[y].values - mean) / errors) ** 2)) < 0.02
    assert np.quantile(abs(found[f"{y}_se"] / errors - 1), 0.97) < 0.03
    np.testing.assert_allclose(found[f"{y}_se"], errors, rtol=rtol)
