"""From exemplars to each point's cluster, and how sure that is."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Floats, Int32
from sparseap.engine.methods.sum_product import Beliefs
from sparseap.engine.problem import Problem
from sparseap.kernels.beliefs import EdgeValues, favourites
from sparseap.kernels.costs import Costs
from sparseap.kernels.rows import Rows, first_marked, rivals
from sparseap.partition.order import inverse
from sparseap.runtime.base import PerBlock


class Clustering(NamedTuple):
    """For each point, in id order."""

    exemplar: Int32
    """The position of its exemplar."""
    similarity: Float64
    """To its exemplar, free of noise. An exemplar has its preference here."""
    preference: Float64

    @property
    def is_exemplar(self) -> Bool:
        marked: Bool = self.exemplar == np.arange(len(self.exemplar))
        return marked

    @property
    def net_similarity(self) -> float:
        return float(self.similarity[self.similarity < np.inf].sum())

    @property
    def data_similarity(self) -> float:
        return float(self.similarity[~self.is_exemplar].sum())


def label(
    problem: Problem,
    preference: PerBlock[Float64],
    exemplar: Bool,
    beliefs: PerBlock[Float64] | None = None,
) -> Clustering:
    """Each member takes its best exemplar, or the one that it has the most `beliefs` in."""
    blocks = problem.blocks
    marked = blocks.exchange.spread(blocks.deal(exemplar))
    state = blocks.rows, problem.costs, preference, marked, beliefs
    ranks, parts = zip(*blocks.runtime.collect(_label, *state), strict=True)
    order = inverse(np.concatenate(ranks))
    return Clustering(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def relabel(problem: Problem, clustering: Clustering, exemplar: Int32) -> Clustering:
    """With each point at the `exemplar` that is given for it."""
    blocks = problem.blocks
    marked = exemplar == np.arange(len(exemplar))
    given = blocks.exchange.spread(blocks.deal(marked)), blocks.deal(exemplar)
    offered = blocks.rows.field("values"), blocks.deal(clustering.preference)
    found = blocks.runtime.map(_chosen, blocks.rows, problem.costs, *given, *offered)
    return Clustering(exemplar, blocks.assemble(found), clustering.preference)


def net_similarity(problem: Problem, exemplar: PerBlock[Bool]) -> float | None:
    """Of exemplars that may leave points unserved, which then stand alone. None if there are no
    exemplars, or such a point may not be one.
    """
    blocks = problem.blocks
    run = problem.blocks.runtime
    gains = run.map(_gains, blocks.rows, problem.preference, blocks.exchange.spread(exemplar))
    similarity = blocks.assemble(gains)
    total = float(similarity[similarity < np.inf].sum())
    return total if np.isfinite(total) and any(run.collect(np.any, exemplar)) else None


def certainty(
    problem: Problem, clustering: Clustering, beliefs: Beliefs | None
) -> dict[str, Float64]:
    """Columns of the output: sum-product's probabilities, or else the margin."""
    blocks = problem.blocks
    marked = blocks.exchange.spread(blocks.deal(clustering.is_exemplar))
    state = blocks.rows, problem.costs, marked, blocks.deal(clustering.exemplar)
    if not (beliefs and beliefs.temperature):
        return {"margin": blocks.assemble(blocks.runtime.map(_margins, *state))}
    chosen = blocks.runtime.map(_chosen, *state, *map(beliefs.logs.field, EdgeValues._fields))
    logs = {"probability": beliefs.logs.field("own"), "confidence": chosen}
    with np.errstate(over="ignore"):
        return {k: np.exp(blocks.assemble(v) / beliefs.temperature) for k, v in logs.items()}


def _label(
    rows: Rows, costs: Costs, preference: Float64, exemplar: Bool, beliefs: Float64 | None
) -> tuple[Int32, Clustering]:
    rank = costs.rank[: len(preference)]
    member = ~exemplar[: len(preference)]
    edge = first_marked(rows, exemplar) if beliefs is None else favourites(rows, beliefs, exemplar)
    chosen = rank.copy()
    similarity = preference.copy()
    chosen[member] = costs.rank[rows.columns[edge[member]]]
    similarity[member] = rows.values[edge[member]]
    return rank, Clustering(chosen, similarity, preference)


def _gains(rows: Rows, preference: Float64, exemplar: Bool) -> Float64:
    edge = first_marked(rows, exemplar)
    gains = preference.copy()
    served = (edge < rows.indptr[1:]) & ~exemplar[: len(edge)]
    gains[served] = rows.values[edge[served]]
    return gains


def _margins(rows: Rows, costs: Costs, marked: Bool, exemplar: Int32) -> Float64:
    taken, rival = rivals(rows, costs.rank, marked, exemplar)
    margins = np.where(taken < 0, np.nan, np.inf)
    contested = rival >= 0
    with np.errstate(over="ignore"):
        margins[contested] = np.subtract(
            rows.values[taken[contested]], rows.values[rival[contested]], dtype=float
        )
    return margins


def _chosen(
    rows: Rows, costs: Costs, marked: Bool, exemplar: Int32, edges: Floats, own: Float64
) -> Float64:
    taken = rivals(rows, costs.rank, marked, exemplar)[0]
    found = own.copy()
    found[taken >= 0] = edges[taken[taken >= 0]]
    return found
