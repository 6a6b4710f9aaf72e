"""Edge lists in text."""

import gzip

import numpy as np
import pyarrow as pa
import pytest

import sparseap
from sparseap.kernels.hashing import hash_spans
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
    "two rows of header": "Pair\t\tValues\nFrom\tTo\tScore\n" + TABS,
    "a stacked matrix": "level_0\tlevel_1\t0\n" + TABS,
    "comments": "# A graph\n" + TABS.replace("\n", "\n\n# more\n", 40),
    "quotes": "".join('"' + line.replace("\t", '","') + '"\n' for line in TABS.splitlines()),
    "extra column": TABS.replace("\n", "\tx\n"),
    "CRLF": TABS.replace("\n", "\r\n"),
    "CR": TABS.replace("\n", "\r"),
    "no last newline": TABS.rstrip(),
    "commented header": "# A graph\n#source\ttarget\tweight\n" + TABS,
    "joined files": "\ufeffi\tk\ts\n" + TABS.replace("\n", "\n\ufeffi\tk\ts\n", 3),
    "Excel's note": "sep=;\nMy graph;;\nI;K;S\n" + to_text(TABLE, ";") + ";;\n",
    "pandas' index": ",0,1,2\n" + "".join(f"7,{x}\n" for x in to_text(TABLE, ",").split()),
    "a cell of two lines": TABS.replace("\n", '\t"a\nb"\n'),
    "byte-order mark": "\ufeff" + TABS,
}


def read(tmp_path, content, name="edges.txt", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    sparseap.import_graph(tmp_path / name, tmp_path / "store", network=False, **options)
    return stored_edges(tmp_path / "store")


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(form, tmp_path, small_pieces):
    assert read(tmp_path, FORMS[form]) == edges_of(TABLE)


@pytest.mark.parametrize("codec", ["gzip", "bz2", "zstd"])
def test_compressed_files_may_be_joined_and_have_any_name(codec, tmp_path, small_pieces):
    content = b""
    for half in TABS[:999], TABS[999:]:
        with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), codec) as stream:
            stream.write(half.encode())
        content += sink.getvalue().to_pybytes()
    assert read(tmp_path, content) == edges_of(TABLE)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Zürich Málaga"),
        ("cp1250", "Łódź Białystok"),
        ("cp1251", "Москва Новгород"),
        ("mac_roman", "Düsseldorf Gießen"),
        ("utf-16-le", "東京 大阪"),
    ],
)
def test_code_pages(encoding, names, tmp_path):
    text = TABS + names.replace(" ", "\t") + "\t-3\n"
    assert read(tmp_path, text.encode(encoding))[tuple(names.split())] == -3


def test_an_accent_that_comes_late(tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.readers.text._DETECTED_BYTES", 1000)
    text = TABS + "café\t2\t-3\n"
    with pytest.raises(sparseap.InputError, match=f"line {len(TABLE) + 1}: .*`encoding="):
        read(tmp_path, text.encode("cp1252"))
    assert read(tmp_path, text)["café", "2"] == -3


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("мир дом 1\n".encode("cp1251"), {"encoding": "cp1251"}, ("мир", "дом", 1)),
        ("a\tb\t1,234\n", {"decimal": ","}, ("a", "b", 1.234)),
        ("a b:c d:2\n", {"delimiter": ":"}, ("a b", "c d", 2)),
        ("#a #b 2\n", {"comments": False}, ("#a", "#b", 2)),
        ("a b 2\n#c d 2\n", {"comments": True}, ("a", "b", 2)),
        ("left right\na b\n", {"header": True}, ("a", "b", 1)),
        ("source target\n", {"header": False}, ("source", "target", 1)),
        ("1.1 1.2 3\n", {"input_format": "edges"}, ("1.1", "1.2", 3)),
        ("a pp b\n", {"columns": "1,3"}, ("a", "b", 1)),
        ("x,y,Distance,Score\na,b,2,9\n", {"weights": "distance"}, ("a", "b", -2)),
        ("# FromNodeId\tToNodeId\r\n1\t1000000000000000\r\n", {}, (1, 10**15, 1)),
        ("left,right\n1,2\n", {}, (1, 2, 1)),
        ("site 1,site 2\n", {}, ("site 1", "site 2", 1)),
        ("gi|12| gi|34| 0.5\n", {}, ("gi|12|", "gi|34|", 0.5)),
        ("a b 2.718281e-31\n", {}, ("a", "b", 2.718281e-31)),
        ("x,y,pvalue,correlation\na,b,0.01,0.5\n", {}, ("a", "b", 0.5)),
        ("gene1,gene2,0\na,b,2\n", {}, ("a", "b", 2)),
        ("a\tb\t-1,234.5\n", {}, ("a", "b", -1234.5)),
        ("a\tb\t2\n\nSearch has CONVERGED!\n", {}, ("a", "b", 2)),
        ("i j 0.5\n", {}, ("i", "j", 0.5)),
        ("id,match,score,rank\na,b,0.5,1\n", {}, ("a", "b", 0.5)),
        ("PAR1 PAR2 3\n", {}, ("PAR1", "PAR2", 3)),
        ("protein1 protein2 text combined_score\na b 5 900\n", {}, ("a", "b", 900)),
    ],
)
def test_one_edge(content, options, expected, tmp_path):
    a, b, value = expected
    assert read(tmp_path, content, symmetric=True, **options) == {(a, b): value, (b, a): value}


@pytest.mark.parametrize("part_bytes", [7, 8, 9, 16])
def test_a_part_may_end_anywhere(part_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("sparseap.readers.text.STRETCH_BYTES", part_bytes)
    text = "# Lines of eight bytes\nsource target weight\n" + "1 2 -10\n2 1 -10\n" * 5
    assert read(tmp_path, text, duplicates="sum") == {(1, 2): -50, (2, 1): -50}


@pytest.mark.parametrize("ids", [("007", "7"), ("NA", "null"), ("1e3", "1000"), (str(10**25), "1")])
def test_ids_stay_as_written(ids, tmp_path):
    a, b = ids
    assert read(tmp_path, f"{a},{b},-1\n{b},{a},-2\n") == {(a, b): -1, (b, a): -2}


@pytest.mark.parametrize("form", ["%.1f", "%.18e"])
def test_ids_that_were_saved_as_floats_are_in_the_order_of_their_values(form, tmp_path):
    np.savetxt(tmp_path / "edges", [[10, 9, -1], [9, 10, -1], [100, 9, -1], [2, 9, -1]], form)
    result = sparseap.cluster(tmp_path / "edges", preference=[-9, -2, -9, -9])
    assert result.ids.tolist() == [form % id for id in (2, 9, 10, 100)]
    assert result.net_similarity == -5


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
        ("1\t2\tNA", "NaN or missing"),
        ("1\t2\tmany", "'many', not a number"),
        ("1\t2", "expected 3 fields, found 2"),
        ("1\t\t-3", "an id is empty"),
        ("1\t\\N\t-3", "an id is empty"),
        ("1\t2\t-1,234", "`decimal`"),
        ('1\t2\t"-3', "quote is not closed"),
        pytest.param("x" * 10_001 + "\t2\t-3", "longer than 10,000 bytes", id="long id"),
    ],
)
def test_a_fault_is_reported_with_its_line(fault, message, line, name, tmp_path, small_pieces):
    lines = TABS.splitlines()
    lines.insert(line - 1, fault)
    content = "\n".join(lines).encode()
    with pytest.raises(sparseap.InputError, match=f"{name}, line {line}: .*{message}"):
        read(tmp_path, gzip.compress(content) if name.endswith("gz") else content, name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no edges"),
        ("a b {'weight': 2}\nb c {'weight': 1}\n", "write_weighted_edgelist"),
        ("point,preference\na,-1\nb,-2.5\n", "fractions such as -2.5"),
        ("1,2.0,-1\n2,1.0,-1\n", "such as 1 in one column and 2.0 in the other"),
        ("My graph\n" + TABS, "line 1: .*a title, start it with #"),
        ("# Nothing\n\n", "has no edges"),
        ("source,target,weight\n", "has no edges"),
        ("1\n2\n", "needs two columns"),
        (np.arange(999).tobytes(), "neither text nor"),
        ("0.5 1.5\n2.5 1\n1 1\n", "graph.points"),
        ("a x b\nb y c\n", "`columns`"),
        ("a b 1\n#c d 2\n", "line 2: .*`comments=True` or `comments=False`"),
        (gzip.compress(TABS.encode())[:-50], "cannot read"),
        (b"a b 1\n" + b"x" * (17 << 20), "line 2: the line is longer than 16 MiB"),
    ],
    ids=range(14),
)
def test_files_that_are_no_edge_list(content, message, tmp_path):
    with pytest.raises(sparseap.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("cell", ["n/a", "", "#DIV/0!", "about 2"])
def test_a_bad_first_edge_is_not_blamed_on_the_header_nor_taken_for_one(cell, tmp_path):
    (tmp_path / "edges.csv").write_text(f"source,target,similarity\nx,y,{cell}\na,b,1\nb,a,1\n")
    with pytest.raises(sparseap.InputError, match=r"line 2: the (weight|similarity)"):
        sparseap.cluster(tmp_path / "edges.csv")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("user,friend\na,b\nb,c\nc,a\n", {}, "`header=True` or `header=False`"),
        ("pair,first,second,weight\np,a,b,1\nq,b,a,1\n", {}, "first two columns"),
        ("a b 2e-31\nb c 0.004\n", {}, "look like e-values"),
        ("a b 36.5\nb c 41\n", {"weights": "evalue"}, "too large for e-values"),
    ],
)
def test_doubtful_columns(content, options, message, tmp_path):
    with pytest.raises(sparseap.InputError, match=message):
        read(tmp_path, content, symmetric=True, **options)


def test_ids_that_a_float_would_merge(tmp_path):
    big = 9007199254740993
    (tmp_path / "edges").write_text(f"7 {big} -1\n{big} 7 -1\n{big} -5 -1\n-5 {big} -1\n")
    result = sparseap.cluster(tmp_path / "edges", preference=-5)
    assert result.ids.tolist() == [-5, 7, big]
    assert (result.ids[result.exemplars].tolist(), result.net_similarity) == ([big], -7)


def test_an_undirected_list_of_names(tmp_path):
    (tmp_path / "edges").write_text("cat cot -1\ncat bat -1\ndog dig -1\ndog fog -1\n")
    result = sparseap.cluster(tmp_path / "edges", symmetric=True, preference=-3)
    assert (result.ids[result.exemplars].tolist(), result.net_similarity) == (["cat", "dog"], -10)


def test_ids_with_the_same_hash_are_two_points(monkeypatch, tmp_path):
    one, other = "8yn0iYCKYHlIj4-BwPqk", "GReLUrM4wMqfg9yzV3KQ"
    monkeypatch.setattr("sparseap.io.ids.FEW_IDS", 0)
    data = np.frombuffer((one + other).encode(), np.uint8)
    offsets = np.frombuffer(np.array([0, 20, 40]).tobytes(), np.int64)
    assert len(set(hash_spans(data, offsets))) == 1
    (tmp_path / "edges").write_text(f"{one} {other} -1\n{other} {one} -2\n")
    result = sparseap.cluster(tmp_path / "edges", preference=-5)
    assert (result.ids.tolist(), result.net_similarity) == ([one, other], -6)
