"""Folders, tables with a log, workbooks and web servers."""

import functools
import http.server
import re
import sys
import threading
import zipfile
from pathlib import Path

import deltalake
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog

import sparseap
from tests.graphs import stored_edges
from tests.processes import wait_for_jobs

EDGES = pd.DataFrame(
    {"source": [*"aab"], "target": [*"bcc"], "weight": [0.5, 3, 2], "year": [1, 1, 2]}
)
ALL = {("a", "b"): 0.5, ("a", "c"): 3, ("b", "c"): 2}


@pytest.fixture
def read(tmp_path):
    def run(source, **options):
        sparseap.import_graph(
            source, tmp_path / "store", symmetric=False, overwrite=True, **options
        )
        return stored_edges(tmp_path / "store")

    return run


def test_deleted_rows_of_a_delta_table_stay_deleted(read, tmp_path, monkeypatch):
    deltalake.write_deltalake(table := tmp_path / "lake/table", EDGES, partition_by="year")
    deltalake.DeltaTable(table).delete("weight = 3")
    assert read(table) == read(table.parent) == {("a", "b"): 0.5, ("b", "c"): 2}
    assert read(table / "year=1") == {("a", "b"): 0.5}
    with pytest.raises(sparseap.InputError, match="belongs to a Delta Lake table"):
        read(table / "*/*.parquet")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(sparseap.InputError, match=r"install sparseap\[delta\]"):
        read(table)


def test_a_weight_that_was_added_later_is_not_taken_for_1(read, tmp_path):
    before, after = EDGES[["source", "target"]][:1], EDGES[["source", "target", "weight"]][1:]
    deltalake.write_deltalake(tmp_path / "delta", before)
    deltalake.write_deltalake(tmp_path / "delta", after, mode="append", schema_mode="merge")
    with pytest.raises(sparseap.InputError, match=r"pair \(a, b\) is NaN or missing"):
        read(tmp_path / "delta")
    (tmp_path / "plain").mkdir()
    before.to_parquet(tmp_path / "plain/0.parquet")
    after.to_parquet(tmp_path / "plain/1.parquet")
    with pytest.raises(sparseap.InputError, match="different kinds of edge list"):
        read(tmp_path / "plain")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_iceberg(read, tmp_path):
    catalog = SqlCatalog("test", uri="sqlite://", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("graphs")
    table = catalog.create_table("graphs.edges", pa.table(EDGES).schema)
    table.append(pa.table(EDGES))
    table.delete("target == 'c'")
    assert read(table.location()) == {("a", "b"): 0.5}


def test_a_folder_of_mixed_files(read, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    EDGES.to_parquet(folder / "0.parquet")
    for name, text in {"README.md": "Edges", "schema.json": "{}", "marker": ""}.items():
        (folder / name).write_text(text)
    assert read(folder) == ALL
    EDGES.to_csv(folder / "1.csv")
    with pytest.raises(
        sparseap.InputError, match=r"mixes Parquet with other files, such as .*1.csv"
    ):
        read(folder)


def test_sheets(read, tmp_path):
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as writer:
        EDGES[:1].to_excel(writer, sheet_name="Older")
        pd.DataFrame().to_excel(writer, sheet_name="Empty")
        EDGES.to_excel(writer, sheet_name="Edges", index=False, startrow=2, startcol=1)
    with pytest.raises(sparseap.InputError, match="sheets Older, Edges: choose one with `sheet`"):
        read(book)
    assert read(book, sheet="edges") == read(book, sheet=3) == ALL
    opened = openpyxl.load_workbook(book)
    opened.active, opened["Older"].sheet_state = 2, "hidden"
    opened.save(book)
    with zipfile.ZipFile(book) as whole, zipfile.ZipFile(tmp_path / "cut.xlsx", "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, re.sub(rb'(?<=<dimension ref=")[^"]*', b"A1:B2", whole.read(name)))
    assert read(book) == read(tmp_path / "cut.xlsx") == ALL


@pytest.mark.parametrize("tells_length", [True, False])
@pytest.mark.parametrize("name", ["edges.csv.gz", "edges.parquet"])
def test_a_web_server_that_serves_no_ranges(name, tells_length, read, tmp_path):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_header(self, keyword, value):
            if tells_length or keyword != "Content-Length":
                super().send_header(keyword, value)

    EDGES.to_csv(tmp_path / "edges.csv.gz")
    EDGES.to_parquet(tmp_path / "edges.parquet")
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            assert read(f"http://127.0.0.1:{server.server_port}/{name}") == ALL
        finally:
            server.shutdown()


def test_the_flags(command, client):
    with pd.ExcelWriter("book.xlsx") as writer:
        EDGES.to_excel(writer, sheet_name="Edges")
        EDGES[:1].to_excel(writer, sheet_name="Older")
    Path("ids.txt").write_text("a\nb\nc\nd\n")
    line = "book.xlsx", "--sheet", "Edges", "--directed", "--ids", "ids.txt", "--preference", "1"
    assert command("cluster", *line, "-o", "here.csv").status == 0
    assert pd.read_csv("here.csv").exemplar.tolist() == [*"cccd"]
    address = client.scheduler.address
    assert command("submit", *line, "-o", "there.csv", "--scheduler", address).status == 0
    wait_for_jobs()
    assert Path("there.csv").read_text() == Path("here.csv").read_text()
