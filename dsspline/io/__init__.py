"""xarray, granules, tables and stored models."""
