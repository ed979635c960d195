import errno
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from clusters import Summing, checkpoint_at, lazy_blocks, one_block_a_task, reduce, using

from dsspline.engine.passes import Engine
from dsspline.errors import DssplineWarning, InputError, StorageError
from dsspline.storage.versions import format_1 as first_format

N_BLOCKS = 21


class WalltimeError(Exception):
    pass


class Reads(list):
    """A reader's hook that lists the blocks read, and stops the job after `limit` of them."""

    def __init__(self, limit=None):
        self.limit = limit

    def __call__(self, block):
        if len(self) == self.limit:
            raise WalltimeError
        self.append(block)


def two_passes(path, reads=None, knots=10):
    blocks = one_block_a_task(N_BLOCKS, reads)
    with using("sync"), Engine(checkpoint=checkpoint_at(path, knots=knots)) as engine:
        first, _ = engine.reduce(blocks, Summing(), "surveying")
        second, tally = engine.reduce(blocks, Summing(), "solving", dict)
    return first["sums"].tobytes(), second["sums"].tobytes(), tally


def interrupt(path, after):
    with pytest.raises(WalltimeError):
        two_passes(path, Reads(after))


@pytest.fixture(scope="module")
def undisturbed():
    return two_passes(None)


@pytest.mark.parametrize("after", [0, 6, 21, 38])
def test_a_rerun_reads_only_what_was_left_and_gives_the_same_bits(tmp_path, undisturbed, after):
    interrupt(tmp_path, after)
    reads = Reads()
    assert two_passes(tmp_path, reads) == undisturbed
    assert len(reads) == 42 - after
    assert two_passes(tmp_path, Reads(0)) == undisturbed
    assert not list(tmp_path.glob("*part*"))


def test_a_solve_that_was_cut_short_needs_no_data(tmp_path):
    cut_short = [True]

    def solve(summary):
        if cut_short.pop():
            raise WalltimeError
        return sum(summary["batches"])

    with pytest.raises(WalltimeError):
        reduce(one_block_a_task(N_BLOCKS), finish=solve, checkpoint=tmp_path)
    cut_short.append(False)
    blocks = one_block_a_task(N_BLOCKS, Reads(0))
    assert reduce(blocks, finish=solve, checkpoint=tmp_path)[0] == 50 * N_BLOCKS


def test_other_options_or_data_are_refused_and_the_checkpoint_kept(tmp_path, undisturbed):
    interrupt(tmp_path, 30)
    with pytest.raises(StorageError, match=r"other options\. It differs in knots"):
        two_passes(tmp_path, knots=11)
    for blocks in (
        one_block_a_task(N_BLOCKS, identity={"name": "other"}),
        one_block_a_task(N_BLOCKS - 1),
    ):
        with pytest.raises(StorageError, match="other data"):
            reduce(blocks, checkpoint=tmp_path, knots=10)
    assert two_passes(tmp_path, Reads(12)) == undisturbed


def test_another_lazy_array_is_other_data(tmp_path):
    reduce(lazy_blocks(a=da.ones(4, chunks=2)), checkpoint=tmp_path)
    with pytest.raises(StorageError, match="other data"):
        reduce(lazy_blocks(a=da.ones(4, chunks=2) + 1), checkpoint=tmp_path)


def test_sums_on_another_basis_are_not_mixed_in(tmp_path):
    @dataclass(frozen=True)
    class Scaled(Summing):
        basis: np.ndarray

        def summarise(self, rows):
            return {"rows": self.basis * len(rows)}

    with pytest.raises(WalltimeError):
        reduce(one_block_a_task(N_BLOCKS, Reads(9)), Scaled(np.ones(1)), checkpoint=tmp_path)
    summary, _ = reduce(one_block_a_task(N_BLOCKS), Scaled(-np.ones(1)), checkpoint=tmp_path)
    assert summary["rows"] == -50 * N_BLOCKS


def test_a_full_disk_loses_nothing_that_was_stored(tmp_path, undisturbed, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupt(tmp_path, 27)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with monkeypatch.context() as patch, pytest.warns(DssplineWarning, match="No space") as caught:
        patch.setattr(os, "fsync", full)
        assert two_passes(tmp_path) == undisturbed
    assert len(caught) == 1
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("damage", [lambda b: b[:200], lambda b: b.replace(b"sums", b"sumz")])
def test_a_damaged_part_is_done_again(tmp_path, undisturbed, damage):
    interrupt(tmp_path, 27)
    for path in tmp_path.glob("*.npz"):
        path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(DssplineWarning, match="damaged"):
        assert two_passes(tmp_path) == undisturbed


def test_unusable_paths_and_data_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(StorageError, match="holds files, but no"):
        checkpoint_at(tmp_path)
    with pytest.raises(StorageError, match="Cannot use"):
        checkpoint_at(tmp_path / "thesis.tex")
    with pytest.raises(InputError, match="mounted file system"):
        checkpoint_at("s3://bucket/checkpoint")
    with pytest.raises(InputError, match="cannot be recognised"):
        reduce(one_block_a_task(1, identity=None), checkpoint=tmp_path / "new")
    assert (tmp_path / "thesis.tex").read_text() == "precious"


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    """A copy of what `two_passes` had stored, in format 1, when it stopped after 26 reads."""
    # Its options were a line of text, not those of a fit.
    monkeypatch.setattr(first_format, "options_digest", lambda _: "605b776e998686bd87c7")
    return shutil.copytree(Path(__file__).parent / "checkpoint_format_1", tmp_path / "old")


def test_a_checkpoint_of_format_1_resumes(format_1, undisturbed):
    _, second, tally = two_passes(format_1, Reads(16))
    np.testing.assert_allclose(np.frombuffer(second), np.frombuffer(undisturbed[1]), rtol=1e-12)
    assert tally == undisturbed[2]


def test_a_later_format_names_the_release_that_reads_it(format_1):
    header = json.loads((format_1 / "checkpoint.json").read_text())
    (format_1 / "checkpoint.json").write_text(json.dumps(header | {"version": 3, "dsspline": "9"}))
    with pytest.raises(StorageError, match=r"has format 3.*Use dsspline 9 "):
        two_passes(format_1)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("dsspline.core.blocks", "Gone"),
        ("dsspline.gone", "Tally"),
        ("dsspline.core.blocks", "Tally"),
        ("dsspline.errors", "warn"),
        ("clusters", "Summing"),
    ],
)
def test_a_class_that_this_release_lacks_is_explained(format_1, module, name):
    tree = json.dumps(["record", module, name, {}]).encode()
    np.savez(format_1 / "pass-1.result.npz", tree=np.frombuffer(tree, np.uint8))
    with pytest.raises(StorageError, match=r"written by dsspline 0\.1\.0.*cannot resume"):
        two_passes(format_1)
