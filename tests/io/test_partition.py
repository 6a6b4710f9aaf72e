import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparseap
from sparseap.io.files import locate
from sparseap.io.graph import balance, work
from sparseap.io.store import Store
from sparseap.kernels.rows import Rows, number_locally
from sparseap.kernels.sorting import sort_best_first


@pytest.mark.parametrize("hub", [False, True])
def test_a_shuffled_chain_exchanges_few_columns(hub, tmp_path):
    n, reach = 40_000, 5
    source = np.repeat(np.arange(n), 2 * reach)
    target = source + np.tile(np.r_[-reach:0, 1 : reach + 1], n)
    inside = (target >= 0) & (target < n)
    source, target = source[inside], target[inside]
    if hub:
        source, target = np.append(source, np.arange(n)), np.append(target, np.full(n, n))
    name = np.random.default_rng(0).permutation(n + 1)
    edges = pa.table({"i": name[source], "k": name[target], "s": np.zeros(len(source))})
    sparseap.import_graph(edges, tmp_path / "store")

    store = Store(locate(tmp_path / "store"))
    boundaries = balance(*store.edge_profile, 4)
    for block in range(4):
        start, stop = boundaries[block : block + 2]
        rows, _ = store.read(start, stop)
        halo = number_locally(rows.columns, start, stop, np.zeros(n + 1, np.int32))
        assert len(halo) < 200  # As given: 30,000.


def test_blocks_have_equal_work_though_rows_do_not():
    degree = np.sort(np.random.default_rng(0).zipf(1.8, 50_000).clip(max=2000))
    before = np.append(0, np.cumsum(degree))
    boundaries = balance(np.arange(len(before)), before, 8)
    shares = work(np.diff(boundaries), np.diff(before[boundaries]))
    assert len(shares) == 8
    assert shares.max() < 1.05 * shares.mean()


def test_the_halo_is_the_columns_that_cross():
    columns = np.array([9, 4, 0, 3, 9], np.int32)
    halo = number_locally(columns, 3, 5, np.zeros(10, np.int32))
    assert columns.tolist() == [3, 1, 2, 0, 3]
    assert halo.tolist() == [0, 9]


_values = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([1.0, 1 + 2e-16, 0.0])


@given(st.lists(st.lists(_values, max_size=20), max_size=8))
def test_rows_are_sorted_best_first_and_stably(lists):
    rows = Rows(
        np.cumsum([0, *map(len, lists)]),
        np.array([place for row in lists for place in range(len(row))], np.int32),
        np.array([value for row in lists for value in row], float),
    )
    sort_best_first(rows)
    expected = [pair for row in lists for pair in sorted(enumerate(row), key=lambda e: -e[1])]
    assert list(zip(rows.columns, rows.values, strict=True)) == expected


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_rows_of_all_lengths_are_sorted_across_batches(precision):
    """With fillers and ties, and hubs that are longer than a batch."""
    rng = np.random.default_rng(0)
    lengths = rng.permutation([*rng.integers(40, size=3000), 0, 0, 1025, 16_385, 70_000])
    values = rng.normal(size=lengths.sum()).round(3).astype(precision)
    values[rng.random(len(values)) < 0.1] = -1e9
    rows = Rows(np.cumsum([0, *lengths]), np.arange(len(values), dtype=np.int32), values.copy())
    sort_best_first(rows)
    expected = np.lexsort((-values, np.repeat(np.arange(len(lengths)), lengths)))
    np.testing.assert_array_equal(rows.columns, expected)
    np.testing.assert_array_equal(rows.values, values[expected])


@pytest.mark.parametrize("length", [10, 1000])
def test_near_ties_far_below_the_best_are_sorted_too(length):
    """A short row is mended, and a long one sorted again."""
    values = np.append(1e9, np.random.default_rng(0).integers(50, size=length) * 1e-12)
    rows = Rows(np.array([0, len(values)]), np.arange(len(values), dtype=np.int32), values.copy())
    sort_best_first(rows)
    np.testing.assert_array_equal(rows.columns, np.argsort(-values, kind="stable"))
