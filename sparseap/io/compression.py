"""A file's bytes, decompressed. Its first bytes say how, whatever its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

from sparseap.errors import InputError
from sparseap.io.files import Location, reason

_CODECS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda stream: io.BufferedReader(pa.CompressedInputStream(stream, "zstd")),
    ),
}
_FAULTS = OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile


def compression_of(file: Location) -> str | None:
    with explained(file):
        start = file.read(0, 10) if file.size() else b""
    return next((name for name, (magic, _) in _CODECS.items() if re.match(magic, start)), None)


@contextlib.contextmanager
def open_bytes(file: Location) -> Iterator[IO[bytes]]:
    codec = _CODECS.get(compression_of(file) or "")
    with explained(file), file.open() as raw, codec[1](raw) if codec else raw as stream:
        yield stream


def first_bytes(file: Location, size: int) -> bytes:
    with open_bytes(file) as stream:
        return stream.read(size)


@contextlib.contextmanager
def explained(file: Location) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise InputError(f"cannot read {file}: {reason(error)}") from error
