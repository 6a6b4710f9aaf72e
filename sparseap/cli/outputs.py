"""Around a command's work: tuning the process, checking the output first, and writing it after."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparseap.cli.display import progress, show
from sparseap.errors import ConstraintError

if TYPE_CHECKING:
    from sparseap.io.files import Location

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
    prepare_output(output, (*other_inputs, *graph), options, table=True)
    unmet = None
    with progress(quiet):
        try:
            result = function(graph, **options)
        except ConstraintError as error:
            if error.result is None:
                raise
            result, unmet = error.result, error
        if output is not None:
            result.save(output)
    show(result.summary(), as_json)
    if unmet:
        raise unmet


def prepare_output(
    output: str | None,
    inputs: Paths,
    options: dict[str, Any],
    form: str | None = None,
    table: bool = False,
) -> None:
    """Temporary files go beside it."""
    if output is not None:
        folder = check_files(output, inputs, options, form, table)
        options["workdir"] = options["workdir"] or folder
    elif form is not None:
        raise click.UsageError("--output-format needs a file to write: give -o")


def check_files(
    output: str, inputs: Paths, options: dict[str, Any], form: str | None, table: bool = False
) -> str | None:
    """Returns its folder, unless it is a pipe or a device."""
    from sparseap.io.files import locate
    from sparseap.io.output import check_output
    from sparseap.readers.sources import is_stream, matches

    files = [file for path in inputs if not is_stream(path) for file in matches(path)]
    check_output(file := locate(output), files + _files_among(options), form, table)
    if is_standard_output(file.path):  # The summary must not end up among the rows.
        click.get_current_context().with_resource(contextlib.redirect_stdout(sys.stderr))
    return None if file.is_stream else file.target.parent.url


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


def _files_among(options: dict[str, Any]) -> "list[Location]":
    """These options take a file, but also numbers or words, which name none."""
    from sparseap.options import ConstraintOptions
    from sparseap.readers.exemplars import init_file
    from sparseap.readers.values import preference_file, values_file

    named = (
        preference_file(options.get("preference")),
        init_file(options.get("init")),
        *(values_file(options.get(name)) for name in ("cost", "ids", *ConstraintOptions.options)),
    )
    return [file for file in named if file is not None]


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
