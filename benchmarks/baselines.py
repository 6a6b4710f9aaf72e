"""What the papers compare affinity propagation with, where no library has it ready."""

import heapq
import subprocess
from collections import Counter

import numpy as np
import scipy.optimize


def greedy(distances, count):
    """Add the exemplar that gains most. Gains only fall, so stale ones bound the fresh ones."""
    chosen = [int(distances.sum(axis=1).argmin())]
    nearest = distances[chosen[0]]
    queue = [(-np.inf, k) for k in range(len(distances)) if k != chosen[0]]
    while len(chosen) < count:
        _, k = heapq.heappop(queue)
        change = np.minimum(distances[k] - nearest, 0).sum()
        if queue and change > queue[0][0]:
            heapq.heappush(queue, (change, k))
        else:
            chosen.append(k)
            nearest = np.minimum(nearest, distances[k])
    return chosen


def greedy_coverage(proteins, size, length=9):
    """After each strain that is added. Fragments with an X do not count."""
    fragments = [[p[at : at + length] for at in range(len(p) - length + 1)] for p in proteins]
    left = Counter(each for some in fragments for each in some if "X" not in each)
    total, strains, coverage = left.total(), list(map(set, fragments)), []
    for _ in range(size):
        for fragment in max(strains, key=lambda strain: sum(map(left.__getitem__, strain))):
            del left[fragment]
        coverage.append(1 - left.total() / total)
    return coverage


def greedy_cover(is_near):
    """How many columns of a sparse matrix it takes, if each covers the most rows that are left."""
    uncovered = np.ones(is_near.shape[0], int)
    chosen = 0
    while uncovered.any():
        uncovered[is_near[:, [(uncovered @ is_near).argmax()]].nonzero()[0]] = 0
        chosen += 1
    return chosen


def smallest_cover(is_near, seconds=60):
    """By HiGHS: the fewest columns that it finds, and the floor that it proves."""
    answer = scipy.optimize.milp(
        np.ones(is_near.shape[1]),
        integrality=1,
        bounds=(0, 1),
        constraints=(is_near, 1, np.inf),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    return round(answer.fun), int(np.ceil(answer.mip_dual_bound - 1e-6))


def convex(distances, beta, iterations=1000):
    """Lashkari & Golland (2007): the exemplars that some point is most likely to come from."""
    likelihood = np.exp(-beta * distances)
    weights = np.full(len(distances), 1 / len(distances))
    for _ in range(iterations):
        weights *= likelihood.T @ (1 / (likelihood @ weights)) / len(weights)
        weights[weights < 1e-3 / len(weights)] = 0
    return np.unique((likelihood * weights).argmax(axis=1))


def mcl(edges, inflation=2):
    """The clusters that van Dongen's program finds in the text of an edge list."""
    command = ["mcl", "-", "--abc", "-I", str(inflation), "-o", "-"]
    done = subprocess.run(command, input=edges, capture_output=True, text=True, check=True)
    return [line.split("\t") for line in done.stdout.splitlines()]
