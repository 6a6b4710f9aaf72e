"""The time and the peak memory of `info` and `report` on large results.

    python -m benchmarks.reading FOLDER [POINTS ...]

The results are synthetic. Each is written to FOLDER in pieces, read in fresh processes while it
is still in the page cache, and deleted. Times leave out importing sparseap.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

import sparseap
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.markdown import header, row
from sparseap.io.ids import TEXT

POINTS = 1_000_000, 10_000_000
PIECE = 1 << 20
"""Rows: as many as in a row group of a saved result."""


class Case(NamedTuple):
    form: str
    ids: str
    cluster_size: int


CASES = [
    Case("parquet", "integers", 1_000_000),
    Case("parquet", "integers", 20),
    Case("parquet", "strings", 2),
    Case("csv", "strings", 20),
]


def piece(case, clusters, rows):
    """The first points are the exemplars, and each of the others joins one at random."""
    random = np.random.default_rng(rows.start)
    points = np.arange(rows.start, rows.stop)
    labels = np.where(points < clusters, points, random.integers(clusters, size=len(points)))
    columns = {
        "id": as_ids(points, case),
        "exemplar": as_ids(labels, case),
        "cluster": labels,
        "similarity": -random.exponential(size=len(points)),
        "margin": random.exponential(size=len(points)),
    }
    return pa.table(columns)


def as_ids(points, case):
    if case.ids == "integers":
        return points
    return pc.utf8_replace_slice(pa.array(points).cast(TEXT), 0, 0, "sequence_")


def metadata(points, clusters):
    """That of a real run on six points, with the counts changed."""
    x = np.array([0, 1, 2, 10, 11, 12])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "small.parquet")
        sparseap.cluster(-(np.subtract.outer(x, x) ** 2)).save(file)
        about = json.loads(pq.read_schema(file).metadata[b"sparseap"])
    about["summary"] |= {"points": points, "clusters": clusters}
    return {"sparseap": json.dumps(about)}


def write(file, case, points, clusters):
    schema = piece(case, clusters, range(1)).schema.with_metadata(metadata(points, clusters))
    if case.form == "parquet":
        writer = pq.ParquetWriter(file, schema, write_page_checksum=True)
    else:
        options = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
        writer = pyarrow.csv.CSVWriter(file, schema, write_options=options)
    with writer:
        for start in range(0, points, PIECE):
            writer.write_table(piece(case, clusters, range(start, min(start + PIECE, points))))


def measure(name, *arguments):
    _, seconds = timed(getattr(sparseap, name), *arguments)
    return f"{seconds:.1f} s, {peak_bytes() / 1e6:.0f} MB"


def run(folder, case, points):
    file = folder / f"result.{case.form}"
    page = folder / "report.html"
    clusters = max(points // case.cluster_size, 1)
    try:
        write(file, case, points, clusters)
        size = f"{file.stat().st_size / 1e9:.2f} GB"
        info = apart(measure, "info", file)
        report = apart(measure, "report", file, page)
        row(case.form, case.ids, f"{points:,}", f"{clusters:,}", size, info, report)
    finally:
        file.unlink(missing_ok=True)
        page.unlink(missing_ok=True)


def main(folder, sizes):
    header("Reading a result", "format", "ids", "points", "clusters", "file", "`info`", "`report`")
    for case in CASES:
        for points in sizes:
            run(folder, case, points)


if __name__ == "__main__":
    main(Path(sys.argv[1]), [int(each) for each in sys.argv[2:]] or POINTS)
