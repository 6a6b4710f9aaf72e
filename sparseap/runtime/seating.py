"""Which host gets which block."""

import heapq
from collections import Counter
from collections.abc import Sequence

from sparseap.runtime.memory import HostInfo


def seat(hosts: Sequence[HostInfo], holders: Sequence[str | None]) -> list[int]:
    """The host of each block, given the name of the one that holds it now, if any does.

    Every thread gets about as many. Blocks stay where they are as far as that allows. The others go
    out in runs, since neighbours have the most to exchange.
    """
    vacancies = _shares(hosts, holders)
    place = {host.name: index for index, host in enumerate(hosts)}
    seating = {}
    for block, name in enumerate(holders):
        if name in place and vacancies[place[name]]:
            seating[block] = place[name]
            vacancies[place[name]] -= 1
    free_seats = (index for index, count in enumerate(vacancies) for _ in range(count))
    return [seating[b] if b in seating else next(free_seats) for b in range(len(holders))]


def _shares(hosts: Sequence[HostInfo], holders: Sequence[str | None]) -> list[int]:
    """Each block in turn goes where it adds the least load; on a tie, where one is held already."""
    held = Counter(holders)
    shares = [0] * len(hosts)

    def claim(index: int) -> tuple[float, bool, int]:
        host = hosts[index]
        return (shares[index] + 1) / host.threads, shares[index] >= held[host.name], index

    claims = sorted(map(claim, range(len(hosts))))
    for _ in holders:
        index = claims[0][-1]
        shares[index] += 1
        heapq.heapreplace(claims, claim(index))
    return shares
