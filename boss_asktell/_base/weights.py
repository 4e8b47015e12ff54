"""Sums and resampling of weights that are held as logarithms."""

from __future__ import annotations

import numpy as np

from .types import Array, Indices

GOLDEN_RATIO = (1 + 5**0.5) / 2  # whose multiples spread evenly round a circle


def log_sum(values: Array, axis: int = -1) -> Array:
    """logsumexp without SciPy's overhead, which is most of the cost at our sizes."""
    top = np.nan_to_num(values.max(axis=axis, keepdims=True), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis))


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def calibrated(
    weights: Array,
    features: Array,
    stiffness: float,
    groups: Indices | None = None,
    masses: Array | None = None,
) -> Array:
    """Weights (n,) tilted exponentially, so that the features (n, k) average 0 (raking).

    `stiffness` is a ridge penalty on the tilt, which leaves unmet what would cost too much. The
    weights sum to 1 within each of any `groups`, which are in order and have those `masses`.
    """
    groups = np.zeros(len(weights), dtype=np.intp) if groups is None else groups
    masses = np.ones(1) if masses is None else masses
    starts = np.flatnonzero(np.diff(groups, prepend=-1))

    def tilted(tilt: Array) -> tuple[float, Array]:
        logs = np.log(weights) + features @ tilt
        tops = np.maximum.reduceat(logs, starts)
        totals = np.add.reduceat(found := np.exp(logs - tops[groups]), starts)
        cost = masses @ (tops + np.log(totals)) + stiffness * tilt @ tilt / 2
        return float(cost), found / totals[groups]

    cost, shares = tilted(tilt := np.zeros(features.shape[1]))
    for _ in range(50):  # Newton's method, on the dual
        means = np.add.reduceat(shares[:, None] * features, starts)
        centred, gradient = features - means[groups], masses @ means + stiffness * tilt
        hessian = centred.T * (shares * masses[groups]) @ centred + stiffness * np.eye(len(tilt))
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < 1e-10:
            break
        while (trial := tilted(tilt - step))[0] > cost and np.abs(step).max() > 1e-12:
            step /= 2
        tilt, (cost, shares) = tilt - step, trial
    return shares


def summarised(values: Array, weights: Array, level: float = 0.95) -> Array:
    """(4, k): the mean, the SD and the central interval of each column of a weighted sample."""
    values, weights = values[weights > 1e-12], weights[weights > 1e-12] / weights.sum()
    levels, ends = [(1 - level) / 2, (1 + level) / 2, 0.025, 0.975], np.empty((4, values.shape[1]))
    for j, order in enumerate(np.argsort(values.T)):
        ends[:, j] = np.interp(
            levels, np.cumsum(weights[order]) - weights[order] / 2, values[order, j]
        )
    # A tail with no variance, such as a range's, must not leave the moments to its farthest draw.
    reach = 10 * (ends[3] - ends[2])
    values = np.clip(values, ends[2] - reach, ends[3] + reach)
    means = weights @ values / weights.sum()
    return np.vstack([means, np.sqrt(weights @ (values - means) ** 2), ends[:2]])


def resample(weights: Array, n: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling: index i is drawn n * weights[i] times, rounded either way."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(n) + rng.random()) / n, "right")
