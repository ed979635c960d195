"""The numbering of nested meshes, against the meshes that one solve uses."""

import numpy as np
import pytest
from mesh_reference import RADIUS_KM, vectors
from scipy.spatial import cKDTree

from dsspline.bases.mesh.lattice import Globe, Rectangle
from dsspline.bases.tiles.atlas import Pyramid
from dsspline.bases.tiles.layers import reaching
from dsspline.bases.tiles.windows import HALO, Twins

BOX = np.array([-3.0, 10.0]), np.array([250.0, 150.0])
PYRAMIDS = [Pyramid(Globe(13), 1), Pyramid(Globe(40), 1), Pyramid.on_plane(*BOX, 1.0)]


def test_a_level_of_the_globe_has_the_nodes_and_triangles_of_that_globe():
    level, globe = Pyramid(Globe(3), 1)[0], Globe(12)
    nodes, corners = np.unique(level.corners(level.all_triangles()), return_inverse=True)
    distances, same = cKDTree(globe.layout().T).query(
        level.vertices(nodes) * globe.spacing / RADIUS_KM
    )
    assert len(nodes) == globe.n_nodes and distances.max() < 1e-12
    assert set(map(frozenset, same[corners].tolist())) == set(
        map(frozenset, globe.triangles().tolist())
    )
    assert sum(map(level.n_owned, range(10))) == globe.n_nodes


def test_a_plane_keeps_the_nodes_that_one_solve_would_have():
    pyramid = PYRAMIDS[2]
    nodes = np.unique(pyramid[0].corners(pyramid[0].all_triangles()))
    single = np.transpose(Rectangle.around(*BOX, 1.0).coordinates())
    single = single[((single >= BOX[0]) & (single <= BOX[1])).all(axis=1)]
    tree = cKDTree(pyramid[0].vertices(nodes)[:, :2] + pyramid.top.origin)
    assert pyramid.depth == 1 and tree.query(single)[0].max() < 1e-9


@pytest.mark.parametrize("spacing", [0.03, 1.0, 5.0, 10.0, 37.0, 120.0, 900.0])
def test_a_globe_is_at_most_a_tenth_finer_than_asked(spacing):
    assert spacing / 1.12 < Pyramid.on_globe(spacing).spacing <= spacing


def test_shares_rebuild_points_at_the_poles_the_dateline_and_the_corners():
    level, rng = Pyramid.on_globe(1.0)[0], np.random.default_rng(0)
    lon, lat = (
        np.r_[rng.uniform(-180, 180, 500), 0, 180, -180, 0],
        np.r_[rng.uniform(-90, 90, 500), 90, 0, 0, -90],
    )
    points = np.vstack([vectors(lon, lat), Globe(2).layout().T])
    triangles, shares = level.locate(points.T)
    corners = level.vertices(level.corners(triangles).ravel()).reshape(-1, 3, 3)
    rebuilt = np.einsum("pi,pij->pj", shares, corners)
    assert shares.min() > -1e-6
    np.testing.assert_allclose(
        rebuilt / np.linalg.norm(rebuilt, axis=1)[:, None], points, atol=1e-12
    )


@pytest.mark.parametrize("pyramid", PYRAMIDS)
def test_every_window_is_a_true_piece_of_its_mesh(pyramid):
    level = pyramid[0]
    everything = level.all_triangles()
    nodes, degrees = np.unique(level.corners(everything), return_counts=True)
    for tile in np.unique(level.tiles_of(everything)).tolist()[:12]:
        window = Twins.of(level, tile).fine
        np.testing.assert_array_equal(window.nodes[window.corners], level.corners(window.triangles))
        assert len(set(window.nodes.tolist())) == len(window.nodes)
        # Every node whose Laplacian an equation needs has all its triangles.
        inner = (window.shape.hops <= HALO + 1) & window.is_on_mesh
        found = np.bincount(window.corners[window.is_present].ravel(), minlength=len(inner))
        np.testing.assert_array_equal(
            found[inner], degrees[np.searchsorted(nodes, window.nodes[inner])]
        )
        for node in window.nodes[window.weights > 0][::211]:
            assert tile in reaching(level, np.array([node]))
