"""A mixture of Gaussians with full covariances, fitted by expectation maximisation."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from sparseap.arrays import Float64

_COMPONENTS, _ROWS_PER_DIMENSION = 8, 20
"""At most so many components, each with at least so many rows for every dimension."""
_ITERATIONS, _SETTLED = 100, 1e-3


class Mixture(NamedTuple):
    log_weights: Float64
    means: Float64
    """(components, dimensions)"""
    whiteners: Float64
    """(components, dimensions, dimensions): the inverse of each covariance's Cholesky factor."""

    def log_density(self, rows: Float64) -> Float64:
        density: Float64 = logsumexp(self.log_joint(rows), axis=1)
        return density

    def log_joint(self, rows: Float64) -> Float64:
        """(rows, components)"""
        joint = [
            log_weight
            + np.log(whitener.diagonal() / np.sqrt(2 * np.pi)).sum()
            - np.square((rows - mean) @ whitener.T).sum(axis=1) / 2
            for log_weight, mean, whitener in zip(*self, strict=True)
        ]
        return np.column_stack(joint)


def fit(rows: Float64, least_variance: float) -> Mixture:
    """It starts from groups of rows with a like spread, and so needs no seed."""
    n, dimensions = rows.shape
    components = min(_COMPONENTS, max(1, n // (_ROWS_PER_DIMENSION * dimensions)))
    shares = np.eye(components)[rows.std(axis=1).argsort().argsort() * components // n]
    previous = -np.inf
    for _ in range(_ITERATIONS):
        mixture = _maximise(rows, shares[:, shares.sum(axis=0) > 0.5], least_variance)
        joint = mixture.log_joint(rows)
        shares = softmax(joint, axis=1)
        current = logsumexp(joint, axis=1).mean()
        if current < previous + _SETTLED:
            break
        previous = current
    return mixture


def _maximise(rows: Float64, shares: Float64, least_variance: float) -> Mixture:
    """Each covariance is drawn towards a sphere, as by one more row for every dimension.

    Otherwise a component with few rows would be flat, and explain them infinitely well.
    """
    sizes = shares.sum(axis=0)
    dimensions = rows.shape[1]
    means = shares.T @ rows / sizes[:, None]
    whiteners = []
    for share, size, mean in zip(shares.T, sizes, means, strict=True):
        scatter = (share * (rows - mean).T) @ (rows - mean)
        sphere = np.eye(dimensions) * max(scatter.trace() / size, least_variance * dimensions)
        covariance = (scatter + sphere) / (size + dimensions)
        whiteners.append(np.linalg.inv(np.linalg.cholesky(covariance)))
    return Mixture(np.log(sizes / sizes.sum()), means, np.array(whiteners))
