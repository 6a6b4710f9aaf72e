"""The memory that a run needs."""

import numpy as np

from sparseap.io.store import Store


def memory_needed(store: Store) -> int:
    rows = 4 + np.dtype(store.manifest.similarity_type).itemsize
    return (rows + 24) * store.n_edges + 200 * store.n_points
