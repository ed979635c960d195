"""The manual as a site. From the repository's root: ``sphinx-build -W -c docs . build/site``.

The sources start at the root, so that links between docs/, notebooks/ and deploy/ are the same
in the repository and on the site. ``-D run_notebooks=0`` shows the notebooks' stored outputs.
"""

import os
import shutil
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import entry_points
from pathlib import Path

import dsspline

project = "dsspline"
release = dsspline.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # _execute does it, and checks the outcome.
nb_ipywidgets_js = {}  # They would come from a CDN.

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Annotations name private modules. The docstrings give the types.
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"dsspline {release}"
html_extra_path = ["site/index.html"]
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False

# A notebook that reads this variable needs real files. Without them its stored outputs are shown.
DATA_VARIABLE = "EXAMPLE_DATA"
DATA = Path(os.environ.get(DATA_VARIABLE, Path(__file__).parents[2] / "shared/data/native"))


_runs = {}


def _start_notebooks(app, env, names):
    """Execute the notebooks two at a time, while Sphinx reads the pages."""
    from sphinx.util.logging import getLogger

    pool = ThreadPoolExecutor(2)
    for name in names if app.config.run_notebooks else ():
        path = Path(env.doc2path(name))
        if path.suffix != ".ipynb":
            continue
        if DATA_VARIABLE in path.read_text(encoding="utf-8") and not DATA.is_dir():
            getLogger(__name__).info("%s keeps its stored outputs: %s is absent", name, DATA)
        else:
            _runs[name] = pool.submit(_execute, path)
    pool.shutdown(wait=False)


def _use_fresh_outputs(app, name, source):
    from sphinx.util.logging import getLogger

    if name in _runs:
        source[0], faults = _runs.pop(name).result()
        for fault in faults:
            getLogger(__name__).warning(fault, location=name)


def _execute(path):
    """The notebook with fresh outputs, and what is wrong with them."""
    import nbclient
    import nbformat
    from jupyter_client import AsyncKernelManager

    notebook = nbformat.read(path, 4)
    stored_pictures = _pictures_by_cell(notebook)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as sockets:
        # Two kernels that start together could pick the same TCP port.
        manager = AsyncKernelManager(transport="ipc", ip=os.path.join(sockets, "kernel"))
        client = nbclient.NotebookClient(notebook, manager, timeout=600)
        client.execute(cwd=folder, env=_environment(), cleanup_kc=True)
        faults = [f"it leaves {left} behind" for left in os.listdir(folder)]
    if _pictures_by_cell(notebook) != stored_pictures:
        faults.append("it draws other pictures than its stored copy shows")
    for cell in notebook.cells:
        if cell.cell_type == "code":
            faults += [out.text for out in cell.outputs if "Warning:" in out.get("text", "")]
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
    return nbformat.writes(notebook), faults


def _environment():
    # With no sinfo on its path, a notebook submits no jobs, even on a machine that has Slurm.
    folders = [entry for entry in os.get_exec_path() if not shutil.which("sinfo", path=entry)]
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    return environment | {"PATH": os.pathsep.join(folders), DATA_VARIABLE: str(DATA.resolve())}


def _pictures_by_cell(notebook):
    return [
        sum("image/png" in output.get("data", {}) for output in cell.get("outputs", []))
        for cell in notebook.cells
    ]


def _add_commands(app, name, source):
    """Give the page of commands each one's help, which is plain text and no reStructuredText."""
    import click

    if name != "docs/api/commands":
        return
    main = entry_points(group="console_scripts")["dsspline"].load()
    program = click.Context(main, info_name="dsspline", terminal_width=84, **main.context_settings)
    commands = [click.Context(command, program, word) for word, command in main.commands.items()]
    for context in [program, *commands]:
        title, text = context.command_path, textwrap.indent(context.get_help(), "   ")
        source[0] += f"\n{title}\n{'-' * len(title)}\n\n.. code-block:: text\n\n{text}\n"


def setup(app):
    app.add_config_value("run_notebooks", True, "env", bool)
    app.connect("env-before-read-docs", _start_notebooks)
    app.connect("source-read", _use_fresh_outputs)
    app.connect("source-read", _add_commands)
