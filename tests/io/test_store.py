"""The formats on disk: docs/reference/formats.md."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, stored_edges, to_table
from tests.paths import SAMPLES


@pytest.fixture
def store(tmp_path, small_pieces):
    sparseap.import_graph(to_table(blobs(40).round()), tmp_path / "store")
    return tmp_path / "store"


def test_rows_are_in_order_and_best_first(store):
    points, edges = (pq.read_table(store / kind).to_pydict() for kind in ("points", "edges"))
    assert points["point"] == list(range(40))
    assert points["degree"] == np.bincount(edges["source"]).tolist()
    rows = zip(edges["source"], edges["similarity"], edges["target"], strict=True)
    keys = [(source, -similarity, points["id"][target]) for source, similarity, target in rows]
    assert keys == sorted(keys)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_precision_is_kept(dtype, tmp_path):
    similarity = blobs(9).astype(dtype)
    sparseap.import_graph(similarity, tmp_path / "store")
    assert sparseap.info(tmp_path / "store")["similarity_type"] == dtype
    assert stored_edges(tmp_path / "store")[3, 4] == similarity[3, 4]


@pytest.mark.parametrize("file", ["manifest.json", "edges/000001.parquet", "points/000000.parquet"])
def test_any_flipped_bit_is_caught(store, file):
    whole = (store / file).read_bytes()
    for at in range(0, len(whole), len(whole) // 25):
        if not whole[at : at + 1].isspace():
            (store / file).write_bytes(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
            with pytest.raises(sparseap.InputError, match=f"{file} is damaged|format version"):
                sparseap.cluster(store)


def test_pages_have_checksums_for_other_readers(store):
    file = store / "edges/000000.parquet"
    column = pq.read_metadata(file).row_group(0).column(2)
    data = bytearray(file.read_bytes())
    data[column.data_page_offset + column.total_compressed_size - 1] ^= 1
    file.write_bytes(data)
    with pytest.raises(OSError, match="CRC"):
        pq.read_table(file, page_checksum_verification=True)


@pytest.mark.parametrize("function", [sparseap.cluster, sparseap.info])
@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda store: (store / "edges/000001.parquet").unlink(), "000001.parquet.*missing"),
        (lambda store: (store / "edges/000001.parquet").write_bytes(b"PAR1"), "damaged"),
        (lambda store: (store / "manifest.json").unlink(), "unfinished"),
        (lambda store: (store / "manifest.json").write_text(""), "damaged"),
    ],
)
def test_a_store_that_is_not_whole(store, harm, message, function):
    harm(store)
    with pytest.raises(sparseap.InputError, match=message):
        function(store)


def test_a_newer_format_asks_for_an_upgrade(store):
    (store / "manifest.json").write_text(json.dumps({"format": "sparseap-store", "version": 99}))
    with pytest.raises(sparseap.InputError, match=r"format version 99.*upgrade"):
        sparseap.cluster(store)


def test_only_an_unfinished_store_is_written_over(store):
    with pytest.raises(sparseap.InputError, match="already exists"):
        sparseap.import_graph(blobs(6), store)
    assert sparseap.info(store)["points"] == 40
    (store / "manifest.json").rename(store / "_UNFINISHED")
    sparseap.import_graph(blobs(6), store)
    assert len(stored_edges(store)) == 30


def test_a_store_can_be_moved(store):
    expected = sparseap.cluster(store)
    moved = shutil.move(store, store.with_name("else[where] *"))
    assert sparseap.cluster(moved).net_similarity == expected.net_similarity


def test_urls():
    sparseap.import_graph(to_table(blobs()), "memory://graphs/store")
    assert sparseap.cluster("memory://graphs/store").clusters == 3


def test_store_version_1_still_opens():
    result = sparseap.cluster(SAMPLES / "store-1")
    assert result.ids.tolist() == list("abcdef")
    assert result.ids[result.exemplars].tolist() == ["b", "e"]
    assert result.net_similarity == -24


def test_results_are_still_written_as_version_1(tmp_path):
    sparseap.cluster(SAMPLES / "store-1").save(tmp_path / "result.parquet")
    new, old = (
        pq.read_table(f) for f in (tmp_path / "result.parquet", SAMPLES / "result-1.parquet")
    )
    assert new.equals(old)
    new, old = (json.loads(table.schema.metadata[b"sparseap"]) for table in (new, old))
    assert (new["format"], new["version"]) == (old["format"], 1)
    assert new["summary"].keys() >= old["summary"].keys()


def test_version_3_of_the_store_and_of_the_result_still_opens():
    assert sparseap.transitive(SAMPLES / "store-3").labels.tolist() == [0, 0, 1]
    result = sparseap.load(SAMPLES / "result-3.parquet")
    assert (result.labels.tolist(), result.exemplars.tolist()) == ([1, 1, 1], [1])
