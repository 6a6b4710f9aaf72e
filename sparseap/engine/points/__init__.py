"""Graphs that are made from points, and clustering the points themselves."""
