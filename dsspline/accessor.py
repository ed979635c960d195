"""The ``.ss`` accessor of Datasets and DataArrays.

Its methods import the rest of the package when they are called, which keeps
``import dsspline`` quick.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from dsspline.model.model import Model
    from dsspline.pipeline.specification import Predictors


@xr.register_dataset_accessor("ss")
class DatasetAccessor:
    """``ds.ss``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def fit(self, y: str, x: Predictors = None, **options: Any) -> Model:
        """Fit a smoothing spline to the variable `y`; see `dsspline.fit`."""
        from dsspline.fitting import fit

        return fit(self._dataset, y, x, **options)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a map as Zarr, netCDF or GeoTIFF, with its cells' bounds and its grid mapping.

        An earlier copy stays until the new one is complete.

        Parameters
        ----------
        path : path
            On a file system. ``.zarr`` gives Zarr. ``.nc``, ``.nc4``, ``.cdf``, ``.h5`` and the
            like, or no suffix, give netCDF-4. ``.tif`` gives a cloud-optimised GeoTIFF, with the
            extra ``geotiff``. The suffix of another format, such as ``.grib``, is refused.
        overwrite : bool
            Without it, only an earlier map is replaced, and none that the model was fitted on.
        """
        from dsspline.engine.results.relay import write_result

        write_result(self._dataset, path, overwrite)


@xr.register_dataarray_accessor("ss")
class DataArrayAccessor:
    """``da.ss``."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @property
    def _named(self) -> xr.DataArray:
        return self._array.rename("value" if self._array.name is None else str(self._array.name))

    def fit(self, x: Predictors = None, **options: Any) -> Model:
        """Fit a smoothing spline to this array, of its coordinates; see `dsspline.fit`."""
        from dsspline.fitting import fit

        return fit(self._named, str(self._named.name), x, **options)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write it as a map; see ``Dataset.ss.write``."""
        DatasetAccessor(self._named.to_dataset()).write(path, overwrite=overwrite)
