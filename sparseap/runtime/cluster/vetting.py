"""Whether a cluster's processes have this sparseap, and see the run's files."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location, draft_in, reason
from sparseap.runtime.cluster.dask_internals import start_on
from sparseap.runtime.cluster.roster import Roster


class Share(NamedTuple):
    """A place that workers read, or a folder that they write to."""

    location: Location
    written: bool


def check_scheduler(roster: Roster) -> None:
    """The scheduler imports sparseap when it unpacks the tasks."""
    describe = _describer()

    async def ask() -> Any:
        return await roster.client.run_on_scheduler(describe)

    build = roster.wait(start_on(roster.client, ask()), lambda: None)
    if build != (mine := describe()):
        raise InputError(f"the Dask scheduler {_version_fault(build, mine)}")


def build_faults(roster: Roster, workers: Collection[str]) -> dict[str, str]:
    """What is wrong with each worker that has another sparseap, or none."""
    mine = _describer()()
    builds = roster.ask(workers, _describer())
    return {name: _version_fault(build, mine) for name, build in builds.items() if build != mine}


def access_faults(roster: Roster, workers: Collection[str], share: Share) -> dict[str, str]:
    """A worker may well have a folder of the same name. It is shared if what it writes arrives."""
    place, written = share
    faults = {}
    for name, answer in roster.ask(workers, _try_access, place, written).items():
        if isinstance(answer, Location):
            seen = answer.exists()
            answer.remove()
            answer = "" if seen else "what it writes there does not arrive here"
        if answer:
            need = "write to" if written else "see"
            faults[name] = (
                f"cannot {need} {place} ({answer}): the input, `workdir` and `checkpoint` "
                "must be on storage that all workers share, and they must run as your user"
            )
    return faults


def insist(faults: dict[str, str]) -> None:
    if faults:
        name, fault = min(faults.items())
        others = f" ({len(faults):,} workers are unfit)" if len(faults) > 1 else ""
        raise InputError(f"the worker {name} {fault}{others}")


def _describer() -> Callable[[], str | None]:
    """An inner function travels as code, so it also runs where sparseap is missing."""

    def describe() -> str | None:
        import importlib
        import pathlib
        import zlib

        try:
            package = importlib.import_module("sparseap")
            files = sorted(pathlib.Path(package.__path__[0]).rglob("*.py"))
            source = "".join(file.read_text("utf-8") for file in files)
            return f"{package.__version__} (build {zlib.crc32(source.encode()):08x})"
        except (ImportError, AttributeError):
            return None

    return describe


def _version_fault(build: str | None, mine: str | None) -> str:
    has = f"has sparseap {build}" if build else "cannot import sparseap"
    return f"{has}: install sparseap {mine} there"


def _try_access(place: Location, written: bool) -> Location | str:
    """The file that it wrote, or what went wrong, if anything."""
    try:
        if not written:
            return "" if place.exists() else "it does not exist there"
        probe = draft_in(place)
        probe.touch()
    except Exception as error:  # Each remote file system has errors of its own.
        return reason(error)
    return probe
