"""Made-up Level-2 granules, as untidy as real ones."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dsspline.datasets.instrument import (
    ATTRIBUTES,
    GLOBAL_ATTRIBUTES,
    GOOD_QUALITY,
    ORBITS_PER_DAY,
    Arrays,
    Instrument,
    check_count,
    first_midnight,
)
from dsspline.errors import StorageError
from dsspline.storage.atomic import replacing

_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "ozone": "ozone",
    "sigma": "ozone_precision",
    "qa": "qa_value",
}
# Cloud hides the ozone beneath it: this many Dobson units for each unit of quality lost.
_CLOUD_BIAS = 120


def write_granules(
    folder: str | os.PathLike[str],
    days: int = 1,
    *,
    scans: int = 120,
    pixels: int = 16,
    noise: float = 8.0,
    cloud: float = 0.2,
    offset: float = 3.0,
    start: Any = "2024-10-01",
    seed: int = 0,
) -> list[Path]:
    """Write one netCDF-4 file for each of 14 orbits a day, and give their paths in order of time.

    The group ``PRODUCT`` holds ``ozone``, ``ozone_precision``, ``qa_value``, ``longitude`` and
    ``latitude`` by ``scanline`` and ``ground_pixel``, and ``time`` by scan line. The attribute
    ``orbit`` numbers the file. Files differ in length and in packing. Where ``qa_value < 0.5``
    cloud makes the ozone too low, or missing.

    A file does not depend on `days`, so a second call with more days extends the archive.

    Parameters
    ----------
    folder : path
        It is created if need be.
    scans, pixels : int
        A file's shape. The number of scans varies by up to a tenth.
    days, noise, cloud, offset, start, seed
        As for `swath_dataset`.

    Examples
    --------
    >>> paths = write_granules("L2", scans=20)
    >>> len(paths), paths[0].name
    (14, 'ozone_20241001_00000.nc')
    """
    instrument, midnight = Instrument(pixels, noise, cloud, offset, seed), first_midnight(start)
    orbits, scans = check_count("days", days) * ORBITS_PER_DAY, check_count("scans", scans)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot create {folder}: {error.strerror}. Choose another.") from error
    paths = []
    for orbit in range(orbits):
        length = round(scans * (1 + 0.1 * np.sin(2.4 * orbit)))
        product = _product(instrument.observe(orbit, range(length), length), midnight)
        root = xr.Dataset(attrs=GLOBAL_ATTRIBUTES | {"orbit": np.int32(orbit)})
        date = str(midnight + np.timedelta64(orbit // ORBITS_PER_DAY, "D")).replace("-", "")
        paths.append(Path(folder) / f"ozone_{date}_{orbit:05d}.nc")
        with replacing(paths[-1]) as partial:
            tree = xr.DataTree.from_dict({"/": root, "PRODUCT": product})
            tree.to_netcdf(partial, engine="netcdf4")
    return paths


def _product(seen: Arrays, midnight: np.datetime64) -> xr.Dataset:
    seen["ozone"] -= _CLOUD_BIAS * np.maximum(GOOD_QUALITY - seen["qa"], 0)
    centre = np.float32(seen["ozone"].mean().round())
    seen["ozone"][seen["qa"] < 0.2] = np.nan
    dimensions = ("scanline", "ground_pixel")
    product = xr.Dataset({_NAMES[key]: (dimensions, seen[key], ATTRIBUTES[key]) for key in _NAMES})
    units = {"units": f"seconds since {midnight}"}
    product["time"] = ("scanline", seen["seconds"].round(3), ATTRIBUTES["time"] | units)
    step = np.float32(0.01)
    packed = {"dtype": "int16", "_FillValue": -32768, "add_offset": centre}
    # Wider steps keep very noisy values inside the packed range.
    widening = np.float32(np.nanmax(np.abs(seen["ozone"] - centre), initial=0) // 300 + 1)
    product["ozone"].encoding = packed | {"scale_factor": step * widening}
    product["qa_value"].encoding = {"dtype": "uint8", "_FillValue": 255, "scale_factor": step}
    return product.set_coords(["longitude", "latitude", "time"])
