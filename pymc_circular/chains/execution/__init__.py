"""Jobs, and where their calls run: on threads, or on a Dask cluster."""
