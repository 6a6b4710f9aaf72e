"""The runtime on a Dask cluster. No other folder imports `distributed`."""
