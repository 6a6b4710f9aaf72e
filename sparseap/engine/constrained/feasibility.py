"""Simple proofs that no clustering meets the requirements, each with its reason."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int32, count
from sparseap.engine.constrained.requirements import Requirements, adjacency, linked_groups, listed
from sparseap.engine.constrained.restricted import Restricted, choices_in
from sparseap.errors import ConstraintError, InputError
from sparseap.wording import counted

_CLIQUE_STARTS = 20


def check_links(ids: Callable[[], Array], must_link: Int32 | None, cannot_link: Int32) -> None:
    pairs = np.zeros((2, 0), np.int32) if must_link is None else must_link
    n = int(np.hstack([pairs, cannot_link]).max(initial=0)) + 1
    for one, other in cannot_link.T[np.equal(*linked_groups(n, pairs)[cannot_link])][:1]:
        if one == other:
            raise ConstraintError(f"`cannot_link` pairs point {ids()[one]} with itself")
        before = scipy.sparse.csgraph.breadth_first_order(adjacency(n, pairs), other, False)[1]
        chain = [one]
        while chain[-1] != other:
            chain.append(before[chain[-1]])
        raise ConstraintError(
            f"these pairs contradict each other: {ids()[one]} and {ids()[other]} must be apart, "
            f"but `must_link` joins them through {listed(ids(), np.array(chain))}"
        )


def check_feasible(needs: Requirements, preference: Float64, clusters: int | None) -> int:
    """Raises if it is plain that there is no clustering, with so many `clusters` if that is given.

    Returns a number of clusters that none goes below.
    """
    is_candidate, is_kept = preference > -np.inf, preference == np.inf
    if needs.capacity is not None:
        for point in np.flatnonzero(is_candidate & np.isnan(needs.capacity))[:1]:
            raise InputError(
                f"point {needs.ids()[point]} may be an exemplar, but has no capacity: "
                "for no limit, give inf"
            )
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


def check_reach(needs: Requirements, whole: Restricted) -> None:
    """What the edges rule out: for one group, or for a connected component of them."""
    groups, candidates = whole.state.groups, whole.state.candidates
    group, column, _ = choices_in(whole.state)
    is_open = (candidates.opening < np.inf)[column]
    has_room = is_open & (groups.demand[group] <= candidates.capacity[column])
    for which, what in (is_open, ""), (has_room, " with the capacity for its demand"):
        has_choice = np.isin(np.arange(len(groups)), group[which]) | groups.is_optional
        for stranded in np.flatnonzero(~has_choice)[:1]:
            raise ConstraintError(f"{needs.named(stranded)} reaches no possible exemplar{what}")

    links = np.ones(count(is_open), bool), (group[is_open], candidates.group[column[is_open]])
    n_parts, part = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_array(links, (len(groups),) * 2), False
    )
    sizes, demands = (np.bincount(part, x) for x in (groups.n_points, groups.demand))
    capacities = np.bincount(part[candidates.group], candidates.capacity, n_parts)
    for g in np.flatnonzero((sizes[part] < needs.min_size) & ~groups.is_optional)[:1]:
        others = counted(int(sizes[part[g]] - groups.n_points[g]), "other point")
        raise ConstraintError(
            f"the edges connect {needs.named(g)} to {others}: too few for `min_size`"
        )
    for g in np.flatnonzero((demands > capacities)[part])[:1]:
        raise ConstraintError(
            f"the total capacity is too small for the points that are connected to "
            f"{needs.named(g)}: it is {needs.in_units(capacities[part[g]])}, and their demand is "
            f"{needs.in_units(demands[part[g]])}"
        )


def _check_groups(needs: Requirements, is_candidate: Bool, is_kept: Bool) -> None:
    for group in np.flatnonzero(needs.sizes > (needs.max_size or needs.n_points))[:1]:
        raise ConstraintError(f"{needs.named(group)} is larger than `max_size`")
    for group in np.flatnonzero(np.bincount(needs.group[is_kept]) > 1)[:1]:
        raise ConstraintError(f"{needs.named(group)} has several that must be exemplars")
    demands = needs.loads(needs.group)
    room = np.full(len(demands), needs.capacities[is_candidate].max())
    room[needs.group[is_kept]] = needs.capacities[is_kept]
    for group in np.flatnonzero(demands > room)[:1]:
        raise ConstraintError(
            f"{needs.named(group)} has a `demand` of {needs.in_units(demands[group])}, but no "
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
        even, odd = np.split(
            scipy.sparse.csgraph.connected_components(both_sides, directed=False)[1], 2
        )
        for group in np.flatnonzero(even == odd)[:1]:
            return 3, f"the `cannot_link` pairs around {needs.named(group)} form an odd cycle"
    names = listed(needs.ids(), np.sort(points[largest])) if len(largest) > 1 else ""
    return len(largest), f"`cannot_link` keeps {names} apart from each other"
