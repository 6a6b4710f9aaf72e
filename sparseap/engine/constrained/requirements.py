"""What the clusters must satisfy, and the simple proofs that they cannot."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.sparse.csgraph import connected_components

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, count
from sparseap.errors import ConstraintError, InputError
from sparseap.wording import counted

_DIGITS = 15
"""Demands are summed as integers, of which their total has so many digits. So 0.1 + 0.2 is 0.3."""
_CLIQUE_STARTS = 20


@dataclass(frozen=True)
class Requirements:
    """Arrays follow the order of the ids, and points are named by their place in that."""

    ids: Callable[[], Array]
    n_points: int
    min_size: int = 1
    max_size: int | None = None
    demand: Float64 | None = None
    capacity: Float64 | None = None
    must_link: Int32 | None = None
    cannot_link: Int32 | None = None
    """Each of these two has a row for each end."""
    is_optional: Bool | None = None
    """Points that may be exemplars, but need none."""
    avoids_singletons: bool = False
    """As a `min_size` of 2, but only as far as that can be met."""

    @property
    def has_links(self) -> bool:
        return self.must_link is not None or self.cannot_link is not None

    @property
    def binds(self) -> bool:
        """Whether a point may have to go without its best exemplar."""
        has_limit = self.min_size > 1 or self.max_size is not None or self.capacity is not None
        return has_limit or self.has_links or self.avoids_singletons

    @functools.cached_property
    def group(self) -> Int32:
        """That of each point. The points of a group must share a cluster."""
        return linked_groups(self.n_points, self.must_link)

    @functools.cached_property
    def sizes(self) -> Int64:
        return np.bincount(self.group)

    @functools.cached_property
    def apart(self) -> scipy.sparse.csr_array:
        """For each group, those that it must not share a cluster with."""
        ends = self.group[np.zeros((2, 0), int) if self.cannot_link is None else self.cannot_link]
        return _adjacency(len(self.sizes), np.hstack([ends, ends[::-1]]))

    @functools.cached_property
    def needs_exemplar(self) -> Bool:
        return np.ones(self.n_points, bool) if self.is_optional is None else ~self.is_optional

    @functools.cached_property
    def steps_per_unit(self) -> float:
        total = 0 if self.demand is None else self.demand.sum()
        return 10.0 ** min(_DIGITS - math.ceil(math.log10(total or 1)), 300)

    @functools.cached_property
    def demands(self) -> Int64:
        """Of each point, in steps."""
        demand = np.zeros(self.n_points) if self.demand is None else self.demand
        return np.rint(demand * self.steps_per_unit).astype(np.int64)

    @functools.cached_property
    def capacities(self) -> Int64:
        """The same. None is above the total demand."""
        total = self.demands.sum()
        if self.capacity is None:
            return np.full(self.n_points, total)
        with np.errstate(over="ignore"):
            steps: Int64 = np.rint(np.fmin(self.capacity * self.steps_per_unit, total)).astype(int)
        return steps

    def loads(self, cluster: Array) -> Int64:
        """The demand of each, given that of each point."""
        loads = np.zeros(cluster.max() + 1, np.int64)
        np.add.at(loads, cluster, self.demands)
        return loads

    def hold_for(self, exemplar: Int32) -> bool:
        """Given that of each point, or a negative number for none."""
        is_counted = self.needs_exemplar | (exemplar == np.arange(self.n_points))
        if exemplar[is_counted].min() < 0:
            return False
        exemplar = np.where(is_counted, exemplar, exemplar[is_counted.argmax()])
        sizes = np.bincount(exemplar[is_counted], minlength=self.n_points)[exemplar]
        together, apart = (
            np.zeros(0, bool) if pairs is None else np.equal(*exemplar[pairs])
            for pairs in (self.must_link, self.cannot_link)
        )
        return bool(
            sizes.min() >= self.min_size
            and sizes.max() <= (self.max_size or self.n_points)
            and np.all(self.loads(exemplar)[exemplar] <= self.capacities[exemplar])
            and together.all()
            and not apart.any()
        )

    def fingerprint(self) -> str:
        digest = hashlib.sha256(
            repr((self.min_size, self.max_size, self.avoids_singletons)).encode()
        )
        for array in self.demands, self.capacities, self.group, *self.apart.nonzero():
            digest.update(array.data)
        return digest.hexdigest()

    def named(self, group: int) -> str:
        points = np.flatnonzero(self.group == group)
        if len(points) == 1:
            return f"point {self.ids()[points[0]]}"
        return f"the group that `must_link` makes of {_listed(self.ids(), points)}"

    def in_units(self, steps: float) -> str:
        return f"{steps / self.steps_per_unit:,.{_DIGITS}g}"


def linked_groups(n_points: int, must_link: Int32 | None) -> Int32:
    """They are numbered by their first points."""
    if must_link is None:
        return np.arange(n_points, dtype=np.int32)
    return connected_components(_adjacency(n_points, must_link), directed=False)[1]


def check_links(ids: Callable[[], Array], must_link: Int32 | None, cannot_link: Int32) -> None:
    pairs = np.zeros((2, 0), np.int32) if must_link is None else must_link
    n = int(np.hstack([pairs, cannot_link]).max(initial=0)) + 1
    for one, other in cannot_link.T[np.equal(*linked_groups(n, pairs)[cannot_link])][:1]:
        if one == other:
            raise ConstraintError(f"`cannot_link` pairs point {ids()[one]} with itself")
        before = scipy.sparse.csgraph.breadth_first_order(_adjacency(n, pairs), other, False)[1]
        chain = [one]
        while chain[-1] != other:
            chain.append(before[chain[-1]])
        raise ConstraintError(
            f"these pairs contradict each other: {ids()[one]} and {ids()[other]} must be apart, "
            f"but `must_link` joins them through {_listed(ids(), np.array(chain))}"
        )


def check_feasible(needs: Requirements, preference: Float64, clusters: int | None) -> int:
    """Raises if it is plain that there is no clustering, with so many `clusters` if that is given.

    Returns a number of clusters that none goes below.
    """
    is_candidate, is_kept = preference > -np.inf, preference == np.inf
    if needs.capacity is not None:
        for point in np.flatnonzero(is_candidate & np.isnan(needs.capacity))[:1]:
            raise InputError(f"point {needs.ids()[point]} may be an exemplar, but has no capacity")
    _check_groups(needs, is_candidate, is_kept)
    n = count(needs.needs_exemplar)
    n_able = len(np.unique(needs.group[is_candidate]))
    most = [(n_able, f"there can be only {counted(n_able, 'exemplar')}")]
    if members := needs.min_size - (needs.is_optional is not None):
        most.append(
            (n // members, f"{n:,} points fill no more than {n // members:,} to `min_size`")
        )

    others = np.sort(needs.capacities[is_candidate & ~is_kept])[::-1]
    totals = np.cumsum(np.append(needs.capacities[is_kept], others), dtype=float)
    demand = int(needs.demands.sum())
    usable = min(clusters or n_able, n_able)
    if totals[usable - 1] < demand:
        raise ConstraintError(
            f"the total capacity is too small: {counted(usable, 'exemplar')} can serve at most "
            f"{needs.in_units(totals[usable - 1])}, and the demand is {needs.in_units(demand)}"
        )
    least = [
        (count(is_kept), "there are so many exemplars to `keep`"),
        (int(np.searchsorted(totals, demand)) + 1, "the total capacity is too small with fewer"),
        _apart_from_each_other(needs),
    ]
    if needs.max_size:
        members = needs.max_size - (needs.is_optional is not None)
        least.append(
            (
                -(-n // members) if members else n + 1,
                f"`max_size` leaves no room for {n:,} points in fewer",
            )
        )

    asked = [(clusters, f"`n_clusters` is {clusters:,}")] if clusters else []
    (fewest, because), (highest, but) = max(least + asked), min(most + asked)
    if fewest > highest and (fewest, because) in asked:
        raise ConstraintError(f"cannot make {counted(fewest, 'cluster')}: {but}")
    if fewest > highest:
        raise ConstraintError(
            f"it takes at least {counted(fewest, 'cluster')}, as {because}; but {but}"
        )
    return max(least)[0]


def _check_groups(needs: Requirements, is_candidate: Bool, is_kept: Bool) -> None:
    for group in np.flatnonzero(needs.sizes > (needs.max_size or needs.n_points))[:1]:
        raise ConstraintError(f"{needs.named(group)} is larger than `max_size`")
    for group in np.flatnonzero(np.bincount(needs.group[is_kept]) > 1)[:1]:
        raise ConstraintError(f"{needs.named(group)} has more than one exemplar to `keep`")
    demands = needs.loads(needs.group)
    room = np.full(len(demands), needs.capacities[is_candidate].max())
    room[needs.group[is_kept]] = needs.capacities[is_kept]
    for group in np.flatnonzero(demands > room)[:1]:
        raise ConstraintError(
            f"{needs.named(group)} has a demand of {needs.in_units(demands[group])}, but no "
            f"exemplar that it can have has a capacity above {needs.in_units(room[group])}"
        )


def _apart_from_each_other(needs: Requirements) -> tuple[int, str]:
    """The clusters that the cannot-links call for: by a greedy clique, or by an odd cycle."""
    apart = needs.apart
    degree = np.diff(apart.indptr)
    largest: list[int] = []
    for start in np.argsort(-degree, kind="stable")[:_CLIQUE_STARTS]:
        clique, common = [start], apart[[start]].indices
        while len(common):
            clique.append(common[degree[common].argmax()])
            common = np.intersect1d(common, apart[[clique[-1]]].indices)
        largest = max(largest, clique, key=len)
    points = np.unique(needs.group, return_index=True)[1]
    if len(largest) == 2:
        # A graph has no odd cycle if no walk of odd length leads from a point to itself.
        both_sides = scipy.sparse.block_array([[None, apart], [apart, None]])
        even, odd = np.split(connected_components(both_sides, directed=False)[1], 2)
        for group in np.flatnonzero(even == odd)[:1]:
            return 3, f"the `cannot_link` pairs around {needs.named(group)} form an odd cycle"
    names = _listed(needs.ids(), np.sort(points[largest])) if len(largest) > 1 else ""
    return len(largest), f"`cannot_link` keeps {names} apart from each other"


def _adjacency(n: int, pairs: Array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (n, n))


def _listed(ids: Array, points: Array) -> str:
    shown = ", ".join(map(str, ids[points[:6]]))
    return f"the points {shown}" + f" and {len(points) - 6:,} more" * (len(points) > 6)
