"""A table of probes in genomic order, passed through to a file from which tasks read their runs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array, Float64
from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import TEXT
from sparseap.io.readers.points import TablePart, usable_ids
from sparseap.io.readers.roles import Choice
from sparseap.progress import warn

BACKGROUND = "background"
_FEWEST_TISSUES = 3
"""A scale and an offset fit any two perfectly."""
_LEVELS = 1e-100, 1e100
"""The highest level lies within these, so that squares are neither 0 nor infinite."""


@dataclass(frozen=True)
class Spool:
    file: Location
    """For each probe, in float64: the number of its chromosome, and then its levels."""
    count: int
    tissues: int
    highest: float

    def read(self, start: int, stop: int) -> tuple[Float64, Array]:
        size = 8 * (1 + self.tissues)
        rows = np.frombuffer(self.file.read(start * size, stop * size)).reshape(stop - start, -1)
        return rows[:, 1:], rows[:, 0]


def spool_probes(
    parts: Iterable[TablePart], name: str, choice: Choice, file: Location
) -> tuple[Spool, Any, str]:
    """Also the ids, with the background's first, and how they were read. Only ids are held."""
    ids = []
    count = 0
    highest = 0.0
    chromosomes = dict[object, int]()
    with file.open("wb") as stream:
        for part in (part for part in parts if len(part.features)):
            numbers = _number(part, chromosomes, name)
            if not count:
                _check_columns(part, numbers, name, choice)
            stream.write(np.column_stack([numbers, part.features]).astype(np.float64).tobytes())
            ids.append(part.labels.get("ids"))
            count = count + len(numbers)
            highest = max(highest, float(abs(part.features).max()))
    if not count:
        raise InputError(f"{name} has no probes")
    if highest and not _LEVELS[0] < highest < _LEVELS[1]:
        raise InputError(f"{name}: the highest level is {highest:g}; rescale the levels")
    found = usable_ids(ids, name, choice)
    found = (pa.array(np.arange(count)) if found is None else found).cast(TEXT)
    if found.index(BACKGROUND).as_py() >= 0:
        raise InputError(f"{name} has a probe named {BACKGROUND}, which is the background's id")
    spool = Spool(file, count, part.features.shape[1], highest)
    return spool, pa.concat_arrays([pa.array([BACKGROUND], TEXT), found]), part.read_as


def _number(part: TablePart, seen: dict[object, int], name: str) -> Array:
    """Each probe's chromosome, as its number in `seen`, to which new ones are added."""
    if "chromosomes" not in part.labels:
        return np.zeros(len(part.features))
    runs = pc.run_end_encode(part.labels["chromosomes"])
    numbers = []
    for chromosome in runs.values.to_pylist():
        if chromosome is None:
            raise InputError(f"{name}: a probe has no chromosome")
        numbers.append(seen.setdefault(chromosome, len(seen) + 1))
        if numbers[-1] < len(seen):
            raise InputError(
                f"{name}: chromosome {chromosome} comes again after {list(seen)[-1]}; "
                "sort the probes by chromosome and position"
            )
    return np.repeat(numbers, np.diff(runs.run_ends.to_numpy(), prepend=0))


def _check_columns(part: TablePart, chromosome: Array, name: str, choice: Choice) -> None:
    """By the first rows."""
    levels = part.features
    within = np.diff(chromosome) == 0
    if levels.shape[1] < _FEWEST_TISSUES:
        raise InputError(f"{name} needs {_FEWEST_TISSUES} tissues or more, not {levels.shape[1]}")
    if choice.features is None and within.sum() >= 3:
        rising = (np.diff(levels, axis=0)[within] > 0).mean(axis=0)
        sizes = np.median(np.abs(levels), axis=0)
        large = (levels == np.rint(levels)).all(axis=0) & (sizes > 20 * np.median(sizes))
        steady = (rising > 0.95) & (within.sum() >= 20)
        for c in np.flatnonzero(steady | (large & (rising > 0.7)))[:1]:
            raise InputError(
                f"{name}: the feature {part.names[c] if part.names else c + 1} keeps rising, as a "
                "position does; choose the tissues with `features`, and any `chromosome_column`"
            )
    try:
        steps = np.diff(part.labels["positions"].cast(pa.float64(), safe=False))[within]
    except (KeyError, pa.ArrowInvalid):
        return
    if (steps < 0).any() and (steps > 0).any():
        warn(f"the probes of {name} are not sorted by position, but are taken in the order given")
