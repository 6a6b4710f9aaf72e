"""The experiments of Frey & Dueck (2007) and Dueck (2009), run again. It prints their tables.

python -m benchmarks.experiments [exons] [faces] [olivetti] [windows] [mushroom] [usps] [cocktails]
    [hubs] [alice]

MCL's rows need its program, `mcl`.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import kmedoids
import numpy as np
import scipy.io
from sklearn.metrics.pairwise import euclidean_distances

import sparseap
from benchmarks import baselines, graphs
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.markdown import header, row
from benchmarks.shootout import compare
from sparseap.graph._synthetic import PAPER_PROBES, Chromosome

FALSE_POSITIVES = 0.03
EXON_RESTARTS, FACE_RUNS = 100, 10_000
GENOME = 800_000


def exons(folder):
    header(
        f"Planted exons: true positives at {FALSE_POSITIVES:.0%} false ones",
        *("noise", "affinity propagation", "seconds a run"),
        *(f"k-medoids, best of {EXON_RESTARTS}", "seconds for those"),
    )
    for noise in 0.3, 0.8, 1.2:
        levels, truth = Chromosome(PAPER_PROBES, 0, noise).draw(0, PAPER_PROBES)
        ours = []
        for cost in 12, 9, 7, 6, 5, 4, 3:
            sparseap.graph.exons(levels, store := folder / f"{noise}-{cost}", cost=cost)
            ours.append(sparseap.cluster(store))
        restarts = {"init": "random", "restarts": EXON_RESTARTS}
        theirs = [sparseap.cluster(store, n_clusters=k, **restarts) for k in (500, 1000, 2000)]
        row(noise, *_detection(ours, truth), *_detection(theirs, truth))

    header("A genome from a text file", "probes", "edges", "seconds", "peak memory")
    for count in GENOME // 4, GENOME:
        np.savetxt(folder / "probes.txt", Chromosome(count, 0).draw(0, count)[0], "%.5g")
        edges, seconds, peak = apart(_build_genome, folder / "probes.txt", folder / str(count))
        row(f"{count:,}", f"{edges:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f} GB")


def _detection(results, truth):
    """Between the two runs on either side of the rate of false positives."""
    in_gene = np.array([result.labels[1:] > 0 for result in results])
    false, true = in_gene[:, truth == 0].mean(axis=1), in_gene[:, truth > 0].mean(axis=1)
    assert false[0] < FALSE_POSITIVES < false[-1], false
    seconds = np.mean([result.seconds for result in results])
    return f"{np.interp(FALSE_POSITIVES, false, true):.1%}", f"{seconds:.1f}"


def _build_genome(table, store):
    summary, seconds = timed(sparseap.graph.exons, table, store)
    return summary["edges"], seconds, peak_bytes()


def faces(_):
    distances = -10 * graphs.faces()  # The file has a tenth of the paper's scale.
    header(
        "Frey's faces: mean squared error",
        *("K", "affinity propagation", "`--refine search`"),
        *("k-medoids, best of 100", f"best of {FACE_RUNS:,}", "seconds: first, last"),
    )
    for k in 5, 10, 20, 40, 62, 100, 200:
        ours = [sparseap.cluster(-distances, n_clusters=k, refine=r) for r in ("medoids", "search")]
        runs = (kmedoids.alternating(distances, k, random_state=n).loss for n in range(FACE_RUNS))
        losses, seconds = timed(list, runs)
        errors = *(-each.data_similarity for each in ours), min(losses[:100]), min(losses)
        times = f"{ours[0].seconds:.1f}, {seconds:.0f}"
        row(k, *(f"{error / len(distances):.1f}" for error in errors), times)


def _built(title, kind, source, store, **options):
    _, seconds = timed(getattr(sparseap.graph, kind), source, store, **options)
    print(f"\n{title}: the store takes {seconds:.1f} s")
    return store


def olivetti(folder):
    store = _built("Olivetti", "images", graphs.olivetti_images(), folder, window=50, shift=0)
    points = graphs.olivetti_points()
    compare("Olivetti", store, euclidean_distances(points, squared=True), -31.5, points=points)


def windows(folder):
    """The share of faces that show their cluster's commonest person."""
    counts, person = (20, 40, 80), np.arange(400) // 10
    header("Olivetti: classification", "window", *(f"K = {k}" for k in counts), "seconds to build")
    for name, shift in ("central", 0), ("moving", None):
        options = {"window": 50, "shift": shift}
        _, seconds = timed(
            sparseap.graph.images, graphs.olivetti_images(), folder / name, **options
        )
        labels = (sparseap.cluster(folder / name, n_clusters=k).labels for k in counts)
        right = (sum(np.bincount(person[c == k]).max() for k in set(c)) for c in labels)
        row(name, *(f"{each / 400:.1%}" for each in right), f"{seconds:.1f}")


def mushroom(folder):
    """Without the class, and without the stalk's root, as in the thesis."""
    file = graphs.data("mushroom/agaricus-lepiota.data")
    store = _built("Mushroom", "categories", file, folder, features="2-11,13-23")
    cells = np.delete(np.loadtxt(file, "S1", delimiter=",").view(np.uint8), [0, 11], axis=1)
    distances = np.zeros((len(cells),) * 2, np.float32)
    for column in cells.T:
        distances += column[:, None] != column
    for preference in "median", -40:
        compare("Mushroom", store, distances, preference, top=cells.shape[1])


def usps(folder):
    digits = scipy.io.loadmat(graphs.data("usps/usps_all.mat"))["usps_all"][:, :256] / 255
    store = _built("USPS", "images", digits, folder, normalize=False)
    distances = euclidean_distances(digits, squared=True).astype(np.float32)
    for preference in "median", -150:
        compare("USPS", store, distances, preference)


def cocktails(_):
    name, sizes = "hiv1-bc-nef.fasta", (20, 30, 38, 52)
    greedy = baselines.greedy_coverage(graphs.proteins(name), max(sizes))
    header("Nef: coverage", "strains", "`cocktail`", "greedy", "no cocktail exceeds", "seconds")
    for size in sizes:
        found, seconds = timed(sparseap.cocktail, graphs.data(f"hiv/{name}"), size=size, bound=True)
        shares = found.coverage, greedy[size - 1], found.upper_bound / found.occurrences
        row(size, *(f"{share:.2%}" for share in shares), f"{seconds:.1f}")


def hubs(folder):
    header("Seven hubs", "airports", "hubs, with the airports they serve", "mean minutes", "gap")
    for busiest in 456, 200:
        sparseap.graph.routes(graphs.flights(busiest), folder / str(busiest), stopover=90)
        found = sparseap.cluster(folder / str(busiest), n_clusters=7, refine="search", bound=True)
        names = map("{} {}".format, found.ids[found.exemplars], np.bincount(found.labels))
        minutes = -found.data_similarity / found.points
        row(found.points, ", ".join(names), f"{minutes:.1f}", f"{found.gap:.2%}")


def alice(folder):
    sparseap.graph.sentences(graphs.data("text/alice_pg11.txt"), folder)
    found = sparseap.cluster(folder, n_clusters=4)
    header(f"Alice: 4 of {found.points:,} sentences", "sentence", "stands for")
    for sentence, size in zip(found.ids[found.exemplars], np.bincount(found.labels), strict=True):
        row(sentence, size)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sparseap.ConvergenceWarning)
    every = exons, faces, olivetti, windows, mushroom, usps, cocktails, hubs, alice
    sparseap.cluster(graphs.dense(100).similarities, n_clusters=5, refine="search", bound=True)
    for experiment in [globals()[name] for name in sys.argv[1:]] or every:
        if experiment is not exons and "SPARSEAP_DATA" not in os.environ:
            print(f"skipped {experiment.__name__}: SPARSEAP_DATA is not set", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as scratch:
            experiment(Path(scratch))
