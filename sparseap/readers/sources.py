"""From what the user names or holds to files that tasks can read."""

import contextlib
import csv
import functools
import glob
import importlib
import os
import re
import shutil
import sys
import zipfile
from types import ModuleType
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from dask.base import compute, is_dask_collection
from dask.delayed import delayed

from sparseap.errors import InputError, redacted_url, redacting_errors
from sparseap.io.files import Location, WriteError, existing, locate
from sparseap.io.store import is_store
from sparseap.progress import warn
from sparseap.readers.parquet import IN_MEMORY, current, is_parquet
from sparseap.readers.text import explained, first_bytes

STANDARD_INPUT = "-"

_LOOKED_AT = 2048
# Comments are skipped with no going back, which would take exponential time.
_XML = rb"(?s)\s*+(?><!--.*?-->\s*|<[?!].*?>\s*)*+"
_STARTS = {
    "GraphML": _XML + rb"<graphml\b",
    "GML": rb"\s*((Creator|Version|#).*+\s++)*+graph\s*\[",
    "Pajek": rb"(?i)\s*(%.*+\s++)*+\*(vertices|network)\b",
    "HDF5": rb"\x89HDF\r\n",
    "GEXF": _XML + rb"<gexf\b",
    "XML": rb"\s*<(\?xml|!DOCTYPE|html|graph )",
    "DOT": rb"\s*((//|/\*|#).*+\s++)*+(strict\s+)?(di)?graph\b[^\n\t,;]*\s*\{",
    "MCL's matrix format": rb"\s*(#.*+\s++)*+\(mclheader",
    "JSON": rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])',
    "FASTA": rb">.*\n[A-Za-z*-]{10,}\r?(\n|$)",
    "an R data file": rb"(RD[AX][0-9]\n)?X\n\0\0\0",
    "a MATLAB file": rb"MATLAB [0-9.]+ MAT-file",
    "Arrow IPC (Feather)": rb"ARROW1\0",
    "a pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3\0",
    "an old Excel workbook": rb"\xd0\xcf\x11\xe0",
    "a PDF": rb"%PDF-[0-9]",
}
_ENDINGS = {"lgl": "LGL", "nwk": "Newick", "metis": "METIS"}
_AS_GRAPH = "and pass the graph on in Python, or save it as GraphML"
_REMEDIES = {
    "GEXF": f"read it with networkx.read_gexf, {_AS_GRAPH}",
    "DOT": f"read it with networkx.nx_pydot.read_dot, {_AS_GRAPH}",
    "LGL": f"read it with igraph.Graph.Read_Lgl, {_AS_GRAPH}",
    "MCL's matrix format": "convert it with mcxdump -imx FILE -o edges.abc",
    "JSON": "read it with networkx.node_link_graph or pandas.read_json, and pass that on in Python",
    "FASTA": "compare the sequences with BLAST, DIAMOND or MMseqs2, and cluster their hits",
    "an R data file": "save the data with write.csv, or a sparse matrix with Matrix::writeMM",
    "a MATLAB file": "save the matrix with writematrix, or read it with scipy.io.loadmat",
    "Arrow IPC (Feather)": "read it with pyarrow.feather.read_table, and save it as Parquet",
    "a pickle": "load it in Python, and pass the object on",
    "an old Excel workbook": "save it as .xlsx or CSV",
}

_KIND = "an Excel workbook"


def paths_of(source: Any) -> list[str]:
    """Empty if `source` is in memory."""
    items = source if isinstance(source, list | tuple) else [source]
    return (
        list(map(os.fspath, items)) if all(isinstance(x, str | os.PathLike) for x in items) else []
    )


def is_table(source: Any) -> bool:
    """Whether it is an Arrow table, a data frame or the like."""
    return hasattr(source, "__arrow_c_stream__") or _is_dask_frame(source)


def is_stream(path: str) -> bool:
    """Whether it can be read only once, or only by this process."""
    return path == STANDARD_INPUT or ("://" not in path and bool(path) and locate(path).is_stream)


def store_at(source: Any) -> Location | None:
    paths = paths_of(source)
    if len(paths) != 1 or is_stream(paths[0]):
        return None
    first, *others = matches(paths[0])
    return first if not others and is_store(first) else None


@redacting_errors()
def matches(path: str) -> list[Location]:
    """What the path names; or if there is no such file, what it matches as a pattern."""
    location = locate(path)
    if not glob.has_magic(location.path) or location.exists():
        return [existing(path)]
    found = [p for p in sorted(location.fs.glob(location.path)) if _visible(p.rpartition("/")[2])]
    if not found:
        raise InputError(f"no file matches {location}")
    return [location._replace(path=each, name=os.path.basename(each)) for each in found]


def as_files(source: Any, work: Location, client: Any = None) -> tuple[list[Location], str]:
    """The files, and a name for them all. Streams and tables are first copied into `work`."""
    if not (paths := paths_of(source)):
        return _spill(source, work, client), IN_MEMORY
    files = []
    for index, path in enumerate(paths):
        if is_stream(path):
            files.append(_spool(path, work / f"stream-{index}"))
        else:
            files += [file for found in matches(path) for file in _contents(found)]
    for index, file in enumerate(files):
        if (len(files) == 1 or ending(file) in ("xlsx", "xlsm")) and is_workbook(file):
            files[index] = copy_sheet(file, work / f"sheet-{index}")
    name = files[0].name if is_stream(paths[0]) else redacted_url(paths[0])
    return files, name if len(paths) == 1 else f"{name} and {len(paths) - 1:,} more"


@redacting_errors()
def _contents(location: Location) -> list[Location]:
    """A folder's files at any depth; if it has Parquet files, those alone."""
    if not location.is_folder():
        return [location]
    if is_store(location):
        raise InputError(f"{location} is a store, which can only be clustered by itself")
    names = sorted(p[len(location.path) :].lstrip("/") for p in location.fs.find(location.path))
    files = [location / name for name in current(location, names) if _is_data(name)]
    if not files:
        raise InputError(f"{location} is not a store, and holds no files to read")
    others = [file for file in files if not is_parquet(file)]
    if 0 < len(others) < len(files):
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        warn(f"skipped what is not Parquet: {others[0]}{more}")
        return [file for file in files if file not in others]
    return files


def _is_data(path: str) -> bool:
    """The folder of a partition may start with an underscore too."""
    *folders, name = path.split("/")
    return _visible(name) and all(_visible(folder) or "=" in folder[1:] for folder in folders)


def _visible(name: str) -> bool:
    """Spark and others add hidden and underscored files."""
    return not name.startswith((".", "_"))


def _spool(path: str, copy: Location) -> Location:
    named = copy._replace(name="standard input" if path == STANDARD_INPUT else path)
    with contextlib.ExitStack() as stack:
        with explained(named):
            is_standard = path == STANDARD_INPUT
            stream = sys.stdin.buffer if is_standard else stack.enter_context(open(path, "rb"))
        shutil.copyfileobj(stream, stack.enter_context(copy.open("wb")))
    return named


def _is_dask_frame(source: Any) -> bool:
    return is_dask_collection(source) and hasattr(source, "to_parquet")


def _spill(table: Any, work: Location, client: Any) -> list[Location]:
    target = work / "table.parquet"
    files = [target]
    try:
        if _is_dask_frame(table):
            target.make_folder()
            frames = table.to_delayed()
            files = [target / f"{number:09}.parquet" for number in range(len(frames))]
            writers = (functools.partial(_write_frame, file=file) for file in files)
            tasks = [delayed(write)(x) for write, x in zip(writers, frames, strict=True)]
            compute(*tasks, scheduler=client or "threads")
        else:
            _write(table, target)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"cannot read the table: {error}") from error
    return [file._replace(name=IN_MEMORY + file.name.removeprefix(target.name)) for file in files]


def _write_frame(frame: Any, file: Location) -> None:
    """An index without a name only numbers the rows of its part."""
    is_named = any(name is not None for name in frame.index.names)
    _write(pa.Table.from_pandas(frame.rename(columns=str), preserve_index=is_named), file)


def _write(table: Any, file: Location) -> None:
    batches = pa.RecordBatchReader.from_stream(table)
    with file.open("wb") as stream, pq.ParquetWriter(stream, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


def recognise(file: Location) -> str | None:
    start = first_bytes(file, _LOOKED_AT).removeprefix(b"\xef\xbb\xbf")
    by_start = (name for name, pattern in _STARTS.items() if re.match(pattern, start))
    return next(by_start, None) or _ENDINGS.get(ending(file))


def ending(file: Location) -> str:
    """In small letters, and ahead of any for compression."""
    name = re.sub(r"\.(gz|bz2|xz|zst)$", "", file.path.lower().rpartition("/")[2])
    return name.rpartition(".")[2] if "." in name else ""


def refusal(file: Location, kind: str, wanted: str) -> InputError:
    remedy = _REMEDIES.get(kind, f"export {wanted} as CSV or Parquet")
    return InputError(f"{file} is {kind}, from which sparseap does not read {wanted}: {remedy}")


def library(name: str, file: Location, kind: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{file} is {kind}, which needs {name}: install sparseap[formats], or save it as CSV"
        ) from error


def is_workbook(file: Location) -> bool:
    if not file.size() or file.read(0, 4) != b"PK\x03\x04":
        return False
    with file.open() as stream:
        try:
            return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
        except Exception:  # The reader of .npz will say how the archive is damaged.
            return False


def copy_sheet(file: Location, copy: Location) -> Location:
    """The first that has anything on it. Formulas give the values that were last saved."""
    openpyxl = library("openpyxl", file, _KIND)
    with file.open() as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = list(filter(_has_cells, book.worksheets))
            with copy.open("w", encoding="utf-8", newline="") as text:
                for sheet in sheets[:1]:
                    csv.writer(text, "excel-tab").writerows(sheet.iter_rows(values_only=True))
        except WriteError:
            raise
        except Exception as error:  # Its parser has many errors of its own.
            raise InputError(f"cannot read {file}: {error}; save its sheet as CSV") from error
    if others := [sheet.title for sheet in sheets[1:]]:
        warn(
            f"only the sheet {sheets[0].title} of {file} is read, and not {', '.join(others)}: "
            "for another, save it as a file of its own"
        )
    return copy._replace(name=file.name)


def _has_cells(sheet: Any) -> bool:
    return any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row)
