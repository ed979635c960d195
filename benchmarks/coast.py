"""The built-in coast's memory, and its agreement with the masks of two products.

python benchmarks/coast.py DATA_FOLDER
"""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import xarray as xr

from dsspline.io.masks.mask import CoastMask

SEA = CoastMask.of(("lon", "lat"), "sea")


def memory() -> None:
    """What the coast holds once it is read, and the peak while it is."""
    tracemalloc.start()
    SEA.index()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(f"memory: {held / 1e6:.0f} MB held, {peak / 1e6:.0f} MB at the peak")


def compare(name: str, theirs: xr.DataArray) -> None:
    """Agreement at the centres of a product's cells, and within them."""
    lon, lat, is_sea = theirs.lon.values, theirs.lat.values[:, None], theirs.values
    offsets = np.linspace(-0.47, 0.47, 15) * (lon[1] - lon[0])
    any_sea = np.any([SEA.contains(lon + i, lat + j) for i in offsets for j in offsets], axis=0)
    ours = SEA.contains(lon, lat)
    print(
        f"{name}: {(ours == is_sea).mean():.1%} of the centres agree; of its sea cells, "
        f"{ours[is_sea].mean():.1%} have sea at the centre and {any_sea[is_sea].mean():.1%} "
        "somewhere"
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]) / "over_time"
    memory()
    compare("Alboran", xr.load_dataset(folder / "alboran_sst_2017_05.nc").sea == 1)
    compare("DUACS", xr.open_dataset(folder / "med_duacs_adt_2005q2.nc").adt[0].notnull())
