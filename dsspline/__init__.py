"""Smoothing splines for data too large for memory, on Dask."""

from dsspline.errors import DssplineError, DssplineWarning
from dsspline.version import __version__

__all__ = ["DssplineError", "DssplineWarning", "__version__"]
