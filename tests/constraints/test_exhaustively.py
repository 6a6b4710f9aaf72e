"""All the constraints together, on problems that are small enough to try every clustering."""

import warnings

import numpy as np
import pytest

import sparseap
from tests.graphs import KINDS, random_graph
from tests.reference import clusterings


def draw(seed):
    """A graph, and some of the options."""
    random = np.random.default_rng(seed)
    n = int(random.integers(3, 7))
    similarity = random_graph(KINDS[seed % len(KINDS)], n, seed)
    finite = similarity[np.isfinite(similarity)]
    pairs = random.permutation(np.transpose(np.triu_indices(n, 1)))
    choices = {
        "min_size": int(random.integers(2, 4)),
        "max_size": int(random.integers(3, 5)),
        "capacity": random.integers(3, 12, n) / 10,
        "must_link": pairs[: random.integers(1, 3)],
        "cannot_link": pairs[::-1][: random.integers(1, 4)],
        "sites": random.permutation(n) < random.integers(2, n + 1),
        "keep": [int(random.integers(n))],
        "point_weights": random.integers(1, 4, n),
        "min_similarity": float(np.quantile(finite, 0.2)) if finite.size else None,
    }
    options = {name: value for name, value in choices.items() if random.random() < 0.3}
    if not options.keys() & {"min_size", "capacity", "must_link", "cannot_link"}:
        options["max_size"] = int(random.integers(1, 4))
    if "capacity" in options:
        options["demand"] = random.integers(0, 4, n) / 10
    if finite.max(initial=0) > 0:  # There a weight also needs each point's similarity to itself.
        options.pop("point_weights", None)
    options["n_clusters"] = [None, int(random.integers(1, n)), "fewest"][seed // 7 % 3]
    return similarity, options | {"preference": float(random.choice([-30, -3, -0.5, 2]))}


def allowed(similarity, options):
    """Each clustering that keeps to all but the number of clusters, with its net similarity."""
    n = len(similarity)
    similarity = np.where(similarity < options.get("min_similarity", -np.inf), -np.inf, similarity)
    weighted = similarity * np.reshape(options.get("point_weights", 1), (-1, 1))
    choices, nets = clusterings(weighted, options["preference"])
    members = choices[:, :, None] == np.arange(n)
    sizes = members.sum(axis=1)
    is_kept = np.isin(np.arange(n), options.get("keep", []))
    is_valid = np.where(sizes > 0, sizes >= options.get("min_size", 1), ~is_kept)
    is_valid &= (sizes == 0) | is_kept | options.get("sites", True)
    is_valid &= sizes <= options.get("max_size", n)
    loads = (members * np.reshape(options.get("demand", 0), (-1, 1))).sum(axis=1)
    is_valid &= loads <= options.get("capacity", 0) + 1e-9
    is_valid = is_valid.all(axis=1)
    for name, is_together in ("must_link", True), ("cannot_link", False):
        for one, other in options.get(name, []):
            is_valid &= (choices[:, one] == choices[:, other]) == is_together
    return choices[is_valid], nets[is_valid]


def check(seed, refine):
    """Returns whether the run found the optimum, or None if there is none."""
    similarity, options = draw(seed)
    options = {name: value for name, value in options.items() if value is not None}
    choices, nets = allowed(similarity, options)
    counts = (choices == np.arange(len(similarity))).sum(axis=1)
    wanted = options.get("n_clusters")
    is_wanted = counts == (counts.min(initial=9) if wanted == "fewest" else wanted or counts)
    reading = {"symmetric": False, "weights": "similarity", "network": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = sparseap.cluster(similarity, refine=refine, bound=True, **options | reading)
    except sparseap.InputError as error:
        refusal = error
    else:
        [found] = np.flatnonzero((choices == result.exemplars[result.labels]).all(axis=1))
        assert result.net_similarity == pytest.approx(nets[found])
        assert result.upper_bound >= nets[counts == counts[found] if wanted else ...].max() - 1e-9
        assert wanted == "fewest" or is_wanted[found]
        assert (result.fewest_possible or 0) <= counts.min()
        return is_wanted[found] and result.net_similarity == pytest.approx(nets[is_wanted].max())
    assert not is_wanted.any(), refusal
    if (nearest := getattr(refusal, "result", None)) is not None:
        assert (choices == nearest.exemplars[nearest.labels]).all(axis=1).any()
    return None


@pytest.mark.parametrize("part", range(2))
def test_a_result_breaks_nothing_and_a_refusal_is_right(part):
    outcomes = [check(seed, "medoids") for seed in range(part, 160, 2)]
    assert outcomes.count(None) >= 10
    assert outcomes.count(True) >= max(30, 20 * outcomes.count(False))


def test_the_solver_finds_the_optimum():
    outcomes = [check(seed, "exact") for seed in range(1000, 1040)]
    assert outcomes.count(True) >= 15
    assert False not in outcomes
