"""Workers that see neither the client's disk nor each other's: each has a mount namespace."""

import contextlib
import functools
import os
import signal
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from distributed import Client

import sparseap
from sparseap.estimator import AffinityPropagation
from sparseap.options import Resources
from sparseap.runtime.context import Context
from tests.graphs import blobs, to_table
from tests.processes import (
    BIN,
    QUIET,
    assert_same,
    assert_saved,
    free_port,
    on_message,
    started,
    wait_for,
    wait_for_jobs,
    wait_until_idle,
)

SIMILARITY = blobs()
EDGES = to_table(SIMILARITY)
POINTS = np.random.default_rng(0).normal(size=(300, 3))
OPTIONS = {"preference": -30, "blocks": 3}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Each process has a `private` folder of its own. Workers see `hidden` as `data`."""
    if subprocess.run(["unshare", "--mount", "true"], check=False).returncode:
        pytest.skip("this user cannot make mount namespaces")
    root = tmp_path_factory.mktemp("site")
    folders = {name: root / name for name in ("private", "hidden", "data")}
    for folder in folders.values():
        folder.mkdir()
    address = f"tcp://127.0.0.1:{free_port()}"
    script = 'mount -t tmpfs tmpfs "$1" && mount --bind "$2" "$3" && shift 3 && exec "$@"'
    worker = "unshare", "--mount", "sh", "-c", script, "sh", *folders.values(), BIN / "dask"
    environment = os.environ | {"TMPDIR": str(folders["private"])}
    with contextlib.ExitStack() as stack:
        stack.enter_context(started("dask", "scheduler", "--host", address, *QUIET))
        for _ in range(2):
            line = *worker, "worker", address, "--nthreads=1", *QUIET
            stack.enter_context(started("/usr/bin/env", *line, env=environment))
        client = stack.enter_context(Client(address, timeout=60, set_as_default=False))
        yield SimpleNamespace(client=client, **folders)


@pytest.fixture
def client(site, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    site.client.wait_for_workers(2, timeout=120)
    monkeypatch.setattr(tempfile, "tempdir", str(site.private))
    yield site.client
    wait_until_idle(site.client)
    wait_for(lambda: not any(site.client.run(files_kept).values()))
    assert not list(site.private.iterdir())


def files_kept(dask_worker):
    return [name for name in os.listdir(dask_worker.local_directory) if "sparseap" in name]


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


@pytest.mark.parametrize(
    "graph",
    [
        SIMILARITY,
        scipy.sparse.csr_array(SIMILARITY),
        EDGES.to_pandas(),
        dd.from_pandas(EDGES.to_pandas(), npartitions=3),
    ],
    ids=["array", "sparse", "frame", "Dask frame"],
)
def test_what_is_in_memory_needs_no_shared_folder(client, graph):
    with on_message("Keeping temporary files on the workers", lambda: None):
        result = sparseap.cluster(graph, client=client, **OPTIONS)
    assert_same(result, sparseap.cluster(graph, **OPTIONS))


def test_nor_do_points_networks_or_the_estimator(client):
    for options in {"neighbors": 10, "far": True}, {"neighbors": 10, "approximate": True}:
        expected = sparseap.cluster_points(POINTS, preference=-9, **options)
        assert_same(
            sparseap.cluster_points(POINTS, preference=-9, client=client, **options), expected
        )
    links = scipy.sparse.csr_array(1.0 * (np.median(SIMILARITY) < SIMILARITY))
    links = links + links.T
    expected = sparseap.cluster(links, network=True)
    assert_same(sparseap.cluster(links, network=True, client=client), expected)
    here, there = (
        AffinityPropagation(n_neighbors=10, preference=-9, client=each).fit(POINTS)
        for each in (None, client)
    )
    np.testing.assert_array_equal(there.labels_, here.labels_)
    assert (there.affinity_matrix_ != here.affinity_matrix_).nnz == 0


def test_a_path_need_be_readable_only_by_the_workers(client, site):
    expected = sparseap.cluster(EDGES, **OPTIONS)
    pq.write_table(EDGES, site.hidden / "edges.parquet")
    (site.hidden / "parts").mkdir()
    frame = EDGES.to_pandas()
    for number, part in enumerate([frame[:100], frame[100:]]):
        part.to_csv(site.hidden / "parts" / f"{number}.csv.gz", index=False)
    sparseap.import_graph(site.data / "edges.parquet", site.hidden / "store", client=client)
    for name in "edges.parquet", "parts", "parts/*.gz", "store":
        assert_same(sparseap.cluster(site.data / name, client=client, **OPTIONS), expected)

    np.save(site.hidden / "points.npy", POINTS)
    found = sparseap.cluster_points(site.data / "points.npy", preference=-9, client=client)
    assert_same(found, sparseap.cluster_points(POINTS, preference=-9))

    sparseap.submit(site.data / "edges.parquet", "job.parquet", client=client, **OPTIONS)
    wait_for_jobs()
    assert_saved("job.parquet", expected)
    with pytest.raises(sparseap.InputError, match=r"did you mean .*edges.parquet"):
        sparseap.cluster(site.data / "edge.parquet", client=client)


def test_a_path_or_checkpoint_of_the_client_alone_is_refused(client, site):
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(EDGES, file := f"{folder}/edges.parquet")
        with pytest.raises(sparseap.InputError, match="cannot see"):
            sparseap.cluster(file, client=client)
        with pytest.raises(sparseap.InputError, match="cannot write to"):
            sparseap.cluster(EDGES, client=client, checkpoint=folder)


def test_a_result_is_joined_back_without_passing_through_the_client(client, site, monkeypatch):
    expected = sparseap.cluster(EDGES, **OPTIONS).to_pandas()
    edges = dd.from_pandas(EDGES.to_pandas(), npartitions=3)
    for reader in "io.temporary.Binned.read", "api.outputs.collect", "io.output.output_file":
        monkeypatch.delattr(f"sparseap.{reader}")
    options = OPTIONS | {"client": client, "workdir": site.private}
    result = sparseap.cluster(edges, output="clusters.parquet", **options)
    source = EDGES.column_names[0]
    joined = edges.merge(result.to_dask(), left_on=source, right_on="id")
    sizes = client.compute(joined.groupby("cluster").size()).result()
    wanted = EDGES.to_pandas().merge(expected, left_on=source, right_on="id")
    pd.testing.assert_series_equal(sizes.sort_index(), wanted.groupby("cluster").size())
    assert (result.points, result.clusters) == (len(expected), expected["cluster"].nunique())


def test_an_output_of_the_client_alone_is_written_and_read_by_it(client, site):
    expected = sparseap.cluster(EDGES, **OPTIONS)
    result = sparseap.cluster(EDGES, client=client, output=site.private / "out.parquet", **OPTIONS)
    assert_saved(site.private / "out.parquet", expected)
    pd.testing.assert_frame_equal(client.compute(result.to_dask()).result(), expected.to_pandas())
    (site.private / "out.parquet").unlink()
    for names in client.run(os.listdir, site.private).values():
        assert not [name for name in names if "sparseap" in name]


@pytest.mark.parametrize("moment", ["Sorting the edges", "Iteration", "Writing the output"])
def test_a_lost_worker_costs_time_but_not_the_run(client, site, moment):
    options = OPTIONS | {"client": client, "workdir": site.private, "output": "clusters.parquet"}
    with on_message(moment, once(kill_a_worker, client)) as heard:
        result = sparseap.cluster(EDGES, **options)
    assert any(message.startswith("Starting again") for message in heard)
    assert_same(result, sparseap.cluster(EDGES, **OPTIONS))


def test_with_a_checkpoint_it_costs_only_the_import(client):
    options = OPTIONS | {"convergence_iter": 40, "checkpoint_every": 10, "checkpoint": "saved"}
    with on_message("Writing a checkpoint of iteration 30", once(kill_a_worker, client)):
        result = sparseap.cluster(EDGES, client=client, **options)
    assert result.resumed_from >= 20
    assert_same(result, sparseap.cluster(EDGES, **OPTIONS, convergence_iter=40))


def test_an_input_that_is_spent_is_not_read_again(client):
    reader = pa.RecordBatchReader.from_stream(EDGES)
    with (
        on_message("Sorting the edges", once(kill_a_worker, client)),
        pytest.raises(sparseap.SparseapError, match="cannot be read again"),
    ):
        sparseap.cluster(reader, client=client, **OPTIONS)


def test_large_files_travel_in_parts_and_are_spread(client):
    data = np.random.default_rng(0).bytes((1 << 24) + 5)
    with Context(Resources(client=client)) as context:
        folder = context.new_folder()
        for size in 0, 1 << 23, len(data):
            (folder / "inner" / str(size)).write(data[:size])
            assert (folder / "inner" / str(size)).read() == data[:size]
        assert (folder / "inner" / str(size)).read(3, size - 1) == data[3:-1]
        for number in range(30):
            (folder / str(number)).write(b"x")
        assert len(folder.children()) == 31
        counts = client.run(
            lambda dask_worker: len(list(Path(dask_worker.local_directory).glob("sparseap*/*")))
        )
        assert sum(counts.values()) == 33
        assert min(counts.values()) > 3
        (folder / "inner").remove()
        assert not (folder / "inner").exists()


def once(action, *arguments):
    return functools.cache(functools.partial(action, *arguments))
