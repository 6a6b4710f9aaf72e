"""An edge list on disk, as parts that tasks can read independently."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from sparseap.errors import InputError
from sparseap.io.files import Location
from sparseap.io.ids import Batch
from sparseap.io.parquet import MAGIC, parquet_parts
from sparseap.io.text import text_parts
from sparseap.options import ReadOptions
from sparseap.progress import warn

_PARQUET_ENDINGS = (".parquet", ".parq", ".pq")


class Part(Protocol):
    @property
    def size(self) -> int:
        """Roughly how many edges it has."""

    def read(self) -> Iterator[Batch]:
        """Its edges in order, checked, in batches of bounded size."""


class EdgeList(NamedTuple):
    name: str
    parts: Sequence[Part]
    typed: bool
    """Whether the file says if its ids are integers or strings."""


def open_edge_list(location: Location, options: ReadOptions) -> EdgeList:
    """A text file, a Parquet file, or a folder of Parquet files."""
    if location.is_folder():
        return EdgeList(location.name, parquet_parts(_parquet_files(location), options), True)
    if _is_parquet(location):
        return EdgeList(location.name, parquet_parts([location], options), True)
    return EdgeList(location.name, text_parts(location, options), False)


def _is_parquet(file: Location) -> bool:
    return file.path.lower().endswith(_PARQUET_ENDINGS) or file.read(0, len(MAGIC)) == MAGIC


def _parquet_files(folder: Location) -> list[Location]:
    """At any depth, but without the hidden and underscored files that Spark and others add."""
    names = sorted(path[len(folder.path) :].lstrip("/") for path in folder.fs.find(folder.path))
    visible = [n for n in names if not any(part[0] in "._" for part in n.split("/"))]
    files = [folder / name for name in visible if _is_parquet(folder / name)]
    if not files:
        raise InputError(f"{folder} is not a store, and holds no Parquet files")
    if others := sorted({(folder / name).name for name in visible} - {f.name for f in files}):
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        warn(f"skipped what is not Parquet: {others[0]}{more}")
    return files
