"""From a network, in any form that a graph may have, to a store of its similarities."""

from typing import Any

from sparseap.api.workspace import Workspace
from sparseap.engine.ingest import walking
from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.readers import sources
from sparseap.io.store import Store
from sparseap.io.values import Listed
from sparseap.options import ReadOptions


class _NetworkOptions(ReadOptions):
    """In a network, a weight of zero says that there is no edge."""

    zeros_are_edges = False


def import_network(
    workspace: Workspace,
    network: Any,
    store: Location,
    options: ReadOptions,
    preference: float | Listed | None = None,
    clusters: int | None = None,
) -> Store:
    """Fill the new `store`. If the number of `clusters` is known, the walks suit their size."""
    if options.weights == "distance":
        raise InputError('`network=True` takes strengths of edges, not `weights="distance"`')
    if location := sources.store_at(network):
        raise InputError(f"{location} is a store: `network=True` applies when it is imported")
    undirected = options.only(_NetworkOptions, symmetric=True)
    with workspace.scratch() as work, workspace.new_store(store):
        workspace.make_store(network, work / "edges", undirected, preference)
        edges = Store(work / "edges")
        steps = walking.count_steps(edges.n_points, clusters)
        walking.write_similarities(workspace.runtime, edges, store, work, steps)
    if workspace.read_as:
        workspace.read_as += f"; walks of {steps} steps"
    return Store(store)
