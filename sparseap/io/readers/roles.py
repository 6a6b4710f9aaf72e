"""Which columns of a table with a row for each point are its features, and which its labels."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.readers.columns import find_columns, first_places, is_index, key, words
from sparseap.io.text.fields import is_integer, is_number
from sparseap.io.text.sample import Names

_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_GENOMIC = {
    "ids": r"probe(set)?( id| name)?|id ref|exon( id)?",
    "chromosomes": r"chr|chrom|chromosome( scaffold)?( name| id)?|contig|seq ?(names?|id)",
    "positions": r"(.* |chrom)?(start|pos|position|map ?info|coordinate)( .*)?",
}
_NO_TISSUE = rf"{_GENOMIC['positions']}|(.* |chrom)?(end|stop|length|width|strand)( .*)?"


@dataclass(frozen=True)
class Choice:
    """What the user, or the kind of data, says of the columns."""

    features: str | Sequence[str | int] | None = None
    id_column: str | int | None = None
    geographic: bool = False
    usual: Sequence[str] = ()
    """The features' names in an earlier table, which a header must have too."""
    usual_features: str | None = None
    usual_ids: str | int | None = None
    """The columns that were chosen in an earlier table. They count where this one has them too."""
    genomic: bool = False
    chromosome_column: str | int | None = None
    keeps_columns: bool = False
    """Whether the columns are wanted as they stand, too."""
    weight_column: str | int | None = None

    @property
    def is_settled(self) -> bool:
        """Whether the features follow from something else than that they are numbers."""
        return self.features is not None or self.geographic or bool(self.usual)


class Roles(NamedTuple):
    features: list[int]
    labels: dict[str, int]
    """Such as there are of "ids", "chromosomes" and "positions"."""
    weights: int | None = None

    def describe(self, names: Names) -> list[str]:
        titles = [name or str(c + 1) for c, name in enumerate(names)]
        shown = [titles[c] for c in self.features]
        shown = shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-3:]]
        return [
            *["ids from 0"] * ("ids" not in self.labels),
            *(f"{role} from column {titles[c]}" for role, c in self.labels.items()),
            f"features {', '.join(shown)}",
            *([] if self.weights is None else [f"weights from column {titles[self.weights]}"]),
        ]


def assign_roles(
    names: Names, usable: list[int], guess: int | None, choice: Choice, file: Location
) -> Roles:
    """`usable` columns could be features, and `guess` is one that looks like ids."""
    if choice.usual_ids is not None:
        with contextlib.suppress(InputError):
            guess = find_columns([choice.usual_ids], names, file)[0]
    labels = {} if guess is None else {"ids": guess}
    if choice.genomic:
        labels |= genomic_labels(names)
        usable = [c for c in usable if not re.fullmatch(_NO_TISSUE, words(names[c]))]
    told = {"ids": choice.id_column, "chromosomes": choice.chromosome_column}
    given = {role: find_columns([c], names, file)[0] for role, c in told.items() if c is not None}
    labels |= given
    weights = None
    if choice.weight_column is not None:
        weights = find_columns([choice.weight_column], names, file)[0]
        usable = [c for c in usable if c != weights]

    features = _wanted(names, choice, file)
    features = features or [c for c in usable if not (c in labels.values() or is_index(names[c]))]
    if not features:
        raise InputError(f"{file} has no column of numbers to serve as a feature")
    if len({*features, *given.values()}) < len(features) + len(given):
        raise InputError("the features and the id must all be different columns")
    return Roles(features, {role: c for role, c in labels.items() if c not in features}, weights)


def genomic_labels(names: Names) -> dict[str, int]:
    found = {
        role: [c for c, name in enumerate(names) if re.fullmatch(pattern, words(name))]
        for role, pattern in _GENOMIC.items()
    }
    return {role: columns[0] for role, columns in found.items() if columns}


def is_place(names: Sequence[str]) -> bool:
    """Whether these are a latitude and then a longitude."""
    return len(names) == 2 and key(names[0]) in _LATITUDES and key(names[1]) in _LONGITUDES


def _wanted(names: Names, choice: Choice, file: Location) -> list[int]:
    keys = list(map(key, names))
    found = [[keys.index(k) for k in each if k in keys] for each in (_LATITUDES, _LONGITUDES)]
    place = [found[0][0], found[1][0]] if choice.geographic and all(found) else []
    if choice.features is not None:
        chosen = find_columns(choice.features, names, file)
        return place if place == chosen[::-1] else chosen
    if choice.usual_features is not None:
        with contextlib.suppress(InputError):
            return find_columns(choice.usual_features, names, file)
    if place or not any(names):
        return place
    by_key, by_name = first_places(keys), first_places(names)
    if missing := [each for each in choice.usual if key(each) not in by_key]:
        raise InputError(f"{file} has no column {missing[0]!r}: choose with `features`")
    return [by_name.get(each, by_key[key(each)]) for each in choice.usual]


def guess_ids(names: Names, columns: Sequence[Sequence[str]]) -> int | None:
    """A column named id; else one of distinct values that stands first, or is named like ids."""
    keys = list(map(key, names))
    if "id" in keys:
        return keys.index("id")
    for c, name in enumerate(names):
        cells = columns[c]
        distinct = len(set(cells)) == len(cells)
        is_text = 2 * sum(map(is_number, cells[:20])) < len(cells[:20])
        named = is_index(name) or (c == 0 and keys[c].endswith(("id", "index", "name")))
        numbered = named and all(map(is_integer, cells))
        if distinct and (numbered or (is_text and (c == 0 or named or keys[c] == "name"))):
            return c
    return None
