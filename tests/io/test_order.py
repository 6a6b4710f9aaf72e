"""The order of a large graph, held against SciPy's reverse Cuthill-McKee."""

import tracemalloc
import zlib

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import KDTree

from benchmarks.graphs import without_locality
from sparseap.arrays import inverse
from sparseap.ingest.ordering import multilevel_positions
from sparseap.ingest.released_orders import released_positions
from sparseap.io import graph
from sparseap.io.order import SAMPLE_PER_ROW, grouped_positions, neighbors_together
from sparseap.io.temporary import save
from sparseap.options import Resources
from sparseap.runtime.context import Context

N = 20_000


@pytest.fixture
def multilevel(monkeypatch, tmp_path):
    monkeypatch.setattr("sparseap.io.temporary.PIECE_EDGES", 4000)

    def positions(n, edges, threads=2, parts=3):
        with Context(Resources(threads=threads, workdir=tmp_path)) as context:
            work = context.new_folder()
            samples = [
                save(work / f"sample-{index}", {"source": part[0], "target": part[1]})
                for index, part in enumerate(np.array_split(edges, parts, axis=1))
            ]
            found = multilevel_positions(context.runtime, n, samples, work)
            assert sum(file.stat().st_size > 0 for file in tmp_path.glob("*/level-*")) == 0
            return found.load()

    return positions


def plane(rng):
    places = rng.random((N, 2))
    return KDTree(places).query(places, np.arange(2, 14))[1]


def groups_and_hubs(rng):
    group = rng.permutation(N).reshape(-1, 50)
    near = np.empty((N, 12), int)
    near[group] = group[
        np.arange(len(group))[:, None, None], rng.integers(50, size=(len(group), 50, 12))
    ]
    return np.where(rng.random(near.shape) < 0.3, N * rng.random(near.shape) ** 3, near).astype(int)


def halo(edges, position, n_blocks=8):
    block = position[edges] * n_blocks // N
    crossing = block[0] != block[1]
    return len(np.unique(block[0, crossing] * N + edges[1, crossing]))


@pytest.mark.parametrize("graph", [plane, groups_and_hubs])
def test_halos_are_about_as_small_as_those_of_scipy(graph, multilevel):
    rng = np.random.default_rng(0)
    targets = graph(rng)
    edges = np.stack([np.repeat(np.arange(N), 12), targets.ravel()]).astype(np.int32)
    sample = edges.compress(rng.random(edges.shape[1]) < SAMPLE_PER_ROW / 12, axis=1)
    links = scipy.sparse.csr_array((np.ones(sample.shape[1]), tuple(sample)), shape=(N, N))
    position = multilevel(N, sample)
    np.testing.assert_array_equal(position, multilevel(N, sample, threads=1))
    assert halo(edges, position) <= 1.1 * halo(edges, np.argsort(reverse_cuthill_mckee(links)))


@given(st.integers(1, 300), st.integers(0, 900), st.integers(0, 2**32))
def test_every_point_gets_a_position_of_its_own(monkeypatch, multilevel, n, n_edges, seed):
    monkeypatch.setattr("sparseap.io.order._NEAR", 1)
    monkeypatch.setattr("sparseap.io.temporary.PIECE_EDGES", 500 if seed % 2 else 80)
    edges = (n * np.random.default_rng(seed).random((2, n_edges)) ** 3).astype(np.int32)
    assert sorted(multilevel(n, edges)) == list(range(n))


def test_a_good_order_is_kept(multilevel):
    chain = np.stack([np.arange(N - 1), np.arange(1, N)]).astype(np.int32)
    np.testing.assert_array_equal(multilevel(N, chain), np.arange(N))


def test_ordering_holds_a_few_bytes_for_each_point(multilevel, monkeypatch):
    monkeypatch.setattr("sparseap.io.temporary.PIECE_EDGES", 1 << 15)
    peaks = []
    for side in 200, 400, 800:  # The first loads the kernels.
        grid = np.random.default_rng(0).permutation(side**2).astype(np.int32).reshape(side, side)
        edges = np.hstack([[x[:-1].ravel(), x[1:].ravel()] for x in (grid, grid.T)])
        tracemalloc.start()
        multilevel(side**2, edges, threads=1, parts=side**2 // 8000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 12 * (800**2 - 400**2)


@pytest.mark.parametrize(("is_large", "expected"), [(False, 3010883317), (True, 3742066630)])
def test_the_orders_of_the_second_release_stay(is_large, expected):
    edges = without_locality(100_000, degree=SAMPLE_PER_ROW)
    sample = np.array([edges["source"], edges["target"]], np.int32)
    assert zlib.crc32(released_positions(100_000, [sample], "streamed", is_large)) == expected


@given(st.lists(st.integers(0, 40) | st.just(900), min_size=1, max_size=200))
def test_chunks_are_cut_as_if_from_all_points_at_once(monkeypatch, degrees):
    monkeypatch.setattr(graph, "CHUNK_WORK", 30)
    n = len(degrees)
    parts = graph.count_chunks(n, sum(degrees))
    expected = graph.balance(np.arange(n + 1), np.cumsum([0, *degrees]), parts)
    np.testing.assert_array_equal(graph.cut_chunks(np.array(degrees, np.int32)), expected)


def test_groups_are_put_together_although_some_edges_lead_anywhere():
    edges = without_locality(100_000, degree=SAMPLE_PER_ROW)
    sample = np.array([edges["source"], edges["target"]], np.int32)

    def share_nearby(position):
        assert np.array_equal(np.sort(position), np.arange(100_000))
        return np.mean(np.abs(np.subtract(*position[sample])) < 500)

    assert share_nearby(inverse(neighbors_together(100_000, [sample]))) < 0.1
    assert share_nearby(grouped_positions(100_000, [sample])) > 0.5
