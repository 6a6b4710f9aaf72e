"""The file that a result goes to: checking it ahead, writing it, and reading it on demand."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.files import Location, locate
from sparseap.io.output import ResultTable, check_output, write_pages
from sparseap.options import ConstraintOptions, PathLike
from sparseap.progress import report
from sparseap.readers.exemplars import init_file
from sparseap.readers.parquet import open_parquet
from sparseap.readers.results import result_in
from sparseap.readers.sources import paths_of, visible
from sparseap.readers.values import preference_file, values_file
from sparseap.result import BY_POINT, Result, collect, dask_frames, figures_in
from sparseap.runtime.context import Context


def check_files(
    output: PathLike,
    inputs: Any,
    options: Mapping[str, Any],
    form: str | None = None,
    table: bool = False,
) -> tuple[str, str | None]:
    """It must change no input. Returns its format, and its folder unless it is a stream.

    Some options take a file, but also numbers or words, which name none.
    """
    named = (
        preference_file(options.get("preference")),
        init_file(options.get("init")),
        *(values_file(options.get(name)) for name in ("cost", "ids", *ConstraintOptions.options)),
    )
    files = [*visible(paths_of(inputs)), *filter(None, named)]
    form = check_output(file := locate(output), files, form, table)
    return form, None if file.is_stream else file.target.parent.url


class _Saved(NamedTuple):
    file: Location
    form: str | None
    about: dict[str, Any]
    has_text_ids: bool
    """Which a file of text does not tell, if they all look like integers."""
    is_shared: bool
    """With the workers of the run, if it had any."""


def write_result(context: Context, file: Location, table: ResultTable, form: str | None) -> Result:
    """By a worker if they share its folder, so that the rows do not pass through this process."""
    report("Writing the output")
    with contextlib.ExitStack() as stack:
        is_shared = not file.is_stream and stack.enter_context(
            context.if_shared(file.target.parent)
        )
        writer = context.runtime if is_shared else context.local
        call = file, context.share(table.pages), table.about, form
        [has_text_ids] = writer.run_tasks(_write, [call])
    return SavedResult(_Saved(file, form, table.about, has_text_ids, is_shared))


def _write(
    file: Location, pages: Callable[[], Iterable[Any]], about: Any, form: str | None
) -> bool:
    """Returns whether it has written ids as text that were text before."""
    write_pages(file, pages, about, form)
    return form != "parquet" and not pa.types.is_integer(next(iter(pages()))["id"].type)


class SavedResult(Result):
    """Holds how the run went. Its arrays are read when the first of them is asked for."""

    _saved: _Saved
    _stamp: str | None
    """Of the file as it was written, if it can be read back."""

    def __init__(self, saved: _Saved) -> None:
        is_readable = saved.form in ("parquet", "csv", "tsv") and not saved.file.is_stream
        if saved.form != "parquet":  # Text has no features, without which the metric is of no use.
            saved = saved._replace(
                about=saved.about | dict.fromkeys(["metric", "features", "scaling"])
            )
        stamp = saved.file.stamp() if is_readable else None
        vars(self).update(figures_in(saved.about), _saved=saved, _stamp=stamp)

    def __getattribute__(self, name: str) -> Any:
        return getattr(self._whole, name) if name in BY_POINT else super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle has all of it, and so outlasts the file."""
        return copy.copy, (self._whole,)

    @property
    def points(self) -> int:
        return int(self._saved.about["summary"]["points"])

    @property
    def clusters(self) -> int:
        return int(self._saved.about["summary"]["clusters"])

    def summary(self) -> dict[str, Any]:
        return dict(self._saved.about["summary"])

    def to_dask(self) -> Any:
        """Each row group is a partition. What tasks cannot read so is read by this process."""
        if self._saved.form != "parquet":
            return super().to_dask()

        with open_parquet(file := self._unchanged_file()) as parquet:
            names = [name for name in parquet.schema_arrow.names if name != "features"]
            meta = parquet.schema_arrow.empty_table().select(names).to_pandas()
            groups = range(parquet.num_row_groups)
        read = functools.partial(_group_as_frame, file, names)
        if not self._saved.is_shared:
            return dask_frames().concat(
                [dask_frames().from_pandas(read(group)) for group in groups]
            )
        return dask_frames().from_map(read, groups, meta=meta)

    def _repr_html_(self) -> str:
        return f"<pre>{self!r}</pre>"

    @functools.cached_property
    def _whole(self) -> Result:
        table = result_in(self._unchanged_file(), self._saved.about)
        return collect(table._replace(is_text=table.is_text and not self._saved.has_text_ids))

    def _unchanged_file(self) -> Location:
        file = self._saved.file
        if self._stamp is None:
            raise InputError(f"the result cannot be read back from {file}: write .parquet")
        if not file.exists() or file.stamp() != self._stamp:
            raise InputError(f"{file} has changed or gone since this result was written to it")
        return file


def _group_as_frame(file: Location, names: list[str], group: int) -> Any:
    with open_parquet(file) as parquet:
        return parquet.read_row_group(group, names).to_pandas()
