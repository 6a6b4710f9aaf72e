"""Choosing the preference: quantiles, exactly K clusters, sweeps."""
