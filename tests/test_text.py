"""Edge lists in text."""

import gzip

import numpy as np
import pytest

import sparseap
from tests.graphs import edges_of, random_graph, stored_edges, to_table, to_text

TABLE = to_table(random_graph("points", 30, 1).round(3))
TABS = to_text(TABLE)

FORMS = {
    "tabs": TABS,
    "commas": to_text(TABLE, ","),
    "spaces": to_text(TABLE, " "),
    "aligned": "  " + to_text(TABLE, "   \t ").replace("\n", " \n  "),
    "padded commas": to_text(TABLE, " , "),
    "decimal commas": to_text(TABLE, ";").replace(".", ","),
    "header": "i\tk\ts\n" + TABS,
    "title and header": "My graph\n\nFrom\tTo\tScore\n" + TABS,
    "comments": "# A graph\n" + TABS.replace("\n", "\n\n# more\n", 40),
    "quotes": "".join('"' + line.replace("\t", '","') + '"\n' for line in TABS.splitlines()),
    "extra column": TABS.replace("\n", "\tx\n"),
    "CRLF": TABS.replace("\n", "\r\n"),
    "CR": TABS.replace("\n", "\r"),
    "no last newline": TABS.rstrip(),
    "byte-order mark": "\ufeff" + TABS,
}


def read(tmp_path, content, name="edges.txt", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    sparseap.import_graph(tmp_path / name, tmp_path / "store", **options)
    return stored_edges(tmp_path / "store")


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(form, tmp_path, small_pieces):
    assert read(tmp_path, FORMS[form]) == edges_of(TABLE)


@pytest.mark.parametrize(
    ("name", "content"),
    [("edges.tsv.gz", gzip.compress(TABS.encode())), ("edges.txt", TABS.encode("utf-16"))],
    ids=["gzip", "UTF-16"],
)
def test_streams(name, content, tmp_path, small_pieces):
    assert read(tmp_path, content, name) == edges_of(TABLE)


@pytest.mark.parametrize("part_bytes", [7, 8, 9, 16])
def test_a_part_may_end_anywhere(part_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.io.text.PART_BYTES", part_bytes)
    text = "# Lines of eight bytes\nsource target weight\n" + "1 2 -10\n2 1 -10\n" * 5
    assert read(tmp_path, text, duplicates="sum") == {(1, 2): -50, (2, 1): -50}


@pytest.mark.parametrize("ids", [("007", "7"), ("NA", "null"), ("1e3", "1000"), (str(10**25), "1")])
def test_ids_stay_as_written(ids, tmp_path):
    a, b = ids
    assert read(tmp_path, f"{a},{b},-1\n{b},{a},-2\n") == {(a, b): -1, (b, a): -2}


def test_minus_infinity_is_no_edge_and_the_diagonal_declares_a_point(tmp_path):
    assert read(tmp_path, "a b 0\nb a -1\na c -inf\nd d 5\n") == {("a", "b"): 0, ("b", "a"): -1}
    assert sparseap.cluster(tmp_path / "store").ids.tolist() == list("abcd")


@pytest.mark.parametrize("name", ["edges.txt", "edges.txt.gz"])
@pytest.mark.parametrize("line", [1, 2, 333, len(TABLE) + 1])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1\t2\tnan", r"pair \(1, 2\) is NaN"),
        ("1\t2\tinf", r"pair \(1, 2\) is \+inf"),
        ("1\t2\tNA", "'NA', not a number"),
        ("1\t2", "expected 3 fields, found 2"),
        ("1\t\t-3", "an id is empty"),
        ("caf\udce9\t2\t-3", "not UTF-8"),
    ],
)
def test_a_fault_is_reported_with_its_line(fault, message, line, name, tmp_path, small_pieces):
    lines = TABS.splitlines()
    lines.insert(line - 1, fault)
    content = "\n".join(lines).encode(errors="surrogateescape")
    with pytest.raises(sparseap.InputError, match=f"{name}, line {line}: .*{message}"):
        read(tmp_path, gzip.compress(content) if name.endswith("gz") else content, name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no edges"),
        ("# Nothing\n\n", "has no edges"),
        ("source,target,weight\n", "has no edges"),
        ("1 2\n2 1\n", "needs three columns"),
        (np.arange(999).tobytes(), "neither Parquet nor"),
    ],
    ids=range(5),
)
def test_files_that_are_no_edge_list(content, message, tmp_path):
    with pytest.raises(sparseap.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("cell", ["n/a", "", "#DIV/0!", "about 2"])
def test_a_bad_first_edge_is_not_blamed_on_the_header_nor_taken_for_one(cell, tmp_path):
    (tmp_path / "edges.csv").write_text(f"source,target,similarity\nx,y,{cell}\na,b,1\nb,a,1\n")
    with pytest.raises(sparseap.InputError, match=r"line 2: the similarity of the pair \(x, y\)"):
        sparseap.cluster(tmp_path / "edges.csv")
