"""From fingerprints to labels, beside RDKit's bulk Tanimoto and Butina's clustering.

    python -m benchmarks.molecules SMILES [MOLECULES ...]

SMILES is a CSV file with such a column, as is moses/dataset/data/train.csv.gz in the wheel of
molsets. A random sample of each size is taken. RDKit runs where its matrices fit in memory.
"""

import sys

import numpy as np
import pandas as pd
import psutil
from rdkit import Chem, DataStructs
from rdkit.Chem import rdFingerprintGenerator
from rdkit.ML.Cluster import Butina
from rdkit.SimDivFilters.rdSimDivPickers import LeaderPicker

import sparseap
from benchmarks.clock import apart, peak_bytes, timed
from benchmarks.markdown import header, row

BUTINA_BYTES = 29
"""For each entry of the square matrix."""


def packed_fingerprints(smiles):
    morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
    bits = (morgan.GetFingerprintAsNumPy(Chem.MolFromSmiles(each)) for each in smiles)
    return np.array(list(map(np.packbits, bits)))


def butina(fingerprints, tanimoto):
    rows = (
        np.array(DataStructs.BulkTanimotoSimilarity(each, fingerprints[:n], returnDistance=True))
        for n, each in enumerate(fingerprints)
    )
    distances = np.concatenate(list(rows))
    return len(Butina.ClusterData(distances, len(fingerprints), 1 - tanimoto, isDistData=True))


def leaders(fingerprints, tanimoto):
    """The greedy pass: it keeps each that is not near one kept before."""
    return len(LeaderPicker().LazyBitVectorPick(fingerprints, len(fingerprints), 1 - tanimoto))


def by_rdkit(method, packed, tanimoto):
    fingerprints = [DataStructs.CreateFromBinaryText(each.tobytes()) for each in packed]
    return *timed(method, fingerprints, tanimoto), peak_bytes()


def by_sparseap(distinct, packed, tanimoto):
    bits = np.unpackbits(packed, axis=1).view(bool)
    options = {"metric": "tanimoto", "n_clusters": "fewest", "distinct": distinct}
    sparseap.cluster_points(bits[:3000], min_similarity=0.4, **options)  # Loads the kernels.
    result, seconds = timed(sparseap.cluster_points, bits, min_similarity=tanimoto, **options)
    return result.clusters, seconds, peak_bytes()


def compare(packed, tanimoto, tools):
    for tool, call in tools.items():
        clusters, seconds, peak = apart(*call, packed, tanimoto)
        figures = f"{clusters:,}", f"{seconds:.3g} s", f"{peak / 1e9:.1f} GB"
        row(f"{len(packed):,}", tanimoto, tool, *figures)


if __name__ == "__main__":
    sizes = list(map(int, sys.argv[2:])) or [27_000, 1_000_000]
    smiles = pd.read_csv(sys.argv[1])["SMILES"].sample(max(sizes), random_state=0)
    packed = packed_fingerprints(smiles)
    ours = {"`fewest`": (by_sparseap, False), "with `--distinct`": (by_sparseap, True)}
    peers = {"Butina": (by_rdkit, butina), "`LeaderPicker`": (by_rdkit, leaders)}
    header("Molecules", "molecules", "Tanimoto", "tool", "clusters", "time", "peak memory")
    for size in sizes:
        fits = BUTINA_BYTES * size**2 < psutil.virtual_memory().available
        for tanimoto in (0.4, 0.7) if fits else (0.7,):
            compare(packed[:size], tanimoto, peers | ours if fits else ours)
