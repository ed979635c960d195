"""No state of the compile cache stops or corrupts a compiled function, and damage heals."""

import re
import resource
import shutil
from contextlib import contextmanager
from pathlib import Path

import numba
import numpy as np
import pytest

import dsspline
from dsspline.core.compiled import compiled


def halve(x):
    return x / 2


def is_cached(value=3):
    """Call `halve` as a new process would, and tell whether the disk had it."""
    function = compiled(halve)
    assert function(value) == value / 2
    return bool(function.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@contextmanager
def files_of_at_most(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "one bit": flip_a_bit,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_not_used_and_heals(cache, suffix, damage):
    assert not is_cached()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


def test_a_full_disk_leaves_no_file(cache):
    with files_of_at_most(0):
        assert not is_cached()
    assert not [path for path in cache.rglob("*") if path.is_file()]
    assert [is_cached(), is_cached()] == [False, True]


def test_an_index_that_points_at_other_code_is_not_believed(cache):
    assert not is_cached(3)
    (index,), (data,) = cache.rglob("*.nbi"), cache.rglob("*.nbc")
    room, code_for_integers = 2 * index.stat().st_size, data.read_bytes()
    index.unlink()
    with files_of_at_most(room):  # For a new index, but not for the code that it names.
        assert not is_cached(2.5)
    assert index.exists() and data.read_bytes() == code_for_integers
    assert [is_cached(2.5), is_cached(2.5)] == [False, True]


def test_a_folder_that_can_no_longer_be_written_is_done_without(cache):
    function = compiled(halve)
    (folder,) = cache.iterdir()
    shutil.rmtree(folder)
    folder.touch()  # Permissions would not stop root.
    assert function(3) == 1.5


def test_all_compiled_code_goes_through_this_cache():
    sources = Path(dsspline.__file__).parent.rglob("*.py")
    assert not [path for path in sources if re.search(r"jit\(.*cache=", path.read_text())]
