"""The runtime on a Dask cluster.

In the driver, `cluster.py` places the blocks and sends each stage out as one task for each worker.
On a worker, `worker_host.py` holds the blocks and runs those stages.
"""
