"""From fingerprints to labels, beside RDKit's bulk Tanimoto and Butina's clustering.

    python -m benchmarks.molecules SMILES [MOLECULES ...]

SMILES is a CSV file with such a column, as is moses/dataset/data/train.csv.gz in the wheel of
molsets. A random sample of each size is taken. The peer runs where its matrices fit in memory.
"""

import sys

import numpy as np
import pandas as pd
import psutil
from rdkit import Chem, DataStructs
from rdkit.Chem import rdFingerprintGenerator
from rdkit.ML.Cluster import Butina

import sparseap
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.markdown import header, row

TANIMOTO = 0.7
BUTINA_BYTES = 24
"""For each entry of the square matrix."""


def packed_fingerprints(smiles):
    morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
    bits = (morgan.GetFingerprintAsNumPy(Chem.MolFromSmiles(each)) for each in smiles)
    return np.array(list(map(np.packbits, bits)))


def butina(fingerprints):
    rows = (
        np.array(DataStructs.BulkTanimotoSimilarity(each, fingerprints[:n], returnDistance=True))
        for n, each in enumerate(fingerprints)
    )
    distances = np.concatenate(list(rows))
    return len(Butina.ClusterData(distances, len(fingerprints), 1 - TANIMOTO, isDistData=True))


def by_rdkit(packed):
    fingerprints = [DataStructs.CreateFromBinaryText(each.tobytes()) for each in packed]
    return *timed(butina, fingerprints), peak_bytes()


def by_sparseap(packed, distinct):
    bits = np.unpackbits(packed, axis=1).view(bool)
    options = {"metric": "tanimoto", "n_clusters": "fewest", "distinct": distinct}
    sparseap.cluster_points(bits[:3000], min_similarity=0.4, **options)  # Loads the kernels.
    result, seconds = timed(sparseap.cluster_points, bits, min_similarity=TANIMOTO, **options)
    return result.clusters, seconds, peak_bytes()


def compare(packed):
    n = len(packed)
    runs = {"`fewest`": (by_sparseap, packed, False), "`--distinct`": (by_sparseap, packed, True)}
    if BUTINA_BYTES * n**2 < psutil.virtual_memory().available:
        runs = {"RDKit": (by_rdkit, packed)} | runs
    peer = None
    for tool, call in runs.items():
        clusters, seconds, peak = apart(*call)
        peer = seconds if tool == "RDKit" else peer
        ratio = f"{peer / seconds:.0f}\N{MULTIPLICATION SIGN}" if peer else ""
        row(f"{n:,}", tool, f"{clusters:,}", f"{seconds:.3g} s", ratio, f"{peak / 1e9:.1f} GB")


if __name__ == "__main__":
    sizes = list(map(int, sys.argv[2:])) or [30_000, 1_000_000]
    smiles = pd.read_csv(sys.argv[1])["SMILES"].sample(max(sizes), random_state=0)
    packed = packed_fingerprints(smiles)
    header(f"Tanimoto {TANIMOTO}", "molecules", "tool", "clusters", "time", "speed", "peak memory")
    for size in sizes:
        compare(packed[:size])
