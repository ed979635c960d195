"""Made-up swaths as one tidy array of scans by pixels: in memory, in blocks, or in Zarr."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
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
from dsspline.errors import InputError
from dsspline.storage.atomic import replacing

_COORDINATES = ("lon", "lat", "time", "orbit")
# Each divides a power of ten, so round numbers of rows are met exactly.
_PIXEL_COUNTS = np.array([5, 10, 20, 25, 40, 50, 100, 200, 250, 400, 500, 1000, 2000])
_LENGTH_OVER_WIDTH = 9.5
_WRITING_THREADS = 4


def swath_dataset(rows: int = 100_000, **options: Any) -> xr.Dataset:
    """Noisy observations of `ozone` along the swaths of a sun-synchronous satellite.

    Parameters
    ----------
    rows : int
        The pixels in all, cloudy ones included; rounded up to a whole scan.
    days : int, default 1
        The rows are spread over 14 orbits a day. One day leaves gaps between the tropical swaths.
    noise : float, default 8
        The root mean square of ``sigma``, in Dobson units.
    cloud : float, default 0.2
        About this share of the pixels lies under cloud, where ``ozone`` is missing.
    offset : float, default 0
        The standard deviation of an error that all pixels of an orbit share.
    start : date, default "2024-10-01"
    seed : int, default 0

    Returns
    -------
    Dataset
        ``ozone``, ``sigma`` and ``qa`` by ``scan`` and ``pixel``, with the coordinates ``lon``
        and ``lat``, and ``time`` and ``orbit`` by scan.

    Examples
    --------
    >>> from dsspline.datasets import ozone
    >>> swaths = swath_dataset(50_000)
    >>> dict(swaths.sizes)
    {'scan': 2500, 'pixel': 20}
    >>> round(float((swaths.ozone - ozone(swaths.lon, swaths.lat)).std()))
    8
    """
    mission = _Mission(rows, **options)
    return mission.dataset(range(mission.scans))


def swath_blocks(rows: int, chunk_rows: int = 1_000_000, **options: Any) -> Iterator[xr.Dataset]:
    """The scans of ``swath_dataset(rows, **options)``, about `chunk_rows` pixels at a time.

    Memory depends on `chunk_rows` alone, and the values do not depend on it.
    """
    mission = _Mission(rows, **options)
    return map(mission.dataset, mission.blocks(chunk_rows))


def write_swath_zarr(
    path: str | os.PathLike[str],
    rows: int = 100_000,
    chunk_rows: int = 1_000_000,
    *,
    variables: Sequence[str] = ("ozone", "sigma", "qa"),
    **options: Any,
) -> Path:
    """Write ``swath_dataset(rows, **options)`` as a Zarr store, in bounded memory; give its path.

    Each chunk holds about `chunk_rows` pixels. The coordinates and `variables` are written: a row
    takes about 9 bytes with ``["ozone"]``. An earlier store stays until the new one is complete.
    """
    import zarr

    mission = _Mission(rows, **options)
    blocks = mission.blocks(chunk_rows)
    if unknown := set(variables) - set(ATTRIBUTES):
        raise InputError(f"There is no variable {min(unknown)!r}. Choose from ozone, sigma and qa.")
    names = list(dict.fromkeys([*variables, *_COORDINATES]))
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Consolidated metadata")
        group = zarr.create_group(partial, attributes=GLOBAL_ATTRIBUTES)
        arrays = _create_arrays(group, mission, names, len(blocks[0]))

        def write(scans: range) -> None:
            block = mission.arrays(scans)
            for name, array in arrays.items():
                array[scans.start : scans.stop] = block[name]

        with ThreadPoolExecutor(min(_WRITING_THREADS, os.cpu_count() or 1)) as threads:
            list(threads.map(write, blocks))
        zarr.consolidate_metadata(partial)
    return Path(path)


def _create_arrays(group: Any, mission: _Mission, names: list[str], chunk: int) -> dict[str, Any]:
    from zarr.codecs import BloscCodec

    example, arrays = mission.arrays(range(1)), {}
    for name in names:
        values, attributes = example[name], dict(ATTRIBUTES[name])
        if name == "time":
            attributes["units"] = f"milliseconds since {mission.start}"
        elif name not in _COORDINATES:
            attributes["coordinates"] = " ".join(_COORDINATES)
        arrays[name] = group.create_array(
            name,
            shape=(mission.scans, *values.shape[1:]),
            chunks=(chunk, *values.shape[1:]),
            dtype=values.dtype,
            fill_value=np.nan if values.dtype.kind == "f" else -1,
            compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
            dimension_names=("scan", "pixel")[: values.ndim],
            attributes=attributes,
            config={"write_empty_chunks": True},
        )
    return arrays


class _Mission:
    """The scans of all orbits, numbered from 0."""

    def __init__(
        self,
        rows: int,
        *,
        days: int = 1,
        noise: float = 8.0,
        cloud: float = 0.2,
        offset: float = 0.0,
        start: Any = "2024-10-01",
        seed: int = 0,
    ) -> None:
        rows, orbits = check_count("rows", rows), check_count("days", days) * ORBITS_PER_DAY
        for_square_pixels = np.sqrt(rows / orbits / _LENGTH_OVER_WIDTH)
        pixels = int(_PIXEL_COUNTS[np.abs(np.log(_PIXEL_COUNTS / for_square_pixels)).argmin()])
        self.instrument = Instrument(pixels, noise, cloud, offset, seed)
        self.start = first_midnight(start)
        self.scans = -(-rows // pixels)
        self.orbit_starts = np.arange(orbits + 1) * self.scans // orbits

    def blocks(self, chunk_rows: int) -> list[range]:
        step = max(1, check_count("chunk_rows", chunk_rows) // self.instrument.pixels)
        return [range(first, min(first + step, self.scans)) for first in range(0, self.scans, step)]

    def arrays(self, scans: range) -> Arrays:
        """Every variable, with ``time`` in milliseconds from the start."""
        orbit = np.searchsorted(self.orbit_starts, np.array(scans), side="right") - 1
        parts = [self._observe(int(each), scans) for each in np.unique(orbit)]
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        joined["ozone"][joined["qa"] < GOOD_QUALITY] = np.nan
        joined["time"] = np.round(joined.pop("seconds") * 1000).astype(np.int64)
        return joined | {"orbit": orbit.astype(np.int32)}

    def dataset(self, scans: range) -> xr.Dataset:
        arrays = self.arrays(scans)
        arrays["time"] = (self.start + arrays["time"].astype("m8[ms]")).astype("M8[ns]")
        variables = {
            name: (("scan", "pixel")[: values.ndim], values, ATTRIBUTES[name])
            for name, values in arrays.items()
        }
        return xr.Dataset(variables, attrs=GLOBAL_ATTRIBUTES).set_coords(_COORDINATES)

    def _observe(self, orbit: int, scans: range) -> Arrays:
        first, end = self.orbit_starts[orbit : orbit + 2].tolist()
        wanted = range(max(scans.start, first) - first, min(scans.stop, end) - first)
        return self.instrument.observe(orbit, wanted, end - first)
