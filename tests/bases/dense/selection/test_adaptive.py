"""Adaptive basis sampling."""

import numpy as np
import pytest
from knot_search import select
from scipy.stats import kstest

from dsspline.bases.dense.selection.methods import MAX_SLICES, Adaptive, scott_slices
from dsspline.core.rows import Rows
from dsspline.core.survey import Surveying
from dsspline.core.terms.base import Formula
from dsspline.core.terms.cubic import Cubic

X = np.linspace(0, 1, 40_001)


def _survey(y):
    return Surveying(Formula.of(Cubic("a"))).summarise(Rows({"a": X[: len(y)]}, y))


def test_scotts_rule_is_numpys():
    y = np.random.default_rng(0).gamma(2, size=1600)
    assert scott_slices(_survey(y)) == len(np.histogram_bin_edges(y, "scott")) - 1


def test_a_constant_response_is_no_obstacle():
    assert scott_slices(_survey(np.ones(100))) <= MAX_SLICES
    assert len(set(select(Cubic("a"), {"a": X}, 9, "abs", np.ones(len(X)))["a"])) == 9


@pytest.mark.parametrize("sample_size", [400, 50_000])
def test_each_slice_gives_equally_many_knots(sample_size):
    knots = select(Cubic("a"), {"a": X}, 50, Adaptive(5), X**8, sample_size=sample_size)["a"]
    assert np.histogram(knots**8, 5, (0, 1))[0].tolist() == [10] * 5
    assert np.histogram(knots[:10] ** 8, 5, (0, 1))[0].tolist() == [2] * 5


def test_a_thin_slice_gives_all_its_rows_and_the_others_make_up():
    y = np.where(np.arange(len(X)) < 3, 10.0, X > 0.5)
    knots = select(Cubic("a"), {"a": X}, 43, Adaptive(10), y)["a"]
    assert np.histogram(knots, [0, X[3], 0.5, 1])[0].tolist() == [3, 20, 20]


def test_draws_within_a_slice_are_uniform_and_follow_the_seed():
    first, second = (select(Cubic("a"), {"a": X}, 300, Adaptive(1), X, seed=s)["a"] for s in (0, 1))
    assert kstest(first, "uniform").pvalue > 0.01
    assert len(set(first) & set(second)) < 15


def test_with_more_slices_than_knots_crowded_slices_are_not_preferred():
    knots = select(Cubic("a"), {"a": X}, 100, Adaptive(1000), X**6)["a"]
    assert kstest(knots**6, "uniform").pvalue > 0.01


def test_positions_that_occur_in_every_slice_are_taken_once():
    points = {"a": np.repeat(np.arange(30.0), 200)}
    y = np.random.default_rng(0).random(6000)
    assert sorted(select(Cubic("a"), points, 30, Adaptive(100), y)["a"]) == list(range(30))
