"""How an import scales: its memory, its file operations, its halos and its downloads.

python -m benchmarks.importing FOLDER [memory] [ordering] [operations] [halos] [downloads]
"""

import collections
import contextlib
import itertools
import logging
import math
import os
import pkgutil
import shutil
import sys
import tempfile
import threading
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

import sparseap
from benchmarks import graphs
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.markdown import header, row
from sparseap.io.files import locate
from sparseap.io.graph import balance
from sparseap.io.store import Store
from sparseap.kernels.rows import number_locally

DEGREE = 4
PIECE = 1 << 21
GROUP = 1 << 20
PRIME = 1_000_000_007
ODD = 0x9E3779B97F4A7C15


def grid(points, strings=False):
    """Tables of a grid with four edges for each point. Edges and 64-bit ids are in no order."""
    width = math.isqrt(points)
    steps = np.array([1, -1, width, -width])
    for start in range(0, DEGREE * points, GROUP):
        edge = np.arange(start, min(start + GROUP, DEGREE * points)) * PRIME % (DEGREE * points)
        source = edge // DEGREE
        target = (source + steps[edge % DEGREE]) % points
        ids = [pa.array((end.astype(np.uint64) * ODD).view(np.int64)) for end in (source, target)]
        if strings:
            ids = [pc.binary_join_element_wise("p", end.cast(pa.string()), "") for end in ids]
        similarity = -np.random.default_rng(start).random(len(edge), np.float32)
        yield pa.table([*ids, similarity], ["source", "target", "similarity"])


def write_grid(file, points, strings=False):
    schema = next(grid(4, strings)).schema
    with pq.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for table in grid(points, strings):
            writer.write_table(table)


@contextlib.contextmanager
def pieces_of(edges):
    """With small pieces, a graph of modest size takes the many tasks of a huge one."""
    with (
        mock.patch("sparseap.io.temporary.PIECE_EDGES", edges),
        mock.patch("sparseap.readers.table.BATCH_SIZE", edges),
        mock.patch("sparseap.io.graph.CHUNK_WORK", edges),
    ):
        yield


def import_anew(file, folder, **options):
    shutil.rmtree(folder / "store", ignore_errors=True)
    with warnings.catch_warnings(action="ignore", category=sparseap.SparseapWarning):
        sparseap.import_graph(file, folder / "store", **{"symmetric": False} | options)


def peak_of_import(folder, piece):
    """Through files, even where the input is small enough to be held."""
    with (
        pieces_of(piece),
        mock.patch("sparseap.ingest.importer.import_fits_in_memory", return_value=False),
    ):
        import_anew(folder / "edges.parquet", folder, threads=2)
    return peak_bytes()


def memory(folder, sizes=(5_000_000, 20_000_000)):
    """Small pieces leave bare what grows with the points. Each import has a process of its own."""
    titles = (f"MB at {points:,} points" for points in sizes)
    header("Peak resident memory", "ids", "edges in a piece", *titles, "bytes per added point")
    for strings in False, True:
        write_grid(folder / "edges.parquet", 100_000, strings)
        with mock.patch("sparseap.ingest.importer.ORDERED_IN_MEMORY", 0), pieces_of(1 << 17):
            import_anew(folder / "edges.parquet", folder)  # Compiling takes memory too.
        peaks = collections.defaultdict(list)
        for points in sizes:
            write_grid(folder / "edges.parquet", points, strings)
            for piece in PIECE, PIECE // 16:
                peaks[piece].append(apart(peak_of_import, folder, piece))
        for piece, (low, high) in peaks.items():
            slope = (high - low) / (sizes[1] - sizes[0])
            kind = "strings" if strings else "64-bit"
            row(kind, f"{piece:,}", round(low / 1e6), round(high / 1e6), f"{slope:.1f}")


def seconds_ordering(folder, threads):
    target = "sparseap.ingest.importer.arrange"
    arrange, seconds = pkgutil.resolve_name(target), []

    def timed_arrange(*arguments):
        arrangement, taken = timed(arrange, *arguments)
        seconds.append(taken)
        return arrangement

    with mock.patch(target, timed_arrange):
        import_anew(folder / "edges.parquet", folder, threads=threads)
    return seconds[0]


def ordering(folder, points=20_000_000):
    header(f"Ordering {points:,} points", "threads", "seconds")
    write_grid(folder / "edges.parquet", points)
    for threads in 1, 2:
        row(threads, f"{apart(seconds_ordering, folder, threads):.1f}")


def count_operations(folder, piece):
    """Every time that Python opens, renames or removes a file in `folder`."""
    events = []

    def listen(event, arguments):
        if event in ("open", "os.rename", "os.remove") and str(folder) in str(arguments[0]):
            events.append(event)

    sys.addaudithook(listen)
    with pieces_of(piece):
        import_anew(folder / "edges.parquet", folder, threads=2)
    return len(events)


def operations(folder, piece=1 << 14):
    header("File operations", "pieces", "operations", "for each piece")
    for n_pieces in 32, 128, 512:
        table = pa.concat_tables(grid(n_pieces * piece // DEGREE))
        pq.write_table(table, folder / "edges.parquet", row_group_size=piece)
        total = apart(count_operations, folder, piece)
        row(n_pieces, f"{total:,}", round(total / n_pieces))


def planar(folder, neighbors):
    shutil.rmtree(folder / "planar", ignore_errors=True)
    sparseap.generate("neighbors", folder / "planar", points=300_000, neighbors=neighbors)
    edges = pq.read_table(folder / "planar/edges")
    return edges["source"].to_numpy(), edges["target"].to_numpy()


def band(reach, n=100_000):
    source = np.repeat(np.arange(n), 2 * reach)
    target = source + np.tile(np.r_[-reach:0, 1 : reach + 1], n)
    inside = (target >= 0) & (target < n)
    return source[inside], target[inside]


def shuffled_graphs(folder):
    ends = {
        "plane, 30 neighbours": lambda: planar(folder, 30),
        "plane, 5 neighbours": lambda: planar(folder, 5),
        "line, 30 neighbours": lambda: band(15),
        "line, 2 neighbours": lambda: band(1),
        "clusters in space": lambda: graphs.shuffled().similarities.tocoo().coords,
        "without locality": lambda: np.array(graphs.without_locality(300_000).columns[:2]),
        "power law": lambda: graphs.power_law().similarities.tocoo().coords,
    }
    if "SPARSEAP_DATA" in os.environ:
        ends["GeoNames"] = lambda: graphs.geonames().similarities.tocoo().coords
    for name, make in ends.items():
        source, target = make()
        ids = np.random.default_rng(0).permutation(1 + max(source.max(), target.max()))
        yield name, pa.table({"source": ids[source], "target": ids[target]})


def halo_columns(path, n_blocks):
    store = Store(locate(path))
    boundaries = balance(*store.edge_profile, n_blocks)
    total = 0
    for start, stop in itertools.pairwise(boundaries):
        rows, _ = store.read(start, stop)
        total += len(number_locally(rows.columns, start, stop, np.zeros(store.n_points, np.int32)))
    return total


def halos(folder, blocks=(2, 8, 32)):
    """These graphs are small enough to be ordered either way."""
    titles = (f"{n_blocks} blocks" for n_blocks in blocks)
    header("Halo columns: ordered in memory / streamed", "graph", *titles)
    for name, table in shuffled_graphs(folder):
        columns = []
        for limit in math.inf, 0:
            with (
                mock.patch("sparseap.ingest.importer.ORDERED_IN_MEMORY", limit),
                pieces_of(1 << 16),
            ):
                import_anew(table, folder)
            columns.append([halo_columns(folder / "store", n_blocks) for n_blocks in blocks])
        row(name, *(f"{whole:,} / {streamed:,}" for whole, streamed in zip(*columns, strict=True)))


@contextlib.contextmanager
def bucket():
    """An S3 server on loopback, and a list of the sizes of the bodies that it has sent."""
    import fsspec
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    s3 = DomainDispatcherApplication(create_backend_app)
    sent = []

    def metered(request, respond):
        for body in s3(request, respond):
            sent.append(len(body))
            yield body

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, metered, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
    }
    with mock.patch.dict(os.environ, settings), contextlib.ExitStack() as stack:
        stack.callback(server.shutdown)
        fs = fsspec.filesystem("s3")
        fs.mkdir("bucket")
        yield fs, sent


def downloads(folder):
    table = pa.concat_tables(grid(1_000_000))
    inputs = folder / "inputs"
    inputs.mkdir()
    pq.write_table(table, inputs / "one-row-group.parquet", row_group_size=len(table))
    pq.write_table(table, inputs / "fifty-row-groups.parquet", row_group_size=len(table) // 50)
    (inputs / "small-files").mkdir()
    for index in range(20):
        pq.write_table(table.slice(2000 * index, 2000), inputs / f"small-files/{index}.parquet")
    pyarrow.csv.write_csv(table[:2_000_000], inputs / "text.csv")
    with pa.CompressedOutputStream(inputs / "text.csv.gz", "gzip") as stream:
        pyarrow.csv.write_csv(table[:500_000], stream)

    header("Downloads from S3", "input", "MB", "downloaded over its size")
    with bucket() as (fs, sent):
        for path in sorted(inputs.iterdir()):
            fs.put(str(path), f"bucket/{path.name}", recursive=path.is_dir())
            size = fs.du(f"bucket/{path.name}")
            sent.clear()
            import_anew(f"s3://bucket/{path.name}", folder)
            row(path.name, f"{size / 1e6:.0f}", f"{sum(sent) / size:.2f}")


if __name__ == "__main__":
    for part in sys.argv[2:] or ["memory", "operations", "halos", "downloads"]:
        with tempfile.TemporaryDirectory(dir=sys.argv[1]) as scratch:
            globals()[part](Path(scratch).resolve())
