"""Score a global mesh on AIRS CO2, with every tenth row held out.

python benchmarks/mesh_airs.py DATA_FOLDER [--resolution 110km]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr

import dsspline


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds airs_co2_2003_05.nc")
    parser.add_argument("--resolution", default="110km")
    arguments = parser.parse_args()
    airs = xr.load_dataset(arguments.data / "airs_co2_2003_05.nc")
    held_out = np.arange(airs.sizes["obs"]) % 10 == 0
    train, test = airs.isel(obs=~held_out), airs.isel(obs=held_out)

    start = time.process_time()
    model = dsspline.fit(train, "co2", resolution=arguments.resolution)
    predicted = model.predict(test[["lon", "lat"]])
    seconds = time.process_time() - start

    errors = predicted.co2.values - test.co2.values
    covered = np.abs(errors) < 1.96 * np.sqrt(predicted.co2_se.values**2 + model.sigma2)
    print(model)
    print(f"RMSE {np.sqrt(np.mean(errors**2)):.4f} ppm, 95% coverage {covered.mean():.3f}")
    print(f"{seconds:.0f} CPU s")


if __name__ == "__main__":
    main()
