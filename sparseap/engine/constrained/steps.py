"""The steps of a run that has `Requirements`.

The ordinary steps come first and ignore them. Their clustering stands if it meets them all the
same, and is the start of a search if not. Their bound stays true either way.
"""

from typing import Any

import numpy as np

from sparseap.arrays import Int32
from sparseap.engine.all_pairs.column_generation import prove_on_all_pairs
from sparseap.engine.constrained.feasibility import check_feasible, check_reach
from sparseap.engine.constrained.program import solve_with_constraints
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.constrained.restricted import Restrictor
from sparseap.engine.constrained.search import Annealing, count_clusters, most_edges
from sparseap.engine.labels import label
from sparseap.engine.problem import make_problem
from sparseap.engine.refine.bound import prove
from sparseap.engine.refine.exact import MOST_EDGES, NOT_OPTIMAL
from sparseap.engine.solution import Run, Solution
from sparseap.errors import ConstraintError, InputError
from sparseap.io.graph import Graph
from sparseap.options import FEWEST
from sparseap.progress import warn
from sparseap.runtime.per_block import PerBlock, View
from sparseap.runtime.sizing import check_constrained
from sparseap.wording import counted

_CHECKED_EDGES = 1 << 23
"""In a graph of up to so many, the edges are checked before any work."""
_SMALL_PROGRAM = 3000
"""Where the search fails on up to so many edges, the solver may settle the matter."""


def check_requirements(needs: Requirements, solution: Solution, run: Run) -> Solution:
    """Refuse what plainly cannot be had."""
    graph, options = run.blocks.graph, run.options
    if (is_linked := ~needs.needs_exemplar & (needs.sizes[needs.group] > 1)).any():
        # A site of a second table is in a cluster only as its exemplar.
        pinned: PerBlock[Any] = View(
            np.where, run.blocks.mask_from(is_linked), np.inf, solution.problem.preference
        )
        solution = solution._replace(problem=make_problem(run.blocks, pinned, options.seed))
    least = check_feasible(needs, run.blocks.gather(solution.problem.preference), options.count)
    if options.refine == "exact" and (graph.is_sampled or _size(needs, run) > MOST_EDGES):
        raise InputError(
            f'with these constraints, `refine="exact"` takes all pairs of about 1,000 points at '
            f'most, or {MOST_EDGES:,} edges and cannot-links to them: use `refine="search"`'
        )
    check_constrained(run.blocks.runtime, graph.n_points, most_edges(needs, graph))
    if _lacks_edges(graph) and graph.n_edges <= _CHECKED_EDGES:
        check_reach(needs, Restrictor(solution.problem, needs, run).whole())
    return solution._replace(fewest=max(solution.fewest, least))


def meet_requirements(needs: Requirements, solution: Solution, run: Run) -> Solution:
    options, blocks = run.options, run.blocks
    solution = solution._replace(counts_constraints=False)
    start = blocks.gather(solution.labels.exemplar_ranks)
    restrictor = Restrictor(solution.problem, needs, run)
    if needs.hold_for(start) and not restrictor.has_singletons(start):
        return solution

    if options.n_clusters == FEWEST:
        exemplar = _fewest(restrictor, start, solution.fewest, run)
    else:
        exemplar = Annealing(restrictor, start, options.count or 0, run).solve()
    is_found = needs.hold_for(exemplar) and options.count in (None, count_clusters(exemplar))
    why_not: str | None = "none was found"
    if options.refine == "exact" or not (is_found or _size(needs, run) > _SMALL_PROGRAM):
        exemplar, why_not = solve_with_constraints(restrictor, exemplar, run)

    if not needs.hold_for(exemplar):
        raise ConstraintError(_failure(options.count, why_not is None))
    exemplars = blocks.mask_from(exemplar == np.arange(len(exemplar)))
    given = solution.problem, solution.preference, exemplars, solution.beliefs
    how = run.points.label if blocks.graph.is_sampled else label
    labels = how(*given, restrictor.filled(exemplar))
    has_other_count = solution.problem.fixed_k and exemplars.count != solution.exemplars.count
    solution = solution._replace(exemplars=exemplars, assignment=labels)

    if options.count not in (None, exemplars.count):
        nearest = f"The result is the nearest found, with {counted(exemplars.count, 'cluster')}"
        solution = solution._replace(unmet=f"{_failure(options.count, why_not is None)}. {nearest}")
    elif options.refine == "exact" and why_not is None:
        most = labels.scores().net_similarity if options.bound else None
        return solution._replace(upper_bound=most, counts_constraints=True, fewest=exemplars.count)
    elif options.refine == "exact":
        warn(f"{NOT_OPTIMAL}: {why_not}")
    if options.bound and has_other_count:
        return (prove_on_all_pairs if blocks.graph.is_sampled else prove)(solution, run)
    return solution


def measure_loads(needs: Requirements, solution: Solution, run: Run) -> Solution:
    if needs.capacity is None:
        return solution
    loads = needs.loads(run.blocks.gather(solution.labels.exemplar_ranks)) / needs.steps_per_unit
    return solution._replace(loads={"load": loads, "capacity": needs.capacity})


def _fewest(restrictor: Restrictor, start: Int32, least: int, run: Run) -> Int32:
    """Where all pairs are edges, the `least` that the limits allow can usually be had."""
    graph, holds = run.blocks.graph, restrictor.needs.hold_for
    if not _lacks_edges(graph):
        start = Annealing(restrictor, start, least, run).solve()
        if holds(start) and count_clusters(start) == least:
            return start
    few = Annealing(restrictor, start, max(least, 1), run, fewest=True).solve()
    return Annealing(restrictor, few, count_clusters(few), run).solve() if holds(few) else few


def _lacks_edges(graph: Graph) -> bool:
    return not graph.is_sampled and graph.n_edges < graph.n_points * (graph.n_points - 1)


def _size(needs: Requirements, run: Run) -> float:
    """About the rows of the 0-1 program."""
    graph = run.blocks.graph
    cannot_links = needs.apart.nnz / 2 / graph.n_points  # For each point.
    return np.inf if graph.is_sampled else graph.n_edges * (1 + cannot_links)


def _failure(clusters: int | None, is_proven: bool) -> str:
    which = f"clustering with {counted(clusters, 'cluster')}" if clusters else "clustering"
    if is_proven:
        return f"it is proven that no {which} meets all the constraints together"
    return (
        f"no {which} that meets the constraints was found, and it is not proven that there is "
        'none: loosen them, or try `refine="search"` or another `seed`'
    )
