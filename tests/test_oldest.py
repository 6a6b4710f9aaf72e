"""Once through each library that sparseap needs. `make test-oldest` runs this on old versions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import sparseap
from tests.graphs import blobs, to_table, to_text
from tests.points import assert_nearest
from tests.processes import assert_same, wait_for_jobs

TRUTH = np.arange(90) % 3
POINTS = 20 * np.eye(12)[TRUTH] + np.random.default_rng(0).normal(size=(90, 12))


def assert_true(labels):
    assert len({*zip(labels, TRUTH, strict=True)}) == len(set(labels)) == 3


def test_from_text_to_every_output_and_a_report(command):
    Path("edges.tsv").write_text(to_text(to_table(blobs())))
    for output in "out.csv", "out.tsv", "out.parquet":
        assert command("cluster", "edges.tsv", "-o", output, "--checkpoint", "saved").status == 0
        assert json.loads(command("info", output, "--json").out)["clusters"] == 3
    assert_true(pd.read_csv("out.csv")["cluster"])
    assert command("report", "out.parquet").status == 0
    assert command("cluster", "missing.tsv").status == 2


def test_workers_and_a_job(client, command):
    assert_same(
        sparseap.cluster(to_table(blobs()), client=client, blocks=2), sparseap.cluster(blobs())
    )
    sparseap.submit(blobs(), "out.parquet", client=client)
    wait_for_jobs()
    assert_true(sparseap.load("out.parquet").labels)


@pytest.mark.filterwarnings("ignore::sparseap.ConvergenceWarning")
def test_points():
    result = sparseap.cluster_points(POINTS, neighbors=5, approximate=True, n_clusters=3)
    assert_nearest(result, POINTS)
    model = sparseap.AffinityPropagation(n_clusters=3, n_neighbors=5, metric="cosine")
    assert_true(model.fit(scipy.sparse.csr_array(POINTS)).predict(POINTS))
