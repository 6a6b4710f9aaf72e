import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import sparseap
from tests.graphs import blobs, to_table, to_text

PROGRAM = [sys.executable, "-m", "sparseap"]


@pytest.fixture
def edges(tmp_path):
    (tmp_path / "edges.tsv").write_text(to_text(to_table(blobs(), [f"{n:03}" for n in range(90)])))
    return "edges.tsv"


def test_json_summary(command, edges):
    status, out, _ = command("cluster", edges, "--preference", "-40", "--json")
    summary, expected = json.loads(out), sparseap.cluster(blobs(), preference=-40)
    assert status == 0
    assert summary.pop("seconds") > 0
    assert summary == {
        "points": 90,
        "edges": 90 * 89,
        "clusters": 3,
        "preference": -40,
        "net_similarity": expected.net_similarity,
        "data_similarity": pytest.approx(expected.net_similarity + 120),
        "iterations": expected.iterations,
        "converged": True,
        "stopped_by": "stable exemplars",
        "damping": 0.9,
        "read_as": "an edge list; tabs; no header; columns 1, 2, 3",
    }


def test_a_count_and_a_proven_gap(command, edges):
    line = "cluster", edges, "--clusters", 7, "--bound"
    summary = json.loads(command(*line, "--json").out)
    assert summary["clusters"] == 7
    shown = re.search(r"within ([\d.]+)% of the best possible", command(*line).out)
    assert 100 * summary["gap"] <= float(shown[1]) <= 110 * summary["gap"]
    assert "this is the optimum" in command(*line, "--refine", "exact", "--shakes", 0).out


def test_import_then_info_then_cluster(command, edges):
    assert command("import", edges, "store", "--preference", "-40").status == 0
    assert json.loads(command("info", "store", "--json").out)["edges"] == 90 * 89
    lines = [line.split() for line in command("cluster", "store").out.splitlines()]
    assert ["edges", "8,010"] in lines
    assert ["preference", "-40"] in lines


@pytest.mark.parametrize("name", ["out.parquet", "out.csv", "OUT.TSV"])
def test_output(name, command, edges):
    assert command("cluster", edges, "-o", name).status == 0
    if name.endswith("parquet"):
        rows = pq.read_table(name).to_pylist()
    else:
        with open(name) as file:
            rows = list(csv.DictReader(file, delimiter="," if name.endswith("csv") else "\t"))
    expected = sparseap.cluster(blobs())
    assert list(rows[0]) == ["id", "exemplar", "cluster", "similarity", "margin"]
    assert [row["id"] for row in rows] == [f"{n:03}" for n in range(90)]
    assert [int(row["exemplar"]) for row in rows] == expected.exemplars[expected.labels].tolist()
    assert [int(row["cluster"]) for row in rows] == expected.labels.tolist()
    assert [float(row["similarity"]) for row in rows] == expected.similarities.tolist()
    assert sorted(os.listdir()) == sorted([edges, name])


@pytest.mark.parametrize(
    ("line", "folder"),
    [
        ("cluster", "messages"),
        ("cluster --init random --clusters 3", "random"),
        ("cluster --preference q0.1", "q0.1"),
        ("cluster --preference median", "median"),
        ("cluster --preference -40", "-40"),
        ("portfolio --cost 40", "40"),
    ],
)
def test_a_word_or_a_number_is_no_input_file(line, folder, command, edges):
    os.mkdir(folder)
    status, _, err = command(*line.split(), edges, f"--output={folder}/out.csv")
    assert status == 0, err
    assert os.listdir(folder) == ["out.csv"]


@pytest.mark.parametrize("line", ["cluster --preference", "cluster --init", "portfolio --cost"])
def test_the_file_of_an_option_is_not_overwritten(line, command, edges):
    Path("given.csv").write_text("001\n")
    status, _, err = command(*line.split(), "given.csv", edges, "-o", "given.csv")
    assert status == 2
    assert "would change the input" in err


def test_awkward_ids_survive_csv(tmp_path):
    ids = ['a "b"', "c,d", "e\nf"]
    sparseap.cluster(to_table(-np.ones((3, 3)), ids)).save(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == ids


def test_an_unconverged_run_warns_and_succeeds(edges, tmp_path):
    arguments = [*PROGRAM, "cluster", edges, "--max-iter", "5", "--json"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["converged"] is False
    assert done.stderr.splitlines()[-1].startswith("warning: not converged after 5 iterations")


def test_progress_reaches_a_log(command, edges, monkeypatch):
    monkeypatch.setattr("sparseap.cli.display._SECONDS_BETWEEN_LINES", -1)
    assert "Iteration 100: 3 clusters" in command("cluster", edges).err
    assert command("cluster", edges, "--quiet").err == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.tsv", "missing.tsv does not exist"),
        ("egdes.tsv", "egdes.tsv does not exist; did you mean edges.tsv?"),
        ("EDGES", "did you mean edges.tsv?"),
        ("unfinishd/_unfinished", "did you mean unfinished/_UNFINISHED?"),
        ("edges.tsv -o unfnished/out.csv", "did you mean unfinished?"),
        ("edges.tsv --preference meadian", "did you mean median?"),
        ("edges.tsv --preference tow.txt", "did you mean two.txt?"),
        ("edges.tsv --init randon", "did you mean random?"),
        ("edges.tsv --max-iter 0", "--max-iter must be"),
        ("edges.tsv --clusters 0", "--clusters must be"),
        ("empty.txt", "empty.txt has no edges"),
        ("nan.txt", "nan.txt, line 2: the similarity of the pair (b, a) is NaN"),
        ("edges.tsv --preference two.txt", "two.txt has 2 preferences, but the graph has 90"),
        ("unfinished", "unfinished is an unfinished store"),
        ("edges.tsv --damping 1.5", "--damping must be"),
        ("edges.tsv --dampign 0.5", "--damping"),
        ("edges.tsv --columns 1,2,9", "no column '9'"),
        ("edges.tsv -o edges.tsv", "would change the input"),
        ("edges.tsv -o out.xlsx", ".parquet, .csv or .tsv"),
        ("edges.tsv -o nowhere/out.csv", "nowhere does not exist"),
        ("edges.tsv --scheduler tcp://127.0.0.1:1", "cannot reach the Dask scheduler"),
        ("edges.tsv --scheduler two.txt", "two.txt"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, command, edges, monkeypatch):
    monkeypatch.setattr("sparseap.runtime.dask.cluster.CONNECT_SECONDS", 0.3)
    files = {
        "empty.txt": "",
        "nan.txt": "a b -1\nb a nan\n",
        "two.txt": "-1\n-2\n",
        "out.csv": "old",
    }
    os.mkdir("unfinished")
    for name, content in (files | {"unfinished/_UNFINISHED": ""}).items():
        Path(name).write_text(content)
    before = sorted(Path().rglob("*"))
    status, out, err = command("cluster", "-o", "out.csv", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("error: ")
    assert message in err
    assert sorted(Path().rglob("*")) == before
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_store_is_removed(how, tmp_path):
    arguments = [*PROGRAM, "generate", "exons", "store", "--points", "5000000"]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not list(tmp_path.glob("store/edges/*")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(how)
        assert process.stderr.read().strip().endswith("error: interrupted")
    assert process.returncode == 1
    assert not list(tmp_path.iterdir())


def test_help_loads_nothing_heavy():
    code = "import sys, sparseap.cli.main; print({'numba', 'dask', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
