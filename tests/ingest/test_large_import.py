"""The paths of a large import, taken by small graphs."""

import random
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparseap
from sparseap.ingest import importer
from tests.graphs import edges_of, stored_edges, to_text

pytestmark = pytest.mark.usefixtures("small_pieces")


@pytest.fixture(autouse=True)
def many_rounds(monkeypatch):
    monkeypatch.setattr("sparseap.ingest.shuffle.FAN_OUT", 3)


def ring(ids):
    """Edges both ways between each id and the next. The last ids first appear in the last piece."""
    pairs = [(ids[n - a], ids[n - b]) for n in range(1, len(ids)) for a, b in ((0, 1), (1, 0))]
    sources, targets = zip(*pairs, strict=True)
    return pa.table({"i": sources, "k": targets, "s": -np.arange(1.0, len(pairs) + 1)})


def by_rank(store, column="id"):
    return pq.read_table(store / "points").sort_by("rank")[column].to_pylist()


def by_value(text):
    return Decimal(text), text


NUMBERS = [str(n) for n in random.Random(0).sample(range(-5000, 5000), 300)]
UNSIGNED = [str(int(n) + 5000) for n in NUMBERS]


@pytest.mark.parametrize(
    ("ids", "key", "kind"),
    [
        pytest.param(NUMBERS, int, int, id="integers"),
        pytest.param([*UNSIGNED, str(2**64 - 1)], int, int, id="one is unsigned"),
        pytest.param([*NUMBERS, str(2**64 - 1)], int, str, id="no 64 bits hold all"),
        pytest.param([*NUMBERS, "-0", "+0", "00", "+77", "-0077"], by_value, str, id="padded"),
        pytest.param([n + "0" * 20 + n[-1] for n in NUMBERS], by_value, str, id="long"),
        pytest.param([*NUMBERS, "é", "z", "𝄞", "\uffee"], str, str, id="a few are words"),
        pytest.param([f"{n}.0" for n in NUMBERS], by_value, str, id="floats"),
    ],
)
@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
def test_ranks_follow_the_order_of_all_ids(ids, key, kind, tmp_path):
    table = ring(ids)
    (tmp_path / "edges.tsv").write_text(to_text(table), encoding="utf-8")
    sparseap.import_graph(tmp_path / "edges.tsv", tmp_path / "store")
    assert by_rank(tmp_path / "store") == list(map(kind, sorted(ids, key=key)))
    expected = {(kind(i), kind(k)): value for (i, k), value in edges_of(table).items()}
    assert stored_edges(tmp_path / "store") == expected


def test_a_few_ids_in_many_pieces_leave_ranges_empty(tmp_path):
    table = pa.concat_tables([ring([f"id {n}" for n in range(3)])] * 30)
    files = [tmp_path / f"{n:03}.parquet" for n in range(3)]
    for file in files:
        pq.write_table(table, file)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparseap.io.temporary.PIECE_EDGES", 1)
        sparseap.import_graph(files, tmp_path / "store")
    assert stored_edges(tmp_path / "store") == edges_of(table)


def test_preferences_by_id_reach_their_points(tmp_path):
    preferences = {name: float(name) for name in NUMBERS}
    sparseap.import_graph(ring(NUMBERS), tmp_path / "store", preference=preferences)
    assert by_rank(tmp_path / "store", "preference") == sorted(preferences.values())


def test_a_repeat_is_named_by_ids_from_far_apart(tmp_path):
    repeats = pa.table({"i": ["a", "a"], "k": ["z", "z"], "s": [1.0, 2.0]})
    edges = pa.concat_tables([ring([f"m{n}" for n in NUMBERS]), repeats])
    with pytest.raises(sparseap.InputError, match=r"pair \(a, z\)"):
        sparseap.import_graph(edges, tmp_path / "store")


def test_a_streamed_order_changes_no_edge(monkeypatch, tmp_path):
    monkeypatch.setattr(importer, "ORDERED_IN_MEMORY", 0)
    monkeypatch.setattr("sparseap.io.order._NEAR", 1)
    table = ring(NUMBERS)
    sparseap.import_graph(table, tmp_path / "store")
    assert stored_edges(tmp_path / "store") == edges_of(table)
    edges = pq.read_table(tmp_path / "store/edges")
    assert np.abs(np.subtract(edges["source"], edges["target"])).mean() < 10  # As given: 100.
