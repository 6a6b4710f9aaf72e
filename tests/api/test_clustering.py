"""What a result promises, whatever the graph."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from tests import reference
from tests.graphs import KINDS, blobs, from_points, graphs, random_graph, to_sparse, to_table

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

preferences = st.floats(-30, 1)


@given(graphs(), preferences, st.sampled_from([1, 7, 1000]), st.sampled_from(["none", "medoids"]))
def test_the_result_is_a_valid_clustering_converged_or_not(similarity, preference, limit, refine):
    result = sparseap.cluster(similarity, preference=preference, max_iter=limit, refine=refine)
    reference.assert_valid(result, similarity, preference)


@given(graphs(), preferences, st.integers(2, 9), st.integers(1, 3), st.sampled_from([5, 60]))
def test_blocks_and_threads_change_nothing(similarity, preference, blocks, threads, limit):
    options = {"preference": preference, "max_iter": limit, "damping": 0.6}
    expected = sparseap.cluster(similarity, blocks=1, threads=1, **options)
    result = sparseap.cluster(similarity, blocks=blocks, threads=threads, **options)
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.exemplars, expected.exemplars)
    np.testing.assert_equal(result.history, expected.history)
    assert result.net_similarity == expected.net_similarity


@pytest.mark.parametrize("kind", KINDS)
def test_the_form_of_the_input_changes_nothing(kind, small_pieces):
    similarity = random_graph(kind, 70, 5)
    sparse, expected = to_sparse(similarity), sparseap.cluster(similarity)
    masked = np.ma.masked_array(np.nan_to_num(similarity, neginf=7), np.isinf(similarity))
    table = to_table(similarity)
    forms = [sparse, sparse.tocsr(), sparse.tocsc(), masked, np.asfortranarray(similarity)]
    for form in [*forms, similarity.tolist(), table, table.to_pandas()]:
        result = sparseap.cluster(form)
        np.testing.assert_array_equal(result.labels, expected.labels)
        assert result.edges == sparse.nnz


@given(graphs(), preferences)
def test_no_member_would_serve_its_cluster_better(similarity, preference):
    result = sparseap.cluster(similarity, preference=preference)
    within = similarity.copy()
    np.fill_diagonal(within, preference)
    for label, exemplar in enumerate(result.exemplars):
        members = np.flatnonzero(result.labels == label)
        assert (
            within[np.ix_(members, members)].sum(axis=0).max()
            <= within[members, exemplar].sum() + 1e-6
        )


@given(graphs(), preferences, st.sampled_from([3, 1000]))
def test_medoids_never_lose(similarity, preference, limit):
    plain, refined = (
        sparseap.cluster(similarity, preference=preference, max_iter=limit, refine=refine)
        for refine in ("none", "medoids")
    )
    assert refined.net_similarity >= plain.net_similarity - 1e-6


def test_small_problems_nearly_always_reach_the_optimum():
    found = []
    for seed in range(60):
        similarity = random_graph(KINDS[seed % len(KINDS)], 9, seed)
        best = reference.optimum(similarity, -4)
        found.append(sparseap.cluster(similarity, preference=-4).net_similarity - best)
    assert max(found) < 1e-9
    assert np.mean(np.array(found) > -1e-9) >= 0.9


@pytest.mark.parametrize(("factor", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e9), (1e-6, -5)])
def test_scale_and_offset_change_nothing(factor, shift):
    similarity = blobs()
    expected = sparseap.cluster(similarity, preference=-8)
    result = sparseap.cluster(factor * similarity + shift, preference=-8 * factor + shift)
    np.testing.assert_array_equal(result.exemplars, expected.exemplars)


@pytest.mark.parametrize("filler", [-1e9, -3e38, -1e308])
def test_a_filler_for_absent_edges_changes_nothing(filler):
    similarity = np.where(blobs() < -9, -np.inf, blobs())
    expected = sparseap.cluster(similarity, preference=-8)
    result = sparseap.cluster(np.nan_to_num(similarity, neginf=filler), preference=-8)
    np.testing.assert_array_equal(result.exemplars, expected.exemplars)


def test_single_precision_is_reported_exactly():
    similarity = blobs().astype(np.float32)
    result = sparseap.cluster(similarity, preference=-50)
    reference.assert_valid(result, similarity, -50)
    assert len(set(zip(result.labels, np.arange(90) % 3, strict=True))) == 3


def test_the_seed_breaks_ties():
    ring = from_points([(np.cos(t), np.sin(t)) for t in np.arange(12) * np.pi / 6]).round(9)
    found = {tuple(sparseap.cluster(ring, preference=-3, seed=s).exemplars) for s in range(8)}
    assert len(found) > 1


def test_the_input_is_only_read():
    dense, preference = blobs(), np.full(90, -9.0)
    sparse = to_sparse(dense).tocsr()
    for array in dense, preference, sparse.data, sparse.indices, sparse.indptr:
        array.flags.writeable = False
    results = [sparseap.cluster(graph, preference=preference) for graph in (dense, sparse)]
    np.testing.assert_array_equal(results[0].labels, results[1].labels)
    np.testing.assert_array_equal(dense, blobs())


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (np.zeros((2, 3)), {}, "is not square"),
        (np.zeros((0, 0)), {}, "0 points"),
        (np.zeros((2, 2), complex), {}, "real numbers"),
        ([[0, 1], [1]], {}, "differ in length"),
        (None, {}, "not NoneType"),
        ([[0, np.nan], [1, 0]], {}, r"pair \(0, 1\) is NaN"),
        ([[0, 1], [np.inf, 0]], {}, r"pair \(1, 0\) is \+inf"),
        (np.full((3, 3), -np.inf), {"preference": "median"}, "no edges"),
        (blobs(), {"damping": 1}, "damping"),
        (blobs(), {"max_iter": 0}, "max_iter"),
        (blobs(), {"tol": -1}, "tol"),
        (blobs(), {"refine": "best"}, "refine"),
        (blobs(), {"blocks": 1.5}, "blocks"),
        (blobs(), {"threads": 0}, "threads"),
        (blobs(), {"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_named(graph, options, message):
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.cluster(graph, **options)


def test_a_result_in_memory_is_a_start():
    first = sparseap.cluster(blobs(), n_clusters=5)
    assert sparseap.cluster(blobs(), init=first).labels.tolist() == first.labels.tolist()
