"""What the name of a column says of its role. All readers go by this one vocabulary."""

import functools
import re
from collections.abc import Sequence

from sparseap.errors import InputError
from sparseap.options import Columns, Weights

Names = Sequence[str | None]
"""One for each column of a table; None where it has no header."""

_AMONG = "(.* )?({})( .*)?".format
_DISTANCE = "dist|distances?|dissimilarity|costs?|duration|(travel|drive|driving|walk|trip) ?time"
_POSITION = "(chrom)?start|pos|position|map ?info|coordinate"

VOCABULARY = {
    "id": "(.* )?(id|ids|uuid|guid|uid)|id .*|objectid|[fgo]id|(.* )?(zip|post|postal) ?code"
    "|zip|(.* )?phone( number)?",
    "name": "(.* )?name|id|gene|sample|probe|country|city|word",
    "row number": r"|index|level 0|index level \d+|unnamed( \d+)+|row( ?(names?|number|num|no))?"
    "|(s|sl|sr|serial) ?(no|number)",
    "serial": "(.* )?(key|no|nr|number)|[^ ]*(id|index)",
    "edge id": "(edge |link |pair )?id|objectid|[fgo]id",
    "direction": "type|direction",
    "class": "(true |class )?labels?|class|target|cluster|category|truth",
    "date": "(.* )?(timestamp|date|datetime|year)",
    "total": _AMONG("(sub ?)?totals?|sum|gesamt|summe") + "|all|overall|mean|average",
    "axis": "[xyzt]|time|day|month|year|easting|northing",
    "duration": _AMONG("duration|elapsed|pace|(finish|race|lap|run|travel|wait(ing)?|total) ?time"),
    "latitude": _AMONG("(intpt)?lat|latitude?"),
    "longitude": _AMONG("(intpt)?long?|lng|longitude?"),
    "radians": _AMONG("rad|radians?"),
    "degrees": _AMONG("deg|degrees?"),
    "main weight": f"bit ?score|bits|combined score|match probability|total ({_DISTANCE}|time).*",
    "weight": "weight|similarity|utility|ratio|correlation|sim|score|value|data|[sw]",
    "any weight": _AMONG("weights?|values?|count|frequency|strength"),
    "evalue": _AMONG("[epq] ?val(ue)?s?|p ?adj|fdr|expect((ed|ation)? value)?"),
    "distance": _AMONG(f"{_DISTANCE}|km|miles|minutes") + "|total time.*",
    "similarity": _AMONG(
        "sim|similarity|(bit)?scores?|bits|correlation|cosine|jaccard|tanimoto|identity|[pf]ident"
        "|ani|utility|probability|rating"
    ),
    "inverted": _AMONG("inv|inverse|reciprocal|decay|neg|negative|negated|minus") + "|1 .*",
    "logarithm": _AMONG(r"(neg|m)?log\d*|ln"),
    "target": _AMONG("target|customer|client|demand|patient"),
    "option": _AMONG("option|treatment|facility|site|depot|warehouse|supplier"),
    "capacity": _AMONG("capacity|capacities"),
    "cost": _AMONG("costs?|rent|price|fees?|capex"),
    "preference": "preferences?",
    "probe": "probe(set)?( id| name)?|id ref|exon( id)?",
    "chromosome": "chr|chrom|chromosome( scaffold)?( name| id)?|contig|seq ?(names?|id)",
    "position": _AMONG(_POSITION),
    "not a tissue": _AMONG(f"{_POSITION}|(chrom)?end|stop|length|width|strand"),
}
"""For each role, a pattern for all the `words` of a name."""

BLAST_ENDS = [
    *((f"q{stem}", f"s{stem}") for stem in ("seqid", "accver", "acc")),
    *((f"query{stem}", f"subject{stem}") for stem in ("id", "acc", "accver", "")),
    ("query", "target"),
]
_END_WORDS = [
    *(("source", "target"), ("src", "dst"), ("source", "destination"), ("from", "to")),
    *(("origin", "destination"), ("origin", "dest"), ("i", "j"), ("u", "v"), ("row", "col")),
]
_ENDS = [
    *_END_WORDS,
    *(("fromnodeid", "tonodeid"), ("i", "k"), ("row", "column"), ("level0", "level1")),
    *(("point", "exemplar"), ("iid1", "iid2"), ("point", "candidate")),
    *BLAST_ENDS,
    *(
        (stem + first, stem + second)
        for stem in ("node", "id", "protein", "gene", "item", "vertex", "interactor")
        for first, second in ("12", "ab")
    ),
]
"""Sources and targets are known in pairs only: alone, a name like k could be either."""

_PAIRED_WORDS: list[Sequence[str]] = [
    *_END_WORDS,
    *(
        "ab",
        "12",
        "01",
        "xy",
        "qs",
        "qt",
        "lr",
        ("left", "right"),
        ("in", "near"),
        ("first", "second"),
    ),
    *(("query", other) for other in ("subject", "target", "ref", "reference", "hit")),
]
"""The one word in which the names of two ends differ, as in Record_a and Record_b."""


def key(name: str | None) -> str:
    """The name without case, blanks or punctuation."""
    return re.sub(r"[\W_]", "", (name or "").lower())


@functools.lru_cache(64)
def words(name: str) -> str:
    """In small letters, with a space for punctuation or a change of case."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().lower()


def has_role(name: str | None, *roles: str) -> bool:
    return name is not None and any(re.fullmatch(VOCABULARY[role], words(name)) for role in roles)


def with_role(names: Names, role: str) -> list[int]:
    return [c for c, name in enumerate(names) if has_role(name, role)]


def weight_kind(name: str | None) -> Weights | None:
    """None also for a name such as inverse distance, which leaves it to the numbers."""
    if has_role(name, "inverted") or (has_role(name, "logarithm") and has_role(name, "evalue")):
        return None
    kinds: list[Weights] = ["evalue", "distance", "similarity"]
    return next((kind for kind in kinds if has_role(name, kind)), None)


def is_weight(name: str | None) -> bool:
    return has_role(name, "weight", "any weight", "evalue", "distance", "similarity")


def named_ends(names: Names, pairs: Sequence[tuple[str, str]] = _ENDS) -> list[int]:
    keys = first_places(list(map(key, names)))
    return next(([keys[a], keys[b]] for a, b in pairs if a in keys and b in keys), [])


def paired_columns(names: Names) -> list[list[int]]:
    """Those whose names match, as Record_a and Record_b do."""
    parts = [tuple(re.findall(r"[^\W\d]+|\d+", words(name or ""))) for name in names]
    places = {own: c for c, own in enumerate(parts)}
    return [
        [c, places[partner]]
        for c, own in enumerate(parts)
        for at in range(len(own) * (own != ("x",)))
        for one, other in _PAIRED_WORDS
        if own[at] == one and (partner := (*own[:at], other, *own[at + 1 :])) in places
    ]


def place_columns(names: Names) -> list[int]:
    """A latitude and a longitude, if there is just one of each."""
    found = [with_role(names, role) for role in ("latitude", "longitude")]
    return [c for [c] in found] if list(map(len, found)) == [1, 1] and found[0] != found[1] else []


def is_place(names: Names) -> bool:
    """Whether these are a latitude and then a longitude."""
    return len(names) == 2 and place_columns(names) == [0, 1]


def first_places(names: Names) -> dict[str | None, int]:
    return {name: place for place, name in reversed(list(enumerate(names)))}


def find_columns(wanted: Columns, names: Names, file: object) -> list[int]:
    """Those that the user gave by name, or by position from 1. 2-5 stands for four positions."""
    by_key, by_name = first_places(list(map(key, names))), first_places(names)
    found: list[int] = []
    for each in wanted.split(",") if isinstance(wanted, str) else wanted:
        span = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part := str(each).strip())
        if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(names):
            found += range(int(span[1]) - 1, int(span[2] or span[1]))
        elif part in by_name or (key(part) and key(part) in by_key):
            found.append(by_name.get(part, by_key[key(part)]))
        else:
            numbered = f"numbered 1 to {len(names)}, as no header was found (see `header`)"
            known = ", ".join(name for name in names[:30] if name) or numbered
            raise InputError(f"{file} has no column {part!r}; its columns are {known}")
    return found
