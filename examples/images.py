"""Three textures, each photographed a little off centre. Only a moving window tells them apart."""

import tempfile

import numpy as np

import sparseap

rng = np.random.default_rng(0)
textures = rng.random((3, 24, 24))
corners = rng.integers(5, size=(18, 2))
pictures = [textures[n // 6, y : y + 20, x : x + 20] for n, (y, x) in enumerate(corners)]

for window in None, 12:
    with tempfile.TemporaryDirectory() as store:
        sparseap.graph.images(pictures, store, window=window)
        print(f"window {window}:", *sparseap.cluster(store, n_clusters=3).labels)
