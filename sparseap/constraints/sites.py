"""Only some points can be exemplars: to the engine, the others have a preference of minus infinity.

The edges to those are left out. But a sample of the pairs may leave a point with no edge to any
candidate. Then each point is linked to its nearest candidates instead.
"""

import dataclasses
from typing import Any

import numpy as np

from sparseap.arrays import Bool, Int32, count
from sparseap.constraints import Constraint
from sparseap.engine.constrained.requirements import Requirements
from sparseap.engine.preference import check_choices
from sparseap.engine.problem import make_problem
from sparseap.engine.solution import Run, Solution, Step
from sparseap.errors import InputError
from sparseap.ingest.inputs import Input
from sparseap.ingest.points import table_in
from sparseap.ingest.sites import SiteTable, site_table
from sparseap.ingest.stores import chunks_from, temporary_graph
from sparseap.io.edges import limit_of
from sparseap.io.graph import Graph, Preference
from sparseap.io.ids import PointIndex
from sparseap.io.store import Store
from sparseap.kernels.rows import first_marked
from sparseap.options import DEFAULT_NEIGHBORS, ClusterPointsOptions, PointOptions, RunOptions
from sparseap.progress import report, warn
from sparseap.readers.exemplars import Given, as_given, parse_exemplars, ranks_of
from sparseap.readers.values import Column
from sparseap.result import as_exemplars
from sparseap.runtime.context import Context
from sparseap.runtime.per_block import PerBlock, View
from sparseap.runtime.sizing import check_points
from sparseap.similarity.linking import PointGraph
from sparseap.wording import counted


class Sites(Constraint):
    _is_site: Bool | None = None
    _is_optional: Bool | None = None

    @staticmethod
    def read_files(options: RunOptions) -> dict[str, Any]:
        given, encoding = options.sites, options.encoding
        if given is None or isinstance(given, Given | Column | SiteTable):
            return {}
        if isinstance(options, ClusterPointsOptions) and (table := site_table(given, encoding)):
            return {"sites": table}
        id_column = getattr(options, "id_column", None)
        return {"sites": parse_exemplars(as_exemplars(given), encoding, "sites", id_column)}

    def transform(self, given: Input, context: Context) -> Input:
        graph, points, n = given.graph, given.points, given.points.size
        is_candidate: Any = True
        if given.n_sites:
            self._is_optional = points.in_id_order(np.arange(n) >= n - given.n_sites)
        if self.options.sites is not None:
            is_candidate = _find_sites(self.options, points)
            _check_costs(given.preference, is_candidate, graph)
            self._is_site = None if is_candidate.all() else is_candidate
        if isinstance(given.preference, np.ndarray):
            is_candidate = is_candidate & (given.preference != -np.inf)
        if graph.is_sampled and np.any(is_candidate) and not np.all(is_candidate):
            graph = _reaching(context, graph, is_candidate)
        elif self._is_site is not None and not graph.origin.is_network:  # That needs all edges.
            graph = _only_to(context, graph, self._is_site)
        return given._replace(graph=graph)

    def require(self, needs: Requirements) -> Requirements:
        return dataclasses.replace(needs, is_optional=self._is_optional)

    def amend(self, steps: list[Step], graph: Graph) -> list[Step]:
        return steps if self._is_site is None else [self._forbid_others, *steps]

    def _forbid_others(self, solution: Solution, run: Run) -> Solution:
        assert self._is_site is not None
        blocks, n_sites = run.blocks, count(self._is_site)
        if (clusters := run.options.count or 0) > n_sites:
            raise InputError(f"cannot make {clusters:,} clusters with {counted(n_sites, 'site')}")
        is_site = blocks.mask_from(self._is_site)
        preference: PerBlock[Any] = View(np.where, is_site, solution.problem.preference, -np.inf)
        limit = limit_of(vars(self.options))
        check_choices(
            blocks, preference, "reaches no site" + (f" within `{limit.option}`" if limit else "")
        )
        return solution._replace(problem=make_problem(blocks, preference, run.options.seed))


def _find_sites(options: RunOptions, points: PointIndex) -> Bool:
    """An exemplar that is kept is one too."""
    sites = as_given(options.sites)
    ranks = ranks_of(sites, points)
    if not count(ranks >= 0):
        raise InputError(f"{sites.origin} names no point of the input as a site")
    if gone := count(ranks < 0):
        example = sites.ids[int(ranks.argmin())].as_py()[:80]
        warn(f"{gone:,} of {len(ranks):,} `sites` are not in the input, such as {example}")
    if options.keep is not None:
        ranks = np.append(ranks, ranks_of(as_given(options.keep), points))
    return np.isin(np.arange(points.size), ranks)


def _check_costs(preference: Preference | None, is_site: Bool, graph: Graph) -> None:
    if graph.metric and isinstance(preference, float | np.ndarray):
        own = np.broadcast_to(preference, len(is_site))[is_site]
        if np.any((own > 0) & (own < np.inf)) and not np.any(own < 0):
            raise InputError(
                "a `preference` above 0 rewards every site for being an exemplar: give minus "
                "what a site costs, or a column with cost in its name"
            )


def _only_to(context: Context, graph: Graph, is_site: Bool) -> Graph:
    chunks = [(graph, *chunk) for chunk in graph.chunks()]
    targets = is_site[np.concatenate(context.runtime.run_tasks(_ranks, chunks))]
    marked = context.share(targets)
    edges = context.runtime.run_tasks(_count_edges, [(*chunk, marked) for chunk in chunks])
    return graph.cut(edges, targets=targets)


def _ranks(graph: Graph, start: int, stop: int) -> Int32:
    return graph.read(start, stop)[1].rank


def _count_edges(graph: Graph, start: int, stop: int, targets: Bool) -> int:
    return count(targets[graph.read(start, stop)[0].columns])


def _reaching(context: Context, store: Graph, is_candidate: Bool) -> Graph:
    """The same points, each with an edge to a candidate."""
    assert isinstance(store, Store)
    assert store.metric
    ranks = store.column_at("rank", np.arange(store.n_points)).to_numpy()
    marked = context.share(is_candidate[ranks])
    if all(context.runtime.run_tasks(_all_reach, [(store, *x, marked) for x in store.chunks()])):
        return store

    table = table_in(store)
    check_points(context.runtime.hosts, table.features.size)
    linking = PointOptions(metric=store.metric, neighbors=DEFAULT_NEIGHBORS, far=True)
    linked = PointGraph(table, linking, is_candidate)
    report(f"Comparing {store.n_points:,} points with {count(is_candidate):,} candidates")
    chunks = chunks_from(context, linked, space=store.space, origin=store.origin)
    return temporary_graph(context, chunks)


def _all_reach(store: Store, start: int, stop: int, is_candidate: Bool) -> bool:
    rows, _ = store.read(start, stop)
    has_edge = first_marked(rows, is_candidate.copy()) < rows.indptr[1:]
    return bool(np.all(has_edge | is_candidate[start:stop]))
