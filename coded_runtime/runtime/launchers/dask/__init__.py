"""Workers on a Dask cluster, and Dask arrays that are encoded where they lie."""
