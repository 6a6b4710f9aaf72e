"""Reading back results and sweeps. docs/reference/formats.md describes the formats."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from sparseap.arrays import Bool, Float64, Int64
from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.readers.parquet import is_parquet, open_parquet
from sparseap.io.runs.output import FORMATS, RESULT
from sparseap.io.runs.saved_table import ParquetTable, TextTable, open_table
from sparseap.options import (
    BY_EXEMPLARS,
    BY_LIMIT,
    EVERY_PAIR,
    STORED_EDGES,
    WITH_KEPT,
)
from sparseap.redaction import redacted, redacted_values

_MEMBERSHIP = "id", "exemplar", "cluster"


class ResultPart(NamedTuple):
    """Some consecutive points of a result: at least one."""

    ids: Any
    """An Arrow array."""
    labels: Int64
    similarities: Float64
    is_exemplar: Bool

    @property
    def member_similarities(self) -> Float64:
        return self.similarities[~self.is_exemplar]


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
        options = about["options"] = redacted_values(about.get("options", {}))
        about["warnings"] = list(map(redacted, about.get("warnings", ())))
        about["summary"] = upgraded(about["summary"], options)
    return about


def upgraded(figures: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """With what earlier releases did not say of a run."""
    stopped_by = BY_EXEMPLARS if figures["converged"] else BY_LIMIT
    figures = figures | {
        "stopped_by": figures.get("stopped_by", stopped_by if figures["iterations"] else None)
    }
    if figures.get("upper_bound") is not None:
        is_complete = figures["edges"] == figures["points"] * (figures["points"] - 1)
        scope = figures.get("bound_scope", EVERY_PAIR if is_complete else STORED_EDGES)
        figures["bound_scope"] = scope.removesuffix(WITH_KEPT) + WITH_KEPT * ("keep" in options)
    return figures


def duplicates_of(options: dict[str, Any]) -> Any:
    """The rule of a result. In earlier ones, "min" and "max" were of the similarities."""
    rule = options.get("duplicates")
    return {"min": "worst", "max": "best"}.get(str(rule), rule)


def read_table(file: Location, what: str, needed: Sequence[str], encoding: str | None) -> Any:
    """Of text, only the `needed` columns."""
    read_about(file)  # It refuses a newer version.
    return open_table(file, what, needed, encoding).whole()


def read_result(file: Location, encoding: str | None, *more: str) -> tuple[Any, Int64]:
    """The table, with `more` columns than those of membership, and the row of each exemplar."""
    table = read_table(file, "result", [*_MEMBERSHIP, *more], encoding)
    labels = table["cluster"].to_numpy()
    heads = np.flatnonzero(pc.equal(table["id"], table["exemplar"]).to_numpy())
    heads = heads[np.argsort(labels[heads])]
    numbers = labels[heads]
    is_whole = len(heads) and np.all(np.diff(numbers) > 0) and np.isin(labels, numbers).all()
    if not (is_whole and numbers[0] >= 0):
        raise missing_exemplar(str(file))
    return table, heads


def open_result(file: Location, encoding: str | None) -> ParquetTable | TextTable:
    return open_table(file, "result", [*_MEMBERSHIP, "similarity"], encoding)


def result_parts(table: ParquetTable | TextTable) -> Iterator[ResultPart]:
    """Whether they make a whole result is for the caller to check."""
    for rows in table.batches():
        is_exemplar = pc.equal(rows["id"], rows["exemplar"]).to_numpy(zero_copy_only=False)
        labels = rows["cluster"].to_numpy()
        yield ResultPart(rows["id"], labels, rows["similarity"].to_numpy(), is_exemplar)


def missing_exemplar(name: str) -> InputError:
    return InputError(f"{name} is not a whole result: the row of an exemplar is missing")


def check_points(name: str, found: int, expected: int) -> None:
    if found != expected:
        raise InputError(f"{name} is not a whole result: it has {found:,} of {expected:,} points")
