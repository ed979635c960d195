"""Sets of netCDF and HDF5 files."""
