"""Reading back results and sweeps. docs/formats.md describes the formats."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Int64
from sparseap.errors import InputError
from sparseap.io.features import Table, from_lists
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, integers_if_exact
from sparseap.io.output import FORMATS, unguarded
from sparseap.io.readers.columns import key
from sparseap.io.readers.parquet import is_parquet, open_parquet
from sparseap.io.text.fields import not_a_number, number
from sparseap.io.text.lines import heeded
from sparseap.io.text.sample import take_sample
from sparseap.options import Metric, TextOptions

_MEMBERSHIP = "id", "exemplar", "cluster"
_TYPES = {
    "cluster": pa.int64(),
    "similarity": pa.float64(),
    "preference": pa.float64(),
    "clusters": pa.int64(),
    "converged": pa.bool_(),
    "plateau": pa.int64(),
}
"""Of the columns that are no ids."""


class Model(NamedTuple):
    ids: Any
    """Of all points, as an Arrow array."""
    exemplars: Any
    """The id of each cluster's."""
    centres: Table | None = None
    """The exemplars as points, if the result was made from points."""
    metric: Metric | None = None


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
    return about


def read_table(file: Location, what: str, needed: Sequence[str], encoding: str | None) -> Any:
    """Of text, only the `needed` columns."""
    if file.is_folder():
        raise InputError(f"{file} is a folder, not a {what}: the option -o writes one")
    lacking = InputError(f"{file} is not a {what}: it needs the columns {', '.join(needed)}")
    if not is_parquet(file):
        return _read_text(file, needed, encoding, lacking)
    read_about(file)
    with open_parquet(file) as parquet:
        if any(parquet.schema_arrow.names.count(name) != 1 for name in needed):
            raise lacking
        table = parquet.read()
    for name in needed:
        if table[name].null_count:
            raise InputError(f"{file} is not a whole {what}: the column {name} has empty cells")
        try:
            column = table[name].cast(_TYPES.get(name) or _id_type(table["id"].type))
        except pa.ArrowException as error:
            raise InputError(f"{file}: the column {name} cannot be read: {error}") from error
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def read_result(file: Location, encoding: str | None, *more: str) -> tuple[Any, Int64]:
    """The table, with `more` columns than those of membership, and the row of each exemplar."""
    table = read_table(file, "result", [*_MEMBERSHIP, *more], encoding)
    labels = table["cluster"].to_numpy()
    heads = np.flatnonzero(pc.equal(table["id"], table["exemplar"]).to_numpy())
    heads = heads[np.argsort(labels[heads])]
    numbered = np.array_equal(labels[heads], np.arange(len(heads)))
    if not (len(heads) and numbered and 0 <= labels.min() <= labels.max() < len(heads)):
        raise InputError(f"{file} is not a whole result: the row of an exemplar is missing")
    return table, heads


def read_model(file: Location, encoding: str | None) -> Model:
    (table, heads) = read_result(file, encoding)
    about = read_about(file)
    ids = table["id"].combine_chunks()
    model = Model(ids, ids.take(heads))
    if about.get("metric") not in get_args(Metric) or "features" not in table.column_names:
        return model
    features = from_lists(table["features"].take(heads))
    return model._replace(
        centres=Table(model.exemplars, features, about["features"], ""), metric=about["metric"]
    )


def _id_type(kind: Any) -> Any:
    return kind if pa.types.is_integer(kind) else TEXT


def _read_text(
    file: Location, needed: Sequence[str], encoding: str | None, lacking: InputError
) -> Any:
    sample = take_sample(file, TextOptions(encoding, comments=False))
    headers = (i for i, row in sample.rows.items() if set(needed) <= set(map(key, row)))
    if (header := next(headers, None)) is None:
        raise lacking
    places = {name: [*map(key, sample.rows[header])].index(name) for name in needed}
    floats = [c for name, c in places.items() if _TYPES.get(name) == pa.float64()]
    layout = sample.layout(header, sample.rows[header], floats)
    width = max(places.values()) + 1
    parsers = [(c, _parser(name, layout.decimal)) for name, c in places.items()]

    def parse(fields: list[str]) -> list[Any] | None:
        if fields[0].startswith("# ") and not any(fields[1:]):
            return None
        layout.check_width(fields, width)
        return [parser(fields[c]) for c, parser in parsers]

    schema = pa.schema((name, _TYPES.get(name, TEXT)) for name in needed)
    parts = []
    for stretch in heeded(layout.text.stretches(layout.skip)):
        if rows := [row for _, row in layout.rows(stretch, parse) if row]:
            parts.append(pa.record_batch(list(zip(*rows, strict=True)), schema))
    table = pa.Table.from_batches(parts, schema)
    if "id" not in needed:
        return table
    ids = integers_if_exact(pa.concat_arrays([table[c].combine_chunks() for c in (0, 1)]))
    return pa.table([ids[: len(table)], ids[len(table) :], *table.columns[2:]], list(needed))


def _parser(name: str, decimal: str) -> Callable[[str], object]:
    def real(field: str) -> float:
        if (value := number(field, decimal)) is None:
            raise not_a_number(f"the {name}", field)
        if np.isnan(value):
            raise ValueError(f"the {name} is NaN")
        return value

    def whole(field: str) -> int:
        if not (digits := re.fullmatch(r"([0-9]{1,10})([.,]0+)?", field)):
            raise ValueError(f"the column {name} has {field[:40]!r}, not a whole number")
        return int(digits[1])

    def truth(field: str) -> bool:
        if field.lower() not in ("true", "false"):
            raise ValueError(f"{name} is {field[:40]!r}, not true or false")
        return field.lower() == "true"

    parsers = {pa.float64(): real, pa.int64(): whole, pa.bool_(): truth}
    return parsers.get(_TYPES.get(name), unguarded)
