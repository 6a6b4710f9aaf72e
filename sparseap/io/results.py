"""Reading back what a result says about its exemplars. docs/formats.md describes the format."""

import json
from typing import Any, NamedTuple, get_args

import pyarrow as pa
import pyarrow.compute as pc

from sparseap.errors import InputError
from sparseap.io.features import Table, from_lists
from sparseap.io.files import Location
from sparseap.io.ids import TEXT, integers_if_exact
from sparseap.io.output import RESULT, unguarded
from sparseap.io.readers.columns import key
from sparseap.io.readers.parquet import is_parquet, open_parquet
from sparseap.io.tables.lines import heeded
from sparseap.io.tables.sample import take_sample
from sparseap.options import Metric, TextOptions

_COLUMNS = ["id", "exemplar", "cluster"]


class Model(NamedTuple):
    ids: Any
    """Of all points, as an Arrow array."""
    exemplars: Any
    """The id of each cluster's."""
    centres: Table | None = None
    """The exemplars as points, if the result was made from points."""
    metric: Metric | None = None


def read_model(file: Location, encoding: str | None) -> Model:
    if file.is_folder():
        raise InputError(f"{file} is a folder, not a result: `sparseap cluster -o` writes one")
    table, about = _read_parquet(file) if is_parquet(file) else (_read_text(file, encoding), {})
    if not set(_COLUMNS) <= set(table.column_names):
        raise _not_a_result(file)
    heads = table.filter(pc.equal(table["id"], table["exemplar"])).sort_by("cluster")
    if not len(heads) or heads["cluster"].to_pylist() != list(range(len(heads))):
        raise InputError(f"{file} is not a whole result: the row of an exemplar is missing")
    model = Model(table["id"].combine_chunks(), heads["id"].combine_chunks())
    if about.get("metric") not in get_args(Metric) or "features" not in table.column_names:
        return model
    centres = Table(model.exemplars, from_lists(heads["features"]), about["features"], "")
    return model._replace(centres=centres, metric=about["metric"])


def _read_parquet(file: Location) -> tuple[Any, dict[str, Any]]:
    with open_parquet(file) as parquet:
        table = parquet.read()
    about = json.loads((table.schema.metadata or {}).get(b"sparseap", "{}"))
    if about.get("version", 1) > RESULT["version"]:
        raise InputError(f"{file} has format version {about['version']}: upgrade sparseap")
    return table, about


def _read_text(file: Location, encoding: str | None) -> Any:
    sample = take_sample(file, TextOptions(encoding, comments=False))
    headers = (i for i, row in sample.rows.items() if set(_COLUMNS) <= set(map(key, row)))
    if (header := next(headers, None)) is None:
        raise _not_a_result(file)
    names = sample.rows[header]
    layout, wanted = (
        sample.layout(header, names, []),
        [[*map(key, names)].index(c) for c in _COLUMNS],
    )

    def parse(fields: list[str]) -> tuple[str, str, int] | None:
        if fields[0].startswith("# ") and not any(fields[1:]):
            return None
        layout.check_width(fields, max(wanted) + 1)
        point, exemplar, cluster = (fields[c] for c in wanted)
        if not cluster.isdecimal() or len(cluster) > 10:
            raise ValueError(f"the cluster is {cluster[:40]!r}, not a number")
        return unguarded(point), unguarded(exemplar), int(cluster)

    stretches = heeded(layout.text.stretches(layout.skip))
    rows = [row for stretch in stretches for _, row in layout.rows(stretch, parse) if row]
    ids = integers_if_exact(pa.array([row[c] for c in (0, 1) for row in rows], TEXT))
    return pa.table([ids[: len(rows)], ids[len(rows) :], [row[2] for row in rows]], _COLUMNS)


def _not_a_result(file: Location) -> InputError:
    return InputError(f"{file} is not a result: it needs the columns id, exemplar and cluster")
