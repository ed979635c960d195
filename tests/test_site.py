"""The manual names the public API: all of it, and nothing else."""

import re
from pathlib import Path

import pytest

import dsspline

ROOT = Path(__file__).parent.parent
API = sorted(ROOT.glob("docs/api/*.rst"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *API]
# An error's name in a traceback, Dask's settings, and files.
OTHER_USES = {"errors", "memory", "scratch", "solver", "sbatch", "sif", "tar"}


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in API)
    names = {*dir(dsspline), *dsspline.supersaturated.__all__} - {"__version__"}
    assert [n for n in names if not re.search(rf"auto\w+:: (dsspline\.)?{n}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_no_private_module(page):
    named = set(re.findall(r"\bdsspline\.(\w+)", page.read_text(encoding="utf-8")))
    assert named - set(dir(dsspline)) - OTHER_USES == set()


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}
    assert pages - set(re.findall(r"\(docs/([\w-]+\.md)\)", readme)) == set()
