"""Group animals by the attributes that they share."""

import tempfile

import pyarrow as pa

import sparseap

animals = [
    ("cod", "scales", "water", "eggs", "cold"),
    ("cow", "hair", "land", "live", "warm"),
    ("echidna", "hair", "land", "eggs", "warm"),
    ("guppy", "scales", "water", "live", "cold"),
    ("lizard", "scales", "land", "eggs", "cold"),
    ("otter", "hair", "water", "live", "warm"),
]
table = pa.table(list(zip(*animals, strict=True)), ["name", "coat", "home", "young", "blood"])

with tempfile.TemporaryDirectory() as store:
    sparseap.graph.categories(table, store)
    result = sparseap.cluster(store, n_clusters=2)

for cluster, typical in enumerate(result.ids[result.exemplars]):
    print(f"{typical}:", *result.ids[result.labels == cluster])
