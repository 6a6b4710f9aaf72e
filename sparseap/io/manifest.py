"""The manifest of a store. docs/formats.md describes the format."""

import json
import zlib
from typing import Any, NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location, whole_file

FORMAT = "sparseap-store"
VERSION = 1
NAME = "manifest.json"
UNFINISHED = "_UNFINISHED"
"""A file that stands in for the manifest while a store is being written."""


class Checksum(NamedTuple):
    bytes: int
    crc32: int

    @classmethod
    def of(cls, data: Any) -> "Checksum":
        return cls(len(data), zlib.crc32(data))


class ChunkEntry(NamedTuple):
    points: int
    edges: int
    points_file: Checksum
    edges_file: Checksum


class Manifest(NamedTuple):
    id_type: str
    similarity_type: str
    has_preference: bool
    chunks: list[ChunkEntry]


def is_store(location: Location) -> bool:
    """Whether this is a store, whole or not, rather than some other folder of Parquet files."""
    if not location.is_folder():
        return False
    if (location / UNFINISHED).exists():
        return True
    if (location / NAME).exists() and FORMAT.encode() in (location / NAME).read(0, 4096):
        return True
    return (location / "edges").is_folder() and (location / "points").is_folder()


def write_manifest(store: Location, manifest: Manifest) -> None:
    content = {"format": FORMAT, "version": VERSION, **_plain(manifest)}
    with whole_file(store / NAME) as file:
        file.write(json.dumps(content | {"crc32": _crc(content)}, indent=1).encode() + b"\n")


def read_manifest(store: Location) -> Manifest:
    if not (store / NAME).exists():
        raise InputError(f"{store} is an unfinished store (it has no {NAME}): build it again")
    try:
        content = json.loads((store / NAME).read())
        if content["format"] == FORMAT and content["version"] > VERSION:
            raise InputError(
                f"{store} has format version {content['version']}, and this sparseap reads "
                f"up to version {VERSION}: upgrade sparseap"
            )
        if content.pop("crc32") != _crc(content):
            raise damaged(store / NAME, "its checksum is wrong")
        chunks = [
            ChunkEntry(
                chunk["points"],
                chunk["edges"],
                Checksum(**chunk["points_file"]),
                Checksum(**chunk["edges_file"]),
            )
            for chunk in content["chunks"]
        ]
        return Manifest(
            content["id_type"], content["similarity_type"], content["has_preference"], chunks
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(store / NAME, "it is not a store's manifest") from error


def damaged(file: Location, why: str) -> InputError:
    return InputError(f"{file} is damaged ({why}): build the store again, or restore the file")


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def _plain(value: Any) -> Any:
    """Named tuples as JSON objects."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if hasattr(value, "_asdict"):
        return {name: _plain(item) for name, item in value._asdict().items()}
    return value
