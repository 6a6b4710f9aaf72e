"""Names to show beside the ids of a result's points. Unlike ids, they may repeat."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.io.readers.columns import find_columns
from sparseap.io.runs.results import ResultPart
from sparseap.io.runs.saved_table import read_column
from sparseap.reporting.coordinates import Plane
from sparseap.reporting.source import ResultSource


def find_names(names: Any, file: Location | None, plane: Plane | None, encoding: str | None) -> Any:
    """In the result's order. A column is sought in the coordinates, and then in the file."""
    if not isinstance(names, str | int):
        return _as_text(pa.array(np.asarray(names, object), from_pandas=True))
    if plane and plane.columns is not None:
        try:
            [column] = find_columns([names], plane.columns.column_names, "the coordinates")[:1]
            return _as_text(plane.columns[column].combine_chunks())
        except InputError:
            if file is None:
                raise
    if file is None:
        raise InputError("`names` is a column: give a table that has it as `coordinates`")
    return _as_text(read_column(file, names, encoding))


def with_names(source: ResultSource, names: Any, points: int) -> ResultSource:
    if len(names) != points:
        raise InputError(f"there are {len(names):,} `names` for {points:,} points")

    def parts() -> Iterator[ResultPart]:
        done = 0
        for part in source.parts():
            ids = part.ids.cast(TEXT)
            own = names[done : done + len(ids)]
            both = pc.binary_join_element_wise(own, ids, pa.scalar(" #", TEXT))
            is_named = pc.and_(pc.not_equal(own, ids), pc.not_equal(own, "")).fill_null(False)
            yield part._replace(ids=pc.if_else(is_named, both, ids))
            done += len(ids)

    return source._replace(parts=parts)


def _as_text(names: Any) -> Any:
    try:
        return names.cast(TEXT)
    except pa.ArrowException as error:
        raise InputError(f"`names` must be text or numbers, not {names.type}") from error
