"""Which columns of an edge list are the source, the target and the weight."""

import re
from collections.abc import Mapping, Sequence

from sparseap.errors import InputError
from sparseap.options import ReadOptions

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
WEIGHT_NAMES = {
    "similarity": [
        *("similarity", "weight", "bitscore", "bits", "combinedscore", "utility", "ratio"),
        "correlation",
        *("s", "sim", "score", "value", "data", "w"),
    ],
    "distance": ["distance", "dist", "dissimilarity", "cost"],
    "evalue": ["evalue", "pvalue"],
}
_DATES = "timestamp", "date"


def key(name: str | None) -> str:
    """The name without case, blanks or punctuation."""
    return re.sub(r"[\W_]", "", (name or "").lower())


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
        return _by_role(names, options.roles, file)
    ends = named_ends(names)
    keys = list(map(key, names))
    wanted = [*WEIGHT_NAMES[options.weights], *(n for each in WEIGHT_NAMES.values() for n in each)]
    weight = [keys.index(name) for name in wanted if name in keys][:1]
    rest = [c for c, name in enumerate(names) if c not in ends + weight and not is_index(name)]
    if len(ends + rest) < 2:
        raise InputError(f"{file} needs two columns of ids, a source and a target")
    return [*(ends or (rest.pop(0), rest.pop(0))), *(weight or rest)[:1]]


def _by_role(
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
    return [column for part in parts for column in _find(str(part).strip(), names, file)]


def _find(part: str, names: Sequence[str | None], file: object) -> Sequence[int]:
    if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part):
        first = int(span[1])
        last = int(span[2] or span[1])
        if 1 <= first <= last <= len(names):
            return range(first - 1, last)
    if part in names:
        return [names.index(part)]
    if key(part) and key(part) in (keys := list(map(key, names))):
        return [keys.index(key(part))]
    known = (
        ", ".join(name for name in names[:30] if name)
        or f"numbered 1 to {len(names)}, as no header was found (see `header`)"
    )
    raise InputError(f"{file} has no column {part!r}; its columns are {known}")
