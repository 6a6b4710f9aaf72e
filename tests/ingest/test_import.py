"""From an edge list in Parquet, or in memory, to a store."""

import decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import sparseap
from benchmarks.graphs import without_locality
from tests.graphs import edges_of, random_graph, stored_edges, to_table
from tests.processes import on_message

GRAPH = random_graph("uneven", 80, 2)


def table_of(*edges):
    return pa.table(list(map(list, zip(*edges, strict=True))), names=["i", "k", "s"])


@pytest.fixture
def imported(tmp_path):
    def run(source, **options):
        sparseap.import_graph(source, tmp_path / "store", **options)
        assert not list(tmp_path.glob(".*")), "temporary files are left"
        return stored_edges(tmp_path / "store")

    return run


@pytest.mark.parametrize(
    "ids",
    [
        pa.array(np.arange(80) * 7 - 100, pa.int16()),
        pa.array(2**63 - 1 - np.arange(80)),
        pa.array(2**64 - 1 - np.arange(80, dtype=np.uint64)),
        pa.array([f"gène {n}" for n in range(80)]),
        pa.array([f"{n // 2:0{1 + 2 * (n % 2)}}" for n in range(80)]).dictionary_encode(),
    ],
    ids=lambda ids: str(ids.type),
)
def test_every_edge_and_id_arrives(ids, imported, small_pieces, tmp_path):
    table = to_table(GRAPH, ids)
    pq.write_table(table, tmp_path / "edges.parquet", row_group_size=70)
    assert imported(tmp_path / "edges.parquet") == edges_of(table)
    summary = sparseap.info(tmp_path / "store")
    assert (summary["points"], summary["edges"]) == (80, np.isfinite(GRAPH).sum())
    assert summary["chunks"] > 2


def test_a_folder_as_spark_writes_it(imported, small_pieces, tmp_path):
    table, folder = to_table(GRAPH), tmp_path / "edges"
    for name, rows in [
        ("a=1/part-0", table[:500]),
        ("a=2/part-0", table[500:]),
        ("none", table[:0]),
    ]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(rows, folder / f"{name}.snappy.parquet")
    (folder / "_SUCCESS").touch()
    (folder / ".part-0.crc").touch()
    assert imported(folder) == edges_of(table)


def test_files_of_different_types(imported, tmp_path):
    (tmp_path / "edges").mkdir()
    single = pa.schema({"i": pa.int32(), "k": pa.int32(), "s": pa.float32()})
    pq.write_table(table_of((1, 2, -0.5)).cast(single), tmp_path / "edges/a.parquet")
    pq.write_table(table_of((2, 1, -0.1)), tmp_path / "edges/b.parquet")
    assert imported(tmp_path / "edges") == {(1, 2): -0.5, (2, 1): -0.1}


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["10", "9", "-3"], ["-3", "9", "10"]),
        (["7", "007", "10"], ["007", "7", "10"]),
        (["10", "9", "x"], ["10", "9", "x"]),
        ([str(10**30), "9", str(10**30 - 1)], ["9", str(10**30 - 1), str(10**30)]),
        ([decimal.Decimal(n) for n in (10**30, 9, 10)], ["9", "10", str(10**30)]),
    ],
)
def test_points_are_in_id_order(ids, expected):
    assert sparseap.cluster(to_table(-np.ones((3, 3)), ids)).ids.tolist() == expected


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (["Weight", "x", "TARGET", "Source"], None),
        (["c", "x", "b", "a"], "a,b,c"),
        (["c", "x", "b", "a"], [4, 3, 1]),
    ],
)
def test_columns_by_name_or_position(names, columns, imported):
    table = pa.table([[-1.0, -2.0], [0, 0], [2, 1], [1, 2]], names=names)
    assert imported(table, columns=columns) == {(1, 2): -1, (2, 1): -2}


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(
    ("rule", "expected"), [("max", 5), ("min", 1), ("sum", 11), ("first", 2), ("last", 3)]
)
def test_duplicates(rule, expected, as_matrix, imported):
    edges = table_of((0, 1, 2), (1, 0, 0), (0, 1, 5), (0, 1, 1), (0, 1, 3))
    if as_matrix:
        edges = scipy.sparse.coo_array(
            (edges["s"].to_numpy(), (edges["i"].to_numpy(), edges["k"].to_numpy()))
        )
    with pytest.raises(sparseap.InputError, match=r"pair \(0, 1\).*`duplicates`"):
        imported(edges)
    assert imported(edges, duplicates=rule) == {(0, 1): expected, (1, 0): 0}


def test_first_and_last_hold_across_pieces(imported, small_pieces, tmp_path):
    rows = [(n % 40, (n + 1) % 40, n) for n in range(2000)]
    pq.write_table(table_of(*rows), tmp_path / "edges.parquet", row_group_size=100)
    stored = imported(tmp_path / "edges.parquet", duplicates="last", symmetric=True)
    assert stored == {pair: n for i, k, n in rows for pair in [(i, k), (k, i)]}


def test_a_repeat_with_one_value_counts_once(imported):
    edges = table_of(("a", "b", -1.0), ("b", "a", -1.0), ("a", "b", -1.0), ("a", "c", -np.inf))
    assert imported(edges, symmetric=True) == {("a", "b"): -1, ("b", "a"): -1}


@pytest.mark.parametrize(("weights", "expected"), [("distance", [-1e-5, 0]), ("evalue", [5, 200])])
def test_weights(weights, expected, imported):
    stored = imported(table_of((0, 1, 1e-5), (1, 0, 0.0)), weights=weights)
    assert [stored[0, 1], stored[1, 0]] == pytest.approx(expected)


def test_minus_infinity_in_an_array_says_that_its_edges_lead_one_way():
    graph = np.where(np.tri(4), -1, -np.inf)
    assert (sparseap.cluster(graph).edges, sparseap.cluster(graph, symmetric=True).edges) == (6, 12)


def test_a_store_keeps_its_preferences(tmp_path):
    preference = np.random.default_rng(0).normal(-9, 3, 80)
    sparseap.import_graph(to_table(GRAPH), tmp_path / "store", preference=preference)
    expected = sparseap.cluster(GRAPH, preference=preference)
    assert sparseap.cluster(tmp_path / "store").net_similarity == expected.net_similarity
    assert sparseap.cluster(tmp_path / "store", preference=-4).preference == -4


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (table_of((0, 1, 1.0))[:0], "has no edges"),
        (table_of((0, 1, 1.0), (1, 0, np.nan)), r"pair \(1, 0\) is NaN"),
        (table_of((0, 1, 1.0), (1, 0, None)), r"pair \(1, 0\) is NaN or missing"),
        (table_of(("a", "b", np.inf)), r"pair \(a, b\) is \+inf"),
        (table_of((0, 1, 1.0), (None, 0, 1.0)), "row 1 .* an id is empty"),
        (table_of((0.5, 1.5, 1.0)), "ids must be integers or strings"),
        (table_of((0, 1, "near")), "'near', not a number"),
        (pa.table({"a": [0]}), "needs two columns"),
        (table_of(("a" * 10_001, "b", 1.0)), "longer than 10,000 bytes"),
    ],
)
def test_bad_edges_leave_nothing(table, message, tmp_path):
    pq.write_table(table, tmp_path / "edges.parquet")
    with pytest.raises(sparseap.InputError, match=message):
        sparseap.import_graph(tmp_path / "edges.parquet", tmp_path / "store")
    assert [path.name for path in tmp_path.iterdir()] == ["edges.parquet"]


@pytest.mark.parametrize("odd", ["7", "007", "-3", "+7", "7.0", "1" * 19, "x"])
def test_plain_numbers_are_told_from_ids_that_look_like_them(odd, monkeypatch, tmp_path):
    monkeypatch.setattr("sparseap.io.ids.FEW_IDS", 0)
    (tmp_path / "edges.csv").write_text(f"0,7,-1\n7,0,-2\n10,{odd},-3\n{odd},10,-4\n")
    sparseap.import_graph(tmp_path / "edges.csv", tmp_path / "store", input_format="edges")
    found = {(str(i), str(k)): s for (i, k), s in stored_edges(tmp_path / "store").items()}
    assert found == {("0", "7"): -1, ("7", "0"): -2, ("10", odd): -3, (odd, "10"): -4}


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_a_small_input_needs_no_file_and_shares_checkpoints_with_its_store(tmp_path):
    edges = tmp_path / "edges.parquet"
    pq.write_table(without_locality(6000, degree=8), edges)
    work = tmp_path / "work"
    options = {"preference": -3, "damping": 0.8, "checkpoint": tmp_path / "saved"}
    written = []
    with on_message("Loading", lambda: written.extend(work.rglob("*.parquet"))):
        sparseap.cluster(edges, workdir=work, max_iter=10, **options)
    assert not written
    sparseap.import_graph(edges, tmp_path / "store")
    assert sparseap.cluster(tmp_path / "store", max_iter=20, **options).resumed_from == 10
