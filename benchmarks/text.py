"""Importing 15M lines of text, against the time that pyarrow takes just to parse them.

    python -m benchmarks.text FOLDER

Both get all cores. The figures are medians of alternating runs.
"""

import shutil
import statistics
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

import sparseap
from benchmarks.clock import timed

POINTS, REPEATS = 500_000, 3


def write_files(folder):
    sparseap.generate("neighbors", folder / "source", points=POINTS)
    edges = pq.read_table(folder / "source/edges")
    shutil.rmtree(folder / "source")
    names = pc.binary_join_element_wise("gene", pa.array(np.arange(POINTS)).cast(pa.string()), "_")
    named = pa.table([names.take(edges[0]), names.take(edges[1]), edges[2]], edges.column_names)
    shuffle = np.random.default_rng(0).permutation(len(edges))
    for ids, table in ("integers", edges), ("names", named):
        for order, rows in ("by source", table), ("shuffled", table.take(shuffle)):
            options = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
            pyarrow.csv.write_csv(rows, folder / "edges.csv", options)
            yield ids, order, folder / "edges.csv"
    (folder / "edges.csv").unlink()


def main(folder):
    print("| ids | order | pyarrow parses | sparseap imports | ratio |")
    print("|---|---|--:|--:|--:|")
    for ids, order, file in write_files(folder):
        runs = []
        for _ in range(REPEATS):
            parsing = timed(pyarrow.csv.read_csv, file)[1]
            runs.append(
                (parsing, timed(sparseap.import_graph, file, folder / "store", symmetric=False)[1])
            )
            shutil.rmtree(folder / "store")
        parsing, importing = map(statistics.median, zip(*runs, strict=True))
        figures = f"{parsing:.2f} s | {importing:.2f} s | {importing / parsing:.1f}x"
        print(f"| {ids} | {order} | {figures} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
