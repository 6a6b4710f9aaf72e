"""The ways to say where a run starts."""

import os
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparseap.arrays import Array, Bool
from sparseap.errors import InputError
from sparseap.io.files import Location, locate, reason, suggestion
from sparseap.io.readers.parquet import is_parquet
from sparseap.io.runs.output import unguarded
from sparseap.io.text.fields import COMMENT, split, try_split
from sparseap.io.text.lines import read_lines
from sparseap.options import Options

_COLUMN = "exemplar"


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
    if file := init_file(given):
        if not file.exists():
            raise InputError(
                f"`init` must be messages, random, or a file that exists, not {os.fspath(given)!r}"
                + suggestion(file, [init.value for init in Init])
            )
        ids = _read_parquet(file) if is_parquet(file) else _read_text(file, encoding)
        origin = file.name
    elif isinstance(given, str):
        return Init(given)
    else:
        listed = np.array(given, object)
        if listed.ndim != 1:
            raise InputError("`init` must be messages, random, a file or a flat list of ids")
        ids = listed.tolist()
        origin = "init"
    if not ids:
        raise InputError(f"{origin} names no exemplar")
    return Given(list(dict.fromkeys(map(str, ids))), origin)


def init_file(given: Any) -> Location | None:
    """The file that `init` names, unless it is a word such as "random", or a list."""
    if isinstance(given, str) and given in [init.value for init in Init]:
        return None
    return locate(given) if isinstance(given, str | os.PathLike) else None


def check_init(init: Init | Given, options: Options) -> None:
    if init is Init.RANDOM and options.n_clusters is None:
        raise InputError("a random start needs the number of clusters: give `n_clusters`")
    if init is not Init.MESSAGES and options.method != "max-sum":
        raise InputError(
            f'`method="{options.method}"` is a way to pass messages, and this `init` passes none'
        )
    if init is not Init.RANDOM and options.restarts > 1:
        raise InputError('`restarts` applies to random starts: give `init="random"`')


def mark(given: Given, ids: Array) -> Bool:
    wanted = set(given.ids)
    marked = np.fromiter((str(each) in wanted for each in ids), bool, len(ids))
    if np.count_nonzero(marked) < len(wanted):
        found = set(map(str, ids[marked]))
        missing = next(each for each in given.ids if each not in found)
        raise InputError(f"{given.origin} lists point {missing[:80]}, which is not in the graph")
    return marked


def _read_parquet(file: Location) -> list[Any]:
    try:
        with file.open() as stream:
            ids: list[Any] = pq.read_table(stream, columns=[_COLUMN])[0].unique().to_pylist()
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"cannot read a column {_COLUMN} in {file}: {reason(error)}") from error
    return ids


def _read_text(file: Location, encoding: str | None) -> list[str]:
    """A table with a column of exemplars, such as a result; or else one id to a line."""
    lines = read_lines(file, encoding)
    heads = [n for n in list(lines)[:10] if not lines[n].startswith(COMMENT)]
    headers = (
        (n, delimiter, names.index(_COLUMN))
        for n in heads
        for delimiter in "\t;,| "
        if _COLUMN in (names := try_split(lines[n].lower(), delimiter))
    )
    header, delimiter, column = next(headers, (0, "\t", 0))
    ids = []
    for n, line in lines.items():
        if n > header and not line.startswith(tuple(f"{sign} " for sign in COMMENT)):
            try:
                field = split(line, delimiter)[column]
                ids.append(unguarded(field) if header else field)
            except (ValueError, IndexError) as error:
                complaint = error if isinstance(error, ValueError) else "it has no exemplar"
                raise InputError(f"{file}, line {n}: {complaint}") from None
    return ids
