"""From exemplars to each point's cluster, and how sure that is."""

from typing import NamedTuple

import numpy as np

from sparseap.arrays import Bool, Float64, Floats, Int32
from sparseap.engine.beliefs import Beliefs
from sparseap.engine.problem import Problem
from sparseap.engine.scheduler import PerBlock
from sparseap.kernels.beliefs import Side, favourites
from sparseap.kernels.costs import Terms
from sparseap.kernels.rows import Rows, first_marked, rivals
from sparseap.partition.order import inverse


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
    state = blocks.rows, problem.terms, preference, marked, beliefs
    ranks, parts = zip(*blocks.scheduler.collect(_label, *state), strict=True)
    order = inverse(np.concatenate(ranks))
    return Clustering(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def relabel(problem: Problem, clustering: Clustering, exemplar: Int32) -> Clustering:
    """With each point at the `exemplar` that is given for it."""
    blocks, marked = problem.blocks, exemplar == np.arange(len(exemplar))
    given = blocks.exchange.spread(blocks.deal(marked)), blocks.deal(exemplar)
    offered = blocks.rows.field("values"), blocks.deal(clustering.preference)
    found = blocks.scheduler.map(_chosen, blocks.rows, problem.terms, *given, *offered)
    return Clustering(exemplar, blocks.assemble(found), clustering.preference)


def net_similarity(problem: Problem, exemplar: PerBlock[Bool]) -> float | None:
    """Of exemplars that may leave points unserved, which then stand alone. None if there are no
    exemplars, or such a point may not be one.
    """
    blocks, run = problem.blocks, problem.blocks.scheduler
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
    state = blocks.rows, problem.terms, marked, blocks.deal(clustering.exemplar)
    if not (beliefs and beliefs.temperature):
        return {"margin": blocks.assemble(blocks.scheduler.map(_margins, *state))}
    chosen = blocks.scheduler.map(_chosen, *state, *map(beliefs.logs.field, Side._fields))
    logs = {"probability": beliefs.logs.field("own"), "confidence": chosen}
    with np.errstate(over="ignore"):
        return {k: np.exp(blocks.assemble(v) / beliefs.temperature) for k, v in logs.items()}


def _label(
    rows: Rows, terms: Terms, preference: Float64, exemplar: Bool, beliefs: Float64 | None
) -> tuple[Int32, Clustering]:
    rank, member = terms.rank[: len(preference)], ~exemplar[: len(preference)]
    edge = first_marked(rows, exemplar) if beliefs is None else favourites(rows, beliefs, exemplar)
    chosen, similarity = rank.copy(), preference.copy()
    chosen[member] = terms.rank[rows.columns[edge[member]]]
    similarity[member] = rows.values[edge[member]]
    return rank, Clustering(chosen, similarity, preference)


def _gains(rows: Rows, preference: Float64, exemplar: Bool) -> Float64:
    edge, gains = first_marked(rows, exemplar), preference.copy()
    served = (edge < rows.indptr[1:]) & ~exemplar[: len(edge)]
    gains[served] = rows.values[edge[served]]
    return gains


def _margins(rows: Rows, terms: Terms, marked: Bool, exemplar: Int32) -> Float64:
    taken, rival = rivals(rows, terms.rank, marked, exemplar)
    margins, contested = np.where(taken < 0, np.nan, np.inf), rival >= 0
    with np.errstate(over="ignore"):
        margins[contested] = np.subtract(
            rows.values[taken[contested]], rows.values[rival[contested]], dtype=float
        )
    return margins


def _chosen(
    rows: Rows, terms: Terms, marked: Bool, exemplar: Int32, edges: Floats, own: Float64
) -> Float64:
    taken, found = rivals(rows, terms.rank, marked, exemplar)[0], own.copy()
    found[taken >= 0] = edges[taken[taken >= 0]]
    return found
