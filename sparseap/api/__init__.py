"""The public functions for affinity propagation itself, and what they return."""
