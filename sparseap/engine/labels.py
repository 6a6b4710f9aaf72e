"""From exemplars to each point's cluster, and how sure that is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.problem import Problem
from sparseap.kernels.beliefs import EdgeValues
from sparseap.kernels.rows import Rows, exact_sum, first_marked, rivals, to_float
from sparseap.runtime.blocks import Blocks
from sparseap.runtime.per_block import Mask, PerBlock, View


class Beliefs(NamedTuple):
    """What the messages say of each choice, after the last iteration."""

    logs: PerBlock[EdgeValues]
    temperature: float


class Choices(NamedTuple):
    """For each point of a block."""

    column: Int32
    """Of its exemplar."""
    similarity: Float64
    """To its exemplar, unweighted and free of noise. An exemplar has its preference here."""


class Scores(NamedTuple):
    net_similarity: float
    """Without preferences of plus infinity."""
    data_similarity: float
    magnitude: float
    """The sum of the sizes of the terms, which limits the error of any way to add them."""
    shared_preference: float | None


class Clustering(NamedTuple):
    """For each point of the graph, in id order and in one process."""

    exemplar: Int32
    """The rank of its exemplar."""
    similarity: Float64
    """Weighted, as it counts in the net similarity."""
    preference: Float64

    @property
    def is_exemplar(self) -> Bool:
        marked: Bool = self.exemplar == np.arange(len(self.exemplar))
        return marked


@dataclass(frozen=True)
class Labels:
    """A clustering that stays with the blocks."""

    problem: Problem
    preference: PerBlock[Float64]
    exemplars: Mask
    exemplar_ranks: PerBlock[Int32]
    """For each point, the rank of its exemplar."""
    exemplar_positions: PerBlock[Int32]
    """Its position in the graph's order."""
    similarities: PerBlock[Float64]
    """As in `Choices`."""
    margins: PerBlock[Float64]
    beliefs: Beliefs | None

    @property
    def blocks(self) -> Blocks:
        return self.problem.blocks

    @property
    def terms(self) -> PerBlock[Float64]:
        """Of the net similarity."""
        return weigh(self.blocks, self.similarities, self.exemplar_ranks)

    def scores(self) -> Scores:
        shares = self.blocks.collect(_scores, self.terms, self.exemplars, self.preference)
        *sums, lowest, highest = zip(*shares, strict=True)
        net, data, magnitude = (to_float(sum(each)) for each in sums)
        return Scores(net, data, magnitude, min(lowest) if min(lowest) == max(highest) else None)

    def certainty(self) -> dict[str, PerBlock[Float64]]:
        """Columns of the output: sum-product's probabilities, or else the margin."""
        if not (self.beliefs and self.beliefs.temperature):
            return {"margin": self.margins}
        logs, temperature = self.beliefs
        chosen = View(_chosen, *_taken(self.blocks, self.exemplars, self.exemplar_ranks), logs)
        return {
            "probability": View(_chances, logs.field("own"), temperature),
            "confidence": View(_chances, chosen, temperature),
        }

    def gather(self) -> Clustering:
        columns = self.exemplar_ranks, self.terms, self.preference
        return Clustering(*self.blocks.gather_all(*columns))


def label(
    problem: Problem,
    preference: PerBlock[Float64],
    exemplars: Mask,
    beliefs: Beliefs | None = None,
    given: Int32 | None = None,
) -> Labels:
    """Each member takes its best exemplar, unless another is `given` for each, by rank."""
    blocks = problem.blocks
    marked = blocks.marked_columns(exemplars)
    if given is None:
        rows = problem.rows if blocks.graph.weights is None else blocks.unweighted_rows
        choices = blocks.cached(choose, rows, preference, marked)
    else:
        taken = _taken(blocks, exemplars, blocks.scatter(given))
        choices = blocks.cached(_given_choices, *taken, preference)
    ranks = View(np.take, blocks.ranks, choices.field("column"))
    positions = View(_positions, blocks.starts, blocks.stops, blocks.halos, choices)
    margins = View(_margins, *_taken(blocks, exemplars, ranks))
    similarities = choices.field("similarity")
    return Labels(problem, preference, exemplars, ranks, positions, similarities, margins, beliefs)


def weigh(
    blocks: Blocks, similarities: PerBlock[Float64], exemplar_ranks: PerBlock[Int32]
) -> PerBlock[Float64]:
    """A member's similarity is weighted as its row is. A preference is not."""
    if blocks.graph.weights is None:
        return similarities
    is_member = View(np.not_equal, exemplar_ranks, blocks.own_ranks)
    return View(_weighted, similarities, is_member, blocks.weights, blocks.offsets)


def _weighted(
    similarities: Float64, is_member: Bool, weights: Float64, offsets: Float64
) -> Float64:
    return similarities * np.where(is_member, weights, 1.0) + np.where(is_member, offsets, 0.0)


def choose(rows: Rows, preference: Float64, exemplar: Bool) -> Choices:
    """A point with no edge to an exemplar stands alone."""
    edge = first_marked(rows, exemplar)
    edge[exemplar[: len(edge)] | (edge == rows.indptr[1:])] = -1
    return along_edges(rows, preference, edge)


def _given_choices(
    rows: Rows, rank: Int32, marked: Bool, exemplar: Int32, preference: Float64
) -> Choices:
    """A point that is given none that is marked takes its best."""
    taken, rival = rivals(rows, rank, marked, exemplar)
    return along_edges(rows, preference, np.where(taken < 0, rival, taken))


def along_edges(rows: Rows, preference: Float64, edge: Int64) -> Choices:
    """Each point takes the `edge` given for it, or is its own exemplar where that is -1."""
    member = edge >= 0
    choices = Choices(np.arange(len(edge), dtype=np.int32), preference.copy())
    choices.column[member] = rows.columns[edge[member]]
    choices.similarity[member] = rows.values[edge[member]]
    return choices


def _taken(blocks: Blocks, exemplars: Mask, ranks: PerBlock[Int32]) -> list[PerBlock[Any]]:
    """The arguments of `rivals`."""
    return [blocks.unweighted_rows, blocks.ranks, blocks.marked_columns(exemplars), ranks]


def _positions(start: int, stop: int, halo: Int32, choices: Choices) -> Int32:
    return np.append(np.arange(start, stop, dtype=np.int32), halo)[choices.column]


def _scores(
    similarity: Float64, is_exemplar: Bool, preference: Float64
) -> tuple[int, int, int, float, float]:
    finite = similarity[similarity < np.inf]
    net = exact_sum(finite)
    data = exact_sum(similarity[~is_exemplar])
    magnitude = exact_sum(np.abs(finite))
    return net, data, magnitude, float(preference.min()), float(preference.max())


def _margins(rows: Rows, rank: Int32, marked: Bool, exemplar: Int32) -> Float64:
    taken, rival = rivals(rows, rank, marked, exemplar)
    margins = np.where(taken < 0, np.nan, np.inf)
    contested = rival >= 0
    with np.errstate(over="ignore"):
        margins[contested] = np.subtract(
            rows.values[taken[contested]], rows.values[rival[contested]], dtype=float
        )
    return margins


def _chosen(rows: Rows, rank: Int32, marked: Bool, exemplar: Int32, logs: EdgeValues) -> Float64:
    """The messages have no belief in an edge that they did not pass along."""
    taken = rivals(rows, rank, marked, exemplar)[0]
    found = np.where(marked[: len(taken)], logs.own, np.nan)
    found[taken >= 0] = logs.edges[taken[taken >= 0]]
    return found


def _chances(logs: Float64, temperature: float) -> Float64:
    with np.errstate(over="ignore"):
        return np.exp(logs / temperature)
