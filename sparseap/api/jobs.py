"""Jobs: runs that are driven from inside a cluster, and outlive the program that started them."""

import contextlib
import dataclasses
import functools
import inspect
import time
import uuid
from typing import Any

from sparseap.api.clustering import cluster
from sparseap.api.stores import import_graph
from sparseap.api.workspace import Workspace, refuse_on_a_cluster
from sparseap.errors import InputError
from sparseap.io.documents import DamageError
from sparseap.io.exemplars import check_init, parse_init
from sparseap.io.files import DRAFT, PathLike, locate, writable_folder
from sparseap.io.heartbeat import Heartbeat
from sparseap.io.output import check_output
from sparseap.io.preferences import parse_preference
from sparseap.io.readers.sources import is_stream, matches, paths_of
from sparseap.io.status import HEARTBEAT_SECONDS, JobFiles, Status
from sparseap.options import Options, OutputFormat, ReadOptions

_LOST_SECONDS = 30
_START_SECONDS = 20
_POLL_SECONDS = 0.1

_heartbeat = functools.lru_cache(Heartbeat)
"""Kept between calls, so that a program which polls a job waits for a beat only once."""


def submit(
    graph: Any,
    output: PathLike,
    *,
    client: Any,
    workdir: PathLike | None = None,
    output_format: OutputFormat | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Start `cluster` as a job, and return its first `status`. This program may then exit.

    The job writes its result to `output`, by which it is known, and its status beside it. It keeps
    checkpoints, so after a cancellation or a lost scheduler the same call resumes it.

    Args:
        graph: As for `cluster`. One in memory or in a pipe first goes to a store beside the output.
        output: A .parquet, .csv or .tsv file that the workers can write.
        client: A `distributed.Client`, or a scheduler's address or file.
        workdir: Where temporary files go. By default, beside the output.
        output_format: As for `Result.save`.
        **options: Those of `cluster`.

    Raises:
        InputError: If an argument cannot be used, a worker is unfit, or the job is running already.
    """
    from sparseap.api.job_driver import Job, launch, task_states
    from sparseap.runtime.cluster.connection import connected  # distributed is slow to import.
    from sparseap.runtime.cluster.vetting import check_scheduler

    inspect.signature(cluster).bind(graph, **options)
    refuse_on_a_cluster(options.get("threads"), options.get("memory_limit"))
    options["init"] = parse_init(options.get("init", "messages"), options.get("encoding"))
    check_init(options["init"], _pick(Options, options))
    reading = vars(_pick(ReadOptions, options))
    paths = paths_of(graph)
    sources = [] if any(map(is_stream, paths)) else [x for path in paths for x in matches(path)]
    files = JobFiles(locate(output))
    check_output(files.output, sources, output_format)
    options["preference"] = parse_preference(options.get("preference"), options.get("encoding"))
    checkpoint, work = (locate(x) if x else None for x in (options.get("checkpoint"), workdir))

    with connected(client) as client:
        check_scheduler(client)
        # Without workers there are none to check yet. The job checks them when it starts.
        with Workspace(None, client if client.nthreads() else None, None) as space:
            for source in sources[:1]:
                space.enter_context(space.runtime.sharing(source))
            for folder in filter(None, (files.output.parent, checkpoint, work)):
                space.share_folder(folder, str(folder))
        _refuse_if_running(files, client)

        job_id = f"sparseap-job-{uuid.uuid4().hex[:12]}"
        _claim(files, job_id)
        if not sources:
            sources = [files.folder / "input"]
            import_graph(graph, sources[0].url, **reading)
            options = {name: options[name] for name in options.keys() - reading.keys()}
        options["checkpoint"] = (checkpoint or files.folder / "checkpoint").url
        work = (work or files.folder) / f"{DRAFT}{job_id}"
        files.write(Status(job_id))
        urls = [source.url for source in sources]
        future = launch(client, Job(job_id, files, urls, work, options, output_format))

        deadline = time.monotonic() + _START_SECONDS
        while files.read().state == "queued" and time.monotonic() < deadline:
            if future.status == "error":
                files.write(Status(job_id, "failed", error=str(future.exception())))
            elif task_states(client, job_id) and not client.nthreads():
                break
            time.sleep(_POLL_SECONDS)
    return dataclasses.asdict(files.read())


def status(output: PathLike, *, client: Any = None) -> dict[str, Any]:
    """How the job that writes `output` stands. This needs the storage alone, not the cluster.

    `state` is queued, running, finished, failed, cancelled or lost. `iteration`, `clusters` and
    `changing` tell the progress, `error` why it failed, and `summary` is that of the result.
    A job counts as lost after 30 silent seconds; with `client`, once its scheduler lacks it.
    """
    return dataclasses.asdict(_look(JobFiles(locate(output)), client))


def cancel(output: PathLike, *, client: Any = None) -> dict[str, Any]:
    """Stop the job that writes `output`, wait for its checkpoint, and return its last `status`."""
    files = JobFiles(locate(output))
    if files.read().active:
        files.cancellation.write(b"")
        while _look(files, client).state == "running":
            time.sleep(5 * _POLL_SECONDS)
        if (last := files.read()).active:  # No driver is there to say so.
            files.write(dataclasses.replace(last, state="cancelled", message=None))
    return status(output)


def _pick(kind: type[Any], options: dict[str, Any]) -> Any:
    return kind(**{f.name: options[f.name] for f in dataclasses.fields(kind) if f.name in options})


def _look(files: JobFiles, client: Any) -> Status:
    tasks = None
    if client is not None and (found := files.read()).active:
        from sparseap.api.job_driver import task_states
        from sparseap.runtime.cluster.connection import connected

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
    with contextlib.suppress(DamageError):
        running = _look(files, client).active
        if not running and files.read().state == "running":  # Perhaps on another cluster.
            running = not Heartbeat(files).is_silent(5 * HEARTBEAT_SECONDS) and files.read().active
        if running:
            raise InputError(f"a job is writing {files.output} already: wait for it, or cancel it")


def _claim(files: JobFiles, job_id: str) -> None:
    """Take the job's folder over, and clear it of all but the checkpoints."""
    if files.folder.children() and not files.ticket.exists():
        raise InputError(f"{files.folder} already exists: remove it, or choose another output")
    writable_folder(files.folder, str(files.folder))
    files.ticket.write(job_id.encode())
    for name in set(files.folder.children()) - {"ticket", "checkpoint"}:
        (files.folder / name).remove()
