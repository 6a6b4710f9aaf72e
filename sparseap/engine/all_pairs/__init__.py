"""Clustering points on all their pairs, of which the graph has only a sample."""
