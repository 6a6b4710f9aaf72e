"""The formats of files, and telling them by their content."""

import csv
import functools
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sparseap.errors import InputError, library
from sparseap.io.edges import EdgeRules
from sparseap.io.files import Location
from sparseap.options import TextOptions
from sparseap.readers import graphs, matrix_files, parquet, squares
from sparseap.readers.cells import is_integer, is_number, is_whole
from sparseap.readers.columns import Names, key
from sparseap.readers.delimited import COMMENT, Sample, find_header, take_sample
from sparseap.readers.edge_list import BLAST_RULES
from sparseap.readers.table import StoredMatrix, Table
from sparseap.readers.text import Text, first_bytes, open_text

BLAST_COLUMNS = (
    "qseqid sseqid pident length mismatch gapopen qstart qend sstart send evalue bitscore"
)

_LOOKED_AT = 4096
# Comments are skipped with no going back, which would take exponential time.
_XML = rb"(?s)\s*+(?><!--.*?-->\s*|<[?!].*?>\s*)*+"
_AS_GRAPH = "and pass the graph on in Python, or save it as GraphML"
_RESULT_HEADER = re.compile(rb'^(?:.{0,40}[\t,;])?"?id"?([\t,;])"?exemplar\b', re.M | re.I)
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e).*|.*\.(md|json|ya?ml|log|crc|ini)|thumbs\.db")
_FEWEST_COUNTED = 20
"""In a shorter list, an edge may by chance have the numbers of points and of edges for its ends."""


@dataclass(frozen=True)
class File:
    """One whose format is yet to be told. Each look at it is taken only once."""

    location: Location
    options: TextOptions
    wanted: str
    """What is to be read from it, such as "edges" or "points"."""
    content: bytes | None = None
    """Of a sheet of it, as text."""

    @property
    def said_format(self) -> str | None:
        return getattr(self.options, "input_format", None)

    @property
    def has_comments(self) -> bool:
        return self.options.comments is not False

    @property
    def ending(self) -> str:
        """In small letters, and ahead of any for compression."""
        name = re.sub(r"\.(gz|bz2|xz|zst)$", "", self.location.path.lower().rpartition("/")[2])
        return name.rpartition(".")[2] if "." in name else ""

    @functools.cached_property
    def first_bytes(self) -> bytes:
        return first_bytes(self.location, 32) if self.content is None else b""

    @functools.cached_property
    def text(self) -> Text:
        if self.content is not None:
            return Text(self.location, None, "utf-8", content=self.content)
        return open_text(self.location, self.options.encoding)

    @functools.cached_property
    def first_lines(self) -> bytes:
        stretch = next(self.text.stretches(size=_LOOKED_AT), None)
        return stretch.data[: 2 * _LOOKED_AT].removeprefix(b"\xef\xbb\xbf") if stretch else b""

    @functools.cached_property
    def sample(self) -> Sample:
        return take_sample(self.text, self.options)


class Format(NamedTuple):
    name: str
    matches: Callable[[File], object]
    open: Callable[[File], Table | StoredMatrix]
    is_table_in_text: bool = False
    """Whether options such as `delimiter` apply."""


def open_files(
    files: list[Location], options: TextOptions, wanted: str
) -> Sequence[Table] | StoredMatrix:
    """One file of any format, or several tables that are all Parquet or all text."""
    name = files[0].parent
    data = [x for x in files if not _ABOUT_THE_DATA.fullmatch(x.path.rpartition("/")[2].lower())]
    files = data or files
    others = [file for file in files if not parquet.is_parquet(file)]
    if not others:
        options.refuse_text_options(f"{files[0]}, which is Parquet")
        found: Sequence[Table | StoredMatrix] = parquet.open_parquet_tables(files)
    elif len(others) < len(files):
        raise InputError(
            f"{name} mixes Parquet with other files, such as {others[0]}: name only those of one "
            "kind, as with *.parquet"
        )
    else:
        found = [_open(File(file, options, wanted)) for file in files]
    for matrix in (each for each in found if isinstance(each, StoredMatrix)):
        if len(found) > 1:
            raise InputError(f"{matrix.name} is a matrix, which cannot be joined with other files")
        return matrix
    tables = [each for each in found if isinstance(each, Table)]
    return [table for table in tables if table.n_rows != 0] or tables[:1]


def open_tables(files: list[Location], options: TextOptions, wanted: str) -> Sequence[Table]:
    if isinstance(found := open_files(files, options, wanted), StoredMatrix):
        raise InputError(f"{found.name} is a matrix, from which sparseap does not read {wanted}")
    return found


def _open(file: File) -> Table | StoredMatrix:
    found = next(each for each in FORMATS if each.matches(file))
    if found.open is not _open_workbook and file.content is None and file.options.sheet is not None:
        raise InputError(f"`sheet` applies to a workbook, but {file.location} is {found.name}")
    if not found.is_table_in_text:
        file.options.refuse_text_options(f"{file.location}, which is {found.name}")
    return found.open(file)


def _starts(pattern: bytes) -> Callable[[File], object]:
    return lambda file: re.match(pattern, file.first_bytes)


def _reads(pattern: bytes) -> Callable[[File], object]:
    return lambda file: not file.said_format and re.match(pattern, file.first_lines)


def _ends(ending: str) -> Callable[[File], object]:
    return lambda file: (file.said_format or file.ending) == ending


def _foreign(name: str, matches: Callable[[File], object], remedy: str = "") -> Format:
    """One that is known only so that the error can name it."""

    def refuse(file: File) -> Table:
        advice = remedy or f"export {file.wanted} as CSV or Parquet"
        refusal = f"from which sparseap does not read {file.wanted}"
        raise InputError(f"{file.location} is {name}, {refusal}: {advice}")

    return Format(name, matches, refuse, is_table_in_text=True)


def _graph(name: str, pattern: bytes) -> Format:
    return Format(name, _reads(pattern), lambda file: graphs.read(file.text, name, file.options))


def _is_workbook(file: File) -> bool:
    if not file.first_bytes.startswith(matrix_files.ZIP_MAGIC):
        return False
    with matrix_files.open_archive(file.location) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _open_workbook(file: File) -> Table | StoredMatrix:
    """Formulas give the values that were last saved."""
    openpyxl = library("openpyxl", "formats", f"{file.location} is an Excel workbook")
    with file.location.open() as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, file)
            rows = list(sheet.iter_rows(values_only=True))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Its parser has many errors of its own.
            raise InputError(f"cannot read {file.location}: {error}; save it as CSV") from error
    width = max(map(len, rows), default=0)
    csv.writer(text := io.StringIO(), "excel-tab").writerows(
        [*row, *[None] * (width - len(row))] for row in rows
    )
    found = _open(replace(file, content=text.getvalue().encode()))
    if isinstance(found, StoredMatrix):
        return found
    return replace(found, notes=[f"sheet {sheet.title}", *found.notes[1:]])


def _choose_sheet(sheets: list[Any], file: File) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state them wrongly.
    if (wanted := file.options.sheet) is not None:
        found = [sheet for sheet in sheets if key(sheet.title) == key(str(wanted))]
        found = found or [sheet for n, sheet in enumerate(sheets, 1) if str(n) == str(wanted)]
    else:
        shown = (sheet for sheet in sheets if sheet.sheet_state == "visible")
        found = [sheet for sheet in shown if any(map(any, sheet.iter_rows(values_only=True)))]
    if len(found) != 1:
        titles = ", ".join(sheet.title for sheet in found or sheets)
        raise InputError(f"{file.location} has the sheets {titles}: choose one with `sheet`")
    return found[0]


def _open_result(file: File) -> Table:
    """Its rows may mislead. Under a header as sparseap writes it, blanks belong to their cells."""
    header = _RESULT_HEADER.search(file.first_lines)
    assert header
    is_ours = re.match(rb"id([\t,])exemplar\1cluster", file.first_lines[header.start() :])
    options = replace(file.options, delimiter=header[1].decode(), comments=False)
    sample = take_sample(file.text._replace(is_verbatim=bool(is_ours)), options)
    line = file.first_lines[: header.start()].count(b"\n")
    return sample.table(line, sample.rows[line])


def _open_sif(file: File) -> Table:
    """Names may have blanks only if tabs divide them."""
    delimiter = file.options.delimiter or ("\t" if b"\t" in file.first_lines else " ")
    sample = take_sample(file.text, replace(file.options, delimiter=delimiter))
    line = min(sample.rows, default=-1) if file.options.header else -1
    rows = {index: _interactions(fields)[0] for index, fields in sample.rows.items()}
    names = "source", "interaction", "target"
    table = replace(sample, rows=rows).table(line, [], names, reshape=_interactions)
    return replace(table, notes=["SIF"], rules=EdgeRules(symmetric=True))


def _interactions(fields: list[str]) -> list[list[str]]:
    """A point by itself gets an edge to itself."""
    source, *rest = fields
    targets = [*filter(None, rest[1:])] or [""] if any(rest) else [source]
    return [[source, "", target] for target in targets]


def _open_abc(file: File) -> Table:
    line, header = find_header(sample := file.sample)
    width = min(3, max(map(len, sample.rows.values()), default=3))
    reshape = _weighted if width == 3 and not header else None
    names: Names = header or [None for _ in range(width)]
    table = sample.table(line, header, names, comments=file.has_comments, reshape=reshape)
    return replace(table, notes=["MCL's abc", *table.notes], rules=EdgeRules(None, True, "best"))


def _weighted(fields: list[str]) -> list[list[str]]:
    return [fields if any(fields[2:]) or len(fields) < 2 else [*fields[:2], "1"]]


def _blast_fields(sample: Sample) -> list[str]:
    """With -outfmt 7, a comment names them."""
    named = (each for each in sample.comments.values() if each.startswith("Fields:"))
    return [name.strip() for comment in list(named)[:1] for name in comment[7:].split(",")]


def _is_blast(file: File) -> bool:
    """Or whether the rows start with twelve columns of the shape of its standard ones."""
    if file.wanted != "edges" or file.said_format:
        return file.said_format == "blast"
    rows = [row for row in file.sample.below(-1)[-20:] if row[:3] != ["0", "1", "2"]]
    rows = [row for row in rows if any(map(is_number, row[2:]))]
    return bool(_blast_fields(file.sample)) or (bool(rows) and all(map(_is_hit, rows)))


def _is_hit(row: list[str]) -> bool:
    if len(row) < 12 or not all(map(is_number, row[2:12])):
        return False
    if is_number(row[1]):  # Or else it could be a square table.
        return all(map(is_integer, row[3:10])) and not (is_integer(row[2]) and is_integer(row[10]))
    return all(map(is_whole, row[3:10]))


def _open_blast(file: File) -> Table:
    line, header = find_header(sample := file.sample)
    names: Sequence[str | None] = _blast_fields(sample)
    if not names and all(map(is_number, header)):
        standard = BLAST_COLUMNS.split() * (sample.width >= 12)
        names = [*standard, *[None] * (sample.width - len(standard))]
    table = sample.table(line, header, names, comments=file.has_comments)
    return replace(table, rules=BLAST_RULES)


def _is_mash(file: File) -> bool:
    """It has no header, but ends each row with the hashes that are shared, as in 456/1000."""
    rows = file.sample.below(-1)
    return bool(rows) and all(len(x) == 5 and re.fullmatch(r"\d+/\d+", x[4]) for x in rows)


def _open_mash(file: File) -> Table:
    return file.sample.table(-1, [], ["reference", "query", "distance", "p-value", "hashes"])


def _open_delimited(file: File) -> Table:
    line, header = find_header(sample := file.sample)
    if len(header) < 4 and _starts_with_counts(file):
        rest = {index: row for index, row in sample.rows.items() if index > min(sample.rows)}
        line = min(sample.rows)
        sample = replace(sample, rows=rest, n_rows=sample.n_rows and sample.n_rows - 1)
        return replace(sample.table(line, []), index=[0] * _has_word_vectors(file))
    return sample.table(line, header)


def _has_word_vectors(file: File) -> bool:
    """word2vec starts with the numbers of words and of dimensions."""
    n_words, *rest = map(int, file.sample.below(-1)[0])
    has_all = n_words >= len(file.sample.rows) - 1
    return file.wanted == "points" and has_all and rest == [file.sample.width - 1] != [1]


def _starts_with_counts(file: File) -> bool:
    """Whether the first line has the number of the rows below it, as in "points edges"."""
    sample = file.sample
    first, *body = sample.below(-1) or [[""]]
    if not body or not all(map(is_integer, first)) or file.options.header is False:
        return False
    if len(first) < len(body[0]) and (file.options.header or _has_word_vectors(file)):
        return True
    counts = list(map(int, first))
    if len(first) >= len(body[0]):
        ids = [int(field) for row in body for field in row[:2] if is_integer(field)]
        is_long = len(body) > _FEWEST_COUNTED and file.wanted == "edges"
        if not (is_long and ids and max(ids) <= counts[0]):
            return False
        counts = counts[1:]
    if sample.n_rows or not any(count > file.text.size() / 10_000 for count in counts):
        return (sample.n_rows or 0) - 1 in counts
    return sum(not line.startswith(COMMENT) for _, line in file.text.lines()) - 1 in counts


def _may_be_square(file: File) -> bool:
    is_open = file.said_format in (None, "square") and not getattr(file.options, "columns", None)
    return file.wanted == "edges" and is_open


FORMATS = [
    Format(
        "a NumPy array",
        _starts(matrix_files.NPY_MAGIC),
        lambda x: matrix_files.read_npy(x.location),
    ),
    Format("an Excel workbook", _is_workbook, _open_workbook, True),
    Format(
        "a zip archive",
        _starts(matrix_files.ZIP_MAGIC),
        lambda x: matrix_files.read_npz(x.location),
    ),
    Format("HDF5", _starts(rb"\x89HDF\r\n"), lambda x: graphs.read_h5ad(x.location, x.options)),
    _foreign(
        "an R data file",
        _starts(rb"(RD[AX][0-9]\n)?X\n\0\0\0"),
        "save the data with write.csv, or a sparse matrix with Matrix::writeMM",
    ),
    _foreign("a MATLAB file", _starts(rb"MATLAB [0-9.]+ MAT-file"), "save it with writematrix"),
    _foreign("Arrow IPC (Feather)", _starts(rb"ARROW1\0"), "save it as Parquet"),
    _foreign("a pickle", _starts(rb"\x80[\x02-\x05]"), "load it in Python, and pass the object on"),
    _foreign("an SQLite database", _starts(rb"SQLite format 3\0")),
    _foreign("an old Excel workbook", _starts(rb"\xd0\xcf\x11\xe0"), "save it as .xlsx or CSV"),
    _foreign("a PDF", _starts(rb"%PDF-[0-9]")),
    _graph("GraphML", _XML + rb"<graphml\b"),
    _graph("GML", rb"\s*((Creator|Version|#).*+\s++)*+graph\s*\["),
    _graph("Pajek", rb"(?is)(.*\n)?\s*\*(vertices\s+\d|network\b)"),
    Format(
        "Matrix Market",
        lambda file: re.match(rb"(?i)\s*%+ *matrixmarket", file.first_lines),
        lambda file: matrix_files.read_market(file.text),
        True,
    ),
    _foreign("GEXF", _reads(_XML + rb"<gexf\b"), f"read it with networkx.read_gexf, {_AS_GRAPH}"),
    _foreign("XML", _reads(rb"\s*<(\?xml|!DOCTYPE|html|graph )")),
    _foreign(
        "DOT",
        _reads(rb"\s*((//|/\*|#).*+\s++)*+(strict\s+)?(di)?graph\b[^\n\t,;]*\s*\{"),
        f"read it with networkx.nx_pydot.read_dot, {_AS_GRAPH}",
    ),
    _foreign(
        "DIMACS",
        _reads(rb"(c\b.*+\s++)*+p +(edges?|col|sp|max|min|asn|tw) +\d+ +\d+"),
        "keep only its lines of edges, without their first letter",
    ),
    _foreign(
        "MCL's matrix format",
        _reads(rb"\s*(#.*+\s++)*+\(mclheader"),
        "convert it with mcxdump -imx FILE -o edges.abc",
    ),
    _foreign(
        "JSON",
        _reads(rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])'),
        "read it with networkx.node_link_graph or pandas.read_json, and pass that on in Python",
    ),
    _foreign(
        "FASTA",
        _reads(rb">.*\n[A-Za-z*-]{10,}\r?(\n|$)"),
        "compare the sequences with BLAST, DIAMOND or MMseqs2, and cluster their hits",
    ),
    _foreign("TSPLIB", _reads(rb"NAME *:.*\s+(COMMENT|TYPE) *:"), "keep only its coordinates"),
    _foreign("ARFF", _reads(rb"(?i)\s*(%.*+\s++)*+@relation\b")),
    _foreign("UCINET's DL", _reads(rb"(?i)dl[\s,]+n[rc]? *=")),
    _foreign("GDF", _reads(rb"nodedef>")),
    _foreign("LGL", _ends("lgl"), f"read it with igraph.Graph.Read_Lgl, {_AS_GRAPH}"),
    _foreign("Newick", _ends("nwk")),
    _foreign("METIS", _ends("metis")),
    Format("a result", lambda x: _RESULT_HEADER.search(x.first_lines), _open_result, True),
    Format(
        "SIF",
        lambda x: _ends("sif")(x) and not getattr(x.options, "columns", None),
        _open_sif,
        True,
    ),
    Format("MCL's abc", _ends("abc"), _open_abc, True),
    Format("Mash's distances", _is_mash, _open_mash, True),
    Format("tabular BLAST", _is_blast, _open_blast, True),
    Format(
        "PHYLIP, or a triangle",
        lambda file: _may_be_square(file) and squares.find_ragged(file.sample),
        lambda file: squares.read_ragged(file.sample),
        True,
    ),
    Format("text", lambda file: True, _open_delimited, True),
]
"""Apart from Parquet. The first that matches counts."""
