"""Affinity propagation on blocks. `driver.py` is the place to start reading."""
