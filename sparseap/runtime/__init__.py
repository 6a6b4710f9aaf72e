"""Where work runs: on threads or on a Dask cluster. It knows nothing of clustering.

A *host* is a process that keeps some of a graph's blocks for a whole run. A *stage* is a function
that all hosts run at once, each on its own blocks. A local run has one host, which is the driver's
own process. `blocks.py` is what the engine uses, and the place to start reading.
"""
