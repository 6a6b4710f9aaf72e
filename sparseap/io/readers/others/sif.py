"""Cytoscape's SIF: a source, a kind of interaction and any number of targets, or a point alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparseap.io import edges
from sparseap.io.ids import TEXT, Batch, encode
from sparseap.io.readers.edge_list import EdgeList
from sparseap.io.text.layout import Layout, check_id
from sparseap.io.text.sample import Sample
from sparseap.options import ReadOptions, Weights

_BYTES_PER_EDGE = 16


@dataclass(frozen=True)
class _Interactions:
    layout: Layout
    weights: Weights

    @property
    def size(self) -> int:
        return self.layout.text.file.size() // _BYTES_PER_EDGE

    def read(self) -> Iterator[Batch]:
        for stretch in self.layout.text.stretches(self.layout.skip):
            found = [edge for _, some in self.layout.rows(stretch, _edges) for edge in some]
            sources, targets = (pa.chunked_array([[x[c] for x in found]], TEXT) for c in (0, 1))
            values = edges.to_similarities(np.array([edge[2] for edge in found]), self.weights)
            yield encode(sources, targets, values)._replace(caveat=stretch.caveat)


def read_sif(samples: list[Sample], name: str, options: ReadOptions) -> EdgeList:
    """Names may have blanks only if tabs divide them."""
    parts = []
    for sample in samples:
        has_tabs = b"\t" in next(sample.text.stretches(size=1 << 16)).data
        delimiter = options.delimiter or ("\t" if has_tabs else " ")
        skip = min(sample.rows) + 1 if options.header else 0
        layout = Layout(sample.text, delimiter, ".", (), skip, options.comments)
        parts.append(_Interactions(layout, options.weights))
    return EdgeList(name, parts, options, "SIF; every weight 1", typed=False, labels=["1", "3"])


def _edges(fields: list[str]) -> list[tuple[str, str, float]]:
    source = check_id(fields[0])
    if not any(fields[1:]):
        return [(source, source, np.nan)]
    if not any(fields[2:]):
        raise ValueError("an interaction has no target")
    return [(source, check_id(target), 1.0) for target in fields[2:] if target]
