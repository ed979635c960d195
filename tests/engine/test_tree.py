import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsspline.engine.tree import TaskTree


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 97, 20_000, 300_000, 5_000_000]), min_size=1, max_size=300))
def test_the_tree_covers_every_block_once_and_in_order(sizes):
    tree = TaskTree.of(sizes)
    bundles = [tree.blocks(index) for level, index in tree.walk(tree.root) if level == 0]
    assert all(bundles)
    assert [block for bundle in bundles for block in bundle] == list(range(len(sizes)))
    assert sum(tree.shares) == pytest.approx(1)


@pytest.mark.parametrize(("n_blocks", "size"), [(10, 10**6), (77, 130_000), (5_000, 200)])
def test_two_workers_would_share_the_bundles_evenly(n_blocks, size):
    loads = np.zeros(2)
    for share in TaskTree.of([size] * n_blocks).shares:
        loads[loads.argmin()] += share
    assert 1 / loads.max() >= 1.9


def test_a_huge_archive_has_tasks_for_a_thousand_cores_but_not_one_a_chunk():
    assert 3_000 <= len(TaskTree.of([10**6] * 100_000).shares) <= 5_000
