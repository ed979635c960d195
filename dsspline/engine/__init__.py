"""All of Dask: passes over blocks, the solve on the scheduler, lazy results."""
