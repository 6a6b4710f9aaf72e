"""What an exchange between two workers costs, across network namespaces and with TLS.

    python -m benchmarks.network [--points N] [--iterations SHORT LONG] [--repeats N]

Needs root, iproute2 and openssl. The scheduler and the driver share one host, and each one-thread
worker has its own. An iteration's time is the difference between a long run and a short one. It has
two exchanges, so an exchange costs half of what an iteration takes beyond that on two threads.

The delay comes from a relay, which needs some processor time. It is also measured with no delay.
"""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import sparseap
from benchmarks.clock import apart, timed
from benchmarks.graphs import without_locality
from benchmarks.markdown import header, row
from benchmarks.namespaces import bridged, call_in, new_hosts
from benchmarks.relay import relayed, round_trip

LINKS = {
    "bridge": bridged,
    "relay, no delay": functools.partial(relayed, seconds=0),
    "relay, 1 ms each way": functools.partial(relayed, seconds=0.001),
}
TINY = 500
PORT = 8786
CERTIFICATES = Path(__file__).parents[1] / "deploy/certificates.sh"


def per_iteration(store, settings, **where):
    warnings.simplefilter("ignore", sparseap.SparseapWarning)

    def run(iterations):
        options = {"max_iter": iterations, "convergence_iter": 10**6, "refine": "none", "blocks": 2}
        result, seconds = timed(sparseap.cluster, store, **options, **where)
        assert result.summary()["iterations"] == iterations
        return seconds

    short, long = settings.iterations
    run(short)  # Loads the kernels.
    times = [(run(short), run(long)) for _ in range(settings.repeats)]
    quickest = np.min(times, axis=0)  # Other work on the machine can only add time.
    return (quickest[1] - quickest[0]) / (long - short)


def on_threads(stores, settings):
    return [per_iteration(store, settings, threads=2) for store in stores]


def on_workers(stores, settings, scheduler):
    from distributed import Client

    with Client(scheduler, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        return [per_iteration(x, settings, client=client, workdir=x.parent) for x in stores]


@contextlib.contextmanager
def tls_cluster(hosts, folder):
    """The scheduler's address. It is on the first host, and a worker is on each of the others."""
    head, *others = hosts
    scheduler = f"tls://{head}:{PORT}"
    roles = {head: ["scheduler", f"--port={PORT}"]}
    worker = ["worker", scheduler, "--nthreads=1", "--no-nanny", f"--local-directory={folder}"]
    roles |= dict.fromkeys(others, worker)
    with contextlib.ExitStack() as stack:
        for host, role in roles.items():
            command = ["ip", "netns", "exec", hosts[host], sys.executable, "-m", "dask", *role]
            command += ["--protocol=tls", f"--host={host}"]
            command += ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
            log = stack.enter_context((folder / f"{host}.log").open("w+"))
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.kill)
        try:
            yield scheduler
        except Exception as error:
            for host in hosts:
                error.add_note(f"{host}: {(folder / f'{host}.log').read_text()[-2000:]}")
            raise


def measure(link, stores, settings, folder):
    """The round trip between the workers, and the time of an iteration on each store."""
    with new_hosts(3) as hosts, link(hosts):
        head, first, second = hosts
        trip = call_in(hosts[first], round_trip, second)
        with tls_cluster(hosts, folder) as scheduler:
            return trip, call_in(hosts[head], on_workers, stores, settings, scheduler)


def main(settings, folder):
    subprocess.run([CERTIFICATES, folder / "tls"], check=True)
    os.environ["DASK_CONFIG"] = str(folder / "tls")  # For the processes started from here on.
    sizes = {"tiny": TINY, "without locality": settings.points}
    stores = [folder / name for name in sizes]
    for store, points in zip(stores, sizes.values(), strict=True):
        sparseap.import_graph(without_locality(points), store)
    graphs = [f"{store.name}, {sparseap.info(store)['edges']:,} edges" for store in stores]
    alone = apart(on_threads, stores, settings)

    columns = "round trip", "iteration on threads", "iteration on workers", "exchange"
    header("Two workers with TLS, in milliseconds", "links", "graph", *columns)
    for name, link in LINKS.items():
        trip, linked = measure(link, stores, settings, folder)
        for graph, threads, workers in zip(graphs, alone, linked, strict=True):
            figures = trip, threads, workers, (workers - threads) / 2
            row(name, graph, *(f"{1e3 * seconds:.2f}" for seconds in figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--points", type=int, default=300_000, help="of the larger graph")
    parser.add_argument("--iterations", type=int, nargs=2, default=[50, 250])
    parser.add_argument("--repeats", type=int, default=3)
    with tempfile.TemporaryDirectory() as temporary:
        main(parser.parse_args(), Path(temporary))
