"""Mathematics on plain arrays: no Dask, no xarray, no files."""
