"""Transitive propagation, against enumeration and the paper's experiment."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import sparseap
from benchmarks.graphs import reads
from sparseap.kernels.triangles import count_triangles, pass_triangles
from tests.graphs import to_sparse
from tests.paths import SAMPLES
from tests.reference import partitions

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")

CHAIN = "a b 2\nc b 3\nx y 1\nc x -1\n"


def random_ratios(seed, n):
    upper = np.triu(np.random.default_rng(seed).normal(size=(n, n)), 1)
    return upper + upper.T


def objective(ratios, labels):
    return np.triu(ratios, 1)[np.equal.outer(labels, labels)].sum()


def enumerate_triangle(b, c):
    valid = [each for each in itertools.product([0, 1], repeat=3) if sum(each) != 2]
    same, different = (max(b * y + c * z for x, y, z in valid if x == it) for it in (1, 0))
    return same - different


@given(st.integers(0, 2**32), st.integers(3, 7))
def test_messages_match_their_factors(seed, n):
    ratios, triangles = random_ratios(seed, n), list(itertools.combinations(range(n), 3))
    sent = {(t, pair): 0 for t in triangles for pair in itertools.combinations(t, 2)}
    expected, beliefs = ratios, ratios.astype(np.float32)
    messages = np.zeros((3, count_triangles(n)), np.float32)
    for _ in range(3):
        heard = {key: expected[key[1]] - old for key, old in sent.items()}
        expected = ratios.copy()
        for t, pair in sent:
            others = (heard[t, each] for each in itertools.combinations(t, 2) if each != pair)
            sent[t, pair] = 0.25 * sent[t, pair] + 0.75 * enumerate_triangle(*others)
            expected[pair] += sent[t, pair]
        beliefs = pass_triangles(ratios.astype(np.float32), beliefs, messages, np.float32(0.25))
        np.testing.assert_allclose(np.triu(beliefs), np.triu(expected), atol=1e-4)


def test_small_problems_against_every_partition():
    solved = 0
    for seed in range(60):
        rng, ratios = np.random.default_rng(seed), random_ratios(seed, 7)
        absent, prior = rng.choice([0, -1, -np.inf, 0.5]), rng.choice([1, 0.5, 2])
        listed = (np.abs(random_ratios(seed + 99, 7)) < 1) & ~np.eye(7, dtype=bool)
        pairs = to_sparse(np.where(np.triu(listed), ratios, -np.inf))
        result = sparseap.transitive(pairs, absent=absent, prior=prior)
        whole = np.where(listed, ratios, absent) + math.log(prior)
        assert result.objective == pytest.approx(objective(whole, result.labels))
        best = max(objective(whole, labels) for labels in partitions(7))
        solved += result.objective == pytest.approx(best)
    assert solved >= 57


@pytest.mark.parametrize("error_rate", [0.01, 0.05, 0.1])
def test_the_papers_experiment(error_rate):
    counts, wrong, thresholded = [], 0, 0
    for seed in range(10):
        words, truth = reads(20, error_rate, seed)
        ratios = sparseap.likelihood_ratios(words, error_rate)
        result, same = sparseap.transitive(ratios), np.equal.outer(truth, truth)
        counts.append(result.clusters)
        wrong += np.triu(np.equal.outer(result.labels, result.labels) != same, 1).sum()
        thresholded += np.triu((ratios > 0) != same, 1).sum()
    assert abs(np.mean(counts) - 20) <= 1
    assert error_rate < 0.1 or 3 * wrong <= thresholded


def test_messages_never_overflow():
    words, truth = reads(4, 0.05, 0)
    ratios = 1e25 * sparseap.likelihood_ratios(words, 0.2)
    with pytest.warns(sparseap.ConvergenceWarning, match="after 300 iterations in 1 of 1"):
        result = sparseap.transitive(ratios, max_iter=300, convergence_iter=999)
    assert result.objective >= objective(ratios, truth) * (1 - 1e-9)


@pytest.mark.parametrize(("letters", "differ"), [(2, 2 * 0.1 * 0.9), (4, 1 - 0.81 - 0.01 / 3)])
def test_ratios_are_those_of_two_binomials(letters, differ):
    ratios = sparseap.likelihood_ratios(["AAAAA", "AAAAC", "CCACC"], 0.1, letters=letters)
    distances = [1, 4, 3]
    expected = binom.logpmf(distances, 5, differ) - binom.logpmf(distances, 5, 1 - 1 / letters)
    np.testing.assert_allclose(ratios[np.triu_indices(3, 1)], expected)


@pytest.mark.parametrize(
    ("more", "options", "clusters", "worth"),
    [
        ("", [], "00011", 6),
        ("", ["--absent", -4], "01122", 4),
        ("", ["--absent", 0.5], "00000", 8),
        ("a c -inf\n", [], "01122", 4),
        ("", ["--prior", math.exp(-1.5)], "01123", 1.5),
    ],
)
def test_the_command(more, options, clusters, worth, command):
    Path("ratios").write_text(CHAIN + more)
    done = command("transitive", "ratios", *options, "-o", "out.parquet", "--json")
    assert (json.loads(done.out)["objective"], done.err) == (pytest.approx(worth), "")
    table = pq.read_table("out.parquet")
    assert table.to_pydict() == {"id": list("abcxy"), "cluster": list(map(int, clusters))}
    assert table.schema == pq.read_schema(SAMPLES / "partition-1.parquet")


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize("scale", [1e-300, np.float32(1e38), 1e300])
def test_minus_infinity_in_a_matrix_keeps_a_pair_apart(form, scale):
    ratios = np.array([[0, 2, -np.inf], [2, 0, 3], [-np.inf, 3, 0]], type(scale)) * scale
    assert sparseap.transitive(form(ratios)).labels.tolist() == [0, 1, 1]


def test_an_empty_cell_is_an_absent_pair(tmp_path):
    (tmp_path / "table").write_text(",a,b,c\na,0\nb,2,0\nc,,3,0\n")
    assert sparseap.transitive(tmp_path / "table").clusters == 1


def test_many_components_in_a_store_on_workers(client, small_pieces, tmp_path):
    blocks = [random_ratios(seed, 2 + seed % 12) for seed in range(24)]
    pairs = scipy.sparse.triu(scipy.sparse.block_diag(blocks), 1)
    ids = np.random.default_rng(0).permutation(pairs.shape[0])
    table = pa.table({"i": ids[pairs.row], "j": ids[pairs.col], "ratio": pairs.data})
    sparseap.import_graph(table, tmp_path / "store", symmetric=False)
    there, here = sparseap.transitive(tmp_path / "store", client=client), sparseap.transitive(table)
    assert (there.labels.tolist(), there.objective) == (here.labels.tolist(), here.objective)
    assert here.objective == pytest.approx(objective(pairs.toarray(), here.labels[ids]))
    assert here.objective > 0.99 * sum(
        sparseap.transitive(each, probabilities=False).objective for each in blocks
    )


def test_a_component_that_would_not_fit_is_refused():
    chain = scipy.sparse.eye_array(20_000, k=1, format="coo")
    with pytest.raises(
        sparseap.InputError, match=r"component of 20,000 points needs 16,0\d\d.\d GB"
    ):
        sparseap.transitive(chain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sparseap.transitive(np.eye(2), prior=0), "`prior` must be"),
        (lambda: sparseap.transitive(np.eye(2), absent=np.nan), "`absent` must be"),
        (lambda: sparseap.transitive(np.eye(2), damping=1), "`damping` must be"),
        (lambda: sparseap.transitive([[0, 1], [2, 0]]), "different similarities"),
        (lambda: sparseap.likelihood_ratios(["ab", "a"], 0.1), "read 1 has 1 positions"),
        (lambda: sparseap.likelihood_ratios("ab", 0.1), "a list of strings"),
        (lambda: sparseap.likelihood_ratios(["ab"], 0.5), "below 0.5"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sparseap.InputError, match=message):
        call()


def test_probabilities_are_not_taken_for_ratios():
    pairs = pa.table({"i": [*"abcd"], "j": [*"bcde"], "p": [1, 0.001, 0.99, 0]})
    with pytest.raises(sparseap.InputError, match="give `probabilities=True`"):
        sparseap.transitive(pairs)
    assert sparseap.transitive(pairs, probabilities=True).labels.tolist() == [0, 0, 1, 1, 2]
    assert sparseap.transitive(pairs, probabilities=False).labels.tolist() == [0, 0, 0, 0, 1]
    assert sparseap.transitive(pairs.drop_columns("p")).clusters == 1
    with pytest.raises(sparseap.InputError, match="from 0 to 1, not 97"):
        sparseap.transitive([[0, 97], [97, 0]], probabilities=True)


@pytest.mark.parametrize("form", ["edges", "array", "sparse", "frame", "npy", "square"])
def test_a_store_keeps_the_pairs_that_are_apart(form, client, tmp_path):
    """a and c are apart. Where a form can leave a pair out, a and d are that, and so join."""
    absent = -np.inf if form in ("array", "npy") else np.nan
    ratios = np.array(
        [[0, 5, -np.inf, absent], [5, 0, 4, 3], [-np.inf, 4, 0, -9], [absent, 3, -9, 0]]
    )
    frame = pd.DataFrame(ratios, [*"abcd"], [*"abcd"])
    listed = np.nonzero(~np.isnan(ratios))
    np.save(tmp_path / "npy.npy", ratios)
    frame.to_csv(tmp_path / "square")
    source = {
        "edges": pa.table([*listed, ratios[listed]], ["i", "j", "ratio"]),
        "array": ratios,
        "sparse": scipy.sparse.coo_array((ratios[listed], listed)),
        "frame": frame,
        "npy": tmp_path / "npy.npy",
        "square": tmp_path / "square",
    }[form]
    sparseap.import_graph(source, tmp_path / "store")
    expected = [0, 0, 1, 2] if absent < 0 else [0, 0, 1, 0]
    assert sparseap.transitive(source).labels.tolist() == expected
    assert sparseap.transitive(tmp_path / "store", client=client).labels.tolist() == expected
