"""The task that drives a job from inside the cluster."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from distributed import fire_and_forget, get_worker, secede
from distributed.core import Status as WorkerStatus

from sparseap.api.clustering import run_clustering
from sparseap.errors import ConstraintError, SparseapError, StoppedError, explain
from sparseap.io.files import Location, writable_folder
from sparseap.io.jobs import HEARTBEAT_SECONDS, JobFiles, Status
from sparseap.options import ClusterCall, ClusterOptions, OutputFormat
from sparseap.progress import listener
from sparseap.runtime.dask.cluster import Cluster, connected
from sparseap.runtime.host import Interrupts

_MOST_STALLS = 10
"""Deaths of the driver with no progress in between. More than that is no accident."""


@dataclass(frozen=True)
class Job:
    id: str
    files: JobFiles
    sources: list[str] = field(repr=False)
    options: ClusterOptions
    workdir: Location
    """The job's alone, so that it can clear what a driver that died has left."""
    output_format: OutputFormat | None
    starts: int = 0
    iteration: int | None = None
    stalls: int = 0
    """These three are as they stood when this task was made."""


def launch(client: Any, job: Job) -> Any:
    """The task stays when the client leaves. Dask runs it again if its worker dies."""
    future = client.submit(_drive, job, key=f"{job.id}-{job.starts}", priority=1)
    fire_and_forget(future)
    return future


def task_states(client: Any, prefix: str) -> set[str]:
    """What the scheduler says of a job's tasks that have not ended."""

    def look(dask_scheduler: Any) -> set[str]:
        return {
            task.state for key, task in dask_scheduler.tasks.items() if str(key).startswith(prefix)
        }

    return set(client.run_on_scheduler(look)) - {"memory", "erred", "released"}


def _drive(job: Job) -> None:
    if not job.files.holder().startswith(job.id) or job.files.read().state == "cancelled":
        return
    secede()  # The worker's threads are needed for the run's own tasks.
    worker = get_worker()
    heartbeat = _StatusWriter(job.files)
    # Under this name, a client shows the worker's certificate.
    options = {"security": worker.security, "name": "worker", "direct_to_workers": True}
    try:
        with connected(worker.scheduler.address, **options) as client:
            if heartbeat.status.starts > job.starts:
                _relaunch(client, job, heartbeat.status)
                return
            with heartbeat.beating():
                summary, unmet = _cluster(job, client, worker.address, heartbeat)
        state = "failed" if unmet else "finished"
        heartbeat.end(state=state, error=unmet, clusters=summary["clusters"], summary=summary)
    except StoppedError:
        heartbeat.end(state="cancelled")
    except Exception as error:
        # What goes wrong in a worker that is shutting down is for the next driver to make good.
        if isinstance(error, SparseapError) or worker.status == WorkerStatus.running:
            heartbeat.end(state="failed", error=explain(error))


def _relaunch(client: Any, job: Job, status: Status) -> None:
    """Dask gives up on a task at its fourth death, so a new one takes over after each."""
    stalls = job.stalls + 1 if (status.iteration or 0) <= (job.iteration or 0) else 0
    if stalls > _MOST_STALLS:
        raise SparseapError("the driver's worker keeps dying, most often for lack of memory")
    job = dataclasses.replace(job, starts=status.starts, iteration=status.iteration, stalls=stalls)
    launch(client, job)
    while not task_states(client, f"{job.id}-{job.starts}") and job.files.read() == status:
        time.sleep(0.1)  # A client that leaves too soon takes the task with it.


def _cluster(
    job: Job, client: Any, address: str, heartbeat: "_StatusWriter"
) -> tuple[dict[str, Any], str | None]:
    job.workdir.remove()
    writable_folder(job.workdir, f"the work folder {job.workdir}", private=True)
    try:
        runtime = Cluster(client, address, heartbeat.interrupts)
        runtime.has_fitted = job.iteration is not None
        options = job.options.only(
            ClusterCall,
            client=runtime,
            workdir=job.workdir.url,
            output=job.files.output.url,
            output_format=job.output_format,
        )
        return run_clustering(
            job.sources, options, lambda _: heartbeat.check_lease()
        ).summary(), None
    except ConstraintError as error:
        if error.result is None:
            raise
        return error.result.summary(), str(error)
    finally:
        with contextlib.suppress(OSError):
            job.workdir.remove()


class _StatusWriter:
    """Keeps a job's status up to date, and watches for the word to stop."""

    def __init__(self, files: JobFiles) -> None:
        self.status = files.read()
        self.interrupts = Interrupts()
        self._files = files
        self._lease = files.holder()

    def holds_lease(self) -> bool:
        return self._files.holder() == self._lease

    def check_lease(self) -> None:
        """Once another driver has taken the job over, this one must write nothing."""
        if not self.holds_lease():
            raise StoppedError

    def hear(self, warning: str | None = None, **news: Any) -> None:
        vars(self.status).update(news)
        if warning and warning not in self.status.warnings:
            self.status.warnings.append(warning)

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        self.hear(state="running", starts=self.status.starts + 1, error=None)
        self._lease = f"{self.status.job}-{self.status.starts}"
        self._files.lease.write(self._lease.encode())
        self._beat()
        over = threading.Event()

        def keep_beating() -> None:
            while not over.wait(HEARTBEAT_SECONDS):
                with contextlib.suppress(Exception):  # Storage that falters must not end the job.
                    self._beat()

        thread = threading.Thread(target=keep_beating, name="sparseap-status", daemon=True)
        thread.start()
        token = listener.set(self.hear)
        try:
            yield
        finally:
            listener.reset(token)
            over.set()
            thread.join()

    def end(self, **news: Any) -> None:
        if self.holds_lease():
            self.hear(message=None, **news)
            self._files.write(self.status)
            if self.status.summary is not None:  # The output is written.
                self._files.folder.remove()

    def _beat(self) -> None:
        mine = self.holds_lease()
        if not mine or self._files.cancellation.exists():
            self.interrupts.pending = True
        if mine:
            self._files.write(self.status)
