"""Zarr stores and xarray's objects."""
