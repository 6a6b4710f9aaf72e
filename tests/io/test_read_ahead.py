import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparseap.io.files import GrowingReadAhead

DATA = np.random.default_rng(0).bytes(100_000)


def cache_and_fetches():
    fetches = []

    def fetch(start, stop):
        fetches.append(stop - start)
        return DATA[start:stop]

    return GrowingReadAhead(0, fetch, len(DATA)), fetches


@given(st.lists(st.tuples(st.just(0) | st.integers(-9000, 9000), st.integers(0, 30_000))))
def test_any_reads_get_their_bytes_and_little_more(steps):
    cache, fetches = cache_and_fetches()
    at = 0
    for jump, size in steps:
        at = max(0, at + jump)
        assert cache._fetch(at, at + size) == DATA[at : at + size]
        at += size
    assert sum(fetches) <= 1.1 * sum(abs(jump) + size for jump, size in steps)


def test_small_reads_in_a_row_take_few_requests():
    cache, fetches = cache_and_fetches()
    assert b"".join(cache._fetch(at, at + 10) for at in range(0, len(DATA), 10)) == DATA
    assert sum(fetches) == len(DATA)
    assert len(fetches) < 150
