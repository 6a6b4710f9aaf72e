"""From a table or a matrix to edges: which columns hold them, and reading them in parts."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparseap.arrays import Array
from sparseap.errors import InputError
from sparseap.io import edges
from sparseap.io.edges import NO_RULES, EdgeRules, Edges
from sparseap.io.graph import MAX_POINTS
from sparseap.io.ids import TEXT, Batch, encode
from sparseap.options import ReadOptions
from sparseap.readers import table as tables
from sparseap.readers.cells import value_of
from sparseap.readers.columns import (
    BLAST_ENDS,
    has_role,
    key,
    named_ends,
)
from sparseap.readers.delimited import Layout
from sparseap.readers.roles import ShapeError, edge_columns
from sparseap.readers.table import (
    Entries,
    RowBatch,
    Source,
    StoredMatrix,
    Table,
    Wanted,
    check_not_empty,
)
from sparseap.readers.text import Text

FOR_POINTS = "For a table of points use `sparseap.cluster_points()` or `sparseap.graph.points()`"
NO_SUBJECT = "*"
"""DIAMOND writes this for a query without hits."""


BLAST_RULES = EdgeRules(duplicates="best")

_NO_HITS = re.compile(rb"# Query: (\S+).*\n(?:# (?:Database|RID|Iteration).*\n)*# 0 hits found")
_LONGEST_BLOCK = 1 << 16
_DIRECTIONS = {"directed", "undirected"}


class Part(Protocol):
    @property
    def size(self) -> int:
        """Roughly how many edges it has."""

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        """Its edges in order, checked, in batches of bounded size."""


class EdgeList(NamedTuple):
    name: str
    parts: Sequence[Part]
    rules: EdgeRules
    notes: Sequence[str]
    sample: Edges
    """The first, with their numbers as they stand."""
    table: Table | None = None
    """The first, if they come from tables."""
    columns: Sequence[int] = ()
    """Of that: the source, the target, and the weight unless every weight is 1."""
    id_type: Any = None
    """That in which the ids of tables are read."""
    matrix: StoredMatrix | None = None
    n_points: int | None = None
    """If the user has listed them all."""
    has_directions: bool = False
    """Whether each row says if it holds both ways."""
    is_literal: bool = True
    """Unless it is, ids such as 1e+05 and 100000 may be one number that was written in two ways."""

    @property
    def labels(self) -> list[str]:
        return [self.table.title(c) for c in self.columns] if self.table else []

    @property
    def is_typed(self) -> bool:
        """Whether the file says if its ids are integers or strings."""
        return self.table is None or self.table.types is not None

    @property
    def declared(self) -> range:
        """A matrix has these points, with or without edges."""
        first, size = (self.matrix.first_id, self.matrix.shape[0]) if self.matrix else (0, 0)
        return range(first, first + size)

    @property
    def names(self) -> Any:
        """Ids to take the place of the declared ones."""
        return self.matrix.names if self.matrix else None

    @property
    def is_full(self) -> bool:
        """Whether it has a number for every pair. A square table may have empty cells."""
        return bool(self.matrix and self.matrix.is_dense and self.names is None)

    @property
    def read_as(self) -> str:
        rules = self.rules
        notes = [
            *self.notes,
            {"distance": "distances negated", "evalue": "e-values as -log10"}.get(rules.kind),
            "mirrored" if rules.symmetric else "",
            rules.duplicates and f"{rules.duplicates} of repeats",
        ]
        return "; ".join(filter(None, notes))

    def all_parts(self) -> list[Part]:
        size = tables.BATCH_SIZE
        runs = (self.declared[at : at + size] for at in range(0, len(self.declared), size))
        return [*self.parts, *map(Declared, runs)]

    def batches(self) -> Iterator[Batch]:
        return (batch for part in self.parts for batch in part.read(self.rules) if len(batch.ids))

    def rewritten(self, rewrite: Callable[[Batch], Batch]) -> "EdgeList":
        return self._replace(parts=[_Rewritten(part, rewrite) for part in self.parts])


@dataclass(frozen=True)
class _Rewritten:
    part: Part
    rewrite: Callable[[Batch], Batch]

    @property
    def size(self) -> int:
        return self.part.size

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        return (self.rewrite(batch) for batch in self.part.read(rules) if len(batch.ids))


@dataclass(frozen=True)
class Declared:
    """Points that may have no edges."""

    ids: Any
    """A range, or an Arrow array."""

    @property
    def size(self) -> int:
        return len(self.ids)

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        ids, none = self.ids, np.zeros(0, np.int32)
        ids = pa.array(np.arange(ids.start, ids.stop)) if isinstance(ids, range) else ids
        yield Batch(ids, Edges(none, none, np.zeros(0, np.float32)))


def edges_of_matrix(matrix: StoredMatrix, rules: EdgeRules) -> EdgeList:
    check_square(matrix.name, matrix.shape)
    rules = rules._replace(symmetric=matrix.is_half or rules.symmetric).or_else(matrix.rules)
    first: Any = next(matrix.entries(), np.zeros((3, 0), np.int32))
    sample = Edges(*(each[: 100 * tables.SAMPLED_ROWS] for each in first))
    part = _MatrixEdges(matrix.name, matrix.entries, matrix.size, matrix.first_id, matrix.names)
    notes = [*matrix.notes, *[f"ids from {matrix.first_id}"] * (matrix.names is None)]
    return EdgeList(matrix.name, [part], rules, notes, sample, matrix=matrix)


def check_square(name: object, shape: Sequence[int]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        size = " x ".join(map(str, shape)) or "of one number"
        raise ShapeError(f"{name} has the shape {size}, which is not square. {FOR_POINTS}")
    if not 0 < shape[0] <= MAX_POINTS:
        raise InputError(f"{name} has {shape[0]:,} points; it needs from 1 to {MAX_POINTS:,}")


@dataclass(frozen=True)
class _MatrixEdges:
    name: str
    entries: Callable[[], Entries]
    size: int
    first_id: int
    names: Any

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        for rows, columns, weights in self.entries():
            found = Edges(rows, columns, edges.to_similarities(weights, rules.kind))
            if rules.padding:
                found = found.where(~edges.is_padding(Edges(rows, columns, weights), rules.padding))
            ends = [pa.chunked_array([x.astype(np.int64) + self.first_id]) for x in found[:2]]
            if (e := edges.first_invalid(found, rules.kind)) is not None:
                i, k = (x[e] if self.names is None else self.names[x[e].as_py()] for x in ends)
                raise InputError(f"{self.name}: {edges.describe_invalid(i, k, found.values[e])}")
            yield encode(ends[0], ends[1], found.values)


def edges_of_tables(
    found: Sequence[Table], name: str, options: ReadOptions, rules: EdgeRules
) -> EdgeList:
    """Further tables are read as the first, unless they have other columns."""
    first = found[0]
    check_not_empty(first, f"{name} has no edges")
    columns = edge_columns(first, options)
    chosen = []
    for table in found:
        places = table.places_of(first)
        chosen.append([places[c] for c in columns] if places else edge_columns(table, options))
        if len(chosen[-1]) != len(columns):
            raise InputError(f"{first.name} and {table.name} are different kinds of edge list")
        for c in chosen[-1][:2]:
            tables.check_id_type(table, c, f"If it is the wrong one, use `columns`. {FOR_POINTS}")

    is_blast = _is_blast(first)
    rules = rules.or_else(first.rules).or_else(BLAST_RULES if is_blast else NO_RULES)
    decimal = first.wanting(Wanted(numbers=columns[2:])).decimal
    directions = [c for c, cells in enumerate(first.cells) if _are_directions(first, c, cells)]
    id_type = _id_type(found, chosen)
    parts: list[Part] = []
    for table, own in zip(found, chosen, strict=True):
        said = directions[:1] if table.names == first.names else []
        wanted = Wanted(own[:2], own[2:], said, decimal=decimal)
        parts += [_TableEdges(x, wanted, id_type, is_blast) for x in table.source.parts()]
    parts += [
        _QueriesWithoutHits(table.source.text)
        for table in found
        if isinstance(table.source, Layout) and any(x.startswith("Query: ") for x in table.comments)
    ]
    notes = [
        f"{len(found):,} files" if len(found) > 1 else "",
        "tabular BLAST" * is_blast,
        "an edge list" * (not is_blast and not first.types and first.rules == NO_RULES),
        *first.notes,
        "decimal commas" if decimal == "," else "",
        f"columns {', '.join(map(first.title, columns))}",
        "every weight 1" if len(columns) == 2 else "",
        "directions from its rows" if directions and rules.symmetric is None else "",
    ]
    sample = _sample([first.cells[c] for c in columns], decimal)
    return EdgeList(
        name,
        parts,
        rules,
        notes,
        sample,
        first,
        columns,
        id_type,
        has_directions=bool(directions),
        is_literal=bool(first.types or options.input_format),
    )


def _is_blast(table: Table) -> bool:
    """By its format, or by the names in its header."""
    has_scores = {"bitscore", "bits", "evalue", "expectedvalue"} & set(map(key, table.names))
    return table.rules == BLAST_RULES or bool(has_scores and named_ends(table.names, BLAST_ENDS))


def _are_directions(table: Table, c: int, cells: list[str]) -> bool:
    """Gephi says of each edge whether it holds both ways."""
    return has_role(table.names[c], "direction") and {cell.lower() for cell in cells} <= _DIRECTIONS


def _id_type(found: Sequence[Table], chosen: list[list[int]]) -> Any:
    """One that holds every id exactly."""
    pairs = zip(found, chosen, strict=True)
    types = {x.types[c] if x.types else TEXT for x, own in pairs for c in own[:2]}
    types = {getattr(kind, "value_type", kind) for kind in types}
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in types):
        return pa.int64()
    return pa.uint64() if all(map(pa.types.is_unsigned_integer, types)) else TEXT


def _sample(cells: list[list[str]], decimal: str | None) -> Edges:
    ends = np.unique(np.array(cells[:2], object), return_inverse=True)[1].reshape(2, -1)
    weights = cells[2] if cells[2:] else ["1"] * len(cells[0])
    values: Array = np.array([value_of(cell, decimal) for cell in weights], float)
    return Edges(ends[0].astype(np.int32), ends[1].astype(np.int32), values)


@dataclass(frozen=True)
class _TableEdges:
    source: Source
    wanted: Wanted
    """Any other column has the direction of each edge."""
    id_type: Any
    is_blast: bool

    @property
    def size(self) -> int:
        return self.source.size

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        return map(functools.partial(self._batch, rules), self.source.read(self.wanted))

    def _batch(self, rules: EdgeRules, rows: RowBatch) -> Batch:
        sources, targets = (rows.ids(c).cast(self.id_type) for c in self.wanted.ids)
        numbers = [rows.numbers(c, "the weight") for c in self.wanted.numbers]
        weights = numbers[0] if numbers else np.ones(rows.size)
        batch = encode(sources, targets, edges.to_similarities(weights, rules.kind))
        if self.id_type == TEXT and (star := batch.ids.index(NO_SUBJECT).as_py()) >= 0:
            is_star = batch.edges.targets == star
            if star not in batch.edges.sources and (self.is_blast or all(weights[is_star] == -1)):
                values = np.where(is_star, np.nan, batch.edges.values)
                batch = encode(sources, pc.if_else(is_star, sources, targets), values)
        if (e := edges.first_invalid(batch.edges, rules.kind)) is not None:
            raise rows.fault(
                e, edges.describe_invalid(sources[e], targets[e], batch.edges.values[e])
            )
        for c in self.wanted.others if rules.symmetric is None else ():
            said = pc.utf8_lower(rows.columns[c].cast(TEXT)).fill_null("")
            one, other, values = batch.edges.where(pc.equal(said, "undirected").to_numpy())
            batch = Batch(batch.ids, Edges.concatenate([batch.edges, Edges(other, one, values)]))
        return batch


@dataclass(frozen=True)
class _QueriesWithoutHits:
    """With -outfmt 7, they stand only in comments."""

    text: Text
    size = 0

    def read(self, rules: EdgeRules) -> Iterator[Batch]:
        before = b""
        for stretch in self.text.stretches():
            names = [x.decode(errors="replace") for x in _NO_HITS.findall(before + stretch.data)]
            yield from Declared(pa.array(names, TEXT)).read(rules)
            before = (before + stretch.data[-_LONGEST_BLOCK:])[-_LONGEST_BLOCK:]
