"""Made-up satellite data with a known truth, and the test functions of the papers.

Everything is seeded: the same arguments give the same numbers.
"""

from dsspline.datasets import papers
from dsspline.datasets.field import ozone
from dsspline.datasets.level2 import write_granules
from dsspline.datasets.swaths import swath_blocks, swath_dataset, write_swath_zarr

__all__ = [
    "ozone",
    "papers",
    "swath_blocks",
    "swath_dataset",
    "write_granules",
    "write_swath_zarr",
]
