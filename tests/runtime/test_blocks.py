"""What blocks do together must be what NumPy does to one whole array."""

import math
import tempfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparseap.ingest.matrix import Matrix
from sparseap.kernels.messages import wait
from sparseap.kernels.rows import exact_sum, to_float
from sparseap.runtime.host import Host, together
from sparseap.runtime.memory import place_blocks, this_process
from sparseap.runtime.per_block import View
from sparseap.runtime.sizing import load_blocks
from tests.graphs import graphs


def in_blocks(similarity, count):
    host = Host(2, tempfile.gettempdir())
    return load_blocks(host, Matrix(similarity), count, whole_result=False)


@given(graphs(), st.integers(1, 7))
def test_a_reduction_counts_the_edges_into_each_point(similarity, count):
    def count_edges(rows, ranks):
        return np.bincount(rows.columns, minlength=len(ranks))

    blocks = in_blocks(similarity, count)
    counts = View(count_edges, blocks.rows, blocks.ranks)
    expected = np.isfinite(similarity).sum(axis=0)
    np.testing.assert_array_equal(blocks.gather(blocks.reduce(counts)), expected)
    blocks.map(
        np.testing.assert_array_equal, blocks.all_reduce(counts), blocks.scatter_columns(expected)
    )


@given(graphs(), st.integers(1, 7), st.integers(0, 99))
def test_marks_reach_every_column(similarity, count, seed):
    blocks = in_blocks(similarity, count)
    marked = np.random.default_rng(seed).random(len(similarity)) < 0.4
    marks = blocks.mask(blocks.scatter(marked))
    assert marks.count == marked.sum()
    np.testing.assert_array_equal(blocks.gather(marks), marked)
    columns = blocks.marked_columns(marks), blocks.scatter_columns(marked)
    blocks.map(np.testing.assert_array_equal, *columns)


def hosts(**threads):
    return [this_process(count)._replace(name=name) for name, count in threads.items()]


def test_blocks_go_out_in_runs_by_threads():
    assert place_blocks(hosts(a=1, b=3), [None] * 8) == [0, 0, 1, 1, 1, 1, 1, 1]


def test_blocks_move_only_if_they_must():
    assert place_blocks(hosts(c=1, a=1), [*"aabbcc"]) == [1, 1, 0, 1, 0, 0]
    assert place_blocks(hosts(new=1, a=1, c=1), [*"aabbcc"]) == [1, 1, 0, 0, 2, 2]
    assert place_blocks(hosts(a=1, new=1), [*"aaaa"]) == [0, 0, 1, 1]


@given(st.lists(st.floats(-1e300, 1e300), max_size=40), st.integers(0, 40))
def test_a_sum_is_exact_wherever_it_is_cut(values, cut):
    total = exact_sum(np.array(values[:cut])) + exact_sum(np.array(values[cut:]))
    assert Fraction(total, 2**1074) == sum(map(Fraction, values))
    assert to_float(total) == math.fsum(values)


def test_a_failing_thread_sends_the_others_away():
    def work(thread, barrier):
        if thread == 1:
            raise MemoryError
        answers.append(wait(barrier))

    answers = []
    with pytest.raises(MemoryError):
        together(work, 3)
    assert answers == [False, False]
