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

from sparseap.arrays import Array, Bool, Float64, Floats, Int32, Int64, joined
from sparseap.io.graph import Graph, Points
from sparseap.kernels.rows import Rows, extremes, number_locally, weighted
from sparseap.runtime.exchange import Exchange, Reducer
from sparseap.runtime.host import Host, Runtime
from sparseap.runtime.memory import Demand
from sparseap.runtime.per_block import BLOCK, Cached, Mask, PerBlock, Resident, State, View
from sparseap.runtime.sharded import Sharded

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
    """Of the methods that compute at once, only `collect` and those built on it need no stage."""

    exchange: Exchange

    def __init__(self, runtime: Runtime, graph: Graph, plan: Plan) -> None:
        self.runtime = runtime
        self.graph = graph
        self.plan = plan
        self.starts: PerBlock[int] = View(plan.boundaries[:-1].item, BLOCK)
        self.stops: PerBlock[int] = View(plan.boundaries[1:].item, BLOCK)
        self._hold(View(graph.read, self.starts, self.stops))
        runtime.place(plan.least, plan.most, self._connect)

    def with_rows(self, rows: PerBlock[Rows]) -> "Blocks":
        """Within a stage, and for it alone: the same points with other edges.

        The columns of `rows` are positions in the graph, and are changed in place.
        """
        other = copy.copy(self)
        other._hold(View(_as_list, rows, self.points))
        other._connect()
        return other

    def _hold(self, rows_and_points: PerBlock[Any]) -> None:
        self._loaded = self.cached(
            _load, self.runtime, self.graph, self.plan, BLOCK, rows_and_points
        )
        self._outlines = self.cached(_outline, self._loaded)

        self.rows: PerBlock[Rows] = self._loaded.field("rows")
        self.unweighted_rows: PerBlock[Rows] = self._loaded.field("unweighted")
        self.offsets: PerBlock[Float64] = self._outlines.field("offsets")
        """If the points have weights, `rows` are the unweighted ones times those, plus these."""
        self.points: PerBlock[Points] = self._outlines.field("points")
        self.own_ranks: PerBlock[Int32] = self._outlines.field("points.rank")
        """The rank of each point: its place in id order."""
        self.halos: PerBlock[Int32] = self._outlines.field("halo")
        self.best = View(np.asarray, self._outlines.field("best"), np.float64)
        self.worst = View(np.asarray, self._outlines.field("worst"), np.float64)
        """The similarities at the two ends of each row; minus infinity if it is empty."""
        self.ranks = State[Int32]()
        """The rank of each column. Unlike other state, this is always there."""

    @property
    def host(self) -> Host:
        assert isinstance(self.runtime, Host), "this needs a stage"
        return self.runtime

    @property
    def n_columns(self) -> PerBlock[int]:
        return View(len, self.ranks)

    @property
    def weights(self) -> PerBlock[Float64]:
        return View(_weights, self, self.own_ranks)

    def cached(self, function: Callable[..., T], *args: Any) -> Cached[T]:
        """A `View` that is computed on first use, and then kept."""
        return Cached(self.runtime, View(function, *args))

    def unload(self, block: int) -> None:
        """Free a block's rows. A later use reads them again."""
        self._loaded.forget(block)

    def map(self, function: Callable[..., T], *args: Any) -> State[T]:
        """Call `function` for each block, with that block's share of the arguments."""
        return State(self.host.compute(View(function, *args)))

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        """The same, but the caller gets the results of all blocks, in their order."""
        found: dict[int, T] = {}
        for share in self.runtime.ask_hosts(Host.compute, self.runtime, View(function, *args)):
            found |= share
        return [found[block] for block in sorted(found)]

    def concatenate(self, function: Callable[..., T], *args: Any) -> T:
        """What `collect` would return, joined: arrays, or named tuples of them."""
        return joined(self.collect(function, *args))

    def concatenate_own(self, function: Callable[..., T], *args: Any) -> T:
        """The same for the blocks of this host alone."""
        return self.host.pager.keep(joined([*self.host.compute(View(function, *args)).values()]))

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
                outgoing[host.placement[block]].append((block, parcel))
        received = defaultdict(list)
        for arrived in host.swap(outgoing, outgoing.keys()).values():
            for block, parcel in arrived:
                received[block].append(parcel)
        return State({block: received[block] for block in host.blocks})

    def mask(self, marked: PerBlock[Bool]) -> Mask:
        return Mask(self.plan.boundaries, self.collect(Mask.pack, marked, self.starts))

    def mask_from(self, marked: Bool) -> Mask:
        """From a mark for every point of the graph, in id order."""
        return self.mask(self.scatter(marked))

    def marked_columns(self, mask: Mask) -> PerBlock[Bool]:
        """As `spread`, but with no need of other hosts."""
        return View(_marked_columns, mask, mask.at, self.halos)

    def scatter(self, whole: Array) -> PerBlock[Array]:
        """From a value for every point of the graph, in id order, to those of each block."""
        return View(np.take, whole, self.own_ranks, 0)

    def scatter_columns(self, whole: Array) -> PerBlock[Array]:
        """`scatter`, then `spread`."""
        return View(np.take, whole, self.ranks, 0)

    def gather(self, values: PerBlock[Array]) -> Array:
        """The reverse of `scatter`."""
        return self.gather_all(values)[0]

    def gather_all(self, *values: PerBlock[Array]) -> list[Array]:
        shares = self.collect(_as_list, self.own_ranks, *values)
        wholes = [np.empty((self.graph.n_points, *x.shape[1:]), x.dtype) for x in shares[0][1:]]
        for ranks, *arrays in shares:
            for whole, array in zip(wholes, arrays, strict=True):
                whole[ranks] = array
        return wholes

    def shard(self, marked: PerBlock[Bool]) -> Sharded:
        """As `gather`, but no host gets more than its share."""
        sharded = Sharded.zeros(self.host, self.graph.n_points, np.bool_)
        sharded[self.concatenate_own(np.compress, marked, self.own_ranks)] = True
        return sharded

    def unshard(self, sharded: Sharded) -> State[Array]:
        """The reverse, for any values."""
        own = self.host.blocks
        found = sharded[self.concatenate_own(np.asarray, self.own_ranks)]
        ends = np.cumsum(np.diff(self.plan.boundaries)[own])
        return State(dict(zip(own, np.split(found, ends[:-1]), strict=True)))

    def _connect(self) -> None:
        halos = State(self.host.compute(self.halos))
        self.exchange = Exchange(self.host, self.plan.boundaries, halos)
        self.ranks.set(State(self.host.compute(self.spread(self.own_ranks))))


def _load(host: Host, graph: Graph, plan: Plan, block: int, read: tuple[Rows, Points]) -> _Loaded:
    rows, points = read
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
    return _Loaded(rows, unweighted, points, halo.copy(), offsets)


def _self_similarities(rows: Rows, points: Points, ceiling: float) -> Float64:
    """No point is less similar to itself than to another."""
    is_given = (points.diagonal > 0) & (points.diagonal < np.inf)
    return np.where(is_given, np.maximum(points.diagonal, extremes(rows)[0]), ceiling)


def _weights(blocks: Blocks, ranks: Int32) -> Float64:
    weights = blocks.graph.weights
    return np.ones(len(ranks)) if weights is None else weights.factors[ranks]


def _outline(loaded: _Loaded) -> _Outline:
    return _Outline(loaded.points, loaded.halo, loaded.offsets, *extremes(loaded.rows))


def _marked_columns(own: Bool, is_marked: Callable[[Int32], Bool], halo: Int32) -> Bool:
    return np.concatenate([own, is_marked(halo)])


def _as_list(*values: T) -> list[T]:
    return list(values)
