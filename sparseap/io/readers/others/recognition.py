"""Telling other programs' formats by their first bytes, to read them or to say how to convert."""

import importlib
import re
from types import ModuleType

from sparseap.errors import InputError
from sparseap.io.compression import first_bytes
from sparseap.io.files import Location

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
