"""Finding all pairs of sets, or of sparse unit vectors, that may be within a limit.

Each point is listed under a few keys, which are chosen so that any two within the limit share one.
Only the points of a list are compared, and first by bitmaps (Sandes et al. 2020). The keys are of
the kind that leaves the fewest pairs to compare:

- The *prefix*: a point's rarest features, up to where the rest could not make a pair near enough
  (Bayardo et al. 2007). What is left after each also limits the size of a partner (Xiao et al.
  2008), or for the cosine what is left of that (Anastasiu & Karypis 2014).
- Under a Hamming distance of r, each of r + 1 parts of the bits, as one part must be the same in
  both (Norouzi et al. 2012).
- One key for all, which leaves only the sizes and the bitmaps to filter by.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from sparseap.arrays import Array, Bool, Float64, Int64, inverse, joined, spans, taken
from sparseap.io.features import Features, are_sets, is_sparse, narrowed
from sparseap.kernels.sparse import Entries, Sketches, scan_lists
from sparseap.options import Metric
from sparseap.similarity.nearest import Shortlist

_SAMPLE = 4096
_FEATURES_AT_ONCE = 1 << 21
_PAIRS_AT_ONCE = 1 << 23
_FEWEST_AT_ONCE = 64
"""Entries. With fewer, fetching the bitmaps of a long list would take longer than comparing."""
_BITS_PER_DIFFERENCE = 12
_MOST_WORDS = 64
_MOST_PARTS = 64
_MOST_COSINES = 0.5
"""If a larger share of all pairs have a key in common, matrix products are faster."""
_SLACK = 1 + 1e-6
"""More than the rounding to single precision."""

Keys = Callable[[Features], Entries]
"""Lists some points, whose features are numbered from the rarest."""


class InvertedIndex:
    def __init__(self, points: Features, keys: Keys, allowance: Float64) -> None:
        n, width = points.shape
        bits = min(_BITS_PER_DIFFERENCE * 2 * allowance.mean(), 16 * points.nnz / n, width)
        bitmaps = np.zeros((n, min(int(max(0, bits - 1)) // 64 + 1, _MOST_WORDS)), np.int64)
        shares = []
        for start, stop in _runs(points.indptr, _FEATURES_AT_ONCE):
            some = points[start:stop]
            words = _rows_of(some), some.indices // 64 % bitmaps.shape[1]
            np.bitwise_xor.at(bitmaps[start:stop], words, np.int64(1) << some.indices % 64)
            entries = keys(some)
            shares.append(entries._replace(point=entries.point + np.int32(start)))
        self._by_point = entries = joined(shares)
        order = np.argsort(entries.key.astype(np.int64) << 32 | entries.size.view(np.int32))
        self._by_key = taken(entries, order)
        starts = np.searchsorted(entries.point, np.arange(n + 1, dtype=np.int32))
        self._sketches = Sketches(starts, entries.key, bitmaps, allowance.astype(np.float32))

    def pairs(self, which: Array) -> Iterator[Shortlist]:
        """They have each pair within the limit once, and some more. Rows are places in `which`."""
        starts, stops = (self._sketches.key_starts[which + end] for end in (0, 1))
        entries = spans(starts, stops)
        order = np.argsort(self._by_point.key[entries])
        asked = taken(self._by_point, entries[order])
        rows = np.repeat(np.arange(len(which)), stops - starts)[order]
        listed = np.column_stack(
            [np.searchsorted(self._by_key.key, asked.key, side) for side in ("left", "right")]
        )
        lengths = listed[:, 1] - listed[:, 0]
        work = np.minimum(lengths, _PAIRS_AT_ONCE // _FEWEST_AT_ONCE)
        for start, stop in _runs(np.append(0, np.cumsum(work)), _PAIRS_AT_ONCE):
            some = taken(asked, np.s_[start:stop])
            firsts = np.flatnonzero(np.diff(some.key, prepend=-1, append=-1))
            lists = np.column_stack([firsts[:-1], firsts[1:], listed[start + firsts[:-1]]])
            found = np.empty((lengths[start:stop].sum(), 2), np.int32)
            found = found[: scan_lists(some, self._by_key, lists, self._sketches, found)]
            yield Shortlist(rows[start + found[:, 0]], found[:, 1].astype(np.int64))


def index_for(coordinates: Features, metric: Metric, limit: float) -> InvertedIndex | None:
    """For a squared distance. None if comparing all pairs is the best way."""
    is_cosine = metric == "cosine" and is_sparse(coordinates) and limit < 2
    if not (are_sets(coordinates) or is_cosine):
        return None
    points = _rarest_first(coordinates)
    sizes = np.diff(points.indptr)
    if is_cosine:
        cosine = 1 - limit / 2
        kinds: list[Keys] = [functools.partial(_prefixes_of_vectors, cosine)]
        # The squares of the features that the other lacks come to no more than the sine's.
        smallest = np.minimum.reduceat(points.data**2, points.indptr[:-1])
        allowance = np.minimum((_SLACK - cosine**2) / np.maximum(smallest, 1e-300), sizes)
    else:
        # Two sets may differ in a fixed number of elements, plus a share of their two sizes.
        limit = min(limit, 2 * sizes.max() if metric == "hamming" else 1)
        fixed, share = (limit, 0) if metric == "hamming" else (0, limit / (2 - limit))
        kinds = [functools.partial(x, fixed, share) for x in (_one_key, _prefixes_of_sets)]
        if metric == "hamming" and limit < _MOST_PARTS:
            kinds.append(functools.partial(_parts, limit))
        allowance = _SLACK * (fixed / 2 + share * sizes)
    n = points.shape[0]
    sample = points[np.random.default_rng(0).permutation(n)[:_SAMPLE]]
    costs = [_share_to_compare(keys(sample).key, sample.shape[0]) for keys in kinds]
    if is_cosine and costs[0] > _MOST_COSINES:
        return None
    return InvertedIndex(points, kinds[np.argmin(costs)], allowance)


def _rarest_first(coordinates: Features) -> Features:
    points = narrowed(coordinates)[1]
    frequency = np.bincount(points.indices, minlength=points.shape[1])
    rank = inverse(np.argsort(frequency).astype(np.int32))
    entries = points.data.copy(), rank[points.indices], points.indptr
    points = scipy.sparse.csr_array(entries, points.shape)
    points.sort_indices()
    return points


def _share_to_compare(keys: Array, n_points: int) -> float:
    lengths = np.unique(keys, return_counts=True)[1]
    return float(np.sum(lengths * (lengths - 1.0))) / n_points**2


def _prefixes_of_vectors(cosine: float, points: Features) -> Entries:
    """From the first feature that two share, the norms of their rests limit their product."""
    rows = _rows_of(points)
    sums = np.append(0, np.cumsum(points.data**2))
    rest = sums[points.indptr[1:]][rows] - sums[:-1] + (_SLACK - 1)
    return _entries(points.indices, rows, 1 / rest, rest / cosine**2, rest >= cosine**2)


def _prefixes_of_sets(fixed: float, share: float, sets: Features) -> Entries:
    """Each set gets one more element at its end, under which those that share nothing meet."""
    sizes = np.diff(sets.indptr)
    rows = np.repeat(np.arange(len(sizes)), sizes + 1)
    keys = np.insert(sets.indices, sets.indptr[1:], sets.shape[1])
    rest = np.cumsum(sizes + 1)[rows] - 1 - np.arange(len(rows))
    least_shared = ((1 - share) * sizes - fixed) / (1 + share) / _SLACK
    reach = _largest_partner(fixed, share, sizes[rows], rest)
    return _entries(keys, rows, sizes[rows], reach, rest >= least_shared[rows])


def _one_key(fixed: float, share: float, sets: Features) -> Entries:
    sizes = np.diff(sets.indptr)
    reach = _largest_partner(fixed, share, sizes, sizes)
    return _entries(0 * sizes, np.arange(len(sizes)), sizes, reach)


def _parts(distance: float, sets: Features) -> Entries:
    """A key has the number of a part, and a hash of its bits."""
    n_parts = int(distance) + 1
    hashes = np.zeros((sets.shape[0], n_parts), np.uint64)
    spread = (sets.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    terms = (spread ^ spread >> np.uint64(29)) ** 2 >> np.uint64(24)
    np.add.at(hashes, (_rows_of(sets), sets.indices % n_parts), terms)
    room = 2**31 // n_parts
    keys = (hashes % room).astype(np.int64) + room * np.arange(n_parts)
    rows = np.repeat(np.arange(len(keys)), n_parts)
    sizes = np.diff(sets.indptr)[rows]
    return _entries(keys.ravel(), rows, sizes, sizes + distance)


def _largest_partner(fixed: float, share: float, sizes: Array, most_shared: Array) -> Float64:
    if share >= 1:
        return np.full(len(sizes), np.inf)
    largest: Float64 = _SLACK * (2 * most_shared + fixed) / (1 - share) - sizes
    return largest


def _entries(
    keys: Array, rows: Array, size: Array, reach: Array, kept: Bool | slice = np.s_[:]
) -> Entries:
    with np.errstate(over="ignore"):
        size, reach = size[kept].astype(np.float32), (_SLACK * reach[kept]).astype(np.float32)
    return Entries(keys[kept].astype(np.int32), rows[kept].astype(np.int32), size, reach)


def _rows_of(points: Features) -> Int64:
    return np.repeat(np.arange(points.shape[0]), np.diff(points.indptr))


def _runs(totals: Array, each: int) -> Iterator[tuple[int, int]]:
    """Of items with about so much in `each`, given how much comes before each item and in all."""
    starts = np.searchsorted(totals[:-1], np.arange(0, totals[-1] + 1, each))
    return itertools.pairwise(np.unique(np.append(starts, len(totals) - 1)).tolist())
