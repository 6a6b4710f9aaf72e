"""Task graphs, and the driver that runs them."""
