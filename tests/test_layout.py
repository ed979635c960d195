"""The rules of the layout that the import contract cannot state."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import dsspline

PACKAGE = Path(dsspline.__file__).parent
MODULES = list(PACKAGE.rglob("*.py"))


def test_no_folder_holds_more_than_15_modules():
    assert max(Counter(path.parent for path in MODULES).values()) <= 15


def test_no_two_classes_share_a_name():
    # These two are namespaces of their own, with the public names of their papers.
    inner = [path for path in MODULES if path.parent.name not in ("supersaturated", "datasets")]
    nodes = [node for path in inner for node in ast.parse(path.read_text("utf-8")).body]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_folder_of_tests_mirrors_one_of_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()} == {"deploy"}


@pytest.mark.parametrize("name", ["", ".datasets", ".selection", ".supersaturated", ".terms"])
def test_every_public_name_is_there_after_a_plain_import(name):
    code = f"import dsspline; [getattr(dsspline{name}, n) for n in dsspline{name}.__all__]"
    subprocess.run([sys.executable, "-c", code], check=True)
