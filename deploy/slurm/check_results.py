"""The checks of try-on-one-node.sh: ``check_results.py MAP JUPYTER_INSTRUCTIONS``."""

import re
import stat
import sys
import time
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import xarray as xr

from dsspline.datasets import ozone

NOISE = 8.0  # Of one made-up observation, in Dobson units.


def check_map(path: Path) -> None:
    with xr.open_dataset(path) as grid:
        error = grid.ozone - ozone(grid.longitude, grid.latitude)
        area = np.cos(np.radians(grid.latitude))
        rmse = float(np.sqrt((error**2).weighted(area).mean(skipna=False)))
        assert (grid.ozone_se > 0).all(), "the map lacks standard errors"
    print(f"The map is {rmse:.1f} DU from the truth; one observation is {NOISE} DU from it.")
    assert rmse < NOISE


def check_jupyter(instructions: Path) -> None:
    assert stat.S_IMODE(instructions.stat().st_mode) == 0o600, "others can read the token"
    text = instructions.read_text()
    port, token = re.findall(r"127\.0\.0\.1:(\d+)/lab\?token=(\w+)", text)[0]
    assert f"-L {port}:127.0.0.1:{port}" in text, "the tunnel misses JupyterLab's port"
    assert status(int(port), {}) == 403, "JupyterLab asks for no token"
    assert status(int(port), {"Authorization": f"token {token}"}) == 200
    assert token not in instructions.with_suffix(".log").read_text(), "the log holds the token"
    print("JupyterLab answers with its token, and not without.")


def status(port: int, headers: dict[str, str]) -> int:
    for _ in range(600):
        connection = HTTPConnection("127.0.0.1", port, timeout=60)
        try:
            connection.request("GET", "/api/contents", headers=headers)
            return connection.getresponse().status
        except ConnectionRefusedError:
            time.sleep(0.2)
        finally:
            connection.close()
    raise TimeoutError("JupyterLab did not start")


if __name__ == "__main__":
    check_map(Path(sys.argv[1]))
    check_jupyter(Path(sys.argv[2]))
