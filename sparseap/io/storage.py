"""The file system behind a URL, which each process makes for itself."""

import functools
import os
from dataclasses import dataclass
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from sparseap.redaction import redacted_url


@dataclass(frozen=True)
class Storage:
    """Only the URL is pickled: a file system would take any configured secret with it."""

    url: str
    """As the user wrote it, with any host, port and user. Empty for the local disk."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Storage, (self.url,)

    def __repr__(self) -> str:
        return f"Storage({redacted_url(self.url)!r})"

    @functools.cached_property
    def _opened(self) -> tuple[Any, str]:
        return fsspec.core.url_to_fs(self.url) if self.url else (LocalFileSystem(), "")

    @property
    def fs(self) -> Any:
        return self._opened[0]

    @property
    def path(self) -> str:
        """What the URL names within the file system."""
        return self._opened[1]

    def url_of(self, path: str) -> str:
        """The URL of another path here. fsspec's `unstrip_protocol` would drop host and user."""
        if not self.url:
            return path
        links = self.url.split("::")  # A chain, such as zip://edges.tsv::s3://bucket/graph.zip.
        index = next(index for index, link in enumerate(links) if "://" in link)
        protocol, _, written = links[index].partition("://")
        # The URL and its path end alike. What comes before that is spelt differently in each.
        link = f"{protocol}://{written.rstrip('/')}"
        named = self.path.rstrip("/")
        ending = os.path.commonprefix([link[::-1], named[::-1]])[::-1]  # noqa: RUF071
        links[index] = link.removesuffix(ending) + path.removeprefix(named.removesuffix(ending))
        return "::".join(links)


LOCAL_DISK = Storage("")
