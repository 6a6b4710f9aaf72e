"""Exemplars that are kept from an earlier result."""

import dataclasses

import numpy as np

from sparseap.arrays import Bool, Float64, Int32, Int64
from sparseap.engine.problem import Problem
from sparseap.engine.refine.finishing import find_gains
from sparseap.errors import InputError
from sparseap.kernels.costs import Costs
from sparseap.kernels.rows import Rows, first_marked
from sparseap.runtime.blocks import Blocks, stage
from sparseap.runtime.per_block import Marks, PerBlock, View

NONE_KEPT = np.zeros(0, np.int32)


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


def cluster_numbers(exemplars: Int32 | Int64, kept: Int32) -> Int64:
    """For exemplars by rising rank: the `kept` come first, in their own order."""
    numbers = np.full(len(exemplars), -1)
    numbers[np.searchsorted(exemplars, kept)] = np.arange(len(kept))
    numbers[numbers < 0] = np.arange(len(kept), len(exemplars))
    return numbers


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
