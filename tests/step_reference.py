"""Maps through time by a plain dense solve, and small records to try them on."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
from scipy import linalg
from scipy.spatial import Delaunay

import dsspline
from dsspline.bases.stepped.solver import spans

START = np.datetime64("2020-01-01", "ns")
DAY = np.timedelta64(1, "D")
# Every parameter, so that nothing is searched for but the noise.
THETA = {
    **{"lasting": 1.0, "decaying": 0.8, "new": 0.3, "days": 3.0, "detail": 0.05},
    **{"range": 6.0, "tension": 0.2, "lasting_tension": 0.3, "rounding": 0.0, "unevenness": 0.0},
    **{"broad_slowness": 2.0, "fine_slowness": 0.6, "broad_newness": 0.5, "fine_newness": 2.0},
}


def drifting(x, y, days):
    """A steady pattern, and waves that pass over it."""
    steady = np.sin(x / 2.1) * np.cos(y / 2.7)
    return steady + 0.8 * np.sin(x / 2.9 - days / 2.5) * np.sin(y / 2.3 + days / 4.1)


def cloudy_days(days, n=80, side=10.0, noise=0.15, seed=0, field=drifting):
    """Scattered rows on a square, with a round cloud on each day. The field is that of noon."""
    rng = np.random.default_rng(seed)
    day = np.repeat(days, n)
    x, y = rng.uniform(0, side, (2, len(day)))
    cloud_x, cloud_y = rng.uniform(0, side, (2, len(days))).repeat(n, axis=1)
    rows = {"x": x, "y": y, "time": at_days(day + rng.random(len(day)))}
    rows["v"] = field(x, y, day + 0.5) + rng.normal(0, noise, len(day))
    return where(rows, np.hypot(x - cloud_x, y - cloud_y) > 0.35 * side)


def at_days(days):
    return START + (np.asarray(days) * 86_400e9).astype("m8[ns]")


def day_of(rows):
    return (rows["time"] - START) // DAY


def where(rows, kept):
    return {name: values[kept] for name, values in rows.items()}


def points_on(days, n=40, side=10.0, seed=1):
    """The same scattered places at noon of each day."""
    x, y = np.tile(np.random.default_rng(seed).uniform(0, side, (2, n)), len(days))
    return {"x": x, "y": y, "time": at_days(np.repeat(days, n) + 0.5)}


def daily(rows, extra="", spacing=1.25, **options):
    formula = f"mesh(x, y, time, spacing={spacing}, step='1D'){extra}"
    return dsspline.fit(rows, "v", formula, **{"theta": THETA, "progress": False} | options)


@contextmanager
def short_spans(length):
    """Cut even a short record into spans."""
    with ExitStack() as stack:
        for name in ("USUAL_STEPS", "_MOST_STEPS"):
            stack.enter_context(mock.patch.object(spans, name, length))
        yield


class DenseRecord:
    """The posterior of a daily model on a plane, from its rows, its nodes and its strengths.

    The unknowns are the departures of each of `days`, the lasting part, and then the columns of
    `fixed` and of `random`, which map rows to their design matrices.
    """

    def __init__(self, model, rows, days, weights=None, fixed=None, random=None):
        state = model._state
        parts, size = state.groups[0].solution.posterior.parts, state.smoother.size
        self._days, self._fixed = np.asarray(days), fixed or (lambda p: np.empty((len(p["x"]), 0)))
        self._nodes = np.column_stack([model.knots.x, model.knots.y])
        self._mesh, spacing = Delaunay(self._nodes), state.smoother.spacing
        powers = _powers(self._nodes / spacing, self._mesh.simplices)[: len(parts.passing)]
        lags = np.abs(np.subtract.outer(days, days))
        scales = parts.liveliness.at(self._days + (START - np.datetime64(0, "D")) // DAY)
        in_time = []
        for strength, new, memory in zip(
            parts.passing, parts.new_shares, parts.memories, strict=True
        ):
            root = np.linalg.cholesky((1 - new) * np.exp(-lags / memory) + new * (lags == 0))
            in_time.append(strength * np.linalg.inv(root * scales @ root.T))
        levels = np.empty((len(rows["v"]), 0)) if random is None else random(rows)
        precision = linalg.block_diag(
            sum(map(np.kron, in_time, powers)),
            np.tensordot(parts.lasting, powers, 1),
            np.zeros([self._fixed(rows).shape[1]] * 2),
            np.eye(levels.shape[1]) / (parts.spreads or [1.0])[0],
        )
        self._n_levels = levels.shape[1]
        design = self.design(rows)
        design[:, design.shape[1] - self._n_levels :] = levels
        weights = np.ones(len(design)) if weights is None else weights
        cells = np.unique([day_of(rows), self._triangles(rows)], axis=1, return_inverse=True)[
            1
        ].ravel()
        weights = weights / (parts.noise + parts.detail * np.bincount(cells, weights)[cells])
        gram = design.T @ (weights[:, None] * design)
        inverse = linalg.cho_solve(linalg.cho_factor(precision + gram), np.eye(len(gram)))
        self.effective_dof = np.vdot(inverse, gram)
        self.coefficients, self.covariance = (
            inverse @ (design.T @ (weights * rows["v"])),
            inverse * size**2,
        )

    @property
    def offsets(self):
        return self.coefficients[len(self.coefficients) - self._n_levels :]

    def design(self, points):
        n, triangles = len(self._nodes), self._triangles(points)
        affine = self._mesh.transform[triangles]
        places = np.column_stack([points["x"], points["y"]]) - affine[:, 2]
        shares = np.einsum("ijk,ik->ij", affine[:, :2], places)
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        design, rows = (
            np.zeros((len(shares), (len(self._days) + 1) * n)),
            np.arange(len(shares))[:, None],
        )
        for slices in (np.searchsorted(self._days, day_of(points))[:, None], len(self._days)):
            design[rows, slices * n + self._mesh.simplices[triangles]] = shares
        return np.hstack([design, self._fixed(points), np.zeros((len(design), self._n_levels))])

    def at(self, points):
        """The values and their standard errors."""
        design = self.design(points)
        return design @ self.coefficients, np.sqrt(
            ((design @ self.covariance) * design).sum(axis=1)
        )

    def mean(self, points):
        """The mean over some points, and its standard error."""
        weights = self.design(points).mean(axis=0)
        return weights @ self.coefficients, np.sqrt(weights @ self.covariance @ weights)

    def _triangles(self, points):
        return self._mesh.find_simplex(np.column_stack([points["x"], points["y"]]))


def _powers(nodes, triangles):
    """C (C⁻¹G)^k on those triangles that are equilateral with sides of 1."""
    sides = np.linalg.norm(nodes[triangles] - nodes[np.roll(triangles, 1, axis=1)], axis=2)
    stiffness, mass = np.zeros((len(nodes), len(nodes))), np.zeros(len(nodes))
    for corners in triangles[np.isclose(sides, 1).all(axis=1)]:
        stiffness[np.ix_(corners, corners)] += (3 * np.eye(3) - 1) / (2 * np.sqrt(3))
        mass[corners] += np.sqrt(3) / 12
    laplacian = stiffness / mass[:, None]
    return np.array([np.diag(mass) @ np.linalg.matrix_power(laplacian, k) for k in range(4)])


def disagreement(found, expected):
    """The largest distance in standard errors, and the RMS share by which the errors differ."""
    values, errors = expected
    distance = np.abs(found.v.values - values) / errors
    return distance.max(), np.sqrt(np.mean((found.v_se.values / errors - 1) ** 2))
