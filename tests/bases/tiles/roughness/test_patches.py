"""A patch's likelihood and its slopes, against dense algebra."""

import numpy as np
import pytest
from mesh_reference import stiffness_and_mass

from dsspline.bases.tiles.atlas import Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.effects import level_columns
from dsspline.bases.tiles.roughness.patches import Patch, PatchFrame, lattice_of

N, SIDE = 150, 6
LOGS = np.array([1.0, -1.0, 0.3, -0.5, 0.7])


@pytest.fixture(scope="module")
def case():
    rng, lattice = np.random.default_rng(0), lattice_of(SIDE, 3)
    u, v, tip = rng.integers([SIDE, SIDE, 2], size=(N, 3)).T
    shares, y, w = rng.dirichlet([1, 1, 1], N), 50 + rng.normal(size=N), rng.uniform(1, 2, N)
    labels, corners = rng.integers(3, size=N), lattice.corners(u, v, tip)
    lines = TriangleSums.of(np.arange(N), level_columns(0, labels)[:, None], np.c_[shares, y], w)
    level = Pyramid.on_plane(np.zeros(2), np.full(2, 50.0), 1.0)[0]
    patch = Patch(PatchFrame(level, 0, np.array([70, 40]), 1), lattice, lines, corners)
    basis = np.zeros((N, lattice.width**2))
    np.put_along_axis(basis, corners, shares, axis=1)
    return patch, basis, y, w, labels[:, None] == np.arange(3)


def dense_objective(case, logs):
    """−2 log L from the covariance of the rows, with the constant and the slope projected out."""
    patch, basis, y, w, levels = case
    u, v = patch.lattice.layout
    nodes = np.c_[u + v / 2, v * 3**0.5 / 2, np.ones(len(u))]
    stiffness, mass = stiffness_and_mass(nodes, patch.lattice.shape.triangles)
    precision, *strengths, ridge = np.exp(logs)
    laplacian = stiffness / mass[:, None]
    penalty = sum(
        a * stiffness @ np.linalg.matrix_power(laplacian, k) for k, a in enumerate(strengths)
    )
    covariance = basis @ np.linalg.pinv(penalty, 1e-10) @ basis.T + np.diag(1 / (precision * w))
    covariance += levels @ levels.T / ridge
    rest = np.linalg.svd(basis @ nodes)[0][:, 3:]
    projected = rest.T @ covariance @ rest
    return np.linalg.slogdet(projected)[1] + y @ rest @ np.linalg.solve(projected, rest.T @ y)


@pytest.mark.parametrize("place", range(5))
def test_the_objective_and_its_slopes_are_those_of_the_rows_covariance(case, place):
    step = 1e-3 * np.eye(5)[place]
    expected = (dense_objective(case, LOGS + step) - dense_objective(case, LOGS - step)) / 2e-3
    fit = case[0].fit(LOGS, np.array([0]))
    assert (fit.energies - fit.dof)[place] == pytest.approx(expected, abs=1e-3)
    if place:  # The vague ridges of the fixed effects move with τ.
        ends = [case[0].fit(LOGS + sign * step, np.array([0])).objective for sign in (1, -1)]
        assert (ends[0] - ends[1]) / 2e-3 == pytest.approx(expected, abs=1e-3)


def test_the_lines_share_out_the_residual_energy(case):
    fit = case[0].fit(LOGS, np.array([0]))
    assert np.exp(LOGS[0]) * case[0].squares(fit).sum() == pytest.approx(fit.energies[0], rel=1e-4)
