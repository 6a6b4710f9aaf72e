"""Reading back results and sweeps. docs/reference/formats.md describes the formats."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import pyarrow.compute as pc

from sparseap.arrays import Bool, Float64, Int64
from sparseap.errors import InputError
from sparseap.io.features import Table, from_column
from sparseap.io.files import Location
from sparseap.io.readers.parquet import is_parquet, open_parquet
from sparseap.io.runs.output import FORMATS, RESULT
from sparseap.io.runs.saved_table import ParquetTable, TextTable, open_table
from sparseap.io.threshold import Threshold, threshold_of
from sparseap.options import (
    BY_EXEMPLARS,
    BY_LIMIT,
    EVERY_PAIR,
    STORED_EDGES,
    Metric,
)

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


class Model(NamedTuple):
    ids: Any
    """Of all points, as an Arrow array."""
    exemplars: Any
    """The id of each cluster's."""
    centres: Table | None = None
    """The exemplars as points, if the result was made from points."""
    metric: Metric | None = None
    threshold: Threshold | None = None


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
    if about["format"] == RESULT["format"] and "converged" in (summary := about.get("summary", ())):
        summary.setdefault("stopped_by", only_rule(summary))
        if "upper_bound" in summary:
            summary.setdefault("bound_scope", surely_covered(summary["points"], summary["edges"]))
    return about


def only_rule(figures: dict[str, Any]) -> str | None:
    """What stopped a run of the first release, which had one rule for convergence."""
    if not figures["iterations"]:
        return None
    return BY_EXEMPLARS if figures["converged"] else BY_LIMIT


def surely_covered(points: int, edges: int) -> str:
    """The scope of a bound from the first release, which did not say."""
    return EVERY_PAIR if edges == points * (points - 1) else STORED_EDGES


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
    numbered = np.array_equal(labels[heads], np.arange(len(heads)))
    if not (len(heads) and numbered and 0 <= labels.min() <= labels.max() < len(heads)):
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


def read_model(file: Location, encoding: str | None) -> Model:
    table, heads = read_result(file, encoding)
    about = read_about(file)
    ids = table["id"].combine_chunks()
    model = Model(ids, ids.take(heads), threshold=threshold_of(about.get("options", {})))
    if about.get("metric") not in get_args(Metric) or "features" not in table.column_names:
        return model
    features = from_column(table["features"].take(heads))
    return model._replace(
        centres=Table(model.exemplars, features, about["features"], ""), metric=about["metric"]
    )
