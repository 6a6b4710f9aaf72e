"""The input rules for edges, shared by files and matrices, and thresholds on them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparseap.arrays import Array, Bool, Floats, Int32
from sparseap.errors import InputError
from sparseap.kernels.rows import Rows
from sparseap.kernels.sorting import group_order, sort_best_first
from sparseap.options import Duplicates, LimitOptions, Metric, Weights

EVALUE_CAP = 200.0
"""The similarity for an e-value of 0, or of anything below 1e-200."""


_ROUNDING = 1e-6
"""A distance such as 1 less a cosine may come out this far below zero."""

_ONE_LESS = {
    "cosine": "cosine",
    "correlation": "correlation",
    "jaccard": "Jaccard index",
    "tanimoto": "Tanimoto coefficient",
}
"""The distances that are 1 less a similarity which users know, and the name of that."""
_FARTHEST = {"cosine": 2, "correlation": 2, "jaccard": 1, "tanimoto": 1, "haversine": 20_038}
"""No two points are further apart. The last is half the equator, in kilometres."""


class EdgeRules(NamedTuple):
    """What the edges of an input mean. None stands for what nothing has settled yet."""

    weights: Weights | None = None
    symmetric: bool | None = None
    duplicates: Duplicates | None = None
    network: bool | None = None
    padding: int | None = None
    """Of a dense matrix: 1 if zeros above the diagonal only fill out a triangle, or -1 if below."""

    @property
    def kind(self) -> Weights:
        return self.weights or "similarity"

    def or_else(self, other: "EdgeRules") -> "EdgeRules":
        settled: Any = (
            mine if mine is not None else x for mine, x in zip(self, other, strict=True)
        )
        return EdgeRules(*settled)


NO_RULES = EdgeRules()


class Edges(NamedTuple):
    """Edges in input order, the diagonal included."""

    sources: Int32
    targets: Int32
    values: Floats

    def where(self, index: Array) -> "Edges":
        return Edges(self.sources[index], self.targets[index], self.values[index])

    @staticmethod
    def concatenate(parts: Sequence["Edges"]) -> "Edges":
        return Edges(*map(np.concatenate, zip(*parts, strict=True)))


def to_similarities(weights: Array, kind: Weights) -> Floats:
    """Single precision stays single; all else becomes double. A missing distance is no edge."""
    single = weights.dtype.kind == "f" and weights.dtype.itemsize <= 4
    values: Floats = np.ascontiguousarray(weights, np.float32 if single else np.float64)
    if kind == "distance":
        negated = 0 - values
        return np.fmax(negated, -np.inf, out=negated)
    if kind == "evalue":
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.minimum(0 - np.log10(values), EVALUE_CAP)
    return values


def first_invalid(edges: Edges, kind: Weights) -> int | None:
    """The first that is NaN, plus infinity or a negative distance. The diagonal may be anything."""
    invalid = ~(edges.values < highest_valid(kind)) & (edges.sources != edges.targets)
    return int(invalid.argmax()) if invalid.any() else None


def highest_valid(kind: Weights) -> float:
    return _ROUNDING if kind == "distance" else np.inf


def describe_invalid(source: object, target: object, value: float) -> str:
    pair = f"the pair ({source}, {target})"
    if np.isfinite(value):
        return (
            f"the distance of {pair} is negative, {-value:g}: leave it empty where there is no "
            'edge, or give `weights="similarity"` if higher is better'
        )
    return f"the similarity of {pair} is {'NaN or missing' if np.isnan(value) else '+inf'}"


def present(edges: Edges, rules: EdgeRules) -> Edges:
    """Without absent edges, and if `symmetric`, with each followed by its reverse."""
    diagonal = edges.sources == edges.targets
    keep = np.where(diagonal, ~np.isnan(edges.values), edges.values > -np.inf)
    if rules.network:
        keep &= edges.values != 0
    if not rules.symmetric:
        return edges if keep.all() else edges.where(keep)
    both = Edges(
        np.column_stack([edges.sources, edges.targets]).ravel(),
        np.column_stack([edges.targets, edges.sources]).ravel(),
        np.repeat(edges.values, 2),
    )
    return both.where(np.column_stack([keep, keep & ~diagonal]).ravel())


def any_forbidden(edges: Edges) -> bool:
    """Whether any is minus infinity. To a clustering that is no edge, but to `transitive` it is."""
    return bool((edges.values == -np.inf).any() and _is_forbidden(edges).any())


def forbidden_pairs(edges: Edges, ids: Any) -> dict[str, Any]:
    """The ids of their ends, as text."""
    sources, targets, _ = edges.where(_is_forbidden(edges))
    names = ids.cast(pa.large_string())
    return {"source": names.take(sources), "target": names.take(targets)}


def _is_forbidden(edges: Edges) -> Bool:
    forbidden: Bool = (edges.values == -np.inf) & (edges.sources != edges.targets)
    return forbidden


def to_matrix(
    edges: Edges, n_rows: int, rule: Duplicates | None, name: Callable[[int, int], str]
) -> Rows:
    """One entry per pair, by source and then target. `name` puts a pair into the user's words."""
    indptr, order = group_order(edges.sources, n_rows)
    targets = edges.targets.take(order)
    values = edges.values.take(order)
    if np.any(_steps(targets, indptr) < 0):
        within = np.arange(len(order), dtype=np.int32)
        keys = np.negative(targets, dtype=np.float64)
        sort_best_first(Rows(indptr, within, keys))
        targets = np.negative(keys, out=keys).astype(np.int32)
        values = values.take(within)

    repeat = _steps(targets, indptr) == 0
    if not repeat.any():
        return Rows(indptr, targets, values)
    sources = edges.sources.take(order)
    if rule is None:
        for e in np.flatnonzero(repeat[1:] & (values[1:] != values[:-1]))[:1]:
            raise InputError(
                f"the pair {name(sources[e], targets[e])} appears with different similarities, "
                f"{values[e]} and {values[e + 1]}: say which counts with `duplicates`"
            )
    firsts = np.flatnonzero(~repeat)
    merged = _merge(values, firsts, rule)
    if rule == "sum":
        for e in firsts[np.isinf(merged) & np.isfinite(values[firsts])][:1]:
            raise InputError(
                f"the similarities of the pair {name(sources[e], targets[e])} overflow"
            )
    return Rows(np.searchsorted(firsts, indptr), targets[firsts], merged)


def _steps(targets: Int32, indptr: Array) -> Int32:
    """From the target before in the same row. At the start of a row it is 1."""
    steps = np.empty(len(targets) + 1, np.int32)
    np.subtract(targets[1:], targets[:-1], out=steps[1:-1])
    steps[indptr] = 1
    return steps[:-1]


def _merge(values: Floats, firsts: Array, rule: Duplicates | None) -> Floats:
    if rule is None or rule == "first":
        return values[firsts]
    if rule == "last":
        lasts: Array = np.append(firsts[1:], len(values)) - 1
        return values[lasts]
    reducers: dict[str, np.ufunc] = {"min": np.minimum, "worst": np.minimum, "sum": np.add}
    with np.errstate(over="ignore", invalid="ignore"):
        merged: Floats = reducers.get(rule, np.maximum).reduceat(values, firsts)
    return merged


def is_padding(edges: Edges, side: int) -> Bool:
    padding: Bool = (np.sign(edges.targets - edges.sources) == side) & (edges.values == 0)
    return padding


def stored_entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Rows, columns and values, with every zero and every repeat."""
    if matrix.format != "dia":
        coo = matrix.tocoo(copy=False)
        return coo.row, coo.col, coo.data
    columns = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
    rows = columns - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return rows[inside], columns[inside], matrix.data[inside]


def check_padding(matrix: Any) -> None:
    """Blocks and diagonals are filled up with zeros, which cannot be told from the user's."""
    if matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)):
        rows, columns, values = stored_entries(matrix)
        if zeros := np.count_nonzero((values == 0) & (rows != columns)):
            raise InputError(
                f"the {zeros:,} zeros that this {matrix.format} matrix stores may be edges or "
                "padding: convert it to csr, and if they are padding, call eliminate_zeros()"
            )


class Threshold(NamedTuple):
    value: float
    kind: Weights = "similarity"

    def similarity(self, precision: Any = np.float64) -> float:
        """It is converted just as the input was, so that a number which equals it passes."""
        with np.errstate(over="ignore"):
            return float(to_similarities(np.array([self.value], precision), self.kind)[0])

    def passes(self, similarities: Floats) -> Bool:
        return similarities >= self.similarity(similarities.dtype)


class Limit(NamedTuple):
    """A threshold as it was given. What it means depends on the input."""

    option: str
    value: float

    @property
    def is_distance(self) -> bool:
        return self.option == "max_distance"

    def on_edges(self, weights: Weights) -> Threshold:
        """An e-value counts as a distance."""
        if not self.is_distance:
            return Threshold(self.value)
        return Threshold(self.value, "evalue" if weights == "evalue" else "distance")

    def on_points(self, metric: Metric) -> float:
        """The distance. A negative `min_similarity` is minus that, whatever the metric."""
        if self.is_distance:
            return self.value
        return 1 - self.value if metric in _ONE_LESS and self.value >= 0 else -self.value

    def check_metric(self, metric: Metric, is_chosen: bool) -> None:
        """`is_chosen` says that the metric was named together with this limit."""
        value = self.value
        if not self.is_distance and metric in _ONE_LESS and not 0 <= value <= 1:
            self._refuse(
                f"must be a {_ONE_LESS[metric]} from 0 to 1. For a distance, which is 1 less that, "
                "give `max_distance`"
            )
        if not self.is_distance and metric not in _ONE_LESS and value > 0:
            self._refuse(
                "is out of reach, as a similarity is minus a distance: give `max_distance`"
            )
        if self.is_distance and value > _FARTHEST.get(metric, np.inf):
            unit = " km" * (metric == "haversine")
            self._refuse(
                f"is in another unit: no {metric} distance is above {_FARTHEST[metric]:,}{unit}"
            )
        if metric == "hamming" and value % 1:
            self._refuse("is in another unit: the hamming distance counts the bits that differ")
        if self.is_distance and metric == "sqeuclidean" and not is_chosen and value not in (0, 1):
            self._refuse(
                "may be a distance or its square, as the metric is sqeuclidean. For a distance, "
                'link the points with `metric="euclidean"` or give '
                f"`min_similarity={-(value**2):.15g}`. For a square, "
                f"give `min_similarity={-value:.15g}`"
            )

    def check_edges(self, weights: Weights, smallest: float, lowest: float, highest: float) -> None:
        """Given the range of all similarities, and the `smallest` that is above zero."""
        value = self.value
        if self.is_distance and weights != "evalue" and highest > 0:
            raise InputError(
                f"`max_distance` takes each similarity for minus a distance, but one is "
                f'{highest:.6g}: use `min_similarity`, or read the input with `weights="distance"`'
            )
        if self.is_distance and weights != "evalue" and -1 <= lowest < 0 and 1 < value < 100:
            self._refuse(f"is in another unit: no distance is above {-lowest:.6g}. Give a fraction")
        if self.is_distance:
            return
        if weights == "evalue" and 0 < value < 1:
            self._refuse("applies to minus the logarithm: for an e-value, give `max_distance`")
        if value > 0 >= highest and lowest < 0:
            self._refuse("is out of reach, as no similarity is above 0: give `max_distance`")
        if 0 < highest <= 1 < value:
            self._refuse(
                f"is in another unit: no similarity is above {highest:.6g}. Give a fraction"
            )
        if 0 < value < 1 < smallest and highest > 10:
            self._refuse(
                f"is in another unit: the similarities go from {smallest:.6g} to {highest:.6g}. "
                "Give it in theirs"
            )

    def _refuse(self, complaint: str) -> None:
        raise InputError(f"`{self.option}={self.value:.15g}` {complaint}")


def limit_of(options: Mapping[str, Any]) -> Limit | None:
    """From the options of a call, or those of a result."""
    given = (name for name in LimitOptions.options if options.get(name) is not None)
    return next((Limit(name, float(options[name])) for name in given), None)


def value_range(similarities: Floats) -> tuple[float, float, float]:
    """The last three arguments of `Limit.check_edges`."""
    smallest = similarities.min(initial=np.inf, where=similarities > 0)
    lowest = similarities.min(initial=np.inf)
    return float(smallest), float(lowest), float(similarities.max(initial=-np.inf))
