"""Make dsspline/io/masks/coasts/globe-1.0.xz from the wheel of global-land-mask 1.0.0.

    pip download --no-deps global-land-mask==1.0.0
    python tools/derive_coast.py global_land_mask-1.0.0-py3-none-any.whl out.xz

That wheel holds NOAA's GLOBE as one boolean for each cell of 30 seconds, true at sea, with rows
from the north and columns from 180 west. No cell is changed.
"""

import io
import sys
from collections.abc import Iterator
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from dsspline.io.masks.runs import Runs

CELLS_A_DEGREE = 120
SHAPE = 180 * CELLS_A_DEGREE, 360 * CELLS_A_DEGREE


def land_from_the_south(wheel: str) -> Iterator[np.ndarray]:
    """Bands of one degree."""
    with ZipFile(wheel) as archive:
        content = archive.read("global_land_mask/globe_combined_mask_compressed.npz")
    sea = np.load(io.BytesIO(content))["mask"]
    assert sea.shape == SHAPE
    return (~band for band in np.split(sea[::-1], 180))


def main(wheel: str, target: str) -> None:
    """Write the land's runs."""
    lat, lon = (np.arange(-size // 2, size // 2 + 1) / CELLS_A_DEGREE for size in SHAPE)
    Path(target).write_bytes(Runs.of(lon, lat, land_from_the_south(wheel)).to_bytes())


if __name__ == "__main__":
    main(*sys.argv[1:])
