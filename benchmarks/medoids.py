"""Tables of points, judged by their true cost: the distance of each to its nearest exemplar.

    python -m benchmarks.medoids [tsplib] [images] [all_images] [means] [million] [recall]

Every tool gives only its exemplars. The costs are reckoned here, by scikit-learn or SciPy.
"""

import csv
import gzip
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
from scipy.spatial import KDTree
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import pairwise_distances, pairwise_distances_argmin_min
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

import sparseap
from benchmarks.clock import apart, peak_bytes, run_command, timed
from benchmarks.graphs import data, words
from benchmarks.markdown import header, row

FASHION = Path("/usr/share/datasets/fashion-mnist")
"""From Debian's dataset-fashion-mnist."""
MILLION = 1_000_000
WIDTH = 128
CLUSTERS = 10_000
FAISS_INDEXES = [("IVF1264,Flat", f"nprobe={n}") for n in (8, 32)] + [
    ("HNSW16", "efSearch=32"),
    ("HNSW32", "efSearch=64"),
]


def fashion():
    files = (FASHION / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k"))
    pixels = [np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, -1, 16) for file in files]
    return np.concatenate(pixels).reshape(-1, 784).astype(np.float32) / 255


def usps():
    pixels = scipy.io.loadmat(data("usps/usps_all.mat"))["usps_all"][:, :256]
    return np.ascontiguousarray(pixels / 255, np.float32)


def cities(name):
    lines = data(f"tsplib/{name}.tsp").read_text().split("NODE_COORD_SECTION")[1].split("EOF")[0]
    return np.array(lines.split(), float).reshape(-1, 3)[:, 1:]


def optima():
    with data("tsplib/optima.csv").open() as file:
        return [(r["instance"], int(r["p"]), int(r["optimum"])) for r in csv.DictReader(file)]


def patches():
    """Of 8 x 16 pixels, from anywhere in Fashion-MNIST. Many are blank, and so equal."""
    random = np.random.default_rng(0)
    windows = np.lib.stride_tricks.sliding_window_view(
        fashion().reshape(-1, 28, 28), (8, 16), (1, 2)
    )
    places = (random.integers(size, size=MILLION) for size in windows.shape[:3])
    return windows[*places].reshape(MILLION, WIDTH)


def mixture():
    """1,000 overlapping Gaussians of uneven sizes, whose spread falls from feature to feature."""
    random = np.random.default_rng(0)
    spread = (np.arange(1, WIDTH + 1) ** -0.5).astype(np.float32)
    centres = random.standard_normal((1000, WIDTH), np.float32)
    points = random.standard_normal((MILLION, WIDTH), np.float32)
    points += centres[(1000 * random.random(MILLION) ** 2).astype(int)]
    return points * spread


def cost(points, exemplars, power=1):
    distances = pairwise_distances_argmin_min(points, points[exemplars])[1]
    return float(np.sum(distances.astype(float) ** power))


def ours(points, clusters, **options):
    with warnings.catch_warnings(action="ignore", category=sparseap.ConvergenceWarning):
        return sparseap.cluster_points(points, metric="euclidean", n_clusters=clusters, **options)


def faster_pam(points, clusters, seed=0):
    """As `kmedoids.KMedoids` does it, on both cores."""
    import kmedoids

    return kmedoids.fasterpam(pairwise_distances(points), clusters, random_state=seed).medoids


def one_batch_pam(points, clusters):
    from onebatch import OneBatchPAM

    return OneBatchPAM(clusters, random_state=0).fit(points).medoid_indices_


def tsplib():
    """The published optima are for distances that are rounded down, and so are these costs."""
    columns = "default", "seconds", "`search`", "seconds", "proven gap", "seconds with the bound"
    header("Above the optimum", "points", "clusters", *columns)
    for name, clusters, optimum in optima():
        points = cities(name)
        cells = []
        for refine in "medoids", "search":
            result = ours(points, clusters, refine=refine)
            rounded = np.floor(KDTree(points[result.exemplars]).query(points)[0]).sum()
            cells += f"{rounded / optimum - 1:.2%}", f"{result.seconds:.1f}"
        proven = ours(points, clusters, bound=True)
        row(name, clusters, *cells, f"{proven.gap:.2%}", f"{proven.seconds:.1f}")


def images():
    columns = "FasterPAM's seconds", "default", "its time", "`search`", "its time", "proven gap"
    header("Cost and time over FasterPAM's", "images", "clusters", *columns)
    pixels = fashion()
    tables = {"Fashion-MNIST": pixels[:10_000], "Fashion-MNIST ": pixels[-20_000:], "USPS": usps()}
    for name, points in tables.items():
        for clusters in 10, 100, 1000:
            medoids, seconds = timed(faster_pam, points, clusters)
            theirs = cost(points, medoids)
            cells = []
            for refine in "medoids", "search":
                result = ours(points, clusters, refine=refine)
                cells.append(f"{cost(points, result.exemplars) / theirs - 1:+.2%}")
                cells.append(f"{result.seconds / seconds:.2f}×")
            gap = ours(points, clusters, bound=True).gap
            row(
                f"{len(points):,} of {name.strip()}",
                clusters,
                f"{seconds:.1f}",
                *cells,
                f"{gap:.2%}",
            )


def _on_all_images(tool, clusters):
    points = fashion()
    found, seconds = timed(tool, points, clusters)
    peak = peak_bytes()
    return cost(points, getattr(found, "exemplars", found)) / len(points), seconds, peak


def all_images():
    header("70,000 of Fashion-MNIST", "clusters", "tool", "mean distance", "seconds", "peak GB")
    for clusters in 100, 1000:
        for name, tool in ("sparseap", ours), ("OneBatchPAM", one_batch_pam):
            mean, seconds, peak = apart(_on_all_images, tool, clusters)
            row(clusters, name, f"{mean:.4f}", f"{seconds:.0f}", f"{peak / 1e9:.1f}")


def _means_of_faiss(points, clusters):
    """Each centre is replaced by the point nearest to it."""
    import faiss

    model = faiss.Kmeans(points.shape[1], clusters, niter=20, min_points_per_centroid=1)
    model.train(points)
    return faiss.knn(model.centroids, points, 1)[1][:, 0]


def means():
    header("2,000 of 60,000 images", "tool", "mean squared distance", "seconds")
    points = fashion()[:60_000]
    tools = {
        "sparseap": lambda: sparseap.cluster_points(points, n_clusters=2000).exemplars,
        "FAISS's k-means, snapped": lambda: _means_of_faiss(points, 2000),
    }
    for name, tool in tools.items():
        exemplars, seconds = timed(tool)
        row(name, f"{cost(points, exemplars, 2) / len(points):.3f}", f"{seconds:.1f}")


def _write(make, file):
    rows = pa.FixedSizeListArray.from_arrays(make().ravel(), WIDTH)
    pq.write_table(pa.table({"embedding": rows}), file, use_dictionary=False)


def _read(file):
    return pq.read_table(file)[0].combine_chunks().flatten().to_numpy().reshape(-1, WIDTH)


def _snapped_means(file):
    """Each centre is replaced by the point nearest to it."""
    points = _read(file)
    model = MiniBatchKMeans(CLUSTERS, batch_size=8192, compute_labels=False, random_state=0)
    nearest, _ = pairwise_distances_argmin_min(model.fit(points).cluster_centers_, points)
    return nearest, peak_bytes()


def million():
    header("A million points", "points", "tool", "mean squared distance", "seconds", "peak GB")
    for make in patches, mixture:
        with tempfile.TemporaryDirectory() as folder:
            file, output = Path(folder, "points.parquet"), Path(folder, "clusters.parquet")
            apart(_write, make, file)
            run = apart(run_command, "cluster-points", file, "--clusters", CLUSTERS, "-o", output)
            (snapped, peak), seconds = timed(apart, _snapped_means, file)
            runs = {
                "sparseap": (sparseap.load(output).exemplars, run.seconds, run.peak),
                "MiniBatchKMeans, snapped": (snapped, seconds, peak),
            }
            for tool, (exemplars, seconds, peak) in runs.items():
                mean = cost(_read(file), exemplars, 2) / MILLION
                row(make.__name__, tool, f"{mean:.4f}", f"{seconds:.0f}", f"{peak / 1e9:.1f}")


def _our_neighbors(points):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store")
        _, seconds = timed(sparseap.graph.points, points, store, neighbors=30, approximate=True)
        ranks = pq.read_table(store / "points", columns=["rank"])[0].to_numpy()
        targets = pq.read_table(store / "edges", columns=["target"])[0].to_numpy()
    return ranks[targets].reshape(-1, 30)[np.argsort(ranks)], seconds


def _neighbors_of_faiss(kind, setting, points):
    import faiss

    def search():
        index = faiss.index_factory(points.shape[1], kind)
        index.train(points)
        index.add(points)
        faiss.ParameterSpace().set_index_parameters(index, setting)
        return index.search(points, 31)[1][:, 1:]

    return timed(search)


def recall():
    """Of 1,000 points, the share of 30 neighbours that are no farther than the true 30th."""
    header("The 30 nearest of every word vector", "search", "seconds", "recall")
    points = normalize(words()).astype(np.float32)
    asked = np.linspace(0, len(points) - 1, 1000).astype(int)
    last = NearestNeighbors(n_neighbors=31).fit(points).kneighbors(points[asked])[0][:, [-1]]
    searches = {"sparseap": _our_neighbors}
    for kind, setting in FAISS_INDEXES:
        searches[f"FAISS's {kind}, {setting}"] = partial(_neighbors_of_faiss, kind, setting)
    for name, search in searches.items():
        found, seconds = search(points)
        lengths = np.linalg.norm(points[found[asked]] - points[asked, None], axis=2)
        row(name, f"{seconds:.0f}", f"{np.mean(lengths <= last * 1.0001):.3f}")


if __name__ == "__main__":
    for precision in np.float32, np.float64:  # Compiles the kernels.
        warm_up = np.random.default_rng(0).random((400, 10), precision)
        ours(warm_up, 5, neighbors=5, far=True, approximate=True, refine="search", bound=True)
    for name in sys.argv[1:] or ["tsplib", "images", "all_images", "means", "million", "recall"]:
        globals()[name]()
