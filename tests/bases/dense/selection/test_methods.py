"""What every method of selection promises."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from knot_search import as_rows, plan, select
from scipy.spatial.distance import cdist, pdist

from dsspline.bases.dense.selection.designs import DESIGNS
from dsspline.bases.dense.selection.frame import TRANSFORMS
from dsspline.bases.dense.selection.methods import Adaptive, SpaceFilling, Uniform, parse_selection
from dsspline.core.geometry import unit_vectors
from dsspline.core.rows import Rows, take
from dsspline.core.terms.cubic import Cubic, Periodic
from dsspline.core.terms.parametric import Factor
from dsspline.core.terms.radial import Sphere, ThinPlate
from dsspline.errors import InputError

PLANE, GLOBE = ThinPlate(("a", "b")), Sphere("a", "b")
N = 3000

# The uniform design takes long to make, and is then searched for like any other.
SPREADING = [SpaceFilling(name) for name in DESIGNS if name != "centred"]
MAPPED = [SpaceFilling(d, t) for d in ("farthest", "sobol") for t in TRANSFORMS if t != "none"]
METHODS = [SpaceFilling(), *SPREADING, *MAPPED, Adaptive(), Adaptive(3), Uniform()]


def _layouts():
    random = np.random.default_rng(1)
    u, v = random.random((2, N))
    everywhere = {"a": 360 * u, "b": np.degrees(np.arcsin(2 * v - 1))}
    cap = {"a": 360 * u, "b": 90 - 10 * np.sqrt(v)}
    lattice = {"a": np.floor(30 * u), "b": np.floor(20 * v)}
    labels = np.array(["x", "y", "z"], dtype=object)[(3 * v).astype(int)]
    return {
        "globe": (GLOBE, everywhere),
        "patch": (GLOBE, {"a": 10 + 0.2 * u, "b": 50 + 0.1 * v}),
        "dateline": (GLOBE, {"a": (170 + 20 * u + 180) % 360 - 180, "b": 20 * v}),
        "pole": (GLOBE, cap),
        "islands": (PLANE, {"a": u + 4 * (u > 0.5), "b": v + 3 * (u > 0.5)}),
        "ring": (PLANE, {"a": (4 + v) * np.cos(7 * u), "b": (4 + v) * np.sin(7 * u)}),
        "repeats": (PLANE, lattice),
        "line": (Cubic("a"), {"a": u}),
        "tensor": (Cubic("a") * Cubic("b"), {"a": u, "b": v}),
        "lattice": (Cubic("a") * Cubic("b"), lattice),
        "factor": (Cubic("a") * Factor("b"), {"a": u, "b": labels}),
        "seasons": (GLOBE * Periodic("t", period=7), everywhere | {"t": 7 * random.random(N)}),
    }


LAYOUTS = _layouts()
RESPONSE = np.random.default_rng(2).standard_normal(N)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_knots_are_exactly_q_distinct_rows(method):
    for name, (formula, points) in LAYOUTS.items():
        knots = as_rows(select(formula, points, 40, method, RESPONSE))
        assert len(knots) == len(set(knots)) == 40, name
        assert set(knots) <= set(as_rows(points)), name


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("n_knots", [1, 12])
def test_every_position_can_be_a_knot(method, n_knots):
    # Two of the positions are closer than the rounding of the unit cube.
    values = np.tile(np.append(np.arange(11.0), 1e-12), 5)
    knots = select(Cubic("a"), {"a": values}, n_knots, method, RESPONSE[:60])["a"]
    assert len(set(knots)) == len(knots) == n_knots


@pytest.mark.parametrize("method", SPREADING, ids=repr)
@pytest.mark.parametrize(
    "layout", ["globe", "patch", "dateline", "pole", "islands", "ring", "repeats"]
)
def test_knots_cover_the_data_better_than_random_ones(method, layout):
    term, points = LAYOUTS[layout]

    def reach(selection, seed):
        knots = select(term, points, 60, selection, seed=seed)
        return np.mean(cdist(term.embed(points).T, term.embed(knots).T).min(axis=1) ** 4)

    by_chance = np.mean([reach("uniform", seed) for seed in range(8)])
    # A plain Latin hypercube is even only along the axes, so it is little better than chance.
    assert np.mean([reach(method, seed) for seed in range(2)]) < by_chance * (
        1.1 if method.design == "lhs" else 0.8
    )


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    method=st.sampled_from(METHODS),
    layout=st.sampled_from(sorted(LAYOUTS)),
    cuts=st.lists(st.integers(0, N), max_size=4),
    shuffle=st.integers(0, 2**16),
)
def test_chunking_and_row_order_change_nothing(method, layout, cuts, shuffle):
    formula, points = LAYOUTS[layout]
    order = np.random.default_rng(shuffle).permutation(N)
    whole = select(formula, points, 25, method, RESPONSE)
    parts = select(formula, take(points, order), 25, method, RESPONSE[order], cuts)
    assert as_rows(parts) == as_rows(whole)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_longitude_convention_changes_nothing(method):
    _, points = LAYOUTS["dateline"]
    west = select(GLOBE, points, 30, method, RESPONSE)
    east = select(GLOBE, points | {"a": points["a"] % 360}, 30, method, RESPONSE)
    np.testing.assert_allclose(
        unit_vectors(*west.values()), unit_vectors(*east.values()), atol=1e-14
    )


@pytest.mark.parametrize("layout", ["tensor", "lattice"])
@pytest.mark.parametrize("formula", [PLANE, Cubic("a") * Cubic("b")], ids=str)
def test_default_knots_follow_a_change_of_units(formula, layout):
    _, points = LAYOUTS[layout]
    moved = select(formula, {name: 3.7 * x - 100 for name, x in points.items()}, 30)
    for name, values in select(formula, points, 30).items():
        np.testing.assert_allclose(moved[name], 3.7 * values - 100)


@pytest.mark.parametrize("method", ["farthest", "sobol", "maxpro"])
def test_each_level_of_a_factor_gets_its_share(method):
    knots = select(*LAYOUTS["factor"], 30, method)
    assert np.unique(knots["b"], return_counts=True)[1].min() >= 9


def test_knots_do_not_crowd_where_a_period_wraps():
    times = np.random.default_rng(0).uniform(0, 700, N)
    phases = np.sort(select(Periodic("t", period=7), {"t": times}, 16)["t"] % 7)
    np.testing.assert_allclose(np.diff(phases, append=phases[0] + 7), 7 / 16, rtol=0.1)


def test_farthest_points_are_within_half_of_the_best_separation():
    term, points = LAYOUTS["ring"]
    knots = term.embed(select(term, points, 50, "farthest", sample_size=N + 1)).T
    assert pdist(knots).min() >= cdist(term.embed(points).T, knots).min(axis=1).max()


def test_farthest_points_reach_rows_that_the_sample_misses():
    random = np.random.default_rng(0)
    a, b = np.hstack([random.random((2, 50_000)), [[3.0, 0.0], [0.0, 3.0]]])
    assert {(3.0, 0.0), (0.0, 3.0)} <= set(as_rows(select(PLANE, {"a": a, "b": b}, 20)))


def test_a_cluster_inside_one_cell_still_gets_spread_knots():
    a, b = np.hstack([1e-4 * np.random.default_rng(0).random((2, N)), [[1.0], [1.0]]])
    knots = PLANE.embed(select(PLANE, {"a": a, "b": b}, 26)).T
    assert pdist(knots).min() > 1e-5


def test_many_predictors_need_no_pass():
    names = tuple("abcdefghijklmnopqrstuvwxyz")
    points = dict(zip(names, np.random.default_rng(0).random((26, 500)), strict=True))
    formula = sum(map(Cubic, names[1:]), Cubic("a"))
    _, search = plan(formula, Rows(points, np.zeros(500)), 10, "farthest")
    assert not search.needs_pass
    assert len(set(as_rows(search.knots(None)))) == 10


@pytest.mark.parametrize("method", [SpaceFilling(), *MAPPED[-2:], Adaptive()], ids=repr)
def test_a_search_travels_to_workers_and_keeps_few_rows(method):
    a, b, y = np.random.default_rng(0).random((3, 70_000))
    rows = Rows({"a": a, "b": b}, y)
    _, search = plan(PLANE, rows, 10, method)
    summary = pickle.loads(pickle.dumps(search)).summarise(rows)
    assert len(pickle.dumps(summary)) < 20_000
    assert as_rows(search.knots(summary)) == as_rows(select(PLANE, rows.x, 10, method, y, [999]))


@pytest.mark.parametrize("method", ["uniform", "sobol", "halton", "farthest"])
def test_fewer_knots_are_a_prefix_of_more(method):
    formula, points = LAYOUTS["tensor"]
    few, many = (as_rows(select(formula, points, q, method, sample_size=N + 1)) for q in (5, 12))
    assert few == many[:5]


def test_names_stand_for_methods():
    assert parse_selection("sbs") == SpaceFilling()
    assert parse_selection("abs") == Adaptive()
    assert parse_selection("uniform") == Uniform()
    assert parse_selection("halton") == SpaceFilling(design="halton")
    assert str(parse_selection(Adaptive(10))) == "adaptive sampling (10 slices)"


def test_options_with_an_array_compare_and_print_by_value():
    options = SpaceFilling(np.array([[0.25, 0.5]]))
    assert {options} == {SpaceFilling([(0.25, 0.5)])}
    assert repr(options) == "SpaceFilling(design=((0.25, 0.5),), transform='none')"
    assert str(options) == "space-filling (given design)"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: parse_selection("sobel"), "selection='sobel' is not known.*'sobol'"),
        (lambda: parse_selection(["sbs"]), "is not known"),
        (lambda: SpaceFilling("grid"), "design='grid' is not known.*'maxpro'"),
        (lambda: SpaceFilling(transform="log"), "transform='log' is not known.*'ranks'"),
        (lambda: SpaceFilling([[0.5, 2.0]]), "entries from 0 to 1"),
        (lambda: SpaceFilling([[0.5, np.nan]]), "entries from 0 to 1"),
        (lambda: SpaceFilling({"a": [0.5]}), "go in knots="),
        (lambda: Adaptive(0), "whole number from 1"),
        (lambda: Adaptive(2.5), "whole number from 1"),
        (lambda: select(*LAYOUTS["tensor"], 2, SpaceFilling([0.1, 0.9])), "1 columns.*2 axes"),
        (lambda: select(*LAYOUTS["line"], 3, SpaceFilling([0.1, 0.9])), "give knots=2"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("formula", "design"),
    [
        (GLOBE * Periodic("c", period=0.3) + Cubic("c"), "farthest"),
        (PLANE * Cubic("c") * Cubic("d"), "projection"),
    ],
)
def test_the_default_design_depends_on_the_number_of_predictors(formula, design):
    points = dict(zip("abcd", np.random.default_rng(0).random((4, N)), strict=True))
    assert as_rows(select(formula, points, 20)) == as_rows(select(formula, points, 20, design))


def test_knots_of_a_tensor_product_do_not_line_up_along_the_axes():
    a, b, c = np.random.default_rng(0).random((3, 400_000))
    knots = select(Cubic("a") * Cubic("b") * Cubic("c"), {"a": a, "b": b, "c": c}, 30)
    # The grid has nine steps. Rows anywhere in a cell lie a quarter of a step from its centre.
    offsets = np.abs((9 * np.array(list(knots.values())) + 0.5) % 1 - 0.5)
    assert offsets.mean() > 0.2
