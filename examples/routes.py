"""Choose two hubs from a made-up table of flights."""

import tempfile

import pyarrow as pa

import sparseap

legs = [
    ("Portland", "Seattle", 50),
    ("Spokane", "Seattle", 65),
    ("Vancouver", "Seattle", 55),
    ("Vancouver", "Portland", 75),
    ("Seattle", "Toronto", 280),
    ("Ottawa", "Toronto", 65),
    ("Montreal", "Toronto", 80),
    ("Boston", "Toronto", 110),
]
table = pa.table(list(zip(*legs, strict=True)), ["origin", "destination", "minutes"])

with tempfile.TemporaryDirectory() as store:
    sparseap.graph.routes(table, store, stopover=90, cutoff=600, symmetric=True)
    result = sparseap.cluster(store, n_clusters=2)

for cluster, hub in enumerate(result.ids[result.exemplars]):
    print(f"{hub}:", *result.ids[result.labels == cluster])
