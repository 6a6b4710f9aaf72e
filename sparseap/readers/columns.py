"""Which columns hold what: the ends and weights of edges, or the ids and features of points."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.options import ReadOptions, Weights
from sparseap.readers.layout import Names
from sparseap.readers.text import is_integer, is_number

BLAST_ENDS = [
    ("qseqid", "sseqid"),
    ("qaccver", "saccver"),
    ("qacc", "sacc"),
    ("queryid", "subjectid"),
    ("queryacc", "subjectacc"),
    ("queryaccver", "subjectaccver"),
    ("query", "subject"),
    ("query", "target"),
]
# Sources and targets are recognised in pairs only: alone, a name like k could be either.
_ENDS = [
    ("source", "target"),
    ("src", "dst"),
    ("source", "destination"),
    ("from", "to"),
    ("fromnodeid", "tonodeid"),
    ("i", "j"),
    ("i", "k"),
    ("row", "col"),
    ("row", "column"),
    ("u", "v"),
    ("point", "exemplar"),
    ("point", "candidate"),
    ("level0", "level1"),
    ("origin", "destination"),
    ("origin", "dest"),
    *BLAST_ENDS,
    *(
        (stem + first, stem + second)
        for stem in ("node", "id", "protein", "gene", "item", "vertex", "interactor")
        for first, second in ("12", "ab")
    ),
]
WEIGHT_NAMES: dict[Weights, list[str]] = {
    "similarity": [
        *("similarity", "weight", "bitscore", "bits", "combinedscore", "utility", "ratio"),
        "correlation",
        *("s", "sim", "score", "value", "data", "w"),
    ],
    "distance": ["distance", "dist", "dissimilarity", "cost"],
    "evalue": ["evalue", "pvalue"],
}
_WEIGHT_WORDS: dict[Weights, str] = {
    "evalue": r"[epq] ?val(ue)?s?|expect(ed|ation)? value|expect",
    "distance": r"dist|distances?|dissimilarity",
    "similarity": r"sim|similarity|weights?|scores?|correlation|cosine|jaccard|identity|ani",
}
_PAIRED_WORDS: list[Sequence[str]] = [
    *("ab", "12", "01", "ij", "uv", "xy", "qs", "qt"),
    *(("left", "right"), ("first", "second"), ("from", "to"), ("src", "dst")),
    *(("source", "target"), ("query", "subject"), ("query", "target"), ("query", "ref")),
    *(("query", "reference"), ("query", "hit")),
]
"""The one word in which the names of two ends differ, as in Record_a and Record_b."""
TOTALS = {"total", "totals", "grandtotal", "sum", "all", "overall", "mean", "average"}
"""The labels of a last row that sums the others up."""
_DATES = "timestamp", "date"

_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_GENOMIC = {
    "ids": r"probe(set)?( id| name)?|id ref|exon( id)?",
    "chromosomes": r"chr|chrom|chromosome( scaffold)?( name| id)?|contig|seq ?(names?|id)",
    "positions": r"(.* |chrom)?(start|pos|position|map ?info|coordinate)( .*)?",
}
_NO_TISSUE = rf"{_GENOMIC['positions']}|(.* |chrom)?(end|stop|length|width|strand)( .*)?"


def key(name: str | None) -> str:
    """The name without case, blanks or punctuation."""
    return re.sub(r"[\W_]", "", (name or "").lower())


def words(name: str | None) -> str:
    """In small letters, with a space for punctuation or a change of case."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name or "").strip().lower()


def weight_kind(name: str | None) -> Weights | None:
    """What a column holds, going by its whole name or else by its words."""
    for kind, names in WEIGHT_NAMES.items():
        if key(name) in names:
            return kind
    found = (k for k, each in _WEIGHT_WORDS.items() if re.search(rf"\b({each})\b", words(name)))
    return next(found, None)


def paired_ends(names: Sequence[str | None], first: int) -> list[int]:
    """The column `first` and the one whose name matches it, as Record_b does Record_a."""
    parts = [re.findall(r"[^\W\d]+|\d+", words(name)) for name in names]
    own = parts[first]
    for at in (len(own) - 1, 0) if own else ():
        for one, other in _PAIRED_WORDS:
            partner = [*own[:at], other, *own[at + 1 :]]
            is_coordinate = own == ["x"]
            if own[at] == one and partner in parts and not is_coordinate:
                return [first, parts.index(partner)]
    return []


def is_index(name: str | None) -> bool:
    """Whether a column is named as pandas and R name their row labels."""
    return name is not None and (not name or name.lower().startswith(("__index_", "unnamed: ")))


def choose_columns(names: Sequence[str | None], options: ReadOptions, file: object) -> list[int]:
    """Positions from 0; only two if there is no weight. `names` are None without a header."""
    if options.columns is not None:
        chosen = find_columns(options.columns, names, file)
        if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3):
            raise InputError(
                "`columns` takes a source, a target and perhaps a weight, all different, "
                f"not {options.columns!r}"
            )
        return chosen

    if options.roles:
        return _find_roles(names, options.roles, file)
    ends = named_ends(names)
    weight = _named_weight(names, options.weights)
    rest = [c for c, name in enumerate(names) if c not in ends + weight and not is_index(name)]
    if len(ends + rest) < 2 and len(names) == 3:  # The levels of a stacked matrix have no names.
        rest = [c for c in range(3) if c not in weight]
    if len(ends + rest) < 2:
        raise InputError(f"{file} needs two columns of ids, a source and a target")
    ends = ends or paired_ends(names, rest[0]) or rest[:2]
    return [*ends, *(weight or [c for c in rest if c not in ends])[:1]]


def _named_weight(names: Sequence[str | None], wanted: Weights) -> list[int]:
    """The first with a usual name, if any. A word will do for a distance or an e-value."""
    keys = list(map(key, names))

    def usual(kind: Weights) -> list[int]:
        return [keys.index(name) for name in WEIGHT_NAMES[kind] if name in keys]

    by_word = [c for c, name in enumerate(names) if weight_kind(name) == wanted != "similarity"]
    return [*usual(wanted), *by_word, *(c for kind in WEIGHT_NAMES for c in usual(kind))][:1]


def _find_roles(
    names: Sequence[str | None], roles: Mapping[str, Sequence[str]], file: object
) -> list[int]:
    """Roles without a name take the other columns in order, unless a header leaves a choice."""
    rest = [c for c, name in enumerate(names) if not (is_index(name) or key(name) in _DATES)]
    named = {}
    for role, patterns in roles.items():
        if found := [c for each in patterns for c in rest if re.fullmatch(each, key(names[c]))]:
            named[role] = rest.pop(rest.index(found[0]))
    unnamed = [role for role in roles if role not in named]
    if len(named) + len(rest) < 2 or (any(names) and 0 < len(unnamed) < len(rest)):
        raise InputError(
            f"cannot tell which column of {file} is the {unnamed[0]}. It must have rows of "
            f"{', '.join(roles)}; choose those with `columns`"
        )
    named |= zip(unnamed, rest, strict=False)
    return [named[role] for role in roles if role in named]


def named_ends(names: Sequence[str | None], pairs: Sequence[tuple[str, str]] = _ENDS) -> list[int]:
    keys = list(map(key, names))
    return next(([keys.index(a), keys.index(b)] for a, b in pairs if a in keys and b in keys), [])


def names_a_weight(names: Sequence[str]) -> bool:
    return any(key(name) in each for name in names for each in WEIGHT_NAMES.values())


def find_columns(
    wanted: str | Sequence[str | int], names: Sequence[str | None], file: object
) -> list[int]:
    """By name, or by position from 1. 2-5 stands for four positions."""
    parts = wanted.split(",") if isinstance(wanted, str) else wanted
    places = first_places(list(map(key, names))), first_places(names)
    return [column for part in parts for column in _find(str(part).strip(), names, *places, file)]


def first_places(names: Sequence[str | None]) -> dict[str | None, int]:
    return {name: place for place, name in reversed(list(enumerate(names)))}


def _find(
    part: str,
    names: Sequence[str | None],
    by_key: dict[str | None, int],
    by_name: dict[str | None, int],
    file: object,
) -> Sequence[int]:
    if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part):
        first = int(span[1])
        last = int(span[2] or span[1])
        if 1 <= first <= last <= len(names):
            return range(first - 1, last)
    if part in by_name:
        return [by_name[part]]
    if key(part) and key(part) in by_key:
        return [by_key[key(part)]]
    known = (
        ", ".join(name for name in names[:30] if name)
        or f"numbered 1 to {len(names)}, as no header was found (see `header`)"
    )
    raise InputError(f"{file} has no column {part!r}; its columns are {known}")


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
