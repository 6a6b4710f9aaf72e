"""What must hold on every file system."""

import sparseap
from sparseap.io.files import locate
from tests.graphs import blobs


def assert_paths_are_no_patterns(url):
    """As a pattern, each of the later names would match the first."""
    root = locate(url)
    sparseap.import_graph(blobs(9), (root / "g1.store").url)
    for name in "g[1].store", "g*.store":
        store = root / name
        (store / "edges").make_folder()
        for leftover in "_UNFINISHED", "edges/000000.parquet", "edges/000007.parquet":
            (store / leftover).write(b"")
        sparseap.import_graph(blobs(12), store.url)
        result = sparseap.cluster(store.url, checkpoint=(store / "saved").url, checkpoint_every=50)
        result.save((store / "out.parquet").url)
        assert sparseap.load((store / "out.parquet").url).points == 12
        assert (store / "edges").children() == ["000000.parquet"]
        store.remove()
    assert root.children() == ["g1.store"]
    assert sparseap.cluster((root / "g1.store").url).points == 9
