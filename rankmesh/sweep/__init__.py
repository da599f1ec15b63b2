"""A grid of runs on a Dask cluster."""
