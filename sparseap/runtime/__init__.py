"""Where work runs: on threads or on a Dask cluster. It knows nothing of clustering."""
