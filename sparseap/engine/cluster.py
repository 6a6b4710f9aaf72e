"""The scheduler for a Dask cluster."""

import json
import logging
import os
import weakref
from collections.abc import Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from distributed import Client, KilledWorker

from sparseap.engine.scheduler import Key, Scheduler
from sparseap.errors import InputError, SparseapError

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 60


class Cluster(Scheduler):
    """`client` is a `Client`, which stays open, or a scheduler's address or file."""

    def __init__(self, client: Client | str | os.PathLike[str]) -> None:
        super().__init__()
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._borrowed = isinstance(client, Client)
        self._client: Any = client if isinstance(client, Client) else _connect(client)
        try:
            threads = _wait_for_workers(self._client)
        except BaseException:
            self.close()
            raise
        self.threads = sum(threads.values())
        # One entry per thread, with the workers taking turns.
        self._seats = [
            worker
            for turn in range(max(threads.values()))
            for worker in sorted(threads)
            if turn < threads[worker]
        ]

    def _submit(
        self, tasks: dict[Key, Task], inputs: dict[Key, Any], homes: dict[Key, int], keys: list[Key]
    ) -> Sequence[Any]:
        seats = self._seats
        workers = {key: [seats[home % len(seats)]] for key, home in homes.items()}
        # A home is only a preference, so that a task can still run when its worker is gone.
        layer = MaterializedLayer(
            tasks, annotations={"workers": workers.get, "allow_other_workers": True}
        )
        graph = HighLevelGraph({self._run_id: layer}, {self._run_id: set()})
        futures: Sequence[Any] = self._client.get(graph, keys, sync=False)
        self._futures.update(futures)
        return futures

    def _fetch(self, results: list[Any]) -> list[Any]:
        try:
            values: list[Any] = self._client.gather(results)
        except KilledWorker as error:
            raise SparseapError(
                "workers keep dying on one task, most often for lack of memory: "
                "give them more, or raise --blocks"
            ) from error
        except CancelledError as error:
            raise SparseapError("the Dask scheduler was lost, or cancelled the run") from error
        return values

    def close(self) -> None:
        if not self._borrowed:
            self._client.close()
        elif self._client.status == "running":
            for future in list(self._futures):
                future.release()


def _connect(scheduler: object) -> Client:
    if not isinstance(scheduler, str | os.PathLike):
        raise InputError(
            f"client must be a distributed.Client, or a scheduler's address or file, "
            f"not {type(scheduler).__name__}"
        )
    name = os.fspath(scheduler)
    address = _address_in(name) if os.path.isfile(name) else name
    if ":" not in address:
        raise InputError(f"{name} is neither a scheduler file nor an address like tcp://host:8786")
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {name}: {error}") from error


def _address_in(file: str) -> str:
    try:
        return str(json.loads(Path(file).read_bytes())["address"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is not a scheduler file: it names no address") from error


def _wait_for_workers(client: Any) -> dict[str, int]:
    """The number of threads of each worker, once there is one."""
    if client.status != "running":
        raise InputError("the Dask client is closed")
    if not client.nthreads():
        logger.info("Waiting for a worker")
        try:  # A waiting task is what makes an adaptive cluster start a worker.
            client.submit(int, pure=False).result(timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"the Dask scheduler has had no workers for {FIRST_WORKER_SECONDS} seconds"
            ) from None
    return dict(client.nthreads())
