"""Networks, weights, a radius and updates, each beside the tool that people use for it.

    python -m benchmarks.problems [PART ...]

The parts are yeast, planted, real, large, hub, weights, depots, proteins and update. They need the
programs `mcl` and `mmseqs`, from Debian's packages mcl and mmseqs2.
"""

import random
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import igraph
import kmedoids
import networkit
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.metrics.pairwise import haversine_distances

import sparseap
from benchmarks import baselines, graphs
from benchmarks.clock import apart, run_command, timed
from benchmarks.markdown import header, row

PATIENCE = 5.5
"""MCL is stopped after this many times sparseap's time."""
SOLVER_SECONDS = 20


def lfr(n, degrees, sizes, mixing):
    """Lancichinetti, Fortunato & Radicchi (2008): the graph, its edges, and the communities."""
    networkit.setSeed(0, False)
    networkit.setNumberOfThreads(1)
    generator = networkit.generators.LFRGenerator(n)
    generator.generatePowerlawDegreeSequence(*degrees, -2)
    generator.generatePowerlawCommunitySizeSequence(*sizes, -1)
    generator.setMu(mixing)
    graph = generator.generate()
    edges = pd.DataFrame(graph.iterEdges(), columns=["source", "target"])
    return graph, edges, generator.getPartition().getVector()


def by_mcl(edges, ids):
    lines = baselines.mcl(edges.to_csv(sep="\t", header=False, index=False))
    cluster = {name: k for k, line in enumerate(lines) for name in line}
    return np.array([cluster[str(name)] for name in ids])


def yeast(_):
    header("Accuracy on yeast complexes", "network", "plain", "`--network`", "MCL")
    for name in "collins2007", "krogan2006_core":
        file = graphs.data(f"yeast/{name}.txt")
        plain = sparseap.cluster(file, symmetric=True, preference="median")
        walked = sparseap.cluster(file, network=True)
        of_mcl = by_mcl(pd.read_csv(file, sep=r"\s+", header=None), plain.ids)
        labels = plain.labels, walked.labels, of_mcl
        row(name, *(f"{graphs.complexes_accuracy(plain.ids, each):.3f}" for each in labels))


def planted(_):
    tools = "clusters", "MCL", "with `--clusters`", "communities", "Louvain"
    header("Adjusted Rand index on LFR graphs", "mean degree", "sizes", "mixing", *tools)
    kinds = (15, 10, 50), (10, 20, 100), (20, 20, 100), (20, 50, 300), (20, 300, 1000)
    for degree, *sizes in kinds:
        for mixing in 0.2, 0.4:
            graph, edges, truth = lfr(5000, (degree, 50), sizes, mixing)
            result = sparseap.cluster(edges, network=True)
            found = [
                result.labels,
                by_mcl(edges, range(5000)),
                sparseap.cluster(edges, network=True, n_clusters=len(set(truth))).labels,
                result.communities,
                networkit.community.PLM(graph, refine=True).run().getPartition().getVector(),
            ]
            scores = (f"{adjusted_rand_score(truth, labels):.3f}" for labels in found)
            row(degree, "{} to {}".format(*sizes), mixing, *scores)


def real(_):
    """Only the points that have a group are scored, and by the first if they have several."""
    header("Adjusted mutual information", "network", "clusters", "communities", "Leiden")
    scores = []
    for folder in sorted(graphs.data("networks").iterdir()):
        edges = pd.read_csv(folder / "edges.tsv.gz", sep="\t", names=["source", "target"])
        groups = pd.read_csv(folder / "truth.tsv.gz", sep="\t", names=["point", "group"])
        result = sparseap.cluster(edges, network=True)
        truth = groups.drop_duplicates("point").set_index("point")["group"].reindex(result.ids)
        known = truth.notna().to_numpy()
        graph = igraph.Graph(np.searchsorted(result.ids, edges.to_numpy()).tolist())
        random.seed(0)
        leiden = [graph.community_leiden("modularity", n_iterations=-1) for _ in range(10)]
        found = result.labels, result.communities, *(np.array(x.membership) for x in leiden)
        each = [adjusted_mutual_info_score(truth[known], labels[known]) for labels in found]
        scores.append([*each[:2], np.mean(each[2:])])
        row(folder.name, *(f"{score:.3f}" for score in scores[-1]))
    row("mean", *(f"{score:.3f}" for score in np.mean(scores, axis=0)))


def large(folder):
    header("Whole commands, on two threads", "network", "tool", "seconds", "peak GB", "Rand index")
    _, edges, truth = lfr(500_000, (40, 200), (40, 200), 0.3)
    name = f"LFR, {len(edges):,} edges"
    file, output = folder / "edges.tsv", folder / "out.parquet"
    edges.to_csv(file, sep="\t", header=False, index=False)
    ours = apart(run_command, "cluster", file, "--network", "-q", "-o", output)
    score = adjusted_rand_score(truth, sparseap.load(output).labels)
    row(name, "sparseap", f"{ours.seconds:.0f}", f"{ours.peak / 1e9:.1f}", f"{score:.3f}")

    command = "mcl", file, "--abc", "-te", "2", "-o", folder / "out.mcl"
    limit = PATIENCE * ours.seconds
    try:
        _, seconds = timed(subprocess.run, command, capture_output=True, check=True, timeout=limit)
        row(name, "MCL", f"{seconds:.0f}")
    except subprocess.TimeoutExpired:
        row(name, "MCL", f"over {limit:.0f}")


def hub(folder):
    header("Importing a star", "edges of the hub", "seconds", "peak GB")
    for n in 1_000_000, 2_000_000:
        pd.DataFrame({"source": 0, "target": range(1, n + 1)}).to_parquet(folder / "star.parquet")
        line = "import", folder / "star.parquet", folder / "star", "--network", "--overwrite", "-q"
        cost = apart(run_command, *line)
        row(f"{n:,}", f"{cost.seconds:.0f}", f"{cost.peak / 1e9:.2f}")


def places(country=None):
    table = pd.read_csv(graphs.data("geonames/places.csv.gz"), keep_default_na=False)
    table = table[table["country"] == country] if country else table
    return table[["latitude", "longitude", "population"]].reset_index(drop=True)


def kilometres(table):
    return graphs.EARTH_RADIUS * haversine_distances(np.radians(table.iloc[:, :2]))


def weights(_):
    tools = "default", "`search`", "seconds of those", "seconds of FasterPAM"
    header("Cost above the best of ten FasterPAM runs", "country", "places", "depots", *tools)
    for country in "AT", "PL", "ES":
        table = places(country)
        # The package reads the cost of serving a point from that point's row.
        costs = kilometres(table) * table[["population"]].to_numpy()
        for count in 10, 100:
            runs = [timed(kmedoids.fasterpam, costs, count, random_state=n) for n in range(10)]
            best = min(costs[:, run.medoids].min(axis=1).sum() for run, _ in runs)
            options = {"metric": "haversine", "point_weights": "population", "n_clusters": count}
            ours = [
                timed(sparseap.cluster_points, table, refine=refine, **options)
                for refine in ("medoids", "search")
            ]
            above = (costs[:, run.exemplars].min(axis=1).sum() / best - 1 for run, _ in ours)
            times = ", ".join(f"{t:.1f}" for _, t in ours), f"{sum(t for _, t in runs):.1f}"
            row(country, f"{len(table):,}", count, *(f"{x:+.3%}" for x in above), *times)


def depots(_):
    tools = "greedy", "sparseap", "seconds", "its floor", "HiGHS", "its floor"
    header("The fewest depots", "country", "places", "km", *tools)
    for country, km in ("SE", 30), ("PT", 15), ("JP", 30), ("GB", 30), ("BR", 50), ("ES", 30):
        table = places(country).iloc[:, :2]
        is_near = scipy.sparse.csr_array(kilometres(table) <= km)
        options = {"metric": "haversine", "max_distance": km, "n_clusters": "fewest"}
        found, seconds = timed(sparseap.cluster_points, table, **options)
        assert is_near[:, found.exemplars].sum(axis=1).all()
        floor = sparseap.cluster_points(table, bound=True, **options).fewest_possible
        ours = found.clusters, f"{seconds:.1f}", floor
        solved = baselines.smallest_cover(is_near, SOLVER_SECONDS)
        row(country, f"{len(table):,}", km, baselines.greedy_cover(is_near), *ours, *solved)


def proteins(folder):
    """Both tools get the same alignments. An edge leads from a hit to its query."""

    def mmseqs(*line):
        subprocess.run(["mmseqs", *map(str, line), "-v", "0"], cwd=folder, check=True)

    def pairs(name):
        mmseqs("createtsv", "db", "db", name, f"{name}.tsv")
        return pd.read_csv(folder / f"{name}.tsv", sep="\t", header=None)

    tools = "sparseap", "its floor", "`mmseqs clust`", "its members with no such alignment"
    header("Representatives of Nef proteins", "identity", "alignments", *tools, "seconds")
    sequences = graphs.proteins("hiv1-bc-nef.fasta")
    (folder / "in.fasta").write_text("".join(f">p{n}\n{s}\n" for n, s in enumerate(sequences)))
    mmseqs("createdb", "in.fasta", "db")
    mmseqs("prefilter", "db", "db", "hits", "-s", 1, "--max-seqs", 300)
    for percent in 80, 85, 90:
        aligned, clustered = f"aligned{percent}", f"clustered{percent}"
        mmseqs("align", "db", "db", "hits", aligned, "--min-seq-id", percent / 100, "-c", 0.8)
        _, their_seconds = timed(mmseqs, "clust", "db", aligned, clustered)
        theirs = pairs(clustered)
        edges = pairs(aligned)[[1, 0, 3]].set_axis(["source", "target", "similarity"], axis=1)
        options = {"symmetric": True, "duplicates": "best", "n_clusters": "fewest"}
        found, seconds = timed(sparseap.cluster, edges, **options)
        floor = sparseap.cluster(edges, bound=True, **options).fewest_possible
        linked = {frozenset(pair) for pair in edges.iloc[:, :2].to_numpy()}
        strays = sum(a != b and frozenset((a, b)) not in linked for a, b in theirs.to_numpy())
        counts = found.clusters, floor, theirs[0].nunique(), strays
        row(f"{percent}%", f"{len(edges):,}", *counts, f"{seconds:.1f}, {their_seconds:.2f}")


def update(folder):
    figures = "seconds, fresh", "seconds, `--keep`", "share", "net similarity lost"
    header(
        "From a store with 1% more points", "graph", *figures, "exemplars that a fresh run keeps"
    )
    for name, make in ("geonames", graphs.geonames), ("shuffled", graphs.shuffled):
        matrix, preference = make()
        old = np.flatnonzero(np.random.default_rng(0).random(matrix.shape[0]) < 1 / 1.01)
        kept = old[sparseap.cluster(matrix[old][:, old], preference=preference).exemplars]
        sparseap.import_graph(matrix, folder / name, preference=preference)
        (fresh, slow), (updated, fast) = (
            min((timed(sparseap.cluster, folder / name, keep=keep) for _ in range(3)), key=_seconds)
            for keep in (None, kept)
        )
        lost = updated.net_similarity / fresh.net_similarity - 1
        shares = f"{fast / slow:.2f}", f"{lost:.2%}", f"{np.isin(kept, fresh.exemplars).mean():.0%}"
        row(name, f"{slow:.2f}", f"{fast:.2f}", *shares)


def _seconds(run):
    return run[1]


PARTS = yeast, planted, real, large, hub, weights, depots, proteins, update

if __name__ == "__main__":
    warnings.simplefilter("ignore", sparseap.SparseapWarning)
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))
