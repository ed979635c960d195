# From a clone:  conda env create -f deploy/environment.yml
name: dsspline
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  # dsspline's own
  - cftime
  - click
  - cloudpickle
  - dask
  - fsspec
  - netcdf4
  - numba
  - numpy
  - pandas
  - psutil
  - pyarrow
  - scipy
  - threadpoolctl
  - tqdm
  - xarray
  - zarr
  # Clusters, object stores and notebooks
  - cryptography
  - dask-jobqueue
  - ipywidgets
  - jupyterlab
  - matplotlib-base
  - s3fs
  - pip
  - pip:
      - ..  # The clone: pip runs in this file's folder.
