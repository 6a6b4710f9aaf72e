"""A result as parts that can be gone through again and again, from memory or from its file."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sparseap.api.loading import file_of, history_of
from sparseap.arrays import Array
from sparseap.io.ids import to_arrow
from sparseap.io.runs import saved_table
from sparseap.io.runs.output import RESULT
from sparseap.io.runs.results import ResultPart, open_result, read_about, result_parts
from sparseap.labelling import Labelling
from sparseap.options import PathLike
from sparseap.reporting.measure import Measure, measure_of
from sparseap.result import Result


class Run(NamedTuple):
    """What is known of it. A result in text has only a summary, and little of that."""

    summary: dict[str, Any]
    options: dict[str, Any]
    history: dict[str, Array]
    warnings: list[str]
    measure: Measure = Measure()


class ResultSource(NamedTuple):
    name: str
    """For errors."""
    parts: Callable[[], Iterator[ResultPart]]
    """Each call starts at the first point."""
    run: Run | None
    """If the result says how it went."""


def as_source(result: Labelling | PathLike, encoding: str | None = None) -> ResultSource:
    if isinstance(result, Labelling):
        return _from_memory(result)
    file = file_of(result, "result", "cluster")
    about = read_about(file)
    table = open_result(file, encoding)
    run = None
    if about.get("format") == RESULT["format"]:
        measure = measure_of(about.get("metric"))
        history = history_of(about)
        run = Run(about["summary"], about["options"], history, about["warnings"], measure)
    return ResultSource(str(file), functools.partial(result_parts, table), run)


def _from_memory(result: Labelling) -> ResultSource:
    run = None
    if isinstance(result, Result):
        measure = measure_of(result.metric)
        run = Run(result.summary(), result.options, result.history, result.warnings, measure)
    return ResultSource("the labelling", functools.partial(_slices, result), run)


def _slices(result: Labelling) -> Iterator[ResultPart]:
    is_exemplar = result.is_exemplar
    for start in range(0, result.points, saved_table.BATCH_ROWS):
        rows = slice(start, start + saved_table.BATCH_ROWS)
        ids = to_arrow(result.ids[rows])
        yield ResultPart(ids, result.labels[rows], result.similarities[rows], is_exemplar[rows])
