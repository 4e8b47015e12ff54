"""Sums and resampling of weights that are held as logarithms."""

from __future__ import annotations

import numpy as np

from .types import Array, Indices


def log_sum(values: Array, axis: int = -1) -> Array:
    """logsumexp without SciPy's overhead, which is most of the cost at our sizes."""
    top = np.nan_to_num(values.max(axis=axis, keepdims=True), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis))


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def resample(weights: Array, n: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling: index i is drawn n * weights[i] times, rounded either way."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(n) + rng.random()) / n, "right")
