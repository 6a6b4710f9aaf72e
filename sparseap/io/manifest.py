"""The manifest of a store. docs/reference/formats.md describes the format."""

from collections.abc import Sequence
from typing import NamedTuple

from sparseap.errors import InputError
from sparseap.io.documents import Checksum, Format
from sparseap.io.files import Location
from sparseap.io.graph import Origin, Space

FORMAT = Format("sparseap-store", 3, "build the store again, or restore the file")
NAME = "manifest.json"
UNFINISHED = "_UNFINISHED"
"""A file that stands in for the manifest while a store is being written."""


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
    space: Space | None = None
    has_sparse_features: bool = False
    origin: Origin = Origin()
    forbidden: Sequence[Checksum] = ()
    """Of the files with the pairs that the input gave as minus infinity."""

    @property
    def version(self) -> int:
        """The oldest that can hold it."""
        if self.origin != Origin() or self.forbidden:
            return 3
        return 2 if self.has_sparse_features else 1


def is_store(location: Location) -> bool:
    """Whether this is a store, whole or not, rather than some other folder of Parquet files."""
    if not location.is_folder():
        return False
    if (location / UNFINISHED).exists():
        return True
    has_folders = (location / "edges").is_folder() and (location / "points").is_folder()
    return has_folders or has_manifest(location)


def has_manifest(location: Location) -> bool:
    """Whether this is surely a store that was finished, even if it has been damaged since."""
    return location.is_folder() and FORMAT.is_of(location / NAME)


def write_manifest(store: Location, manifest: Manifest) -> None:
    content = manifest._asdict()
    if manifest.version < 3:
        del content["origin"], content["forbidden"]
    if manifest.version == 1:
        del content["has_sparse_features"]
    FORMAT._replace(version=manifest.version).write(store / NAME, content)


def read_manifest(store: Location) -> Manifest:
    if not (store / NAME).exists():
        raise InputError(f"{store} is an unfinished store (it has no {NAME}): build it again")
    content = FORMAT.read(store / NAME)
    chunks = [
        ChunkEntry(
            c["points"], c["edges"], Checksum(**c["points_file"]), Checksum(**c["edges_file"])
        )
        for c in content["chunks"]
    ]
    space = Space(**content["space"]) if content.get("space") else None
    origin = Origin(**content.get("origin", {}))
    forbidden = [Checksum(**each) for each in content.get("forbidden", ())]
    content.update(chunks=chunks, space=space, origin=origin, forbidden=forbidden)
    return Manifest(**content)
