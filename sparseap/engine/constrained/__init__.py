"""Clustering under limits on the clusters and links between points, where a member may not get
its best exemplar."""
