"""Recover three genres from simulated ratings, of which two thirds are missing."""

import tempfile

import numpy as np
import pyarrow as pa

import sparseap

rng = np.random.default_rng(0)
films = np.array([f"{genre}-{n}" for genre in ("comedy", "horror", "western") for n in range(5)])
taste = rng.uniform(1, 5, size=(300, 3))  # Of each user for each genre.
user, film = np.nonzero(rng.random((300, 15)) < 1 / 3)
stars = np.clip(np.rint(rng.normal(taste[user, film // 5], 0.5)), 1, 5)

with tempfile.TemporaryDirectory() as store:
    sparseap.graph.ratings(pa.table({"user": user, "item": films[film], "rating": stars}), store)
    result = sparseap.cluster(store)

for cluster in range(result.clusters):
    print(*result.ids[result.labels == cluster])
