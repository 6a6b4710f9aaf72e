"""A graph cut into blocks of rows, and all that a stage can do with them.

A block numbers its columns locally: its own points come first, and then its *halo*, the other
points that its rows refer to. So an array has a value either for each point of a block, or for
each of its columns.
"""

import copy
import functools
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sparseap.arrays import Array, Bool, Float64, Floats, Int32, Int64
from sparseap.io.graph import Graph, Points
from sparseap.kernels.rows import Rows, extremes, number_locally, weighted
from sparseap.runtime.base import Runtime
from sparseap.runtime.exchange import Exchange, Reducer
from sparseap.runtime.host import Host
from sparseap.runtime.memory import Demand
from sparseap.runtime.per_block import BLOCK, Cached, Marks, PerBlock, Resident, State, View

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def stage(function: Function) -> Function:
    """Make `function` run on every host. Its first argument is `Blocks`, or has them as `blocks`.

    All hosts must make the same calls to the blocks, and return the same. So they may branch only
    on arguments, and on what they `collect`. A stage that calls another just runs it. If a worker
    is lost, the stage starts again, so it must change nothing but `State`.
    """

    @functools.wraps(function)
    def on_every_host(owner: Any, *args: Any, **options: Any) -> Any:
        runtime = getattr(owner, "blocks", owner).runtime
        if isinstance(runtime, Host):
            return function(owner, *args, **options)
        return runtime.run_stage(functools.partial(on_every_host, **options), owner, *args)

    return cast(Function, on_every_host)


class Plan(NamedTuple):
    boundaries: Int64
    least: Demand
    most: Demand
    spare: int
    """Rows are read the least often. They stay in memory only if they leave this much per point."""


class _Loaded(NamedTuple):
    rows: Rows
    unweighted: Rows
    points: Points
    halo: Int32
    """The positions of those points in the graph, rising."""
    offsets: Float64
    """Empty unless the points have weights."""


class _Outline(NamedTuple):
    """What stays of a block when its rows are unloaded."""

    points: Points
    halo: Int32
    offsets: Float64
    best: Floats
    worst: Floats


class Blocks(Resident):
    """Only `map`, `sum`, `spread`, `reduce`, `all_reduce`, `route` and `with_rows`
    need a stage."""

    exchange: Exchange

    def __init__(self, runtime: Runtime, graph: Graph, plan: Plan) -> None:
        self.runtime = runtime
        self.graph = graph
        self.plan = plan
        self.starts = View(int, View(np.take, plan.boundaries[:-1], BLOCK))
        self.stops = View(int, View(np.take, plan.boundaries[1:], BLOCK))
        self._hold(Cached(View(_load, runtime, graph, plan, BLOCK)))
        runtime.seat(plan.least, plan.most, self._connect)

    def with_rows(self, rows: PerBlock[Rows]) -> "Blocks":
        """Within a stage, and for it alone: the same points with other edges.

        The columns of `rows` are positions in the graph, and are changed in place.
        """
        other = copy.copy(self)
        given = self.runtime, self.graph, self.plan, BLOCK
        other._hold(Cached(View(_numbered, *given, rows, self.points)))
        other._connect()
        return other

    def _hold(self, loaded: Cached[_Loaded]) -> None:
        self._loaded = loaded
        self._outlines = self.cached(_outline, self._loaded)

        self.rows: PerBlock[Rows] = self._loaded.field("rows")
        self.unweighted_rows: PerBlock[Rows] = self._loaded.field("unweighted")
        self.offsets: PerBlock[Float64] = self._outlines.field("offsets")
        """If the points have weights, `rows` are the unweighted ones times those, plus these."""
        self.points: PerBlock[Points] = self._outlines.field("points")
        self.halos: PerBlock[Int32] = self._outlines.field("halo")
        self.best = View(np.asarray, self._outlines.field("best"), np.float64)
        self.worst = View(np.asarray, self._outlines.field("worst"), np.float64)
        """The similarities at the two ends of each row; minus infinity if it is empty."""
        self.ranks = State[Int32]()
        """Of each column, its position in id order. Unlike other state, this is always there."""

    @property
    def host(self) -> Host:
        assert isinstance(self.runtime, Host), "this needs a stage"
        return self.runtime

    @property
    def weights(self) -> PerBlock[Float64]:
        return View(_weights, self, self.points.field("rank"))

    def cached(self, function: Callable[..., T], *args: Any) -> Cached[T]:
        """A `View` that is computed on first use, and then kept."""
        return Cached(View(_kept, self.runtime, View(function, *args)))

    def unload(self, block: int) -> None:
        """Free a block's rows. A later use reads them again."""
        self._loaded.forget(block)

    def map(self, function: Callable[..., T], *args: Any) -> State[T]:
        """Call `function` for each block, with that block's share of the arguments."""
        return self.host.map(function, *args)

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        """The same, but the caller gets the results of all blocks, in their order."""
        found: dict[int, T] = {}
        for share in self.runtime.ask_hosts(self._compute, View(function, *args)):
            found |= share
        return [found[block] for block in sorted(found)]

    def sum(self, function: Callable[..., Array], *args: Any) -> Array:
        """The sum of what `collect` would return, without holding a term for each block."""
        view = View(function, *args)
        sums: dict[int, Array] = {}

        def add(block: int) -> None:
            thread = threading.get_ident()
            sums[thread] = view[block] + sums.get(thread, 0)

        self.map(add, BLOCK)
        return cast(Array, sum(self.host.ask_hosts(sum, list(sums.values()))))

    def spread(self, values: PerBlock[Array]) -> PerBlock[Array]:
        """From a value for each point to one for each column."""
        return self.exchange.spread(values)

    def reduce(
        self, values: PerBlock[Array], reducer: Reducer = np.add, neutral: float = 0
    ) -> PerBlock[Array]:
        """From a value for each column to, for each point, the sum over all blocks."""
        return self.exchange.reduce(values, reducer, neutral)

    def all_reduce(
        self, values: PerBlock[Array], reducer: Reducer = np.add, neutral: float = 0
    ) -> PerBlock[Array]:
        """`reduce`, then `spread`."""
        return self.spread(self.reduce(values, reducer, neutral))

    def route(self, parcels: PerBlock[dict[int, T]]) -> PerBlock[list[T]]:
        """From what each block has for others, by their number, to what each gets."""
        host = self.host
        outgoing: dict[int, list[tuple[int, T]]] = {other: [] for other in range(len(host.hosts))}
        for sender in host.blocks:
            for block, parcel in parcels[sender].items():
                outgoing[host.seating[block]].append((block, parcel))
        received = defaultdict(list)
        for arrived in host.swap(outgoing, outgoing.keys()).values():
            for block, parcel in arrived:
                received[block].append(parcel)
        return State({block: received[block] for block in host.blocks})

    def marks(self, marked: PerBlock[Bool]) -> Marks:
        return Marks(self.plan.boundaries, self.collect(Marks.pack, marked, self.starts))

    def marked_columns(self, marks: Marks) -> PerBlock[Bool]:
        """As `spread`, but with no need of other hosts."""
        return View(_marked_columns, marks, View(marks.at, self.halos))

    def deal(self, whole: Array) -> PerBlock[Array]:
        """From a value for every point of the graph, in id order, to those of each block."""
        return View(np.take, whole, self.points.field("rank"), 0)

    def deal_columns(self, whole: Array) -> PerBlock[Array]:
        """`deal`, then `spread`."""
        return View(np.take, whole, self.ranks, 0)

    def assemble(self, values: PerBlock[Array]) -> Array:
        """The reverse of `deal`."""
        return self.assemble_all(values)[0]

    def assemble_all(self, *values: PerBlock[Array]) -> list[Array]:
        shares = self.collect(_as_list, self.points.field("rank"), *values)
        wholes = [np.empty((self.graph.n_points, *x.shape[1:]), x.dtype) for x in shares[0][1:]]
        for ranks, *arrays in shares:
            for whole, array in zip(wholes, arrays, strict=True):
                whole[ranks] = array
        return wholes

    def _compute(self, view: PerBlock[T]) -> dict[int, T]:
        values = self.map(_same, view)
        return {block: values[block] for block in self.host.blocks}

    def _connect(self) -> None:
        halos = self.map(_same, self.halos)
        self.exchange = Exchange(self.host, self.plan.boundaries, halos)
        self.ranks.set(self.map(_same, self.spread(self.points.field("rank"))))


def _load(host: Host, graph: Graph, plan: Plan, block: int) -> _Loaded:
    start, stop = map(int, plan.boundaries[block : block + 2])
    return _numbered(host, graph, plan, block, *graph.read(start, stop))


def _numbered(
    host: Host, graph: Graph, plan: Plan, block: int, rows: Rows, points: Points
) -> _Loaded:
    start, stop = map(int, plan.boundaries[block : block + 2])
    halo = np.zeros(0, np.int32)
    if stop - start < graph.n_points:
        halo = number_locally(rows.columns, start, stop, np.zeros(graph.n_points, np.int32))
    spare = plan.spare * np.diff(plan.boundaries)[host.blocks].sum()
    rows = unweighted = host.pager.keep(rows, spare)
    offsets = np.zeros(0)
    if graph.weights is not None:
        factors = graph.weights.factors[points.rank]
        offsets = (1 - factors) * _self_similarities(rows, points, graph.weights.ceiling)
        rows = host.pager.keep(weighted(rows, factors, offsets), spare)
    return host.pager.keep(_Loaded(rows, unweighted, points, halo.copy(), offsets))


def _self_similarities(rows: Rows, points: Points, ceiling: float) -> Float64:
    """No point is less similar to itself than to another."""
    is_given = (points.diagonal > 0) & (points.diagonal < np.inf)
    return np.where(is_given, np.maximum(points.diagonal, extremes(rows)[0]), ceiling)


def _weights(blocks: Blocks, ranks: Int32) -> Float64:
    weights = blocks.graph.weights
    return np.ones(len(ranks)) if weights is None else weights.factors[ranks]


def _outline(loaded: _Loaded) -> _Outline:
    return _Outline(loaded.points, loaded.halo, loaded.offsets, *extremes(loaded.rows))


def _kept(host: Host, value: T) -> T:
    return host.pager.keep(value)


def _marked_columns(own: Bool, halo: Bool) -> Bool:
    return np.concatenate([own, halo])


def _as_list(*values: T) -> list[T]:
    return list(values)


def _same(value: T) -> T:
    return value
