"""Summarise a text in four sentences: the file given, or else the manual."""

import sys
import tempfile
from pathlib import Path

import sparseap

text = sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs"

with tempfile.TemporaryDirectory() as store:
    sparseap.graph.sentences(text, store)
    result = sparseap.cluster(store, n_clusters=4)

print(*result.ids[result.exemplars], sep="\n")
