"""Set-up shared by the tests and by the examples in docstrings and docs."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

# Several test processes share the cores; BLAS threads would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

REAL_DATA = Path(__file__).parent.parent / "shared" / "data"


@pytest.fixture(autouse=True)
def _examples_write_to_a_temporary_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(scope="session")
def real_data():
    """Gives the path of a public data file, or skips the test where it is absent."""

    def find(name):
        if not (REAL_DATA / name).exists():
            pytest.skip(f"needs the real data file ../shared/data/{name}")
        return REAL_DATA / name

    return find
