"""Writing a result, wherever it is computed."""

from __future__ import annotations

import os

import xarray as xr

from dsspline.engine.relay import Workers
from dsspline.io.maps import write_map


def write_result(dataset: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    """See ``Dataset.ss.write``."""
    write_map(dataset, path, overwrite, Workers.current())
