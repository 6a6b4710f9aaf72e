"""Whether a cluster's processes have this sparseap, and see the run's files."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location, draft_in, reason


class Share(NamedTuple):
    """A place that workers read, or a folder that they write to."""

    location: Location
    written: bool


def check_scheduler(client: Any) -> None:
    """The scheduler imports sparseap when it unpacks the tasks."""
    describe = _describer()
    if (build := client.run_on_scheduler(describe)) != (mine := describe()):
        raise InputError(f"the Dask scheduler {_version_fault(build, mine)}")


def find_faults(client: Any, workers: list[str], shares: Sequence[Share]) -> dict[str, str]:
    """What is wrong with each worker that is unfit. One that has just died is not listed."""
    builds = client.run(_describer(), workers=workers, on_error="ignore")
    mine = _describer()()
    faults = {name: _version_fault(build, mine) for name, build in builds.items() if build != mine}
    for share in shares:
        fit = [name for name in builds if name not in faults]
        faults |= _access_faults(client, fit, share) if fit else {}
    return faults


def describe_faults(faults: dict[str, str]) -> str:
    name, fault = min(faults.items())
    others = f" ({len(faults):,} workers are unfit)" if len(faults) > 1 else ""
    return f"the worker {name} {fault}{others}"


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


def _access_faults(client: Any, workers: list[str], share: Share) -> dict[str, str]:
    """A worker may well have a folder of the same name. It is shared if what it writes arrives."""
    place, written = share
    answers = client.run(_try_access, place, written, workers=workers, on_error="return")
    faults = {}
    for name, answer in answers.items():
        if isinstance(answer, Location):
            seen = answer.exists()
            answer.remove()
            answer = "" if seen else "what it writes there does not arrive here"
        if answer and not isinstance(answer, OSError):  # An OSError is the worker's own death.
            need = "write to" if written else "see"
            faults[name] = (
                f"cannot {need} {place} ({answer}): the input, --workdir and --checkpoint "
                "must be on storage that all workers share"
            )
    return faults


def _try_access(place: Location, written: bool) -> Location | str:
    """The file that it wrote, or what went wrong, if anything."""
    try:
        if not written:
            return "" if place.exists() else "it does not exist there"
        probe = draft_in(place)
        probe.open("wb").close()
    except Exception as error:  # Each remote file system has errors of its own.
        return reason(error)
    return probe
