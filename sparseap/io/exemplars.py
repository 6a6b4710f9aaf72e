"""The ways to name exemplars: those that a run starts from, and those that it keeps."""

import os
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparseap.arrays import Array, Bool, Int32, Int64, count
from sparseap.errors import InputError
from sparseap.io.files import Location, existing, locate, reason, suggestion
from sparseap.io.ids import TEXT, integers_if_exact, positions, to_arrow
from sparseap.io.readers.parquet import is_parquet
from sparseap.io.runs.output import unguarded
from sparseap.io.text.fields import COMMENT, number, split, try_split
from sparseap.io.text.lines import read_lines
from sparseap.options import Options
from sparseap.progress import warn

_COLUMN = "exemplar"
_NUMBER = "cluster"


class Init(Enum):
    MESSAGES = "messages"
    RANDOM = "random"


class Given(NamedTuple):
    """The ids of exemplars, not yet checked against a graph."""

    ids: list[str]
    origin: str


Start = Init | Bool
"""An array marks the exemplars, in id order."""


def parse_init(given: Any, encoding: str | None = None) -> Init | Given:
    """Needs no graph, so a mistake shows before any work is done."""
    if isinstance(given, Init | Given):
        return given
    if (file := init_file(given)) and not file.exists():
        raise InputError(
            f"`init` must be messages, random, or a file that exists, not {os.fspath(given)!r}"
            + suggestion(file, [init.value for init in Init])
        )
    if isinstance(given, str) and not file:
        return Init(given)
    found = _parse_ids(given, encoding, "init", "messages, random, a file")
    if not found.ids:
        raise InputError(f"{found.origin} names no exemplar")
    return found


def parse_keep(given: Any, encoding: str | None = None) -> Given | None:
    if given is None or isinstance(given, Given):
        return given
    found = _parse_ids(given, encoding, "keep", "a result, a file")
    if not found.ids and isinstance(given, str | os.PathLike):
        warn(f"{found.origin} names no exemplar, so there is none to `keep`")
    return found


def _parse_ids(given: Any, encoding: str | None, option: str, others: str) -> Given:
    """Those of a result come in the order of their clusters."""
    if isinstance(given, str | os.PathLike):
        file = existing(given)
        ids = _read_parquet(file) if is_parquet(file) else _read_text(file, encoding)
        origin = file.name
    else:
        listed = np.array(given, object)
        if listed.ndim != 1:
            raise InputError(f"`{option}` must be {others} or a flat list of ids")
        ids = listed.tolist()
        origin = option
    return Given(list(dict.fromkeys(map(str, ids))), origin)


def init_file(given: Any) -> Location | None:
    """The file that `init` names, unless it is a word such as "random", or a list."""
    if isinstance(given, str) and given in [init.value for init in Init]:
        return None
    return locate(given) if isinstance(given, str | os.PathLike) else None


def check_init(init: Init | Given, options: Options) -> None:
    if init is Init.RANDOM and options.count is None:
        raise InputError("a random start needs the number of clusters: give `n_clusters`")
    if init is not Init.MESSAGES and options.method != "max-sum":
        raise InputError(
            f'`method="{options.method}"` is a way to pass messages, and this `init` passes none'
        )
    if init is not Init.RANDOM and options.restarts > 1:
        raise InputError('`restarts` applies to random starts: give `init="random"`')


def mark(given: Given, ids: Array) -> Bool:
    ranks = _ranks(given, ids)
    if ranks.min() < 0:
        missing = given.ids[ranks.argmin()]
        raise InputError(f"{given.origin} lists point {missing[:80]}, which is not in the graph")
    marked = np.zeros(len(ids), bool)
    marked[ranks] = True
    return marked


def ranks_to_keep(given: Given, ids: Array) -> Int32:
    """In the given order."""
    ranks = _ranks(given, ids)
    if absent := count(ranks < 0):
        first = int(ranks.argmin())
        warn(
            f"{absent:,} of the {len(ranks):,} exemplars to `keep` are not in the graph, such as "
            f"{given.ids[first][:80]}. Their clusters are gone, so from cluster {first:,} on the "
            "numbers move down"
        )
    return ranks[ranks >= 0].astype(np.int32)


def _ranks(given: Given, ids: Array) -> Int64:
    """-1 for an id that is not there."""
    return positions(integers_if_exact(pa.array(given.ids, TEXT)), to_arrow(ids))


def _read_parquet(file: Location) -> list[Any]:
    try:
        with file.open() as stream:
            parquet = pq.ParquetFile(stream)
            numbered = [_NUMBER] * (_NUMBER in parquet.schema_arrow.names)
            table = parquet.read([_COLUMN, *numbered]).select([_COLUMN, *numbered])
    except (OSError, KeyError, pa.ArrowException) as error:
        raise InputError(f"cannot read a column {_COLUMN} in {file}: {reason(error)}") from error
    table = table.group_by(table.column_names, use_threads=False).aggregate([])
    ids: list[Any] = (table.sort_by(_NUMBER) if numbered else table)[_COLUMN].to_pylist()
    return ids


def _read_text(file: Location, encoding: str | None) -> list[str]:
    """A table with a column of exemplars, such as a result; or else one id to a line."""
    lines = read_lines(file, encoding)
    heads = [n for n in list(lines)[:10] if not lines[n].startswith(COMMENT)]
    headers = (
        (n, delimiter, names)
        for n in heads
        for delimiter in "\t;,| "
        if _COLUMN in (names := try_split(lines[n].lower(), delimiter))
    )
    header, delimiter, names = next(headers, (0, "\t", [_COLUMN]))
    numbered = []
    for n, line in lines.items():
        if n > header and not line.startswith(tuple(f"{sign} " for sign in COMMENT)):
            try:
                fields = dict(zip(names, split(line, delimiter), strict=False))
                exemplar = unguarded(fields[_COLUMN]) if header else fields[_COLUMN]
            except (ValueError, KeyError) as error:
                complaint = error if isinstance(error, ValueError) else "it has no exemplar"
                raise InputError(f"{file}, line {n}: {complaint}") from None
            numbered.append((number(fields.get(_NUMBER, "").replace(",", ".")) or 0, exemplar))
    return [exemplar for _, exemplar in sorted(numbered, key=lambda each: each[0])]
