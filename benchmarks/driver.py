"""The memory of a cluster run's driver, as the points grow.

    python -m benchmarks.driver FOLDER [growth] [largest]

The graph is a grid with four edges for each point, and 64-bit ids in no order. Each command has a
process of its own, apart from the scheduler and its two workers. Memory is the peak resident size.
The `largest` case needs 22 GB of memory and 50 of disk.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.clock import apart, peak_bytes, run_command
from benchmarks.importing import write_grid
from benchmarks.markdown import header, row
from benchmarks.workers import workers

SIZES = 1_000_000, 5_000_000
LARGEST = 100_000_000
COMMON = "--preference", "median", "--max-iter", 50
RUNS = {
    "cluster": [*COMMON],
    "with search and bound": [*COMMON, "--refine", "search", "--shakes", 0, "--bound"],
}


def commands(folder, points, runs):
    """The name and the cost of each, and the largest peak of a worker up to its end."""
    edges, store = folder / "edges.parquet", folder / "store"
    apart(write_grid, edges, points)
    lines = {"import": ["import", edges, store]}
    lines |= {name: ["cluster", store, "-o", folder / "out.parquet", *RUNS[name]] for name in runs}
    with workers(2) as client:
        for name, line in lines.items():
            cost = apart(run_command, *line, "--scheduler", client.scheduler.address)
            assert cost.summary["points"] == points
            edges.unlink(missing_ok=True)
            yield name, cost, max(client.run(peak_bytes).values())
    shutil.rmtree(store)


def growth(folder):
    small, large = ([*commands(folder, points, RUNS)] for points in SIZES)
    titles = (f"MB at {points:,} points" for points in SIZES)
    header("The driver's peak memory", "command", *titles, "bytes per added point")
    for (name, low, _), (_, high, _) in zip(small, large, strict=True):
        slope = (high.peak - low.peak) / (SIZES[1] - SIZES[0])
        row(name, round(low.peak / 1e6), round(high.peak / 1e6), f"{slope:.1f}")


def largest(folder):
    header(f"{LARGEST:,} points", "command", "time", "driver's peak", "a worker's peak")
    for name, cost, worker in commands(folder, LARGEST, ["cluster"]):
        row(name, f"{cost.seconds:.0f} s", f"{cost.peak / 1e9:.2f} GB", f"{worker / 1e9:.1f} GB")


if __name__ == "__main__":
    for part in sys.argv[2:] or ["growth", "largest"]:
        with tempfile.TemporaryDirectory(dir=sys.argv[1]) as scratch:
            globals()[part](Path(scratch).resolve())
