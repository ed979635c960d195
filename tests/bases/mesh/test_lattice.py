import numpy as np
import pytest
from mesh_reference import RADIUS_KM, hat_functions, positions, vectors
from numpy.testing import assert_allclose
from scipy.special import sph_harm_y

from dsspline.bases.mesh.lattice import Globe, Rectangle
from dsspline.bases.mesh.penalty import Penalty


def quadratic(upper, values):
    return 2 * values @ (upper @ values) - upper.diagonal() @ values**2


def integrals(lattice, values):
    """∫ (Δf)² and ∫ |∇f|² on the unit sphere."""
    penalty = Penalty(lattice)
    bending = quadratic(penalty.bending, values) * (RADIUS_KM / lattice.spacing) ** 2
    return np.array([bending, quadratic(penalty.stretching, values)])


@pytest.mark.parametrize(("degree", "order"), [(1, 0), (2, 1), (5, 3)])
def test_the_penalty_converges_to_its_integral_for_spherical_harmonics(degree, order):
    eigenvalue, errors = degree * (degree + 1), []
    for divisions in (8, 16, 32):
        lon, lat = np.radians(Globe(divisions).coordinates())
        values = sph_harm_y(degree, order, np.pi / 2 - lat, lon).real * np.sqrt(2 if order else 1)
        errors.append(abs(integrals(Globe(divisions), values) / [eigenvalue**2, eigenvalue] - 1))
    assert (errors[1] < errors[0] / 3).all()
    assert (errors[2] < errors[1] / 3).all()
    assert errors[2].max() < 0.01


def test_a_regional_penalty_is_that_of_the_sphere_not_of_its_map():
    # f = exp(k (z − 1)) about a point 35° from the map's centre, where areas differ by a fifth.
    k, z = 40, np.linspace(-1, 1, 200_001)
    f = np.exp(k * (z - 1))
    integrands = [((k**2 * (1 - z**2) - 2 * k * z) * f) ** 2, k**2 * (1 - z**2) * f**2]
    lattice = Rectangle.around(np.array([-4e3, 0]), np.array([4e3, 8e3]), 100.0, (1.0, 0.0, 0.0))
    values = np.exp(k * (vectors(*lattice.coordinates()) @ vectors([0], [35])[0] - 1))
    assert_allclose(integrals(lattice, values), 2 * np.pi * np.trapezoid(integrands, z), rtol=0.01)


@pytest.mark.parametrize("divisions", [1, 2, 5])
def test_the_globe_locates_points_also_on_its_edges_and_corners(divisions):
    globe = Globe(divisions)
    nodes, triangles = vectors(*globe.coordinates()), globe.triangles()
    scattered = np.random.default_rng(0).normal(size=(300, 3))
    points = np.vstack([scattered, nodes, nodes[triangles[:, 1:]].sum(axis=1), np.eye(3)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    corners, shares = globe.locate(points.T)
    basis = np.zeros((len(points), globe.n_nodes))
    np.put_along_axis(basis, corners, shares, axis=1)

    assert len(triangles) == 2 * globe.n_nodes - 4
    assert set(map(frozenset, corners.tolist())) <= set(map(frozenset, triangles.tolist()))
    assert_allclose(basis, hat_functions(nodes, triangles, points), atol=1e-12)


def test_a_rectangle_locates_points_up_to_its_rim_and_none_beyond():
    lattice = Rectangle.around(np.array([3.0, -2.0]), np.array([7.0, 1.0]), 0.7)
    nodes, triangles = positions(*lattice.coordinates(), False), lattice.triangles()
    points = np.hstack([np.random.default_rng(0).uniform(-5, 10, (2, 3000)), nodes.T[:2]])
    corners, shares = lattice.locate(points)
    inside = ~np.isnan(shares).any(axis=1)
    basis = np.zeros((points.shape[1], lattice.n_nodes))
    np.put_along_axis(basis, corners, shares, axis=1)

    reach = np.maximum(abs(points[0] - 5) - 2, abs(points[1] + 0.5) - 1.5)
    assert inside[reach < 1.39].all()
    assert not inside[reach > 2.1].any()
    assert set(map(frozenset, corners.tolist())) <= set(map(frozenset, triangles.tolist()))
    expected = hat_functions(nodes, triangles, positions(*points[:, inside], False))
    assert_allclose(basis[inside], expected, atol=1e-12)


def test_spacing_is_the_mean_side_of_the_globes_triangles():
    globe = Globe.with_spacing(400)
    nodes, triangles = RADIUS_KM * vectors(*globe.coordinates()), globe.triangles()
    sides = np.linalg.norm(nodes[triangles] - nodes[np.roll(triangles, 1, axis=1)], axis=2)
    assert 380 < globe.spacing <= 400
    assert sides.mean() == pytest.approx(globe.spacing, rel=0.015)
    assert 0.75 < sides.min() / globe.spacing < sides.max() / globe.spacing < 1.12
