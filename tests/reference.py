"""Slow and obviously right. A graph is a dense matrix, with minus infinity for an absent edge."""

import itertools

import numpy as np
import scipy.optimize
import scipy.sparse


def messages(similarity, preference, dampings):
    """Responsibilities and availabilities after each iteration (Frey & Dueck 2007, eq. 1 to 3)."""
    n = len(similarity)
    s = np.where(np.isfinite(similarity), similarity, -1e12)
    np.fill_diagonal(s, preference)
    r, a = np.zeros((n, n)), np.zeros((n, n))
    rows = np.arange(n)
    for damping in dampings:
        offer = s + a
        best = offer.argmax(axis=1)
        update = s - offer[rows, best][:, None]
        offer[rows, best] = -1e12
        update[rows, best] = s[rows, best] - offer.max(axis=1)
        r = damping * r + (1 - damping) * update

        support = np.maximum(r, 0)
        np.fill_diagonal(support, 0)
        update = np.minimum(0, r.diagonal() + support.sum(axis=0) - support)
        np.fill_diagonal(update, support.sum(axis=0))
        a = damping * a + (1 - damping) * update
        yield r, a


def net_similarity(similarity, preference, exemplars):
    """With each point at its best exemplar. A preference of plus infinity is left out."""
    exemplars = list(exemplars)
    own = np.broadcast_to(preference, len(similarity))[exemplars]
    served = np.delete(similarity[:, exemplars], exemplars, axis=0)
    return own[own < np.inf].sum() + served.max(axis=1, initial=-np.inf).sum()


def optimum(similarity, preference, clusters=None):
    """The best net similarity, by trying every set of exemplars."""
    points = range(len(similarity))
    needed = set(np.flatnonzero(np.broadcast_to(preference, len(points)) == np.inf))
    sizes = [clusters] if clusters else range(1, len(points) + 1)
    sets = (each for size in sizes for each in itertools.combinations(points, size))
    values = (net_similarity(similarity, preference, each) for each in sets if needed <= set(each))
    return max(values, default=-np.inf)


def solve(similarity, preference, clusters=None):
    """The same from the whole 0-1 program, with a variable for each pair."""
    n = len(similarity)
    s = np.where(np.eye(n), preference, similarity).ravel()
    pairs = scipy.sparse.eye_array(n * n, format="csr")
    diagonal = pairs[np.arange(n) * (n + 1)]
    constraints = [
        (scipy.sparse.kron(np.eye(n), np.ones((1, n))), 1, 1),
        (pairs - diagonal[np.arange(n * n) % n], -1, 0),
        (diagonal.sum(axis=0), clusters or 1, clusters or n),
    ]
    answer = scipy.optimize.milp(
        -np.nan_to_num(s, neginf=0),
        integrality=1,
        bounds=(0, s > -np.inf),
        constraints=constraints,
        options={"mip_rel_gap": 0},
    )
    return net_similarity(similarity, preference, np.flatnonzero(diagonal @ answer.x > 0.5))


def best_neighbour(similarity, preference, exemplars, swaps_only=False):
    """The best net similarity that at most one add and one drop can reach."""
    now, nothing = set(exemplars), [] if swaps_only else [None]
    others = set(range(len(similarity))) - now
    moves = itertools.product([*others, *nothing], [*now, *nothing])
    sets = ((now | {added}) - {dropped, None} for added, dropped in moves)
    return max(net_similarity(similarity, preference, each) for each in sets)


def k_medoids(similarity, exemplars):
    within = np.where(np.eye(len(similarity)), 0, similarity)
    while True:
        labels = np.where(np.eye(len(similarity)), np.inf, within)[:, exemplars].argmax(axis=1)
        clusters = (np.flatnonzero(labels == k) for k in range(len(exemplars)))
        moved = sorted(each[within[np.ix_(each, each)].sum(axis=0).argmax()] for each in clusters)
        if moved == list(exemplars):
            return moved
        exemplars = moved


def assert_valid(result, similarity, preference):
    """Every point is an exemplar or has a stored edge to its best one, and the sums are right."""
    n = len(similarity)
    exemplar = result.exemplars[result.labels]
    member = exemplar != np.arange(n)
    np.testing.assert_array_equal(result.labels[result.exemplars], np.arange(result.clusters))
    edge = similarity[np.arange(n), exemplar][member]
    assert np.isfinite(edge).all()
    np.testing.assert_array_equal(edge, similarity[member][:, result.exemplars].max(axis=1))
    np.testing.assert_array_equal(result.similarities[member], edge)
    np.testing.assert_allclose(result.data_similarity, edge.sum(dtype=float))
    expected = net_similarity(similarity.astype(float), preference, result.exemplars)
    np.testing.assert_allclose(result.net_similarity, expected, atol=1e-9)


def clusterings(similarity, preference, no_singletons=False):
    """Every valid choice of an exemplar for each point, with its net similarity."""
    n = len(similarity)
    s = np.where(np.eye(n), preference, similarity)
    allowed = [[i] if s[i, i] == np.inf else np.flatnonzero(s[i] > -np.inf) for i in range(n)]
    choices = np.array(list(itertools.product(*allowed))).reshape(-1, n)
    valid = (np.take_along_axis(choices, choices, axis=1) == choices).all(axis=1)
    if no_singletons:
        valid &= ((choices[:, :, None] == np.arange(n)).sum(axis=1) != 1).all(axis=1)
    return choices[valid], np.where(s == np.inf, 0, s)[np.arange(n), choices[valid]].sum(axis=1)


def partitions(n):
    """Every way to label n points, each once."""
    if n == 0:
        yield []
        return
    for labels in partitions(n - 1):
        yield from ([*labels, last] for last in range(max(labels, default=-1) + 2))
