"""Jobs: runs that are driven from inside a cluster, and outlive the program that started them."""

import contextlib
import dataclasses
import functools
import time
import uuid
from dataclasses import MISSING
from typing import Any

from sparseap.api.clustering import read_files, with_count
from sparseap.api.outputs import check_files
from sparseap.engine.checkpoints import point_order_in
from sparseap.errors import InputError
from sparseap.ingest.inputs import import_store
from sparseap.io.documents import DamageError
from sparseap.io.files import DRAFT, Location, locate, writable_folder
from sparseap.io.jobs import HEARTBEAT_SECONDS, Heartbeat, JobFiles, Status
from sparseap.options import (
    BlockOptions,
    ClusterOptions,
    GraphOptions,
    OutputOptions,
    PathLike,
    Resources,
)
from sparseap.progress import warn
from sparseap.readers.sources import is_spent, matches, paths_of, visible
from sparseap.runtime.context import Context
from sparseap.runtime.host import Interrupts
from sparseap.signatures import Heading, OptionGroup, like, takes, takes_two

_LOST_SECONDS = 30
_START_SECONDS = 20
_POLL_SECONDS = 0.1

_heartbeat = functools.lru_cache(Heartbeat)
"""Kept between calls, so that a program which polls a job waits for a beat only once."""


class SubmitOptions(ClusterOptions, OutputOptions):
    client: Any = like(Resources, default=MISSING, heading=Heading.MAIN)
    """The Dask cluster that runs the job, given by its scheduler's address or file.

    A `distributed.Client` serves too."""
    checkpoint: PathLike | None = like(BlockOptions)
    """A folder or URL for the job's checkpoints. By default they are kept beside the output, until
    the job has finished."""


class StatusOptions(OptionGroup):
    client: Any = like(Resources)
    """The address or file of the job's Dask scheduler, which is asked whether it still has the job.
    Without it, a job counts as lost once it has been silent for too long.

    A `distributed.Client` serves too."""


class CancelOptions(StatusOptions):
    pass


@takes_two(SubmitOptions)
def submit(graph: Any, output: PathLike, **given: Any) -> dict[str, Any]:
    """Start `cluster` as a job on a Dask cluster. This program may then exit.

    The job writes its result to `output`, by which it is known, and its status beside it. It keeps
    checkpoints, so after a cancellation or a lost scheduler the same call resumes it.

    Parameters
    ----------
    graph : str, path, list of paths, array-like, sparse matrix or data frame
        The similarities, in any form that `cluster` takes. Those in memory or in a pipe first go to
        a store beside the output.
    output : str or path
        A file or URL that the workers can write, which ends in .parquet, .csv or .tsv.
    threads : None
        Must be left out, since a cluster's workers have their own.
    memory_limit : None
        Must be left out, since a cluster's workers have their own.

    Returns
    -------
    dict
        The job's first `status`.

    Raises
    ------
    InputError
        If an argument cannot be used, a worker is unfit, or the job is running already.

    See Also
    --------
    status : Tell how the job stands.
    cancel : Stop it.
    load : Read its result.

    Examples
    --------
    Here `client` is a `distributed.Client`. Its scheduler's address would do as well.

    >>> import sparseap
    >>> job = sparseap.submit([[0, -1], [-2, 0]], "clusters.parquet", client=client)
    >>> job["state"] in ("queued", "running", "finished")
    True
    """
    options = SubmitOptions(**given)
    check_files(output, graph, vars(options), options.output_format)
    options = read_files(options)
    from sparseap.api.job_driver import Job, launch, task_states
    from sparseap.runtime.dask.cluster import connected  # distributed is slow to import.
    from sparseap.runtime.dask.workers import WorkerMonitor, check_scheduler

    files = JobFiles(locate(output))
    if files.output.is_stream:
        raise InputError(f"a job cannot write to the pipe or device {files.output}: name a file")

    checkpoints = locate(options.checkpoint) if options.checkpoint else None
    saved = checkpoints or files.folder / "checkpoint"
    work = locate(options.workdir) if options.workdir else None

    with connected(options.client) as client:
        if not check_scheduler(WorkerMonitor(client, Interrupts())):
            raise InputError(
                "a job must ask the Dask scheduler about its tasks, but that blocks the handler "
                "run_function: allow it, or use `sparseap.cluster()` with a `checkpoint`"
            )
        if not client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.allowed_failures):
            warn("Dask's allowed-failures is 0, so the job is lost if its driver's worker dies")
        # Without workers there are none to check yet. The job checks them when it starts.
        with Context(Resources(client=client if client.nthreads() else None)) as context:
            sources = [] if is_spent(graph) else _find(context, paths_of(graph))
            for source in sources[:1]:
                context.enter_context(context.runtime.sharing(source))
            for folder in filter(None, (files.output.parent, checkpoints)):
                context.share_folder(folder, str(folder), private=folder is checkpoints)
        _refuse_if_running(files, client)

        job_id = f"sparseap-job-{uuid.uuid4().hex[:12]}"
        _claim(files, job_id)
        remote = options.only(ClusterOptions, client=None, workdir=None, checkpoint=saved.url)
        if not sources:
            sources = [files.folder / "input"]
            remote = _import(graph, remote, sources[0], saved)
        work = (work or files.folder) / f"{DRAFT}{job_id}"
        files.write(Status(job_id))
        urls = [source.url for source in sources]
        future = launch(client, Job(job_id, files, urls, remote, work, options.output_format))

        deadline = time.monotonic() + _START_SECONDS
        while files.read().state == "queued" and time.monotonic() < deadline:
            if future.status == "error":
                files.write(Status(job_id, "failed", error=str(future.exception())))
            elif task_states(client, job_id) and not client.nthreads():
                break
            time.sleep(_POLL_SECONDS)
    return dataclasses.asdict(files.read())


@takes(StatusOptions)
def status(output: PathLike, **given: Any) -> dict[str, Any]:
    """Tell how a job stands. This needs the storage alone, not the cluster.

    Parameters
    ----------
    output : str or path
        The output that was given to `submit`.

    Returns
    -------
    dict
        Its ``state`` is "queued", "running", "finished", "failed", "cancelled" or "lost". The
        progress is in ``message``, ``iteration``, ``clusters`` and ``changing``. It also has the
        ``warnings``, the ``error`` that ended the job, and the ``summary`` of its result.

    Examples
    --------
    >>> import time
    >>> import sparseap
    >>> _ = sparseap.submit([[0, -1], [-2, 0]], "clusters.parquet", client=client)
    >>> while sparseap.status("clusters.parquet")["state"] in ("queued", "running"):
    ...     time.sleep(0.1)
    >>> sparseap.status("clusters.parquet")["summary"]["points"]
    2
    """
    options = StatusOptions(**given)
    return dataclasses.asdict(_look(JobFiles(locate(output)), options.client))


@takes(CancelOptions)
def cancel(output: PathLike, **given: Any) -> dict[str, Any]:
    """Stop a job, and wait for its checkpoint. The same call of `submit` resumes it from there.

    Parameters
    ----------
    output : str or path
        The output that was given to `submit`.

    Returns
    -------
    dict
        The job's last `status`. A job that had ended already keeps its state.

    Examples
    --------
    >>> import sparseap
    >>> _ = sparseap.submit([[0, -1], [-2, 0]], "clusters.parquet", client=client)
    >>> sparseap.cancel("clusters.parquet")["state"] in ("cancelled", "finished")
    True
    """
    options = CancelOptions(**given)
    files = JobFiles(locate(output))
    if files.read().active:
        files.cancellation.write(b"")
        while _look(files, options.client).state == "running":
            time.sleep(5 * _POLL_SECONDS)
        if (last := files.read()).active:  # No driver is there to say so.
            files.write(dataclasses.replace(last, state="cancelled", message=None))
    return status(output)


def _find(context: Context, paths: list[str]) -> list[Location]:
    """What they match: here, or else on a worker."""
    found = []
    for path in paths:
        found += visible([path]) or context.runtime.run_tasks(matches, [(path,)])[0]
    return found


def _import(
    graph: Any, options: ClusterOptions, store: Location, saved: Location
) -> ClusterOptions:
    """For an input that workers cannot read. Returns the options for its `store`."""
    how: dict[str, Any] = {
        "point_order": point_order_in(saved),
        "clusters": with_count(options).count,
    }
    with Context(Resources(workdir=store.parent.url)) as context:
        import_store(context, graph, options.only(GraphOptions), store, **how)
    return dataclasses.replace(options, **vars(GraphOptions()))


def _look(files: JobFiles, client: Any) -> Status:
    tasks = None
    if client is not None and (found := files.read()).active:
        from sparseap.api.job_driver import task_states
        from sparseap.runtime.dask.cluster import connected

        with connected(client) as client:
            tasks = task_states(client, found.job)
    may_run = tasks is None or "processing" in tasks
    silent = may_run and _heartbeat(files).is_silent(_LOST_SECONDS)
    found = files.read()  # It may have ended meanwhile.
    if found.active and tasks and (silent or not may_run):
        return dataclasses.replace(found, state="queued", message="Waiting for a worker")
    if found.active and (silent or tasks == set()):
        error = (
            f"no sign of life since {found.updated}: its scheduler or all its workers are gone; "
            "submit it again to resume"
        )
        return dataclasses.replace(found, state="lost", message=None, error=error)
    return found


def _refuse_if_running(files: JobFiles, client: Any) -> None:
    if not files.status.exists():
        return
    if not (files.has_own_status() or files.lease.exists()):
        raise InputError(f"{files.status} already exists: remove it, or choose another output")
    with contextlib.suppress(DamageError):
        running = _look(files, client).active
        if not running and files.read().state == "running":  # Perhaps on another cluster.
            running = not Heartbeat(files).is_silent(5 * HEARTBEAT_SECONDS) and files.read().active
        if running:
            raise InputError(f"a job is writing {files.output} already: wait for it, or cancel it")


def _claim(files: JobFiles, job_id: str) -> None:
    """Take the job's folder over, and clear it of all but the checkpoints."""
    if files.folder.children() and not files.lease.exists():
        raise InputError(f"{files.folder} already exists: remove it, or choose another output")
    writable_folder(files.folder, str(files.folder), private=True)
    files.lease.write(job_id.encode())
    for name in set(files.folder.children()) - {"ticket", "checkpoint"}:
        (files.folder / name).remove()
