"""A checkpoint of a run from an edge file resumes only if the file gives the same order again."""

import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparseap.ingest import importer
from sparseap.ingest.stores import write_store
from sparseap.io.files import locate
from sparseap.options import ReadOptions, Resources
from sparseap.readers.checks import open_edge_list
from sparseap.runtime.context import Context

PIECE = 50_000
RELEASED = [(3750, 2667020739), (3750, 1154731406), (3751, 1479421152), (3750, 4006744273)]
"""The points in each chunk and the CRC of their ids, from the first release with such pieces."""


def shuffled_band(n=15_000):
    """One point has fewer sampled edges than any other, so SciPy must start there."""
    source = np.repeat(np.arange(n), 5)
    target = (source + np.tile([-2, -1, 1, 2, 3], n)) % n
    source = np.concatenate([source, [n]])
    target = np.concatenate([target, [0]])
    return pa.table({"i": source * 7919 % (n + 1), "k": target * 7919 % (n + 1)})


@pytest.mark.parametrize("large", [False, True])
def test_order_and_chunks_are_those_of_the_release(large, monkeypatch, tmp_path):
    monkeypatch.setattr("sparseap.io.temporary.PIECE_EDGES", PIECE)
    monkeypatch.setattr("sparseap.readers.table.BATCH_SIZE", PIECE)
    monkeypatch.setattr("sparseap.io.graph.CHUNK_WORK", PIECE)
    if large:
        monkeypatch.setattr(importer, "ORDERED_IN_MEMORY", 0)
    pq.write_table(shuffled_band(), tmp_path / "edges.parquet")
    source = open_edge_list([locate(tmp_path / "edges.parquet")], "edges", ReadOptions())
    with Context(Resources(threads=1)) as context, context.scratch() as work:
        chunks = importer.import_edges(context, source, work, point_order="first")
        write_store(locate(tmp_path / "store"), chunks)

    chunks = [pq.read_table(file)["id"] for file in sorted(tmp_path.glob("store/points/*"))]
    assert [(len(ids), zlib.crc32(ids.to_numpy())) for ids in chunks] == RELEASED
