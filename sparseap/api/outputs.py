"""The file that a result goes to: checking it before the work, and reading it only on demand."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

from sparseap.errors import InputError
from sparseap.io.files import Location, locate
from sparseap.io.output import check_output
from sparseap.options import ConstraintOptions, PathLike
from sparseap.readers.exemplars import init_file
from sparseap.readers.parquet import open_parquet
from sparseap.readers.results import result_in
from sparseap.readers.sources import paths_of, visible
from sparseap.readers.values import preference_file, values_file
from sparseap.result import BY_POINT, Result, collect, dask_frames, figures_in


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


class SavedResult(Result):
    """Holds how the run went. Its arrays are read when the first of them is asked for."""

    _file: Location
    _form: str | None
    _about: dict[str, Any]
    _stamp: str | None
    """Of the file as it was written, if it can be read back."""

    def __init__(self, file: Location, form: str | None, about: dict[str, Any]) -> None:
        is_readable = form in ("parquet", "csv", "tsv") and not file.is_stream
        stamp = file.stamp() if is_readable else None
        if form != "parquet":  # Text has no features, without which the metric is of no use.
            about = about | dict.fromkeys(["metric", "features", "scaling"])
        vars(self).update(figures_in(about), _file=file, _form=form, _about=about, _stamp=stamp)

    def __getattribute__(self, name: str) -> Any:
        return getattr(self._whole, name) if name in BY_POINT else super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle has all of it, and so outlasts the file."""
        return copy.copy, (self._whole,)

    @property
    def points(self) -> int:
        return int(self._about["summary"]["points"])

    @property
    def clusters(self) -> int:
        return int(self._about["summary"]["clusters"])

    def summary(self) -> dict[str, Any]:
        return dict(self._about["summary"])

    def to_dask(self) -> Any:
        """Each row group of Parquet is a partition. Text is read by this process."""
        if self._form != "parquet":
            return super().to_dask()

        with open_parquet(file := self._unchanged_file()) as parquet:
            names = [name for name in parquet.schema_arrow.names if name != "features"]
            meta = parquet.schema_arrow.empty_table().select(names).to_pandas()
            groups = range(parquet.num_row_groups)
        read = functools.partial(_group_as_frame, file, names)
        return dask_frames().from_map(read, groups, meta=meta)

    def _repr_html_(self) -> str:
        return f"<pre>{self!r}</pre>"

    @functools.cached_property
    def _whole(self) -> Result:
        return collect(result_in(self._unchanged_file(), self._about))

    def _unchanged_file(self) -> Location:
        if self._stamp is None:
            raise InputError(f"the result cannot be read back from {self._file}: write .parquet")
        if not self._file.exists() or self._file.stamp() != self._stamp:
            raise InputError(f"{self._file} has changed since this result was written to it")
        return self._file


def _group_as_frame(file: Location, names: list[str], group: int) -> Any:
    with open_parquet(file) as parquet:
        return parquet.read_row_group(group, names).to_pandas()
