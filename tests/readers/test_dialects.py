"""Random graphs in random dialects, and files that are no graph at all."""

import bz2
import contextlib
import gzip
import io
import lzma
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseap
from tests.graphs import blobs, edges_of, graphs, stored_edges, to_sparse, to_table, to_text

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")

NAMES = ["{}", "-{}1", "00{}", "gene_{}", "São Tomé {}", 'a "{}"', "x,y;z{}", "sp|{}|H", "1e{}"]
HEADERS = ["source target weight", "FROM TO SCORE", "Left Right Closeness"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


@st.composite
def saved(draw, rows):
    """Rows of two ids and a number, as some program or person might write them."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    delimiter, header = pick(*"\t,; |"), pick(None, *HEADERS)
    decimal = "." if delimiter == "," else pick(".", ",")
    always, pad, extra = pick(False, True), pick("", " "), pick([], ["note"], ["7", "x"])

    def line(fields):
        quoted = (always or {delimiter, '"', ",", ";"} & set(field) for field in fields)
        cells = [
            '"' + f.replace('"', '""') + '"' if q else f
            for f, q in zip(fields, quoted, strict=True)
        ]
        return (delimiter + pad).join(cells)

    lines = [line([a, b, f"{value:.4f}".replace(".", decimal), *extra]) for a, b, value in rows]
    for _ in range(pick(0, 3)):
        lines.insert(draw(st.integers(0, len(lines))), pick("", "  ", "# a b 1", "% Note"))
    if header:
        title = pick([], ["Exported network", ""])
        lines = [*title, line([*header.split(), *["More", "Other"][: len(extra)]]), *lines]
    text = pick("\n", "\r\n", "\r").join([*lines, *pick([], [""])])
    return pick(bytes, bytes, gzip.compress, bz2.compress, lzma.compress)(
        text.encode(pick(*ENCODINGS))
    )


@settings(max_examples=100)
@given(graphs(12), st.sampled_from(NAMES), st.data())
def test_any_dialect_reads_back(tmp_path, small_pieces, similarity, name, data):
    table = to_table(similarity.round(4), [name.format(n) for n in range(len(similarity))])
    rows = list(zip(*table.to_pydict().values(), strict=True))
    (tmp_path / "edges").write_bytes(data.draw(saved(rows)))
    shutil.rmtree(tmp_path / "store", ignore_errors=True)
    summary = sparseap.import_graph(tmp_path / "edges", tmp_path / "store")
    stored = {(str(a), str(b)): value for (a, b), value in stored_edges(tmp_path / "store").items()}
    assert (summary["points"], stored) == (len(similarity), edges_of(table))


def as_bytes(write, value, **options):
    write(buffer := io.BytesIO(), value, **options)
    return buffer.getvalue()


GRAPH = blobs(5).round(1)
DENSE = np.where(np.eye(5), 0, GRAPH)
SEEDS = [
    b"",
    to_text(to_table(GRAPH)).encode(),
    b'title\n"i";"k";"s"\n"a";"b";1,5\nb;a;2\n',
    b",a,b\na,0,1\nb,1,0\n",
    b"id,x,y\np,0.5,1\nq,2,3\nr,4,4\n",
    b"# Fields: query id, subject id, bit score\na\tb\t5\n",
    gzip.compress(b"a b 1\nb a 2\n", mtime=0),
    as_bytes(np.savetxt, DENSE, fmt="%g"),
    as_bytes(np.save, DENSE),
    as_bytes(scipy.io.mmwrite, DENSE),
    as_bytes(scipy.io.mmwrite, to_sparse(GRAPH)),
    as_bytes(scipy.sparse.save_npz, to_sparse(GRAPH).tocsr(), compressed=False),
    as_bytes(lambda file, table: pq.write_table(table, file), to_table(GRAPH)),
]
SCRAPS = st.binary(max_size=6) | st.text('\n\r\t ,;"#-.09e', max_size=6).map(str.encode)


@settings(max_examples=300)
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 9, None]), SCRAPS), max_size=4),
    st.sampled_from([sparseap.import_graph, sparseap.graph.points]),
)
def test_any_bytes_give_a_graph_or_a_clear_error(tmp_path, content, edits, read):
    for share, removed, added in edits:
        at = int(share * len(content))
        content = (
            content[:at] + added + content[at + (len(added) if removed is None else removed) :]
        )
    (tmp_path / "input").write_bytes(content)
    shutil.rmtree(tmp_path / "store", ignore_errors=True)
    with contextlib.suppress(sparseap.InputError):
        assert read(tmp_path / "input", tmp_path / "store")["points"] > 0
    assert not list(tmp_path.glob(".*")), "temporary files are left"
