"""Files, the graph and its store, outputs and checkpoints."""
