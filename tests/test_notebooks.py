"""The stored notebooks. Building the manual executes them; see docs/conf.py."""

import os
import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")
pytest.importorskip("matplotlib")

pytestmark = pytest.mark.notebooks

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(notebook, folder):
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=600, kernel_name="python3")
    return client.execute(cwd=folder, env=environment)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures_by_cell(notebook):
    return [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


@each_notebook
def test_a_stored_notebook_is_small_and_clean(path):
    notebook = nbformat.read(path, 4)
    assert any(pictures_by_cell(notebook))
    assert path.stat().st_size < 400_000
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        text = output.get("text") or output.data.get("text/plain", "")
        assert not re.search(r"(?<![\w/])/\w+/\w+", text)


def test_a_plot_shows_once_however_a_cell_ends(tmp_path):
    setup = "import dsspline; m = dsspline.fit({'x': [1, 2, 3, 4], 'y': [1, 3, 2, 5]}, 'y', 'x')"
    sources = [setup, "m.plot()", "m.plot();", "figure = m.plot()", "display(m.plot())", "pass"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    assert pictures_by_cell(execute(notebook, tmp_path)) == [0, 1, 1, 1, 1, 0]
