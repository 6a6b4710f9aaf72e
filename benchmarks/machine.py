"""How close the kernels come to the machine's limits, and what else could speed them up.

python -m benchmarks.machine [bandwidth] [assembly] [resting] [order]
"""

import os
import re
import statistics
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import scipy.sparse

import sparseap
from benchmarks import graphs
from benchmarks.clock import Clock, timed
from benchmarks.markdown import header, row
from benchmarks.peers import GRAPHS, PUBLIC
from benchmarks.tools import DAMPING, LONG, SHORT
from sparseap.engine.messages import MaxSum
from sparseap.engine.preference import resolve_preference
from sparseap.engine.problem import make_problem
from sparseap.engine.stopping import BATCH
from sparseap.ingest.matrix import Matrix
from sparseap.io.graph import Quantile
from sparseap.kernels.messages import column_pass, row_pass
from sparseap.kernels.simd import WIDTH
from sparseap.options import Options
from sparseap.runtime.host import Host
from sparseap.runtime.sizing import load_blocks

HEAD_BYTES = 24
"""A slot's similarity and column are read, and its two messages read and written."""
POINT_BYTES = 100
"""About as much is read and written for each row and column."""
STREAM = 1 << 25
REPEATS = 5
STILL = 1e-3
"""In units of the scale: fifty times the noise that breaks ties."""


@numba.njit(nogil=True)
def stream(a, b, c, d):
    for k in range(len(a)):
        c[k], d[k] = c[k] + a[k], d[k] + b[k]


def streaming_rate(threads):
    """At best, far beyond the caches, with four arrays read and two written, as in a row pass."""
    parts = [[np.ones(STREAM // threads, np.float32) for _ in "abcd"] for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        runs = [timed(lambda: [*pool.map(lambda p: stream(*p), parts)]) for _ in range(REPEATS)]
    return HEAD_BYTES * STREAM / min(seconds for _, seconds in runs)


def large_graphs():
    for name in list(GRAPHS)[:5]:
        if name not in PUBLIC or "SPARSEAP_DATA" in os.environ:
            yield name, GRAPHS[name]()


def start_messages(graph, threads, blocks=None):
    host = Host(threads, tempfile.gettempdir())
    blocks = load_blocks(host, Matrix(graph.similarities), blocks, False)
    preference = Quantile(0.5) if graph.preference is None else graph.preference
    problem = make_problem(blocks, resolve_preference(blocks, preference), seed=0)
    messages = MaxSum(problem, Options(), is_trial=False)
    messages.reset()
    return messages


def moved(graph, heads):
    """Counted, not measured. What fits in the caches never gets as far as memory."""
    return HEAD_BYTES * heads + POINT_BYTES * graph.similarities.shape[0]


def traffic(graph, threads):
    """The median batch's bytes per second, and the mean size of the heads."""
    messages = start_messages(graph, threads)
    rates, heads = [], []
    for last in range(BATCH, LONG + 1, BATCH):
        _, seconds = timed(messages.update, range(last - BATCH + 1, last + 1), DAMPING, 0)
        if last > SHORT:
            depths = messages.blocks.collect(np.sum, messages.state.field("rows.depth"))
            heads.append(WIDTH * int(sum(depths)))
            rates.append(BATCH * moved(graph, heads[-1]) / seconds)
    return statistics.median(rates), statistics.mean(heads)


def bandwidth():
    columns = "heads' slots over edges", "MB per iteration", "GB/s", "memory's GB/s", "share"
    header("Bytes moved by an iteration", "graph", "threads", *columns)
    for name, graph in large_graphs():
        for threads in 1, 2:
            (rate, heads), limit = traffic(graph, threads), streaming_rate(threads)
            rates = (f"{each / 1e9:.0f}" for each in (rate, limit))
            sizes = f"{heads / graph.edges:.0%}", f"{moved(graph, heads) / 1e6:.0f}"
            row(name, threads, *sizes, *rates, f"{rate / limit:.0%}")


def innermost_loops(assembly):
    """The stretches of x86 code from a label to a jump back to it, with no other one inside."""
    lines = assembly.splitlines()
    labels = {line[:-1]: at for at, line in enumerate(lines) if line.endswith(":")}
    jumps = ((re.match(r"\s+j\w+\s+(\S+)", line), at) for at, line in enumerate(lines))
    loops = [(labels[m[1]], at) for m, at in jumps if m and labels.get(m[1], at) < at]
    for start, stop in loops:
        if not any(start <= a and b < stop for a, b in loops):
            yield "\n".join(lines[start:stop])


def assembly():
    """Count the instructions of each inner loop, and those that are floating-point arithmetic.

    A loop whose arithmetic is scalar takes the last few columns, after a vectorised one.
    """
    messages = start_messages(graphs.dense(100), 1)
    lanes = messages.lanes[0]
    costs = messages.problem.costs[0]
    rows, columns = messages.state[0]
    support = np.zeros(len(columns.total), np.int64)
    calls = {
        row_pass: (lanes, rows, columns.self_availability, columns.total, support, DAMPING, costs),
        column_pass: (columns, rows.self_responsibility, support, costs, DAMPING, 1),
    }
    header("Inner loops", "kernel", "instructions", "vector", "scalar", "registers", "calls")
    for kernel, arguments in calls.items():
        uncached = numba.jit(**kernel.targetoptions | {"no_cpython_wrapper": False})(kernel.py_func)
        uncached(*arguments)
        for loop in innermost_loops(uncached.inspect_asm(uncached.signatures[0])):
            vector, scalar = (
                len(re.findall(rf"\bv?(add|sub|mul|min|max|cmp\w*){kind}\b", loop))
                for kind in ("ps", "ss")
            )
            if vector or scalar:
                widest = max(re.findall("[xyz]mm", loop))
                row(
                    kernel.__name__,
                    loop.count("\n\t"),
                    vector,
                    scalar,
                    widest,
                    loop.count("\tcall"),
                )


def resting():
    """What rows that rest could save at most, in the iterations of a default run.

    A slice could rest if no total of a column in its head had moved by more than `STILL`.
    """
    header("Slots that could rest", "graph", "iterations", "over the run", "in its last iteration")
    for name, graph in large_graphs():
        run = sparseap.cluster(graph.similarities, preference=graph.preference)
        messages = start_messages(graph, 1, blocks=1)
        starts, columns = messages.lanes[0].starts, messages.lanes[0].columns
        rows, state = messages.state[0]
        shares = []
        for iteration, damping in enumerate(run.history["damping"], 1):
            before = state.total.copy()
            messages.update(range(iteration, iteration + 1), damping, 0)
            moved = np.append(0, np.cumsum((np.abs(state.total - before) > STILL)[columns]))
            is_still = moved[starts[:-1] + WIDTH * rows.depth] == moved[starts[:-1]]
            shares.append(rows.depth[is_still].sum() / rows.depth.sum())
        row(name, run.iterations, f"{np.mean(shares):.0%}", f"{shares[-1]:.0%}")


def order():
    """A matrix is put in reverse Cuthill-McKee order, and a list of edges in that of its groups."""
    edges = graphs.without_locality(500_000)
    sources, targets, values = (column.to_numpy() for column in edges.columns)
    matrix = scipy.sparse.csr_array((values, (sources, targets)))
    header("An iteration on a graph without locality", "order", "ms")
    for name, graph in 2 * [("reverse Cuthill-McKee", matrix), ("groups", edges)]:
        with Clock() as clock, warnings.catch_warnings(action="ignore"):
            sparseap.cluster(
                graph, preference="median", refine="none", damping=DAMPING, max_iter=100
            )
        row(name, f"{1e3 * clock.per_iteration(20, 100):.0f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["bandwidth", "assembly", "resting", "order"]:
        globals()[part]()
