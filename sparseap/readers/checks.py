"""Reading an input right, or stopping.

Each check looks at some evidence. It then settles a rule of the reading, which `read as` shows, or
raises an error that names the option which settles it. None warns, and none overrules an option.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Int64, count
from sparseap.errors import InputError
from sparseap.io.edges import EdgeRules, Edges
from sparseap.io.features import Features, is_sparse
from sparseap.io.files import Location
from sparseap.io.graph import Graph, Points
from sparseap.io.ids import FLOATED
from sparseap.kernels.rows import Rows, ties_to_far_end
from sparseap.options import GraphOptions, ReadOptions
from sparseap.readers.cells import filled, is_integer, is_number, is_whole, value_of
from sparseap.readers.columns import (
    has_role,
    is_weight,
    key,
    named_ends,
    paired_columns,
    weight_kind,
)
from sparseap.readers.delimited import are_known, is_numbering
from sparseap.readers.edge_list import (
    FOR_POINTS,
    NO_SUBJECT,
    Declared,
    EdgeList,
    edges_of_matrix,
    edges_of_tables,
)
from sparseap.readers.formats import BLAST_COLUMNS, open_files
from sparseap.readers.roles import ShapeError
from sparseap.readers.squares import as_square
from sparseap.readers.table import StoredMatrix, Table

Check = Callable[[EdgeList, ReadOptions], EdgeRules | None]

_INTERACTIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interactswith"}
"""The usual middle words of SIF."""
_SAYS_DIRECTION = re.compile(r"(?i)(?:(undirected graph|sym\b)|directed graph|asym\b)")
"""The first comment, in the collections SNAP and KONECT."""
_TINY = 1e-10
_FEW_REVERSED = 0.02
_PROBED_POINTS = 48
_JUDGED_ROWS = 200
_ENOUGH_VERDICTS = 50
_MOST = 0.7


def open_edge_list(files: list[Location], name: str, options: ReadOptions) -> EdgeList:
    found = open_files(files, options, "edges")
    if not isinstance(found, StoredMatrix) and len(found) == 1 and options.columns is None:
        found = as_square(found[0], options.input_format) or found
    return read_edges(found, name, options)


def read_edges(found: Iterable[Table] | StoredMatrix, name: str, options: ReadOptions) -> EdgeList:
    network = options.network if isinstance(options, GraphOptions) else False
    if network is None and options.symmetric is False:
        network = False
    rules = EdgeRules(options.weights, options.symmetric, options.duplicates, network)
    if not isinstance(found, StoredMatrix):
        edges = edges_of_tables(list(found), name, options, rules)
    elif options.columns is None or found.has_attributes:
        edges = edges_of_matrix(found, rules)
    else:
        raise InputError(f"`columns` applies to edge lists, but {name} is a matrix")
    for check in CHECKS:
        if settled := check(edges, options):
            edges = edges._replace(rules=edges.rules.or_else(settled))
    if edges.rules.network:
        edges = edges._replace(rules=edges.rules._replace(symmetric=True))
    return edges


def with_points(edges: EdgeList, ids: Any) -> EdgeList:
    """All the `ids` are points, and no others. Those of a matrix name its rows."""
    if matrix := edges.matrix:
        if matrix.names is not None or len(ids) != matrix.shape[0]:
            raise InputError(f"`ids` must name each row of {edges.name}, unless those have names")
        return edges._replace(matrix=matrix._replace(names=ids))
    try:
        typed = ids.cast(edges.id_type)
    except pa.ArrowInvalid:
        raise InputError(f"the points of {edges.name} are integers, but `ids` are not") from None
    return edges._replace(parts=[*edges.parts, Declared(typed)], n_points=len(ids))


def _guessed(edges: EdgeList, options: ReadOptions) -> Table | None:
    """The table, if its columns were found out."""
    return edges.table if options.columns is None and not options.roles else None


def _ends_hold_ids(edges: EdgeList, options: ReadOptions) -> None:
    if not (table := edges.table) or options.columns is not None or options.input_format:
        return
    ends = list(edges.columns[:2])
    one, other = (table.cells[c] for c in ends)
    for plain, floats in (one, other), (other, one):
        if all(map(is_integer, plain)) and all(map(FLOATED.fullmatch, floats)):
            raise InputError(
                f"{table.name} has ids such as {plain[0]} in one column and {floats[0]} in the "
                'other, which never match: write them alike, or insist with `input_format="edges"`'
            )
    if named_ends(table.names):
        return
    for c in ends:
        if table.has_fractions(c) and all(map(is_number, table.cells[c])):
            fraction = next(x for x in table.cells[c] if (value_of(x, None) or 0.5) % 1)
            raise ShapeError(
                f"{table.name} has fractions such as {fraction} where an edge list has ids. "
                f"{FOR_POINTS}; else name it with `input_format`"
            )
    if options.roles or ends in paired_columns(table.names):
        return
    names = [table.names[c] or "0" for c in edges.columns]
    are_features = all(map(table.has_numbers, ends)) and not any(
        is_number(name) or is_weight(name) or has_role(name, "id", "row number") for name in names
    )
    if are_features and (names[2:] or has_role(names[0], "axis") or not table.overlap(*ends)):
        raise InputError(
            f"the numbers in the columns {names[0]} and {names[1]} of {table.name} may be "
            f"features. {FOR_POINTS}; if they are the ends of edges, say so with `columns`"
        )


def _ends_have_no_rivals(edges: EdgeList, options: ReadOptions) -> None:
    """The two ends have ids in common. If these have none, other columns may be meant."""
    if not (table := _guessed(edges, options)) or named_ends(table.names):
        return
    source, target = ends = list(edges.columns[:2])
    pairs = paired_columns(table.names)
    if ends in pairs or table.overlap(source, target):
        return
    if len(table.cells[target]) > 1 and set(map(key, table.cells[target])) <= _INTERACTIONS:
        raise InputError(
            f'{table.name} has kinds of interaction for its targets: use `input_format="sif"`, '
            "or choose the columns with `columns`"
        )
    for c, name in enumerate(table.names[:20]):
        if c in edges.columns or has_role(name, "row number", "date"):
            continue
        is_index = c in table.index and table.has_numbers(c) == table.has_numbers(source)
        is_shared = any(table.overlap(c, end) for end in ends) and not table.has_numbers(c)
        if is_index or is_shared or [target, c] in pairs:
            raise InputError(
                f"the ends of the edges of {table.name} may be in its first two columns, "
                f"{' and '.join(edges.labels[:2])}, or one in {table.title(c)}: see `columns`"
            )


def _ids_are_of_one_data_set(edges: EdgeList, options: ReadOptions) -> None:
    """When Splink links several, an id is unique only within its own."""
    if not (table := _guessed(edges, options)):
        return
    if sets := named_ends(table.names, [("sourcedatasetl", "sourcedatasetr")]):
        ends = zip(sets, edges.columns, strict=False)
        records = {x for a, b in ends for x in zip(table.cells[b], table.cells[a], strict=True)}
        if len(dict(records)) < len(records):
            raise InputError(f"the data sets of {table.name} share ids: put their names into them")


def _no_weight_is_passed_over(edges: EdgeList, options: ReadOptions) -> None:
    if not (table := _guessed(edges, options)) or edges.columns[2:] or len(table.names) < 3:
        return
    third = max(edges.columns) + 1
    cells = filled(table.cells[third]) if third < len(table.names) else []
    if cells and all(cell.startswith("{") and ":" in cell for cell in cells):
        raise InputError(
            f"{table.name} has attributes in braces: save it with networkx's "
            'write_weighted_edgelist, or do without weights by `columns="1,2"`'
        )
    is_plain = table.overlap(*edges.columns) and not any(re.search(r"\d", cell) for cell in cells)
    if cells and not table.has_header and not is_plain and not table.has_numbers(third):
        raise InputError(
            f"{table.name} has no numbers in column {third + 1}: choose the source, the target "
            "and any weight with `columns`, or give `delimiter`"
        )


def _first_row_is_plain(edges: EdgeList, options: ReadOptions) -> None:
    """Two unknown words above others that keep coming up may be a header, or a lone pair.

    So may 0, 1, 2 above weights that are all fractions.
    """
    table = _guessed(edges, options)
    if not table or options.header is not None or table.types:
        return
    first = list(table.names) if table.has_header else [cells[0] for cells in table.cells]
    has_digits = any(re.search(r"\d", cell) for cells in table.cells[:3] for cell in cells)
    are_words = table.has_header and not has_digits and not are_known(first)
    weights = edges.sample.values[1:]
    if are_words or (
        first == ["0", "1", "2"] and len(weights) > 2 and np.all(np.rint(weights) != weights)
    ):
        raise InputError(
            f"the first row of {table.name}, {' '.join(map(str, first))}, may name the columns or "
            "be an edge: say which with `header=True` or `header=False`"
        )


def _blast_scores_are_in_place(edges: EdgeList, options: ReadOptions) -> None:
    """The e-value and the bit score are taken from their standard places, so they must fit them."""
    if not (table := _guessed(edges, options)) or list(table.names[:12]) != BLAST_COLUMNS.split():
        return
    hits = [row for row in zip(*table.cells, strict=True) if row[1] != NO_SUBJECT]
    if not hits:
        return
    values = np.array([[value_of(x.replace(",", "."), ".") for x in row] for row in hits], float).T
    evalues, scores = values[10:12]
    if np.all(evalues == -1) and not scores.any():
        raise InputError(
            f"{table.name} has no e-values or bit scores, as from vsearch: "
            'to cluster by the identity, use `columns="1,2,3"`'
        )
    agreement = np.sign(np.subtract.outer(evalues, evalues) * np.subtract.outer(scores, scores))
    disagree = len(set(evalues)) >= 8 and count(agreement < 0) < 2 * count(agreement > 0)
    is_needed = edges.columns[2] == 11
    if not _could_be_evalues(evalues) or (is_needed and (disagree or np.median(scores) < 1)):
        likely = [
            c for c in range(3, len(values)) if values[c].any() and _could_be_evalues(values[c])
        ]
        hint = f" (column {likely[0] + 1} looks like e-values)" if likely else ""
        raise InputError(
            f"{table.name} looks like BLAST, but columns 11 and 12 are not the e-value and the bit "
            f"score{hint}: choose the query, the subject and the weight with `columns`"
        )


def _could_be_evalues(values: Array) -> bool:
    """Coordinates and lengths are whole numbers from 1."""
    is_small = values.min() >= 0 and np.median(values) <= 10
    return bool(is_small and (np.any(values % 1) or not values.any()))


def _named_weights(edges: EdgeList, options: ReadOptions) -> EdgeRules:
    return EdgeRules(weight_kind("".join(edges.labels[2:])))


def _unnamed_evalues(edges: EdgeList, options: ReadOptions) -> EdgeRules | None:
    """They are tiny, and written with few digits. A sequence's own is the smallest of its row."""
    values = edges.sample.values
    are_large = 2 * count(values > 10) > len(values)
    if edges.rules.weights == "evalue" and _guessed(edges, options) and are_large:
        raise InputError(f"the weights of {edges.name} are too large for e-values: see `columns`")
    if edges.rules.weights or edges.matrix or not np.all(values >= 0):
        return None
    tiny = values[(values > 0) & (values < _TINY)]
    if 10 * sum(float(f"{value:.3e}") == value for value in tiny) <= len(values):
        return None
    if _are_own_edges_smallest(edges.sample):
        return EdgeRules("evalue")
    raise _doubt(edges.name, "evalue", "many are tiny")


def _unnamed_distances(edges: EdgeList, options: ReadOptions) -> None:
    sources, targets, values = edges.sample
    if edges.rules.weights or edges.rules.network or not np.all(values >= 0):
        return
    own = values[sources == targets]
    if edges.table and len(own) > 2 and not own.any() and _are_own_edges_smallest(edges.sample):
        raise _doubt(edges.name, "distance", "each point has 0 to itself")
    steps, is_next_row = np.diff(values.astype(float)), np.diff(sources) != 0
    within = steps[~is_next_row]
    is_sorted = count(within > 0) >= 20 and within.min() >= 0 and count(steps < 0) >= 5
    if is_sorted and np.any(np.diff(targets)[~is_next_row] < 0):
        raise _doubt(edges.name, "distance", "each point's neighbours come with the lowest first")


def _are_own_edges_smallest(sample: Edges) -> bool:
    """Of their rows, as a rule."""
    sources, targets, values = sample
    is_own = sources == targets
    own = np.full(sources.max(initial=0) + 1, np.nan)
    own[sources[is_own]] = values[is_own]
    margins = values - own[sources]
    return count(margins > 0) > max(2, 10 * count(margins < 0), len(values) / 10)


def _doubt(name: str, kind: str, why: str) -> InputError:
    what = {"evalue": "e-values", "distance": "distances"}[kind]
    return InputError(
        f"the weights of {name} look like {what}, as {why}: say what they are with "
        f'`weights="{kind}"` or `weights="similarity"`'
    )


def _stated_direction(edges: EdgeList, options: ReadOptions) -> EdgeRules | None:
    """Splink lists each pair once."""
    if not (table := edges.table):
        return None
    if said := _SAYS_DIRECTION.match("".join(table.comments[:1])):
        return EdgeRules(symmetric=bool(said[1]))
    is_splink = {"matchprobability", "matchweight"} & set(map(key, table.names))
    return EdgeRules(symmetric=True) if is_splink else None


def _triangle(edges: EdgeList, options: ReadOptions) -> EdgeRules | None:
    """A matrix with nothing on one side of its diagonal is mirrored. If it is dense, zeros may
    stand for nothing; but it may not lead from some points to others only.
    """
    if not (matrix := edges.matrix) or edges.rules.symmetric is False:
        return None
    if edges.rules.symmetric and not matrix.is_dense:
        return None
    stored, nonzero = np.zeros((2, 3), int)  # Below, on and above the diagonal.
    is_source, is_target = np.zeros((2, matrix.shape[0]), bool)
    for rows, columns, values in matrix.entries():
        sides = 1 + np.sign(columns.astype(np.int64) - rows)
        stored += np.bincount(sides, minlength=3)
        nonzero += np.bincount(sides[values != 0], minlength=3)
        if nonzero[[0, 2]].all() or (stored[[0, 2]].all() and not matrix.is_dense):
            return EdgeRules(symmetric=False if matrix.is_dense else None)
        is_source[rows[sides != 1]] = is_target[columns[sides != 1]] = True
    if not stored[[0, 2]].all():
        return EdgeRules(symmetric=bool(matrix.is_dense or np.any(is_source & is_target)))
    is_padded = nonzero[[0, 2]].max() >= 2 and stored[[0, 2]].min() >= 3
    return EdgeRules(symmetric=is_padded, padding=is_padded * (1 if nonzero[0] else -1))


def _unweighted(edges: EdgeList, options: ReadOptions) -> EdgeRules | None:
    """Where every edge is as good as any other, only walks tell the points apart."""

    def are_ones(some: Edges) -> bool:
        values = some.values[some.sources != some.targets]
        return bool(np.all((values == 1) | (values == 0)))

    if edges.rules.network is not None or edges.rules.weights or not are_ones(edges.sample):
        return None
    if edges.table and len(edges.columns) == 2:
        return EdgeRules(network=True)
    has_edges = False
    for batch in edges.batches():
        if not are_ones(batch.edges):
            return None
        has_edges |= bool(np.any(batch.edges.values[batch.edges.sources != batch.edges.targets]))
    return EdgeRules(network=has_edges)


def _rules_agree(edges: EdgeList, options: ReadOptions) -> None:
    weights, _, duplicates, network, _ = edges.rules
    if network and weights == "distance":
        raise InputError('`network=True` takes strengths of edges, not `weights="distance"`')
    if duplicates in ("min", "max") and weights in ("distance", "evalue"):
        raise InputError(
            f'`duplicates="{duplicates}"` may mean the numbers in the input, or the similarities '
            f'that they become: give `duplicates="best"` to keep the smallest {weights}, or '
            '`duplicates="worst"` to keep the largest'
        )


CHECKS: list[Check] = [
    _first_row_is_plain,
    _ends_hold_ids,
    _ends_have_no_rivals,
    _ids_are_of_one_data_set,
    _no_weight_is_passed_over,
    _blast_scores_are_in_place,
    _named_weights,
    _unnamed_evalues,
    _unnamed_distances,
    _stated_direction,
    _triangle,
    _unweighted,
    _rules_agree,
]


# The checks that need the whole input.


def check_direction(edges: EdgeList, sources: Int64, targets: Int64) -> None:
    """Given a sample of the edges, in which any reverse of one stands too."""
    if edges.rules.symmetric is not None or edges.has_directions:
        return
    reversed_ = count(np.isin(sources << 32 | targets, targets << 32 | sources))
    enough = 0 if edges.matrix else _FEW_REVERSED * len(sources)
    if reversed_ <= enough and np.isin(targets, sources).any():
        raise InputError(
            f"{'hardly any' if reversed_ else 'no'} edge of {edges.name} has its reverse: give "
            "`symmetric=True` if each holds both ways, or `symmetric=False` if only as listed"
        )


def check_for_distances(edges: EdgeList, graph: Graph) -> None:
    """By the first rows of the graph that was made, in which neighbours stand together."""
    if edges.rules.weights or edges.rules.network or not np.all(edges.sample.values >= 0):
        return
    rows, points = graph.read(*graph.chunks()[0])
    if (
        not len(rows.values)
        or rows.values.min() < 0
        or np.all(points.diagonal[:_PROBED_POINTS] > 0)
    ):
        return
    if _has_triangles_of_distances(rows, points):
        raise _doubt(edges.name, "distance", "they obey the triangle inequality")
    if _is_closer_where_lower(rows):
        raise _doubt(edges.name, "distance", "the lower ones join points with more in common")


def _is_closer_where_lower(rows: Rows) -> bool:
    """In a graph of neighbours, the ends of a short edge have more in common than of a long one."""
    lengths = np.diff(rows.indptr[: _JUDGED_ROWS + 1])
    verdicts = []
    for row in np.flatnonzero((lengths > 1) & (lengths <= _JUDGED_ROWS)).tolist():
        values = rows.values[rows.indptr[row] : rows.indptr[row + 1]]
        ties = ties_to_far_end(rows, row)
        known = ties >= 0
        if known.any() and values[0] > values[-1]:
            values, ties = values[known], ties[known]
            verdicts.append(np.dot(values - values.mean(), ties - ties.mean()))
    decided = np.count_nonzero(verdicts)
    if decided < _ENOUGH_VERDICTS or count(np.less(verdicts, 0)) < _MOST * decided:
        return False
    # Where shared neighbours are rare, chance alone makes most verdicts a little negative.
    return bool(np.sum(verdicts) < -2 * np.linalg.norm(verdicts))


def _has_triangles_of_distances(rows: Rows, points: Points) -> bool:
    """In a triangle of distances, or of their squares, no side is above four times the next.

    Similarities break that where two points are alike and the third is not. The opposite pattern,
    one small value and two large, is evidence for distances; so is a diagonal of zeros. One
    above zero is evidence against.
    """
    n = min(_PROBED_POINTS, len(points.rank))
    stop = rows.indptr[n]
    sources = np.repeat(np.arange(n), np.diff(rows.indptr[: n + 1]))
    targets = rows.columns[:stop]
    among = np.full((n, n), np.nan)
    among[sources[targets < n], targets[targets < n]] = rows.values[:stop][targets < n]
    sides = np.stack(np.broadcast_arrays(among[:, :, None], among[:, None, :], among[None]))
    low, middle, high = np.sort(sides[:, ~np.isnan(sides).any(axis=0)], axis=0)
    if not len(low) or np.any(high / 4.001 > middle):
        return False
    hollow = np.all(points.diagonal[:n] == 0)
    return bool(np.mean(low < middle / 2) > (0 if hollow else 0.2) and (hollow or len(low) >= 60))


def check_first_point(table: Table, has_categories: bool, features_of_sets: list[int]) -> None:
    if has_categories:
        is_doubtful = _may_have_other_header(table)
    else:
        is_doubtful = _may_have_numbered_header(table)
    if is_doubtful or any(_may_name_sets(table, c) for c in features_of_sets):
        raise InputError(
            f"the first row of {table.name} may name the columns or be a point: say which with "
            "`header=True` or `header=False`"
        )


def _may_name_sets(table: Table, c: int) -> bool:
    """Whether the first cell is a word that no other set has."""
    first, *others = table.cells[c]
    is_word = not table.has_header and bool(re.fullmatch(r"[^\W\d][\w ]*", first))
    return is_word and not any(word in cell for word in first.split() for cell in others)


def _may_have_numbered_header(table: Table) -> bool:
    """Rising whole numbers above fractions may be times, and 0, 1, 2 may come from pandas."""
    first, *rows = zip(*table.cells, strict=True)
    times = first if is_number(first[0]) else first[1:]
    if table.has_header or len(times) < 3 or not all(map(is_integer, times)):
        return False
    is_rising = np.all(np.diff(list(map(int, times))) > 0)
    stands_out = len(rows) > 4 and not any(all(map(is_whole, row[1:])) for row in rows)
    return bool(is_rising and stands_out) or (is_numbering(first) and len(rows) > 2)


def _may_have_other_header(table: Table) -> bool:
    """Categories come up again in their columns, and names do not. So a header must stand out from
    the rows by cells that are new, and a point must not.
    """
    width = len(table.names)
    rows: list[Any] = [table.names] * table.has_header
    rows += zip(*table.cells, strict=True)
    if len(rows) < 2 or are_known(table.names) or any(map(table.has_numbers, range(1, width))):
        return False
    counts = [Counter(column) for column in zip(*rows, strict=True)]
    own, *others = (sum(counts[c][row[c]] == 1 for c in range(width)) for row in rows[:20])
    if table.has_header:
        return max(others) >= max(width - 1, 2)
    return own == width or own > max(*others, width / 2)


def check_features(features: Features, names: list[str]) -> None:
    """Stop if one named feature makes nearly all of the squared distance of most pairs.

    Names such as PC1 and PC2, or x and y, show that the features are in one unit.
    """

    if is_sparse(features) or len(features) < 20 or len(names) != features.shape[1]:
        return
    if len({re.sub(r"\d+|^[xyz](?=\W|_|$)|(?<=\W|_)[xyz]$", "", x.lower()) for x in names}) < 2:
        return
    one, other = np.random.default_rng(0).integers(len(features), size=(2, 256))
    squares = np.subtract(features[one], features[other], dtype=np.float64) ** 2
    if count(squares.any(axis=0)) < 2:
        return
    squares = squares[squares.any(axis=1)]
    shares = np.median(squares / squares.sum(axis=1, keepdims=True), axis=0)
    if shares.max() >= 0.99:
        raise InputError(
            f"the feature {names[shares.argmax()]} would decide nearly all of the distance. Give "
            "`scale=True` to let all count alike, `scale=False` if that is meant, or choose others "
            "with `features`"
        )


def check_degrees(places: Features, names: list[str]) -> None:
    """There is no land so near to where the equator meets the prime meridian."""

    if is_sparse(places) or places.shape[1] != 2:
        return
    is_named = any(has_role(name, "degrees", "radians") for name in names)
    if not is_named and np.all(abs(places) <= [np.pi / 2, 2 * np.pi]) and np.any(places * 2 % 1):
        raise InputError(
            "the places may be in radians, but haversine takes degrees: convert them, or say which "
            "they are by names such as lat_rad and lon_rad, or lat_deg and lon_deg"
        )
