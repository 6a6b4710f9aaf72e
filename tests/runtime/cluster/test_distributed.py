"""Real worker processes must give the answer that threads give."""

import json

import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, edges_of, random_graph, stored_edges, to_table, to_text
from tests.processes import assert_same, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")


@pytest.mark.parametrize(
    ("kind", "blocks"), [("points", 1), ("ties", 2), ("uneven", 3), ("hub", 2)]
)
def test_workers_agree_with_threads(kind, blocks, client, tmp_path):
    similarity, options = random_graph(kind, 200, 1), {"damping": 0.6, "max_iter": 30, "seed": 4}
    result = sparseap.cluster(similarity, client=client, blocks=blocks, workdir=tmp_path, **options)
    assert_same(result, sparseap.cluster(similarity, **options))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("refine", "clusters"), [("search", None), ("exact", 6)])
def test_workers_search_and_prove_as_threads_do(refine, clusters, client):
    options = {"refine": refine, "n_clusters": clusters, "shakes": 0, "bound": True, "max_iter": 2}
    result = sparseap.cluster(blobs(24), client=client, blocks=2, **options)
    expected = sparseap.cluster(blobs(24), **options)
    assert_same(result, expected)
    assert result.upper_bound == expected.upper_bound


def test_workers_sweep_as_threads_do(client):
    options = {"steps": 2, "max_iter": 10}
    found = sparseap.sweep(blobs(24), client=client, blocks=2, **options)
    assert found.summary() == sparseap.sweep(blobs(24), **options).summary()


def test_the_command_takes_an_address_or_a_file(client, command, tmp_path):
    (tmp_path / "edges.tsv").write_text(to_text(to_table(blobs())))
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    for scheduler in client.scheduler.address, "scheduler.json":
        assert (
            command("cluster", "edges.tsv", "--scheduler", scheduler, "-o", "out.parquet").status
            == 0
        )
        assert (
            pq.read_table("out.parquet")["cluster"].to_pylist()
            == sparseap.cluster(blobs()).labels.tolist()
        )


def test_workers_import(client, tmp_path):
    table = to_table(random_graph("uneven", 50, 0), [f"p{n}" for n in range(50)])
    sparseap.import_graph(table, tmp_path / "store", client=client)
    assert stored_edges(tmp_path / "store") == edges_of(table)


def test_an_error_on_a_worker_arrives_as_itself_and_nothing_stays(client, tmp_path):
    (tmp_path / "edges.txt").write_text("a b -1\nb a nan\n")
    with pytest.raises(sparseap.InputError, match="line 2"):
        sparseap.cluster(tmp_path / "edges.txt", client=client)
    assert sparseap.cluster(blobs(), client=client).clusters == 3
    wait_for(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
