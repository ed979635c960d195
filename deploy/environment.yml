# From a clone:  conda env create -f deploy/environment.yml
name: dsspline
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  # dsspline's own
  - cftime>=1.6.7
  - click>=8.2
  - cloudpickle>=3
  - dask>=2025.9
  - fsspec>=2025.9
  - netcdf4>=1.7
  - numba>=0.61
  - numpy>=2.1
  - pandas>=2.2
  - psutil>=5.9
  - pyarrow>=16
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.9
  - zarr>=3.1.6
  # Clusters, object stores, formats, projections and notebooks
  - aiohttp>=3.10
  - cryptography
  - dask-jobqueue
  - ipywidgets
  - jupyterlab
  - matplotlib-base>=3.9
  - pyhdf>=0.11.6
  - pyproj>=3.7
  - python-eccodes>=2.39
  - rasterio>=1.4
  - s3fs>=2025.9
  - pip
  - pip:
      - ..  # The clone: pip runs in this file's folder.
