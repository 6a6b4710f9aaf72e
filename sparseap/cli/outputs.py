"""Around a command's work: tuning the process, checking the output first, and writing it after."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterator
from importlib.abc import MetaPathFinder
from pathlib import Path
from typing import Any

import click

from sparseap.cli.display import progress, show
from sparseap.errors import ConstraintError

Paths = tuple[str, ...]
_REPORT_FOOTER = b'<footer class="note">Made by sparseap '


_MALLOC = {-1: 1 << 28, -3: 1 << 25, -8: 1}
"""For glibc's `mallopt`: keep up to 256 MB that are free, serve arrays of up to 32 MB from those,
and share them between threads. Fresh pages from the system are slow to touch."""


def find(
    function: Callable[..., Any],
    *other_inputs: str,
    graph: Paths,
    output: str | None,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Run a function whose result is a table with a summary."""
    from sparseap.api.outputs import check_files

    if output is not None:
        _, folder = check_files(output, (*other_inputs, *graph), options, table=True)
        options["workdir"] = options["workdir"] or folder
    keep_summary_apart(output)
    with even_if_unmet(functools.partial(function, graph, **options), quiet) as result:
        if output is not None:
            result.save(output)
        show(result.summary(), as_json)


@contextlib.contextmanager
def even_if_unmet(work: Callable[[], Any], quiet: bool) -> Iterator[Any]:
    """Yields its result. If that is only the nearest answer, the error follows the `with` block."""
    unmet = None
    with progress(quiet):
        try:
            result = work()
        except ConstraintError as error:
            if error.result is None:
                raise
            result, unmet = error.result, error
    yield result
    if unmet:
        raise unmet


def keep_summary_apart(output: str | None) -> None:
    """It must not end up among the rows."""
    if output is not None and is_standard_output(output):
        click.get_current_context().with_resource(contextlib.redirect_stdout(sys.stderr))


def is_standard_output(path: str) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(1))
    except OSError:
        return False


def default_report() -> str:
    """Nobody has named it, so it replaces only an earlier report."""
    page = Path("report.html")
    if page.exists() and not (page.is_file() and _REPORT_FOOTER in page.read_bytes()):
        raise click.UsageError(f"{page} exists, and is no report of sparseap: name a page with -o")
    return str(page)


# Settings for the whole process, which a command may make and a library must not.
#
# Together they take a quarter off a run of a few seconds.


def tune_process(has_memory_limit: bool) -> None:
    """It does nothing within another program, which has loaded NumPy already."""
    if "numpy" in sys.modules:
        return
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # Its idle threads would spin.
    if sys.platform == "linux" and not has_memory_limit:
        with contextlib.suppress(OSError, AttributeError):
            for setting in _MALLOC.items():
                ctypes.CDLL(None).mallopt(*setting)
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    _hide_pandas_from_arrow()


def _hide_pandas_from_arrow() -> None:
    """Arrow imports it, if it can, to see whether its first array is a series. It tries once."""
    import pyarrow

    sys.meta_path.insert(0, finder := _WithoutPandas())
    try:
        pyarrow.array([0])
    finally:
        sys.meta_path.remove(finder)


class _WithoutPandas(MetaPathFinder):
    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
