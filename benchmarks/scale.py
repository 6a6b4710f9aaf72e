"""Time and peak memory on graphs of up to a billion edges. Needs 16 GB of memory and 40 of disk.

    python -m benchmarks.scale FOLDER [CASE ...]

Stores are generated in FOLDER, and kept for the next time. Each measurement has a new process.
"""

import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sparseap
from benchmarks.clock import Clock, apart, peak_bytes, timed
from benchmarks.stores import store

GRAPHS = [f"exons-{size}" for size in ("15M", "150M", "1B")]
GRAPHS += [f"neighbors-{size}" for size in ("15M", "100M", "150M", "300M")]
SPAN = 10, 30
"""Time per iteration is taken between these two."""
RANKS = "least", "median", "most"


def run(path, **options):
    with Clock() as clock:
        result = sparseap.cluster(path, **options)
    return result.summary() | {
        "ms_per_iteration": 1e3 * clock.per_iteration(*SPAN),
        "peak_GB": peak_bytes() / 1e9,
        "bytes_per_edge": peak_bytes() / result.edges,
        "predicted_GB": sparseap.info(path)["memory_bytes"] / 1e9,
    }


def run_with_checkpoints(path):
    """Timed from the inside, as two whole runs differ by more than checkpoints cost."""
    from sparseap.engine.checkpoints import Series

    costs = []
    save = Series._save
    Series._save = lambda *arguments: costs.append(timed(save, *arguments)[1])
    summary = run(path, checkpoint=path.with_name("checkpoint"))
    shutil.rmtree(path.with_name("checkpoint"))
    return summary | {"checkpoints": len(costs), "their_share": sum(costs) / summary["seconds"]}


def run_shoreline(path, refine, bound):
    return run(path, preference=-5, refine=refine, bound=bound)


def shuffle(path, folder):
    """The edges of a store in random order, with random 64-bit ids, in 64 Parquet files."""
    rng, files = np.random.default_rng(0), 64
    ids = rng.permutation(sparseap.info(path)["points"]) * 0x9E3779B97F4A7C1
    folder.mkdir()
    chunks = sorted((path / "edges").iterdir())
    for first in range(0, files, 16):
        shares = []
        for index, chunk in enumerate(chunks):
            table = pq.read_table(chunk)
            lot = np.random.default_rng(index).integers(files, size=len(table))
            shares.append(
                table.append_column("lot", pa.array(lot, pa.int8())).filter(
                    lot // 16 == first // 16
                )
            )
        edges = pa.concat_tables(shares)
        for file in range(first, first + 16):
            table = edges.filter(edges["lot"].to_numpy() == file)
            order = rng.permutation(len(table))
            source, target, similarity = (column.to_numpy()[order] for column in table.columns[:3])
            columns = {"source": ids[source], "target": ids[target], "similarity": similarity}
            pq.write_table(pa.table(columns), folder / f"{file:02}.parquet", use_dictionary=False)


def run_import(edges, path):
    start = time.perf_counter()
    sparseap.import_graph(edges, path, preference=-2, symmetric=False, memory_limit="4GiB")
    return {"seconds": time.perf_counter() - start, "peak_GiB": peak_bytes() / 2**30}


def show(name, figures):
    formats = {float: ",.3f", int: ","}
    shown = (f"{key} {value:{formats.get(type(value), '')}}" for key, value in figures.items())
    print(f"{name}: {', '.join(shown)}", flush=True)


def main(folder, cases):
    apart(run_with_checkpoints, store(folder, "exons-15M"))  # Compiles the kernels.
    for case in cases:
        if case == "growth":
            for kind in "exons", "neighbors":
                small, large = (store(folder, f"{kind}-{size}") for size in ("15M", "150M"))
                runs = [(apart(run, small), apart(run, large)) for _ in RANKS]
                for key in "ms_per_iteration", "peak_GB":
                    ratios = sorted(b[key] / a[key] for a, b in runs)
                    show(f"{kind}, growth in {key}", dict(zip(RANKS, ratios, strict=True)))
        elif case == "checkpoints":
            for name in "exons-150M", "neighbors-300M":
                show(f"{name} with checkpoints", apart(run_with_checkpoints, store(folder, name)))
        elif case == "shoreline":
            for how in ("none", False), ("medoids", False), ("medoids", True):
                show(
                    f"{case}, refine and bound {how}",
                    apart(run_shoreline, store(folder, case), *how),
                )
        elif case == "import":
            if not (folder / "shuffled").exists():
                apart(shuffle, store(folder, "neighbors-300M"), folder / "shuffled")
            show("import", apart(run_import, folder / "shuffled", folder / "imported"))
            show("imported", apart(run, folder / "imported"))
            shutil.rmtree(folder / "imported")
        else:
            show(case, apart(run, store(folder, case)))


if __name__ == "__main__":
    main(
        Path(sys.argv[1]),
        sys.argv[2:] or [*GRAPHS, "growth", "checkpoints", "import", "shoreline", "words"],
    )
