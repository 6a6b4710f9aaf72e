"""What the clusters must satisfy."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int32, Int64, components_of

_DIGITS = 15
"""Demands are summed as integers, of which their total has so many digits. So 0.1 + 0.2 is 0.3."""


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
        return adjacency(len(self.sizes), np.hstack([ends, ends[::-1]]))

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

    def counted(self, exemplar: Int32) -> Bool:
        """The points that are in a cluster, given the exemplar of each."""
        is_counted: Bool = self.needs_exemplar | (exemplar == np.arange(self.n_points))
        return is_counted

    def hold_for(self, exemplar: Int32) -> bool:
        """Given that of each point, or a negative number for none."""
        is_counted = self.counted(exemplar)
        if exemplar[is_counted].min() < 0:
            return False
        cluster = np.where(is_counted, exemplar, -1 - np.arange(self.n_points))
        exemplar = np.where(is_counted, exemplar, exemplar[is_counted.argmax()])
        sizes = np.bincount(exemplar[is_counted], minlength=self.n_points)[exemplar]
        together, apart = (
            np.zeros(0, bool) if pairs is None else np.equal(*cluster[pairs])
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
        return f"the group that `must_link` makes of {listed(self.ids(), points)}"

    def in_units(self, steps: float) -> str:
        return f"{steps / self.steps_per_unit:,.{_DIGITS}g}"


def linked_groups(n_points: int, must_link: Int32 | None) -> Int32:
    """They are numbered by their first points."""
    if must_link is None:
        return np.arange(n_points, dtype=np.int32)
    return components_of(n_points, *must_link)


def adjacency(n: int, pairs: Array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (n, n))


def listed(ids: Array, points: Array) -> str:
    shown = ", ".join(map(str, ids[points[:6]]))
    return f"the points {shown}" + f" and {len(points) - 6:,} more" * (len(points) > 6)
