"""Which columns of an edge list are the source, the target and the weight."""

from collections.abc import Sequence

from sparseap.errors import InputError

# Sources and targets are recognised in pairs only: alone, a name like k could be either.
_ENDS = [
    ("source", "target"),
    ("src", "dst"),
    ("source", "destination"),
    ("from", "to"),
    ("i", "j"),
    ("i", "k"),
    ("row", "col"),
    ("row", "column"),
    ("u", "v"),
    ("point", "exemplar"),
    ("point", "candidate"),
    ("query", "subject"),
    ("node1", "node2"),
    ("id1", "id2"),
]
_WEIGHTS = ["similarity", "weight", "s", "sim", "score", "value", "data", "w", "distance", "evalue"]


def choose_columns(
    names: Sequence[str | None], wanted: str | Sequence[str | int] | None, file: object
) -> tuple[int, int, int]:
    """Positions from 0. `names` has None throughout for a file without a header.

    A column with an empty name, or named as pandas names its index, is never chosen unasked.
    """
    keys = [name and name.strip().lower() for name in names]
    if wanted is not None:
        parts = wanted.split(",") if isinstance(wanted, str) else list(wanted)
        chosen = [_find(str(part).strip(), names, keys, file) for part in parts]
        if len(chosen) != 3 or len(set(chosen)) != 3:
            raise InputError(
                f"columns takes three different columns (source, target, weight), not {wanted!r}"
            )
        return chosen[0], chosen[1], chosen[2]

    ends = next(([keys.index(a), keys.index(b)] for a, b in _ENDS if {a, b} <= set(keys)), [])
    weight = [keys.index(name) for name in _WEIGHTS if name in keys][:1]
    rest = [
        position
        for position, key in enumerate(keys)
        if position not in ends + weight
        and (key is None or (key and not key.startswith(("__index_level", "unnamed: "))))
    ]
    if len(ends + weight + rest) < 3:
        raise InputError(f"{file} needs three columns: source, target and similarity")
    source, target = ends or (rest.pop(0), rest.pop(0))
    return source, target, (weight or rest)[0]


def names_a_weight(names: Sequence[str]) -> bool:
    return any(name.strip().lower() in _WEIGHTS for name in names)


def _find(part: str, names: Sequence[str | None], keys: list[str | None], file: object) -> int:
    if part.isdecimal() and 1 <= int(part) <= len(names):
        return int(part) - 1
    if part in names:
        return names.index(part)
    if part.lower() in keys:
        return keys.index(part.lower())
    known = ", ".join(name for name in names if name) or f"numbered 1 to {len(names)}"
    raise InputError(f"{file} has no column {part!r}; its columns are {known}")
