import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsspline.engine.plan import Plan


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 97, 20_000, 300_000, 5_000_000]), min_size=1, max_size=300))
def test_the_tree_covers_every_block_once_and_in_order(sizes):
    plan = Plan.of(sizes)
    groups = [plan.blocks(index) for level, index in plan.walk(plan.root) if level == 0]
    assert all(groups)
    assert [block for group in groups for block in group] == list(range(len(sizes)))
    assert sum(plan.shares) == pytest.approx(1)


@pytest.mark.parametrize(("n_blocks", "size"), [(10, 10**6), (77, 130_000), (5_000, 200)])
def test_two_workers_would_share_the_groups_evenly(n_blocks, size):
    loads = np.zeros(2)
    for share in Plan.of([size] * n_blocks).shares:
        loads[loads.argmin()] += share
    assert 1 / loads.max() >= 1.9


def test_a_huge_archive_has_tasks_for_a_thousand_cores_but_not_one_a_chunk():
    assert 3_000 <= len(Plan.of([10**6] * 100_000).shares) <= 5_000
