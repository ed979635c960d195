"""The commands that the manual shows."""

import re
import shlex
from pathlib import Path

import xarray as xr

import dsspline

MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


def test_the_session_in_the_manual_runs(run):
    text = MANUAL.read_text(encoding="utf-8").replace("\\\n", "")
    for line in re.findall(r"^\$ (.*)", text, re.MULTILINE):
        program, *words = shlex.split(line)
        if program == "python":
            exec(words[-1], {})
        else:
            run("", *words)
    sizes = {"latitude": 35, "longitude": 55, "bnds": 2}
    assert dict(xr.load_dataset("europe.nc").sizes) == sizes
    assert dsspline.load("ozone.ss").n_obs == dsspline.load("daily.ss").n_obs
