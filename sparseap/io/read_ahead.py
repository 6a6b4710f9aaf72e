"""Reading from an object store without downloading what is never used.

By default a remote file fetches tens of megabytes beyond each read, and drops them at the next
seek. A glance at a file's first line, or a switch between Parquet columns, would cost that much.
"""

from collections.abc import Callable

from fsspec.caching import BaseCache, register_cache

_SHARE = 16
_MOST = 1 << 25


class GrowingReadAhead(BaseCache):  # type: ignore[misc]
    """Fetches ahead by a sixteenth of what has been read without a jump, so no more is wasted."""

    name = "sparseap"

    def __init__(self, blocksize: int, fetcher: Callable[[int, int], bytes], size: int) -> None:
        super().__init__(blocksize, fetcher, size)
        self._data = b""
        self._start = 0
        """Of the data, in the file."""
        self._jumped_to = 0

    def _fetch(self, start: int | None, stop: int | None) -> bytes:
        start = start or 0
        stop = self.size if stop is None else min(stop, self.size)
        if start >= stop:
            return b""
        end = self._start + len(self._data)
        if not self._start <= start <= end:
            self._data = b""
            self._start = start
            self._jumped_to = start
            end = start
        if stop > end:
            ahead = min((end - self._jumped_to) // _SHARE, _MOST)
            fetched = self.fetcher(end, min(stop + ahead, self.size))
            self._data = self._data[start - self._start :] + fetched
            self._start = start
        return self._data[start - self._start : stop - self._start]


register_cache(GrowingReadAhead, clobber=True)

READ_OPTIONS = {"cache_type": GrowingReadAhead.name, "block_size": 1 << 14}
"""For fsspec's `open`. The block size is what `readline` asks for at a time."""
