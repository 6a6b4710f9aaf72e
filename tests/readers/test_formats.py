"""Formats with rules of their own, matrices, and the ways to name an input."""

import gzip
import io
import os
import subprocess
import sys
import threading
import zipfile

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import sparseap
from tests.graphs import blobs, edges_of, random_graph, stored_edges, to_sparse, to_table, to_text

GRAPH = random_graph("asymmetric", 25, 0).round(2)
GRAPH[:, 24] = GRAPH[24] = -np.inf  # A point with no edges.
GRAPH[3, 4] = 0
EDGES = edges_of(to_table(GRAPH))


@pytest.fixture
def read(tmp_path, small_pieces):
    def run(source, name="input", **options):
        if isinstance(source, str):
            (tmp_path / name).write_text(source)
            source = tmp_path / name
        run.summary = sparseap.import_graph(source, tmp_path / "store", **options)
        return stored_edges(tmp_path / "store")

    return run


def test_abc_is_mirrored_keeps_the_best_and_needs_no_weight(read):
    edges = read("#c d 5\na b 2\nb a 3\nb c\n", "graph.abc")
    assert edges == {("a", "b"): 3, ("b", "a"): 3, ("b", "c"): 1, ("c", "b"): 1}


HITS = [("a", "a", 0.0, 99), ("a", "b", 1e-9, 50), ("a", "b", 1e-3, 20.5), ("b", "a", 0.0, 70)]
BLAST = "".join(f"{a}\t{b}\t97.50\t80\t2\t0\t1\t80\t3\t82\t{e}\t {s}\n" for a, b, e, s in HITS)
FIELDS = "# BLASTP 2.16.0+\n# Fields: query acc.ver, subject acc.ver, evalue, bit score\n"


@pytest.mark.parametrize(
    "text",
    [
        BLAST,
        BLAST.replace("\t", ","),
        BLAST.replace("\n", "\t300\t310\n"),
        BLAST.replace("\t80", "\t80.0"),
        "\t".join(map(str, range(12))) + "\n" + BLAST,
        "".join(FIELDS + "\t".join(map(str, hit)) + "\n" for hit in HITS),
    ],
    ids=["6", "10", "6 std qlen slen", "saved as floats", "numbered", "7"],
)
@pytest.mark.parametrize(("weights", "best"), [("similarity", (50, 70)), ("evalue", (9, 200))])
def test_blast_keeps_the_best_hit(text, weights, best, read):
    assert read(text, weights=weights) == {("a", "b"): best[0], ("b", "a"): best[1]}
    assert read.summary["read_as"].startswith("tabular BLAST")


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market(symmetry, dense, read, tmp_path):
    lower = np.tril(np.random.default_rng(0).integers(-3, 4, (30, 30)), -1)
    matrix = lower + lower.T * {"general": 2, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    stored = matrix if dense else scipy.sparse.coo_array(matrix)
    scipy.io.mmwrite(tmp_path / "m.mtx", stored, symmetry=symmetry)
    pairs = np.argwhere(~np.eye(30, dtype=bool) & (dense | (matrix != 0)))
    assert read(tmp_path / "m.mtx") == {(i + 1, k + 1): matrix[i, k] for i, k in pairs}


def test_matrix_market_declares_points_without_edges(read):
    edges = read(
        "%%MatrixMarket matrix coordinate pattern symmetric\n% Note\n9 9 1\n2 1\n", network=False
    )
    assert (edges, read.summary["points"]) == ({(1, 2): 1, (2, 1): 1}, 9)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("real general\n2 3 1\n1 2 5\n", "2 x 3, which is not square"),
        ("real general\n2 2 3\n1 2 5\n2 1 5\n", "declares 3 entries, but has 2"),
        ("real general\n2 2 2\n1 2 5\n3 1 5\n", "line 4: '3' is not a row or column from 1 to 2"),
        ("real general\n2 2 3\n1 2 5\n1 2 6\n2 1 5\n", "`duplicates`"),
        ("complex general\n2 2 1\n1 2 5 5\n", "'complex' is none of"),
        ("real general\n2 2\n", "line 2: expected the numbers of rows, columns and entries"),
        (f"real general\n{10**15} {10**15} 1\n1 2 5\n", "from 1 to 2,147,483,647"),
        (f"real general\n{2 * 10**9} {2 * 10**9} 1\n1 2 5\n", "not enough memory"),
    ],
)
def test_bad_matrix_market(rest, message, read):
    with pytest.raises(sparseap.InputError, match=message):
        read("%%MatrixMarket matrix coordinate " + rest, memory_limit="4GiB")


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil", "dok"])
def test_sparse_matrices_keep_their_zeros(form, read, tmp_path):
    matrix = to_sparse(GRAPH).tobsr((1, 1)) if form == "bsr" else to_sparse(GRAPH).asformat(form)
    assert sparseap.cluster(matrix).edges == len(EDGES)
    if form not in ("lil", "dok"):
        scipy.sparse.save_npz(tmp_path / "m.npz", matrix)
        assert (read(tmp_path / "m.npz"), read.summary["points"]) == (EDGES, 25)


def test_the_zeros_of_a_diagonal_may_be_padding(read):
    matrix = scipy.sparse.dia_array(([[9, 0, -2], [-3, -4, 9]], [1, -1]), (3, 3))
    with pytest.raises(sparseap.InputError, match="edges or padding"):
        read(matrix)
    assert sparseap.AffinityPropagation(affinity="precomputed", n_clusters=1).fit(matrix).converged_


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_repeats_in_a_compressed_matrix_are_not_summed(kind, tmp_path):
    matrix = kind(([-1, -2, -3], [1, 1, 0], [0, 2, 3]), (2, 2))
    scipy.sparse.save_npz(tmp_path / "m.npz", matrix)
    for source in matrix, tmp_path / "m.npz":
        with pytest.raises(sparseap.InputError, match="`duplicates`"):
            sparseap.cluster(source)


@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
@pytest.mark.parametrize("array", [GRAPH, np.asfortranarray(GRAPH), GRAPH.astype(">f8")], ids="CF>")
def test_numpy_files(array, save, read, tmp_path):
    with open(tmp_path / "array", "wb") as file:
        save(file, array)
    assert read(tmp_path / "array") == EDGES


def test_binary_files_that_are_no_graph(tmp_path):
    np.save(tmp_path / "pickle.npy", np.full((2, 2), None))
    np.save(tmp_path / "points.npy", np.ones((5, 2)))
    with open(tmp_path / "short.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    for name, message in {
        "pickle.npy": "real numbers",
        "points.npy": "not square.*graph.points",
        "short.npy": "ends before",
        "book.xlsx": "save it as CSV",
    }.items():
        with pytest.raises(sparseap.InputError, match=message):
            sparseap.cluster(tmp_path / name)


NAMES = [f"gène {n}" for n in range(25, 0, -1)]
FRAME = pd.DataFrame(GRAPH, NAMES, NAMES)
BLANKED = FRAME.replace(-np.inf, np.nan)
SQUARES = {
    "pandas": BLANKED.to_csv(),
    "a named corner": FRAME.to_csv(index_label="gene", sep="\t"),
    "R": FRAME.to_csv(index_label=False, sep=" "),
    "a spreadsheet": "Similarities;;\n" + BLANKED.to_csv(sep=";", decimal=","),
    "rows in another order": FRAME[::-1].to_csv(),
    "no row names": FRAME.to_csv(index=False),
    "a data frame": FRAME[NAMES[::-1]],
}


@pytest.mark.parametrize("form", SQUARES)
def test_a_square_table_keeps_its_names_and_their_order(form, read, tmp_path):
    assert read(SQUARES[form]) == {(NAMES[i], NAMES[k]): value for (i, k), value in EDGES.items()}
    assert sparseap.cluster(tmp_path / "store").ids.tolist() == NAMES


@pytest.mark.parametrize("labels", [{}, {"index": False}, {"index": False, "header": False}])
def test_a_square_table_without_names(labels, read):
    assert read(pd.DataFrame(GRAPH).to_csv(**labels)) == EDGES


def test_a_triangle_of_distances(read):
    edges = read(",a,b,c\na,0\nb,1,0\nc,2,3,0\n", symmetric=True, weights="distance")
    assert (len(edges), edges["a", "c"], edges["c", "b"]) == (6, -2, -3)


def test_three_rows_of_three_integers_are_edges_unless_told(read, tmp_path):
    assert read("0 1 2\n1 0 3\n2 3 0\n") == {(0, 1): 2, (1, 0): 3, (2, 3): 0}
    result = sparseap.cluster(tmp_path / "input", input_format="square", weights="distance")
    assert (result.points, result.edges) == (3, 6)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("", "3 x 4, which is not square"),
        ("d,1,inf,3,0", r"the similarity of the pair \(d, b\) is \+inf"),
        ("d,1,x,3,0", "line 5: the cell in column 3 is 'x'"),
        ("d,1", "line 5: expected 5 fields, found 2"),
        ("e,1,2,3,0", "the row 'e' has no column"),
        ("c,1,2,3,0", "2 points are named 'c'"),
    ],
)
def test_bad_square_tables(last, message, read):
    with pytest.raises(sparseap.InputError, match=message):
        read(",a,b,c,d\na,0,1,2,3\nb,1,0,2,3\nc,1,2,0,3\n" + last)


def test_rows_and_columns_that_are_spelt_differently(read):
    assert read(",A,B,C\na,0,1,2\nb,1,0,2\nc,1,2,0\n")["c", "b"] == 2


@pytest.mark.parametrize("how", ["folder", "pattern", "list"])
def test_several_files_of_which_the_first_has_the_header(how, read, tmp_path):
    lines = to_text(to_table(GRAPH).select([2, 0, 1])).splitlines(keepends=True)
    (folder := tmp_path / "parts").mkdir()
    (folder / "part-0").write_text("".join(["weight\tsource\ttarget\n", *lines[:50]]))
    (folder / "part-1.gz").write_bytes(gzip.compress("".join(lines[50:]).encode()))
    (folder / "part-2").touch()
    (folder / "_SUCCESS").write_text("done")
    source = {"folder": folder, "pattern": folder / "part-*", "list": sorted(folder.glob("p*"))}
    assert read(source[how]) == EDGES


def test_files_that_cannot_be_joined(tmp_path):
    (tmp_path / "a.txt").write_text("a b 1\n")
    (tmp_path / "b.txt").write_text("a b\n")
    np.save(tmp_path / "c.npy", GRAPH)
    for pattern, message in ("*.txt", "different kinds"), ("*", "is a matrix"), ("*.x", "no file"):
        with pytest.raises(sparseap.InputError, match=message):
            sparseap.cluster(tmp_path / pattern)


def test_standard_input(tmp_path):
    line = [sys.executable, "-m", "sparseap", "cluster", "-", "-o", "out.csv"]
    subprocess.run(line, input=gzip.compress(to_text(to_table(blobs())).encode()), cwd=tmp_path)
    assert pd.read_csv(tmp_path / "out.csv")["cluster"].nunique() == 3
    assert os.listdir(tmp_path) == ["out.csv"]


def test_a_fault_in_standard_input_has_its_line(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a b 1\nb a nan\n")))
    assert "standard input, line 2" in command("import", "-", "store").err


def test_a_named_pipe(read, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[to_text(to_table(GRAPH))], daemon=True).start()
    assert read(pipe) == EDGES


@pytest.mark.parametrize("partitions", [0, 12])
def test_data_frames(partitions, read):
    frame = to_table(GRAPH).to_pandas()
    frame = pd.concat([frame.assign(similarity=5.0), frame], ignore_index=True)
    frame = dask.dataframe.from_pandas(frame, partitions) if partitions else frame
    assert read(frame, duplicates="last") == EDGES


@pytest.mark.parametrize("name", ["m.mtx", "m.npz", "m.csv"])
def test_workers_read_matrices(name, client, read, tmp_path):
    scipy.io.mmwrite(tmp_path / "m.mtx", to_sparse(GRAPH))
    scipy.sparse.save_npz(tmp_path / "m.npz", to_sparse(GRAPH))
    pd.DataFrame(GRAPH).to_csv(tmp_path / "m.csv")
    first = int(name == "m.mtx")
    edges = read(tmp_path / name, client=client)
    assert {(i - first, k - first): value for (i, k), value in edges.items()} == EDGES


def test_a_matrix_that_r_saved_without_row_names(tmp_path):
    matrix = -np.abs(np.subtract.outer(np.arange(12.0), np.arange(12))) / 2
    header = ",".join(f'"{n}"' for n in range(1, 13))
    np.savetxt(tmp_path / "s.csv", matrix, "%g", ",", header=header, comments="")
    result = sparseap.cluster(tmp_path / "s.csv")
    assert result.ids.tolist() == list(range(1, 13))
    assert result.net_similarity == sparseap.cluster(matrix).net_similarity
