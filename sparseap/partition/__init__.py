"""The order of the points, and the boundaries of the blocks."""
