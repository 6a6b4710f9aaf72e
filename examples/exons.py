"""Find two genes that are planted among 2,000 probes of noise, a few of which fit by chance."""

import tempfile

import numpy as np

import sparseap

rng = np.random.default_rng(0)
levels = rng.normal(size=(2000, 12))  # A row for each probe, and a column for each tissue.
for exons in [300, 302, 303, 307, 311], [1200, 1201, 1205, 1206]:
    levels[exons] = rng.normal(size=12) + 0.2 * levels[exons]
levels *= rng.lognormal(sigma=0.5, size=(2000, 1))  # Probes differ in sensitivity.

with tempfile.TemporaryDirectory() as store:
    sparseap.graph.exons(levels, store, cost=15)
    result = sparseap.cluster(store)

for gene in range(1, result.clusters):  # Cluster 0 is the background.
    print("gene:", *result.ids[result.labels == gene])
