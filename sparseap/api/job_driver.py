"""The task that drives a job from inside the cluster."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from distributed import fire_and_forget, get_worker, secede
from distributed.core import Status as WorkerStatus

from sparseap.api.request import ClusterRequest
from sparseap.api.running import Overview, to_file
from sparseap.errors import SparseapError, explain
from sparseap.io.files import Location, writable_folder
from sparseap.io.runs.status import HEARTBEAT_SECONDS, JobFiles, Status
from sparseap.options import OutputFormat, Resources
from sparseap.progress import listener
from sparseap.runtime.cluster.cluster import Cluster
from sparseap.runtime.cluster.connection import connected
from sparseap.runtime.interrupts import Interrupts, StoppedError

_MOST_STALLS = 10
"""Deaths of the driver with no progress in between. More than that is no accident."""


class Job(NamedTuple):
    id: str
    files: JobFiles
    request: ClusterRequest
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
    pulse = _Pulse(job.files)
    # Under this name, a client shows the worker's certificate.
    options = {"security": worker.security, "name": "worker", "direct_to_workers": True}
    try:
        with connected(worker.scheduler.address, **options) as client:
            if pulse.status.starts > job.starts:
                _relaunch(client, job, pulse.status)
                return
            with pulse.beating():
                summary, _, unmet = _cluster(job, client, worker.address, pulse)
        state = "failed" if unmet else "finished"
        pulse.end(state=state, error=unmet, clusters=summary["clusters"], summary=summary)
    except StoppedError:
        pulse.end(state="cancelled")
    except Exception as error:
        # What goes wrong in a worker that is shutting down is for the next driver to make good.
        if isinstance(error, SparseapError) or worker.status == WorkerStatus.running:
            pulse.end(state="failed", error=explain(error))


def _relaunch(client: Any, job: Job, status: Status) -> None:
    """Dask gives up on a task at its fourth death, so a new one takes over after each."""
    stalls = job.stalls + 1 if (status.iteration or 0) <= (job.iteration or 0) else 0
    if stalls > _MOST_STALLS:
        raise SparseapError("the driver's worker keeps dying, most often for lack of memory")
    job = job._replace(starts=status.starts, iteration=status.iteration, stalls=stalls)
    launch(client, job)
    while not task_states(client, f"{job.id}-{job.starts}") and job.files.read() == status:
        time.sleep(0.1)  # A client that leaves too soon takes the task with it.


def _cluster(job: Job, client: Any, address: str, pulse: "_Pulse") -> Overview:
    job.workdir.remove()
    writable_folder(job.workdir, f"the work folder {job.workdir}", private=True)
    try:
        runtime = Cluster(client, job.workdir, address, pulse.interrupts)
        runtime.has_fitted = job.iteration is not None
        resources = Resources(client=runtime, workdir=job.workdir.url)
        request = dataclasses.replace(job.request, resources=resources)
        return to_file(request, job.files.output, job.output_format, pulse.check_ticket)
    finally:
        with contextlib.suppress(OSError):
            job.workdir.remove()


class _Pulse:
    """Keeps a job's status up to date, and watches for the word to stop."""

    def __init__(self, files: JobFiles) -> None:
        self.status = files.read()
        self.interrupts = Interrupts()
        self._files = files
        self._ticket = files.holder()

    def holds_ticket(self) -> bool:
        return self._files.holder() == self._ticket

    def check_ticket(self) -> None:
        """Once another driver has taken the job over, this one must write nothing."""
        if not self.holds_ticket():
            raise StoppedError

    def hear(self, warning: str | None = None, **news: Any) -> None:
        vars(self.status).update(news)
        if warning and warning not in self.status.warnings:
            self.status.warnings.append(warning)

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        self.hear(state="running", starts=self.status.starts + 1, error=None)
        self._ticket = f"{self.status.job}-{self.status.starts}"
        self._files.ticket.write(self._ticket.encode())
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
        if self.holds_ticket():
            self.hear(message=None, **news)
            self._files.write(self.status)
            if self.status.summary is not None:  # The output is written.
                self._files.folder.remove()

    def _beat(self) -> None:
        mine = self.holds_ticket()
        if not mine or self._files.cancellation.exists():
            self.interrupts.pending = True
        if mine:
            self._files.write(self.status)
