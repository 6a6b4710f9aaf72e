"""Only some points can be exemplars: the others have a preference of minus infinity.

The engine needs no help with that, but a sample of the pairs may leave a point with no edge to any
candidate. Then each point is linked to its nearest candidates instead.
"""

import numpy as np

from sparseap.arrays import Bool, count
from sparseap.constraints import Constraint
from sparseap.ingest.inputs import Input
from sparseap.ingest.points import table_in
from sparseap.ingest.stores import chunks_from, temporary_graph
from sparseap.io.store import Store
from sparseap.kernels.rows import first_marked
from sparseap.options import DEFAULT_NEIGHBORS, PointOptions
from sparseap.progress import report
from sparseap.runtime.context import Context
from sparseap.runtime.sizing import check_points
from sparseap.similarity.linking import PointGraph


class Candidates(Constraint):
    def transform(self, given: Input, context: Context) -> Input:
        store = given.graph
        if not (isinstance(given.preference, np.ndarray) and store.is_sampled):
            return given
        assert isinstance(store, Store)
        assert store.metric
        is_candidate = given.preference != -np.inf
        if is_candidate.all() or not is_candidate.any():
            return given
        ranks = store.column_at("rank", np.arange(store.n_points)).to_numpy()
        marked = context.share(is_candidate[ranks])
        if all(
            context.runtime.run_tasks(_all_reach, [(store, *x, marked) for x in store.chunks()])
        ):
            return given

        table = table_in(store)
        check_points(context.runtime.hosts, table.features.size)
        linking = PointOptions(metric=store.metric, neighbors=DEFAULT_NEIGHBORS, far=True)
        linked = PointGraph(table, linking, is_candidate)
        report(f"Comparing {store.n_points:,} points with {count(is_candidate):,} candidates")
        chunks = chunks_from(context, linked, space=store.space)
        return given._replace(graph=temporary_graph(context, chunks))


def _all_reach(store: Store, start: int, stop: int, is_candidate: Bool) -> bool:
    rows, _ = store.read(start, stop)
    has_edge = first_marked(rows, is_candidate.copy()) < rows.indptr[1:]
    return bool(np.all(has_edge | is_candidate[start:stop]))
