"""Reusing memory under the setting with which Dask starts its workers."""

import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
from dsspline.engine.resources import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        b"x" * size
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

size = 1_000_000
with reusing_memory():
    with reusing_memory():
        pass
    print(faults())
size *= 2  # More than the block that is left free.
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_pages_are_reused_inside_and_given_back_afterwards():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment)
    inside, afterwards = map(int, output.split())
    assert afterwards > 50 * inside
