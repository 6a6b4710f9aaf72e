"""The order of the points, the boundaries of the blocks, and what the blocks exchange."""
