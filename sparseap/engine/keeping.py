"""Exemplars that are kept from an earlier result."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Int32, Int64
from sparseap.engine.labels import Labels
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import find_gains
from sparseap.errors import InputError
from sparseap.kernels.costs import Costs
from sparseap.kernels.rows import Rows, first_marked
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Marks, PerBlock, View

NONE_KEPT = np.zeros(0, np.int32)


class Kept(NamedTuple):
    """Points are given by rank, and clusters by their earlier numbers."""

    ranks: Int32 = NONE_KEPT
    numbers: Array = NONE_KEPT
    next_number: int = 0
    """No earlier cluster had this one, or a higher one."""
    former_members: Int32 = NONE_KEPT
    former_numbers: Array = NONE_KEPT
    """Of the clusters whose exemplar is gone, the nearest members first. A new cluster that takes
    one of those in gets the number. Otherwise it stays unused, so that it never means another."""


def pin(blocks: Blocks, preference: PerBlock[Float64], kept: Int32) -> PerBlock[Float64]:
    """The engine sees the points with the ranks `kept` as having a preference of plus infinity."""
    if not len(kept):
        return preference
    ranks = blocks.points.field("rank")
    is_kept = blocks.marks(View(np.isin, ranks, kept))
    barred = np.concatenate(blocks.collect(_barred, ranks, is_kept, preference))
    if len(barred):
        point = blocks.graph.ids()[barred.min()]
        raise InputError(f"point {point} is to be kept as an exemplar, but its preference is -inf")
    return View(np.where, is_kept, np.inf, preference)


def cluster_numbers(labels: Labels, exemplars: Array, kept: Kept, rows: Array | None) -> Int64:
    """For the `exemplars`, given by rising rank. New clusters follow the order of their `rows`."""
    numbers = np.full(len(exemplars), -1)
    numbers[np.searchsorted(exemplars, kept.ranks)] = kept.numbers
    if len(kept.former_members):
        ranks = labels.blocks.points.field("rank")
        shares = labels.blocks.collect(
            _chosen_by, kept.former_members, ranks, labels.exemplar_ranks
        )
        successors = np.searchsorted(exemplars, np.max(shares, axis=0))
        given = set[int]()
        for successor, number in zip(
            successors.tolist(), kept.former_numbers.tolist(), strict=True
        ):
            if numbers[successor] < 0 and number not in given:
                numbers[successor] = number
                given.add(number)
    new = np.flatnonzero(numbers < 0)
    new = new if rows is None else new[np.argsort(rows[exemplars[new]])]
    numbers[new] = kept.next_number + np.arange(len(new))
    return numbers


def _chosen_by(points: Int32, ranks: Int32, exemplar_ranks: Int32) -> Int32:
    """The exemplar of each of the `points` that this block has, and -1 for the others."""
    order = np.argsort(ranks)
    places = order.take(np.searchsorted(ranks, points, sorter=order), mode="clip")
    return np.where(ranks[places] == points, exemplar_ranks[places], -1)


def narrowed(problem: Problem) -> Problem:
    """For messages: the same optimum, but most points take no part if most exemplars are fixed.

    What a point would gain as an exemplar only falls as others are added. So one that gains nothing
    beside the fixed exemplars is barred. A row that prefers no other point to a fixed one rests.
    """
    candidates, active = _find_open(problem)
    costs = problem.blocks.cached(_narrowed_costs, problem.costs, candidates, active)
    return dataclasses.replace(problem, costs=costs)


@stage
def _find_open(problem: Problem) -> tuple[Marks, Marks]:
    blocks = problem.blocks
    fixed = blocks.marked_columns(problem.fixed)
    sums = blocks.reduce(find_gains(problem, problem.rows, fixed).field("sums"))
    candidates = blocks.marks(View(_could_gain, sums, problem.costs))
    active = View(_is_active, problem.rows, blocks.marked_columns(candidates), fixed)
    return candidates, blocks.marks(active)


def _barred(ranks: Int32, is_kept: Bool, preference: Float64) -> Int32:
    return np.compress(is_kept & (preference == -np.inf), ranks)


def _could_gain(sums: Int64, costs: Costs) -> Bool:
    gain, orphans = sums.T
    could: Bool = ((gain > 0) | (orphans > 0)) & ~costs.fixed & ~costs.barred
    return could


def _is_active(rows: Rows, is_candidate: Bool, is_fixed: Bool) -> Bool:
    is_tempted = first_marked(rows, is_candidate) < first_marked(rows, is_fixed)
    active: Bool = is_tempted | is_candidate[: len(is_tempted)]
    return active


def _narrowed_costs(costs: Costs, is_candidate: Bool, is_active: Bool) -> Costs:
    """A row rests in the way that a fixed exemplar's does."""
    return costs._replace(barred=~is_candidate, fixed=costs.fixed | ~is_active)
