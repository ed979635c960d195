import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from dsspline.bases.mesh.cholesky import Elimination, dissect


def factorable(matrix, dissection):
    upper = sparse.triu(sparse.coo_array(matrix), format="coo")
    elimination = Elimination(dissection, [upper])
    return elimination, elimination.place(upper)


def neighbours(rng, gap):
    """A definite matrix on scattered points, in two clusters that a wide gap disconnects."""
    points = rng.random((400, 2)) + np.outer(np.arange(400) % 2, [gap, 0])
    root = (cdist(points, points) < 0.06) * rng.normal(size=(400, 400))
    return points.T, root @ root.T + np.eye(400)


@pytest.mark.parametrize("gap", [0, 3])
def test_solve_determinant_and_selected_inverse_equal_dense_ones(gap):
    rng = np.random.default_rng(gap)
    points, matrix = neighbours(rng, gap)
    elimination, placed = factorable(matrix, dissect(points, sparse.csr_array(matrix)))
    factor, inverse = elimination.factorise([(1.0, placed)]), np.linalg.inv(matrix)
    right = rng.normal(size=(400, 3))

    assert len(elimination.fronts.children) > 10
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-12)
    root = factor.colour(np.eye(400))
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    assert_allclose(factor.into_inverse()[placed.slots], inverse[placed.upper.coords], atol=1e-12)


def test_local_unknowns_are_eliminated_below_the_root():
    points, matrix = neighbours(np.random.default_rng(0), 0)
    dissection = dissect(points, sparse.csr_array(matrix))
    links = np.vstack([np.eye(400)[::10], np.ones(400)])
    extended = dissection.extended(sparse.csr_array(links))
    bordered = np.block([[matrix, links.T], [links, 500 * np.eye(41)]])
    elimination, placed = factorable(bordered, extended)

    assert extended.front[400:].tolist() == [*dissection.front[::10], dissection.front.max()]
    determinant = elimination.factorise([(1.0, placed)]).log_determinant
    assert determinant == pytest.approx(np.linalg.slogdet(bordered)[1], rel=1e-12)


@pytest.mark.parametrize("weight", [-1.0, np.nan])
def test_a_matrix_that_is_not_definite_is_refused(weight):
    points, matrix = neighbours(np.random.default_rng(0), 0)
    elimination, placed = factorable(matrix, dissect(points, sparse.csr_array(matrix)))
    with pytest.raises(np.linalg.LinAlgError):
        elimination.factorise([(weight, placed)])
