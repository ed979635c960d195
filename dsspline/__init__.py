"""Smoothing splines for data too large for memory, on Dask.

Importing the package registers the ``.ss`` accessor on xarray's Dataset and DataArray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsspline import accessor as _accessor  # noqa: F401 - imported to register .ss
from dsspline.errors import DssplineError, DssplineWarning
from dsspline.version import __version__

if TYPE_CHECKING:
    from dsspline.core.criteria import GCV
    from dsspline.fitting import fit
    from dsspline.io.granules.options import Granules
    from dsspline.io.sensors.sensor import Sensor
    from dsspline.model.model import Model, load

__all__ = [
    "GCV",
    "DssplineError",
    "DssplineWarning",
    "Granules",
    "Model",
    "Sensor",
    "__version__",
    "fit",
    "load",
]

# Numba, SciPy and Dask take seconds to import, so everything else loads on first use.
_HOMES = {
    "GCV": "core.criteria",
    "Granules": "io.granules.options",
    "Model": "model.model",
    "Sensor": "io.sensors.sensor",
    "fit": "fitting",
    "load": "model.model",
}
_MODULES = ("datasets", "estimator", "selection", "supersaturated", "terms")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dsspline.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"dsspline.{name}")
    raise AttributeError(f"module 'dsspline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
