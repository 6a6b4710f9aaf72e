import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparseap.kernels.exchange import PACKED_SUM, add_packed, packed_sums


@given(st.integers(1, 2000), st.sampled_from([0, 0.002, 0.3, 1]), st.integers(0, 2**32))
def test_packed_sums_arrive_to_the_last_bit(n_slots, share, seed):
    rng = np.random.default_rng(seed)
    slots = np.repeat(np.arange(n_slots, dtype=np.int32), rng.integers(1, 4, n_slots))
    sums = rng.integers(2**60, size=len(slots)) >> rng.integers(60, size=len(slots))
    sums *= rng.random(len(slots)) < share
    copies, originals = rng.permutation(len(slots)), rng.permutation(n_slots)
    found, expected = np.ones((2, n_slots), np.int64)
    np.add.at(expected, originals[slots], sums[copies])

    packed = packed_sums(sums, slots, copies)
    add_packed(found, originals, np.frombuffer(bytes(packed), PACKED_SUM))
    np.testing.assert_array_equal(found, expected)
    assert len(packed) <= 5 * (3 * np.count_nonzero(expected - 1) + n_slots // 255 + 1)
