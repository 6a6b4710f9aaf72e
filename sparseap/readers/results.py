"""Reading back what was saved."""

import functools
import json
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap import legacy
from sparseap.errors import InputError
from sparseap.io.files import Location, existing
from sparseap.io.ids import TEXT
from sparseap.io.output import FORMATS, RESULT, ResultTable, unguarded
from sparseap.options import TextOptions
from sparseap.readers.columns import find_columns, first_places, key
from sparseap.readers.formats import open_tables
from sparseap.readers.parquet import is_parquet, open_parquet
from sparseap.readers.table import RowBatch, Table, Wanted, read_column, read_rows

_TYPES = {
    "cluster": pa.int64(),
    "similarity": pa.float64(),
    "preference": pa.float64(),
    "clusters": pa.int64(),
    "converged": pa.bool_(),
    "plateau": pa.int64(),
}
"""Of the columns that are no ids."""


BATCH_ROWS = 1 << 16


def open_saved(file: Location, what: str, needed: Sequence[str], encoding: str | None) -> Table:
    """`what` names the kind of output in errors."""
    if file.is_folder():
        raise InputError(f"{file} is a folder, not a {what}, which is a single file")
    [table] = open_tables([file], TextOptions(encoding=encoding), f"a {what}")
    if not set(needed) <= set(map(key, table.names)):
        raise InputError(f"{file} is not a {what}: it needs the columns {', '.join(needed)}")
    return table


def saved_batches(
    table: Table, needed: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[Any]:
    """Arrow record batches. In text, ids are text even if all are integers."""
    places = first_places(list(map(key, table.names)))
    ids = [places[name] for name in needed if name not in _TYPES]
    numbers = [places[name] for name in needed if name in _TYPES]
    others = {name: table.names.index(name) for name in optional if name in table.names}
    wanted = Wanted(ids, numbers, [*others.values()], BATCH_ROWS * (len(needed) + len(others)))
    for rows in read_rows([table], wanted):
        columns = {name: _saved_column(table, rows, places[name], name) for name in needed}
        columns |= {name: _optional_column(table, rows, c, name) for name, c in others.items()}
        if {"id", "exemplar"} <= set(needed) and columns["id"].type != columns["exemplar"].type:
            columns |= {name: columns[name].cast(TEXT) for name in ("id", "exemplar")}
        yield pa.record_batch(columns)


def _saved_column(table: Table, rows: RowBatch, c: int, name: str) -> Any:
    if name not in _TYPES:
        ids = rows.ids(c).combine_chunks()
        return ids if table.types else _as_saved(ids)
    values = rows.numbers(c, f"the {name}")
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise rows.fault(row, f"the {name} is NaN or missing")
    if _TYPES[name] != pa.float64():
        for row in np.flatnonzero(np.clip(np.rint(values), -1, 2**62) != values)[:1]:
            raise rows.fault(row, f"the column {name} has {values[row]:g}, not a whole number")
    return pa.array(values).cast(_TYPES[name])


def _optional_column(table: Table, rows: RowBatch, c: int, name: str) -> Any:
    """Its cells may be empty."""
    if table.types:
        return rows.columns[c].combine_chunks()
    numbers = pa.array(rows.numbers(c, f"the {name}"))
    return numbers.cast(pa.int64()) if name == "community" else numbers


def _as_saved(cells: Any) -> Any:
    """Without the marks that keep a spreadsheet from evaluating them."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pa.array(map(unguarded, cells.to_pylist()), TEXT)


def read_names(file: Location, column: str | int, encoding: str | None) -> Any:
    """Any column of a result, by its name or its position from 1. Its cells may be empty."""
    table = open_saved(file, "result", ["id"], encoding)
    cells = read_column([table], find_columns([column], table.names, file)[0])
    return cells if table.types else _as_saved(cells)


def read_about(file: Location) -> dict[str, Any]:
    """What sparseap noted in a Parquet file; of any other file, nothing."""
    if file.is_folder() or not is_parquet(file):
        return {}
    with open_parquet(file) as parquet:
        note = (parquet.schema_arrow.metadata or {}).get(b"sparseap")
    if note is None:
        return {}
    try:
        about: dict[str, Any] = json.loads(note)
        newer = about["version"] > FORMATS.get(about["format"], 0)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged: its metadata cannot be read") from error
    if newer:
        raise InputError(f"{file} has format version {about['version']}: upgrade sparseap")
    if about["format"] == RESULT["format"] and "converged" in about.get("summary", ()):
        return legacy.result_metadata(about)
    return about


def read_table(
    file: Location, what: str, needed: Sequence[str], optional: Sequence[str] = ()
) -> Any:
    read_about(file)  # It refuses a newer version.
    if not (batches := list(saved_batches(open_saved(file, what, needed, None), needed, optional))):
        raise InputError(f"{file} has no rows")
    return pa.Table.from_batches(batches)


def open_result(given: object, encoding: str | None = None) -> ResultTable:
    """Whether its rows make a whole result is for the caller to check."""
    file = file_of(given, "result", "cluster")
    about = read_about(file)
    return result_in(file, about if about.get("format") == RESULT["format"] else {}, encoding)


def result_in(file: Location, about: dict[str, Any], encoding: str | None = None) -> ResultTable:
    needed = "id", "exemplar", "cluster", "similarity"
    table = open_saved(file, "result", needed, encoding)
    optional = ["margin", "probability", "confidence", "features"] if about else []
    # In other results, columns of these names are the user's own.
    told_by = {"community": "communities", "point_weight": "total_weight"}
    told_by |= {"load": "total_demand", "capacity": "total_demand"}
    optional += [name for name, figure in told_by.items() if figure in about.get("summary", ())]
    batches = functools.partial(saved_batches, table, needed, optional)
    return ResultTable(batches, about, str(file), is_text=table.types is None)


def file_of(given: object, what: str, maker: str) -> Location:
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"a {what} is what sparseap.{maker} returns, or its file, not {type(given).__name__}"
        )
    return existing(given)
