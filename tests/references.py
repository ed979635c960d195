"""Plain dense solutions, written from the formulae and sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.spatial.distance import cdist


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def on_globe(n, seed=0, noise=0.3):
    """Rows spread evenly over the globe, with `smooth_field` as their truth."""
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    return {"lon": lon, "lat": lat, "v": smooth_field(lon, lat) + rng.normal(0, noise, n)}


def smooth_field(lon, lat):
    x, y, z = unit_vectors(np.ravel(lon), np.ravel(lat)).T
    return (285 + 10 * z + 5 * x * y + 3 * z**2).reshape(np.shape(lon))


def cubic_kernel(u, v):
    def k2(t):
        return ((t - 0.5) ** 2 - 1 / 12) / 2

    gap = np.abs(u[:, None] - v) - 0.5
    return np.outer(k2(u), k2(v)) - (gap**4 - gap**2 / 2 + 7 / 240) / 24


def cubic_basis(knots):
    """The basis on [0, 1] as a function of x, and its penalty."""
    penalty = np.zeros((len(knots) + 2,) * 2)
    penalty[2:, 2:] = cubic_kernel(knots, knots)
    return lambda x: np.column_stack([x**0, x, cubic_kernel(x, knots)]), penalty


def radial_basis(knots):
    """r² log r / 8π with linear functions free, for points (n, d), and its penalty."""

    def radial(points):
        r = cdist(points, knots)
        return r**2 * np.log(r + (r == 0)) / (8 * np.pi)

    def linear(points):
        centred = points - knots.mean(axis=0)
        return np.column_stack([np.ones(len(points)), centred @ whiten])

    _, spread, axes = np.linalg.svd(knots - knots.mean(axis=0), full_matrices=False)
    whiten = axes.T / spread
    free, m = null_space(linear(knots).T), knots.shape[1] + 1
    penalty = np.zeros((len(knots),) * 2)
    penalty[m:, m:] = free.T @ radial(knots) @ free
    return lambda points: np.hstack([linear(points), radial(points) @ free]), penalty


@dataclass
class DenseFit:
    coefficients: np.ndarray
    root: np.ndarray
    effective_dof: float
    sigma2: float
    gcv: float

    def predict(self, basis):
        return basis @ self.coefficients, np.linalg.norm(basis @ self.root, axis=1)


def qr_fit(basis, penalty, y, weights=None):
    """Minimise Σ w (y − basis b)² + bᵀ penalty b by QR, never squaring the basis."""
    n, roots = len(y), np.sqrt(np.ones(len(y)) if weights is None else weights)
    values, vectors = np.linalg.eigh(penalty)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * (np.diag(penalty) > 0)
    q, r = np.linalg.qr(np.vstack([basis * roots[:, None], root]))
    coefficients = solve_triangular(r, q[:n].T @ (y * roots))
    dof, rss = (q[:n] ** 2).sum(), (((y - basis @ coefficients) * roots) ** 2).sum()
    sigma2 = rss / (n - dof)
    covariance_root = solve_triangular(r, np.eye(len(r))) * np.sqrt(sigma2)
    return DenseFit(coefficients, covariance_root, dof, sigma2, n * rss / (n - dof) ** 2)
