"""Compiled loops: arrays in, arrays out. No Dask, no files, no printing."""
