"""Summarise a text in two sentences. In place of the list, a file would do."""

import tempfile

import sparseap

text = [
    "Glaciers carve valleys as their weight drags stones across the bedrock.",
    "Most valleys here were shaped by glaciers.",
    "Scratches in the bedrock show where stones were dragged.",
    "The weight of glaciers presses the bedrock down.",
    "Bakers knead the dough and leave the yeast to raise it overnight.",
    "Without yeast the dough stays flat.",
    "Some bakers knead by hand.",
    "Dough that rests overnight tastes better.",
]

with tempfile.TemporaryDirectory() as store:
    sparseap.graph.sentences(text, store)
    result = sparseap.cluster(store, n_clusters=2)

print(*result.ids[result.exemplars], sep="\n")
