import numpy as np
import pytest

from dsspline.bases.dense.search import Stack
from dsspline.bases.dense.smoother import plan_dense
from dsspline.bases.dense.system import DenseSystem, RandomBlock, Ridge
from dsspline.core.criteria import GCV, REML, Tuning
from dsspline.core.rows import Rows, take
from dsspline.core.survey import Surveying
from dsspline.terms import cubic, random


@pytest.mark.parametrize("criterion", [GCV(1.4), REML()])
@pytest.mark.parametrize("eliminate", [False, True])
def test_the_gradient_is_that_of_the_criterion(criterion, eliminate):
    rng = np.random.default_rng(0)
    a, b, noise = rng.random((3, 300))
    rows = Rows({"a": a, "b": b, "k": rng.integers(0, 9, 300)}, np.sin(5 * a * b) + noise)
    formula = cubic("a", domain=(0, 1)) * cubic("b", domain=(0, 1)) + random("k")
    knots = take({"a": a, "b": b}, slice(20))
    smoother = plan_dense(formula, knots, Surveying(formula).summarise(rows), Tuning(criterion))
    sums = smoother.accumulate(rows)
    system = DenseSystem(300, 4, sums.gram)
    if eliminate:
        system = RandomBlock(sums, system, None).eliminate(np.array([5.0])).system
    stack, weights = Stack(smoother.whiteners), rng.uniform(20, 900, 5)

    def by_eigenvalues(step):
        path = Ridge(system.transformed(stack.features(weights * np.exp(step))))
        return criterion.objective(path.at(1.0))

    residual = system.residual_gram() if eliminate else system.gram
    value, gradient = stack.objective(system, residual, criterion, weights)
    differences = [(by_eigenvalues(h) - by_eigenvalues(-h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    assert value == pytest.approx(by_eigenvalues(0))
    np.testing.assert_allclose(gradient, differences, atol=1e-6)
