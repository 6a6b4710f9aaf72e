"""Writing a result or a sweep as a table."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from sparseap.errors import InputError
from sparseap.io.files import Location, reason, whole_file

RESULT = {"format": "sparseap-result", "version": 1}
SWEEP = {"format": "sparseap-sweep", "version": 1}

_DELIMITERS = {"csv": ",", "tsv": "\t"}


def check_output(file: Location, inputs: Sequence[Location] = ()) -> None:
    """Refuse now what could not be written after a night's work."""
    _extension(file)
    for each in inputs:
        if file.is_within(each):
            raise InputError(f"cannot write {file}: that would change the input {each}")
    if file.is_folder():
        raise InputError(f"cannot write {file}: it is a folder")
    if file.is_local and not file.parent.is_folder():
        raise InputError(f"cannot write {file}: the folder {file.parent} does not exist")
    try:
        file.parent.check_writable()
    except Exception as error:  # Each remote file system has errors of its own.
        raise InputError(f"cannot write {file}: {reason(error)}") from error


def write_table(file: Location, table: Any, kind: dict[str, Any], summary: dict[str, Any]) -> None:
    check_output(file)
    extension = _extension(file)
    with whole_file(file) as stream:
        if extension == "parquet":
            about = kind | {"summary": summary}
            table = table.replace_schema_metadata({"sparseap": json.dumps(about)})
            pq.write_table(table, stream, write_page_checksum=True)
        else:
            options = pyarrow.csv.WriteOptions(
                delimiter=_DELIMITERS[extension],
                quoting_style="needed" if _needs_quotes(table[0]) else "none",
                quoting_header="none",
            )
            pyarrow.csv.write_csv(table, stream, options)


def _extension(file: Location) -> str:
    extension = file.path.lower().rpartition(".")[2]
    if extension not in ("parquet", *_DELIMITERS):
        raise InputError(f"cannot tell how to write {file}: end it in .parquet, .csv or .tsv")
    return extension


def _needs_quotes(ids: Any) -> bool:
    """pyarrow quotes either every string or none."""
    is_text = pa.types.is_large_string(ids.type) or pa.types.is_string(ids.type)
    return is_text and bool(pc.any(pc.match_substring_regex(ids, r'[,"\t\r\n]')).as_py())
