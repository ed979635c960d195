import ast
from dataclasses import dataclass, field, fields, make_dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from clusters import Summing, checkpoint_at

import dsspline
from dsspline.bases.register import CODEC
from dsspline.core.blocks import Tally
from dsspline.core.rows import Rows
from dsspline.core.stored import stored
from dsspline.storage.codec import digest
from dsspline.storage.versions import format_1
from dsspline.storage.versions.migrations import migrated


@pytest.fixture
def round_trip(tmp_path):
    checkpoint = checkpoint_at(tmp_path)

    def through_a_file(value):
        checkpoint.save("value.npz", value)
        return checkpoint.load("value.npz")

    return through_a_file


def test_summaries_of_every_kind_survive_the_file(round_trip):
    rows = Rows({"name": np.array(["é", "", "a\0"], object)}, np.array([0.1, np.inf, -0.0]))
    value = {
        (1, "a"): [None, True, 2**70, 0.1, float("inf"), "text", frozenset({3})],
        2.5: (rows, Tally(3, {"missing": 1}, ((),))),
        None: [np.empty((0, 3), object), np.array(["2003-05-01"], "datetime64[D]")],
    }
    assert repr(round_trip(value)) == repr(value)
    assert digest(round_trip(value)) == digest(value)


def test_arrays_of_any_type_and_size_return_from_a_long_list(round_trip):
    kinds = [np.arange(3, dtype="i4"), np.array([2**60 + 1]), np.empty((0, 2)), np.ones(2**18 + 1)]
    tree = [*kinds, np.array(["é", ""], object), np.arange(6.0).reshape(2, 3).T] * 3
    for found, expected in zip(round_trip(tree), tree, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("kind", ["csr_array", "csc_array", "coo_array", "dia_array"])
def test_sparse_matrices_survive_the_file(round_trip, kind):
    matrix = getattr(scipy.sparse, kind)(np.triu(np.arange(12.0).reshape(3, 4)))
    assert type(round_trip(matrix)) is type(matrix)
    np.testing.assert_array_equal(round_trip(matrix).toarray(), matrix.toarray())


def test_other_objects_are_not_pickled(round_trip):
    with pytest.raises(TypeError, match=r"Summing.* cannot be stored"):
        round_trip(Summing())


def test_a_digest_knows_a_class_by_its_kind_and_a_new_field_only_once_it_is_set():
    before = stored("work")(make_dataclass("Work", [("size", int)]))
    after = stored("work")(make_dataclass("Moved", [("size", int), ("reach", float, 0.0)]))
    other = stored("rest")(make_dataclass("Work", [("size", int)]))
    assert digest(after(3)) == digest(before(3))
    assert len({digest(x) for x in (before(3), before(4), after(3, 0.5), other(3))}) == 4


def test_a_digest_passes_over_fields_that_are_not_compared():
    @dataclass
    class Work:
        limit: int = field(compare=False)

    assert digest(Work(1)) == digest(Work(2))


def test_a_digest_tells_arrays_apart_by_values_type_and_shape():
    arrays = np.zeros(4), np.zeros(4, int), np.zeros((2, 2)), np.array([0, 0, 0, 1e-300])
    assert len(set(map(digest, arrays))) == 4


def test_the_codec_has_every_labelled_class():
    labels = [
        node.args[0].value
        for path in Path(dsspline.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "stored"
    ]
    assert sorted(labels) == sorted(CODEC.classes)


def test_no_kind_or_field_of_format_2_has_gone():
    """Losing one needs a new format, with its migration."""
    for line in (Path(__file__).parents[1] / "format_2" / "kinds.txt").read_text().splitlines():
        kind, *names = line.split()
        assert {item.name for item in fields(CODEC.classes[kind])} >= set(names), kind


def test_every_class_of_format_1_has_its_kind_and_fields_or_a_migration():
    for kind, names in format_1.OLD_CLASSES.values():
        old = {"kind": kind, "fields": dict.fromkeys(names.split())}
        now = {item.name for item in fields(CODEC.classes[kind])}
        assert now >= migrated(old, 1)["fields"].keys(), kind
