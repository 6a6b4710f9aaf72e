"""The ways to name exemplars: those that a run starts from, and those that it keeps."""

import os
from enum import Enum
from typing import Any

import numpy as np

from sparseap.arrays import Bool, Int64, count
from sparseap.errors import InputError
from sparseap.io.exemplar_lists import FLAG, Given, parse_exemplars
from sparseap.io.files import Location, locate, suggestion
from sparseap.io.ids import positions, to_arrow
from sparseap.io.point_index import PointIndex, per_point
from sparseap.options import Options


class Init(Enum):
    MESSAGES = "messages"
    RANDOM = "random"


Start = Init | Bool
"""An array marks the exemplars, in id order."""


def parse_init(given: Any, encoding: str | None = None) -> Init | Given:
    """Needs no graph, so a mistake shows before any work is done."""
    if isinstance(given, Init | Given):
        return given
    if (file := init_file(given)) and not file.exists():
        raise InputError(
            f"`init` must be messages, random, or a file that exists, not {file.name!r}"
            + suggestion(file, [init.value for init in Init])
        )
    if isinstance(given, str) and not file:
        return Init(given)
    found = parse_exemplars(given, encoding, "init")
    if not (len(found.ids) or found.flags):
        raise InputError(f"{found.origin} names no exemplar")
    return found


def parse_keep(given: Any, encoding: str | None, id_column: Any) -> Given | None:
    if given is None or isinstance(given, Given):
        return given
    found = parse_exemplars(given, encoding, "keep", id_column)
    if len(found.ids) or found.flags:
        return found
    if isinstance(given, str | os.PathLike):
        raise InputError(f"{found.origin} names no exemplar: to start afresh, leave out `keep`")
    return None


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


def count_of(given: Given) -> int:
    """How many exemplars it names, before any graph is known."""
    has_flags = given.flags is not None and (given.flags.values == 0).any()
    return count(given.flags.values == 1) if given.flags and has_flags else len(given.ids)


def mark(given: Given, points: PointIndex) -> Bool:
    ranks = ranks_of(given, points)
    if ranks.min(initial=0) < 0:
        missing = given.ids[int(ranks.argmin())].as_py()
        raise InputError(f"{given.origin} lists point {missing[:80]}, which is not in the graph")
    marked = np.zeros(points.size, bool)
    marked[ranks] = True
    return marked


def ranks_of(given: Given, points: PointIndex) -> Int64:
    """In the order of the list, with -1 for an id that is not in the graph."""
    if flags := given.flags:
        # 1, 1, 1 may be one point three times over, but 0, 1, 1 is hardly meant as two points.
        is_mixed = 0 < count(flags.values == 1) < len(flags.values)
        if is_mixed or not len(given.ids) or len(flags.values) == points.size:
            is_marked = per_point(flags, points, FLAG) == 1
            ranks: Int64 = points.in_row_order(np.arange(points.size))
            return np.compress(is_marked[ranks], ranks)
    ranks = positions(given.ids, to_arrow(points.ids()))
    if given.is_table and count(ranks >= 0) == points.size > 1:
        raise InputError(f"{given.origin} has a row for every point: list only the exemplars")
    return ranks
