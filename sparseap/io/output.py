"""Writing what a run found: as a table, or in the formats of Frey's program and of MCL."""

import contextlib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any, NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from sparseap.arrays import Array, Bool
from sparseap.errors import InputError
from sparseap.io.files import Location, reason, suggestion
from sparseap.io.ids import TEXT, to_arrow
from sparseap.io.temporary import output_file
from sparseap.options import ON_SETS, OutputFormat
from sparseap.signatures import check_choice

RESULT = {"format": "sparseap-result", "version": 1}
SWEEP = {"format": "sparseap-sweep", "version": 1}
ASSIGNMENT = {"format": "sparseap-assignment", "version": 1}
PORTFOLIO = {"format": "sparseap-portfolio", "version": 1}
PARTITION = {"format": "sparseap-partition", "version": 1}
FORMATS: dict[Any, Any] = {
    kind["format"]: kind["version"]
    for kind in (RESULT | {"version": 3}, SWEEP, ASSIGNMENT, PORTFOLIO, PARTITION)
}
"""The newest version of each."""

_DELIMITERS = {"csv": ",", "tsv": "\t"}
_FORMULA = r"^'*\s*[-+=@]|^'*[\t\r]"
"""How a cell starts that a spreadsheet would evaluate, or that looks as if it were guarded."""
_SPECIAL = r'[,;"\t\r\n]|^\s|\s$'
_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"


class ResultTable(NamedTuple):
    """A row for each point, and how the run went. No process needs to hold all of it.

    A `Result` collects it, a file streams it, and the report folds over it.
    """

    pages: Callable[[], Iterable[Any]]
    """Each call starts at the first point. A page is an Arrow table, or else the whole as a dict
    of arrays. Beside a result's columns it may have the `position` of each point's exemplar."""
    about: dict[str, Any]
    """The metadata of its Parquet file. Text has none."""
    name: str = "the result"
    is_text: bool = False
    """Then its ids are text too, even if all are integers."""


def is_exemplar(page: Any) -> Bool:
    if isinstance(page, dict):
        return np.asarray(page["id"] == page["exemplar"])
    return np.asarray(pc.equal(page["id"], page["exemplar"]))


def history_of(about: dict[str, Any]) -> dict[str, Array]:
    """From the metadata of a result."""
    return {"iteration": np.arange(1, about["summary"]["iterations"] + 1)} | {
        name: np.array(values, int if name in ("clusters", "changes") else float)
        for name, values in about["history"].items()
    }


def missing_exemplar(name: str) -> InputError:
    return InputError(f"{name} is not a whole result: the row of an exemplar is missing")


def check_whole(name: str, found: int, expected: int) -> None:
    if found != expected:
        raise InputError(f"{name} is not a whole result: it has {found:,} of {expected:,} points")


def result_format(
    metric: str | None, has_sparse_features: bool, has_unused_numbers: bool, is_scaled: bool
) -> dict[str, Any]:
    """The oldest version that can hold it."""
    needs_third = has_unused_numbers or is_scaled or metric in ON_SETS
    return RESULT | {"version": 3 if needs_third else 2 if has_sparse_features else 1}


def check_ids(form: str | None, get_ids: Callable[[], Array], is_table: bool) -> None:
    """Refuse a format in which these points could not be told apart."""
    if form not in ("idx", "mcl"):
        return
    ids = get_ids()
    remedy = "write .csv, .tsv or .parquet"
    if form == "mcl" and ids.dtype == object and _has(to_arrow(ids), r"[\t\r\n]|^$"):
        raise InputError(
            f"MCL's format cannot hold ids that are empty, or have a tab or a line break: {remedy}"
        )
    is_numbered = ids.dtype != object and ids[0] in (0, 1) and np.all(np.diff(ids) == 1)
    if form == "idx" and ids.dtype != object and not (is_numbered or is_table):
        raise InputError(
            "idx numbers the points from 1 to N, which would be taken for these ids, though they "
            f"are other numbers: {remedy}"
        )


def check_output(
    file: Location, inputs: Sequence[Location] = (), form: str | None = None, table: bool = False
) -> str:
    """Refuse now what could not be written after a night's work. Returns the format.

    `table` says that it is no clustering, so only a table can hold it.
    """
    known = get_args(OutputFormat)[: 3 if table else None]
    if form is not None:
        check_choice("output_format", form, known)
    elif (form := file.path.lower().rpartition(".")[2]) not in known:
        other = "" if table else ", or give `output_format`"
        raise InputError(
            f"cannot tell how to write {file}: end it in .parquet, .csv or .tsv{other}"
        )
    check_place(file, inputs)
    return form


def check_place(file: Location, inputs: Sequence[Location]) -> None:
    if file.is_stream:
        return
    for each in inputs:
        if file.is_within(each):
            raise InputError(f"cannot write {file}: that would change the input {each}")
    if file.is_folder():
        raise InputError(f"cannot write {file}: it is a folder")
    file = file.target
    if file.is_local and not file.parent.is_folder():
        hint = suggestion(file.parent)
        raise InputError(f"cannot write {file}: the folder {file.parent} does not exist{hint}")
    try:
        file.parent.check_writable()
    except Exception as error:  # Each remote file system has errors of its own.
        raise InputError(f"cannot write {file}: {reason(error)}") from error


def write_table(file: Location, table: Any, kind: dict[str, Any], about: dict[str, Any]) -> None:
    write_pages(file, lambda: [table], kind | about)


def write_pages(
    file: Location,
    pages: Callable[[], Iterable[Any]],
    about: dict[str, Any],
    form: str | None = None,
) -> None:
    """A table in parts, which may be read twice. Only MCL's format needs them all at once.

    Only Parquet keeps `about`, and a column of features.
    """
    form = check_output(file, (), form, table=about["format"] != RESULT["format"])
    with output_file(file) as stream:
        if form == "parquet":
            _write_parquet(stream, pages(), {"sparseap": json.dumps(about)})
        elif form == "idx":
            for page in pages():
                _write_lines(stream, pc.add(page["position"], 1))
        elif form == "mcl":
            _write_lines(stream, _clusters(pa.concat_tables(pages())))
        else:
            _write_delimited(stream, pages, _DELIMITERS[form])


def unguarded(field: str) -> str:
    """The id that a cell of a CSV or TSV output stands for."""
    return field[1:] if field.startswith("'") and re.match(_FORMULA, field) else field


def _write_parquet(stream: IO[bytes], pages: Iterable[Any], metadata: dict[str, str]) -> None:
    with contextlib.ExitStack() as stack:
        writer = None
        for page in pages:
            table = _without(page, "position").replace_schema_metadata(metadata)
            if writer is None:
                writer = pq.ParquetWriter(stream, table.schema, write_page_checksum=True)
                stack.enter_context(writer)
            writer.write_table(table)


def _write_delimited(stream: IO[bytes], pages: Callable[[], Iterable[Any]], delimiter: str) -> None:
    # pyarrow quotes either every string or none.
    texts = (column for page in pages() for column in page.columns if column.type == TEXT)
    quoted = any(_has(column, _SPECIAL) for column in texts)
    for number, page in enumerate(pages()):
        table = _without(page, "position", "features")
        columns = [_guarded(column) if column.type == TEXT else column for column in table.columns]
        if number == 0:
            stream.write(f"{delimiter.join(map(_title, table.column_names))}\n".encode())
        options = pyarrow.csv.WriteOptions(
            include_header=False, delimiter=delimiter, quoting_style="needed" if quoted else "none"
        )
        pyarrow.csv.write_csv(pa.table(columns, table.column_names), stream, options)


def _title(name: str) -> str:
    name = f"'{name}" if re.match(_FORMULA, name) and not re.match(_NUMBER, name) else name
    return '"' + name.replace('"', '""') + '"' if re.search(_SPECIAL, name) else name


def _without(table: Any, *names: str) -> Any:
    return table.select([name for name in table.column_names if name not in names])


def _guarded(ids: Any) -> Any:
    """With an apostrophe ahead of what would be a formula."""
    risky = pc.and_not(*(pc.match_substring_regex(ids, each) for each in (_FORMULA, _NUMBER)))
    return pc.if_else(risky, pc.utf8_replace_slice(ids, 0, 0, "'"), ids)


def _clusters(table: Any) -> Any:
    """A line for each: the largest first, as MCL has them, and the exemplar first within it."""
    ids = table["id"].combine_chunks().cast(TEXT)
    labels = np.unique(table["cluster"].to_numpy(), return_inverse=True)[1]
    sizes = np.bincount(labels)
    order = np.lexsort((~is_exemplar(table), labels, -sizes[labels]))
    offsets = np.append(0, np.cumsum(np.sort(sizes)[::-1]))
    lists = pa.LargeListArray.from_arrays(offsets, ids.take(order))
    return pc.binary_join(lists, pa.scalar("\t", TEXT))


def _write_lines(stream: IO[bytes], lines: Any) -> None:
    for start in range(0, len(lines), 1 << 16):
        some = lines.slice(start, 1 << 16).to_pylist()
        stream.write("".join(f"{line}\n" for line in some).encode())


def _has(ids: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(ids, pattern)).as_py())
