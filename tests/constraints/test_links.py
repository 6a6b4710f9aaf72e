"""Pairs that must share a cluster, and pairs that must not."""

import itertools

import numpy as np
import pandas as pd
import pytest

import sparseap
from tests.graphs import blobs
from tests.points import scattered
from tests.reference import partitions

PEOPLE = pd.DataFrame({"name": ["ann", "bob", "cy", "di", "ed"], "x": [0, 1, 3, 10, 11]})


@pytest.mark.parametrize("linking", [{}, {"neighbors": 8, "far": True}])
@pytest.mark.parametrize("clusters", [2, 6])
def test_pairs_from_classes_that_the_distances_know_nothing_of(clusters, linking):
    random = np.random.default_rng(clusters)
    classes, pairs = random.integers(clusters, size=300), random.integers(300, size=(900, 2))
    is_same = np.equal(*classes[pairs.T])
    links = {"must_link": pairs[is_same][:150], "cannot_link": pairs[~is_same]}
    result = sparseap.cluster_points(scattered(300, 3), n_clusters=clusters, **links | linking)
    assert np.equal(*result.labels[links["must_link"].T]).all()
    assert np.not_equal(*result.labels[links["cannot_link"].T]).all()


@pytest.mark.parametrize(
    "text",
    [
        "cy,di\nann,bob\n",
        "first,second\ncy,di\nann,bob\n",
        "this\tthat\r\ndi\tcy\r\n\r\nbob\tann",
        "\ufeffcy;di\nann;bob\n",
        ",a,b,note\n0,cy,di,seen\n1,ann,bob,told\n",
        "# checked\ncy di\nann bob\n",
        "2,3\n0,1\n",
        "2.0e+00 3.0e+00\n0.0e+00 1.0e+00\n",
    ],
)
def test_files_of_pairs(text, tmp_path):
    (tmp_path / "pairs.txt").write_text(text, encoding="utf-8")
    result = sparseap.cluster_points(PEOPLE, n_clusters=3, must_link=tmp_path / "pairs.txt")
    assert result.labels.tolist() == [0, 0, 1, 1, 2]


@pytest.mark.parametrize(
    "pairs",
    [[("cy", "di")], {("di", "cy")}, np.array([[2.0, 3.0]]), pd.DataFrame({0: ["cy"], 1: ["di"]})],
)
def test_pairs_in_memory(pairs):
    result = sparseap.cluster_points(PEOPLE, n_clusters=3, must_link=pairs, cannot_link=[])
    assert result.labels.tolist() == [0, 0, 1, 1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"must_link": [1, 2, 3]}, "two ids in each row"),
        ({"must_link": [(1, 99)]}, "lists point 99, which is not in the graph"),
        ({"must_link": pd.DataFrame([(0, 1, "ML"), (2, 3, "CL")])}, "may say which pairs"),
        ({"cannot_link": [(4, 4)]}, "point 4 with itself"),
        (
            {"must_link": [(1, 5), (7, 5)], "cannot_link": [(1, 7)]},
            "contradict each other: 1 and 7 must be apart, .* through the points 1, 5, 7",
        ),
        ({"must_link": [(1, 2), (2, 3)], "max_size": 2}, "points 1, 2, 3 is larger than"),
        ({"must_link": [(1, 2)], "keep": [1, 2]}, "several that must be exemplars"),
        ({"must_link": [(0, 1)], "min_similarity": -9}, "points 0, 1 reaches no possible exemplar"),
        (
            {"cannot_link": list(itertools.combinations([3, 4, 6, 8], 2)), "n_clusters": 3},
            "at least 4 clusters, as `cannot_link` keeps the points 3, 4, 6, 8 apart",
        ),
        ({"cannot_link": [(i, (i + 1) % 7) for i in range(7)], "n_clusters": 2}, "an odd cycle"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(blobs(), **options)


def test_transitive_propagation_keeps_to_the_pairs():
    optima = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        ratios = np.triu(random.normal(size=(7, 7)) * (random.random((7, 7)) < 0.6), 1)
        a, b, c, d, e = random.permutation(7)[:5]
        links = {"must_link": [(a, b), (b, c)], "cannot_link": [(d, a), (d, e)]}
        found = sparseap.transitive(ratios + ratios.T, probabilities=False, **links)

        def objective(labels, ratios=ratios, a=a, b=b, c=c, d=d, e=e):
            is_valid = labels[a] == labels[b] == labels[c] != labels[d] != labels[e]
            return ratios[np.equal.outer(labels, labels)].sum() if is_valid else -np.inf

        assert found.objective == pytest.approx(objective(found.labels))
        optima += found.objective == pytest.approx(max(map(objective, partitions(7))))
    assert optima >= 28


def test_known_pairs_overrule_the_evidence(command, tmp_path):
    (tmp_path / "ratios.csv").write_text("a,b,9\nb,c,5\nd,e,3\n")
    (tmp_path / "same.csv").write_text("c,d\n")
    (tmp_path / "different.csv").write_text("b,a\n")
    flags = "--must-link", "same.csv", "--cannot-link", "different.csv"
    command("transitive", "ratios.csv", *flags, "-o", "found.csv")
    assert pd.read_csv(tmp_path / "found.csv")["cluster"].tolist() == [0, 1, 1, 1, 1]
    found = sparseap.transitive(tmp_path / "ratios.csv", must_link=[("a", "e")], absent=-np.inf)
    assert found.labels.tolist() == [0, 1, 1, 2, 0]
