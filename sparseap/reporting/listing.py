"""The largest clusters, as rows of a table whose size is bounded whatever the result's."""

from typing import NamedTuple

import numpy as np

from sparseap.labelling import Labelling

STRAYS = 3
_LONGEST_ID = 160
_ALL_POINTS, _ALL_SIGNS = 5000, 150_000
"""Up to here every member is listed."""


class Row(NamedTuple):
    cluster: int
    size: int
    exemplar: str
    mean: float | None
    """Of its members' similarities."""
    members: list[tuple[str, float]]
    """Ids and similarities, the least typical first: all of them, or `STRAYS`."""


def largest(result: Labelling, limit: int, in_full: bool) -> list[Row]:
    sizes = result.sizes
    similarity = result.similarities
    chosen = np.argsort(-sizes, kind="stable")[:limit]
    members = np.flatnonzero(np.isin(result.labels, chosen) & ~result.is_exemplar)
    members = members[np.argsort(result.labels[members], kind="stable")]
    starts = np.searchsorted(result.labels[members], chosen)
    in_full = in_full and result.points <= _ALL_POINTS
    in_full = in_full and sum(len(shown(each)) for each in result.ids) <= _ALL_SIGNS

    def row(cluster: int, start: int) -> Row:
        mine = members[start : start + sizes[cluster] - 1]
        worst = mine[np.argsort(similarity[mine], kind="stable")[: None if in_full else STRAYS]]
        mean = float(similarity[mine].mean()) if len(mine) else None
        listed = [(shown(result.ids[i]), float(similarity[i])) for i in worst]
        return Row(
            cluster, int(sizes[cluster]), shown(result.ids[result.exemplars[cluster]]), mean, listed
        )

    return list(map(row, chosen.tolist(), starts.tolist()))


def shown(name: object) -> str:
    """Signs that cannot be seen, or that would turn the text around, appear as escapes."""
    head = str(name)[: _LONGEST_ID + 1]
    text = "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in head)
    return text if len(text) <= _LONGEST_ID else f"{text[: _LONGEST_ID - 1]}\N{HORIZONTAL ELLIPSIS}"
