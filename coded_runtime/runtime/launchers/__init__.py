"""The ways to start workers and keep them running: on this machine, or on a Dask cluster."""
