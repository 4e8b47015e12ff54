"""Tie the few exact fits to the many draws of theta: their weights, and which goes with which."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from boss_asktell._base.linalg import cholesky, solve_lower
from boss_asktell._base.types import Array, Indices
from boss_asktell._base.weights import calibrated


def _features(offsets: Array, whiten: Array) -> Array:
    """Moments up to the fourth; and variances and their inverses, which rest on far tails."""
    z, scales = offsets @ whiten, np.exp(np.minimum(np.hstack([offsets, -offsets]), 7))
    i, j = np.triu_indices(z.shape[1])
    return np.hstack([z, z[:, i] * z[:, j], z**2 * z, (z**2) ** 2, scales])


def fit_weights(
    fitted: Array, nodes: Indices, draws: Array, draw_nodes: Indices, weights: Array
) -> Array:
    """(m,), summing to 1 within each node, for fits at (m, s) thetas; given weighted draws.

    Each fit starts with the mass of its node's draws that lie nearest to it. Those shares are then
    calibrated, so that the fits have the draws' moments. Both are in order of node.
    """
    masses = np.bincount(draw_nodes, weights, nodes[-1] + 1).astype(float) + 1e-300
    if len(fitted) == len(masses):
        return np.ones(len(fitted))
    centres = np.transpose([np.bincount(draw_nodes, weights * x, len(masses)) for x in draws.T])
    fitted, draws = (
        x - (centres / masses[:, None])[k] for x, k in ((fitted, nodes), (draws, draw_nodes))
    )
    spread = draws.T * weights @ draws
    whiten = solve_lower(cholesky(spread + 1e-14 * (one := np.eye(len(spread)))), one).T
    own_features, features = _features(fitted, whiten), _features(draws, whiten)
    fitted, draws, shares = fitted @ whiten, draws @ whiten, np.ones(len(fitted))
    starts, firsts = (np.searchsorted(k, np.arange(len(masses) + 1)) for k in (nodes, draw_nodes))
    for k in np.flatnonzero(np.diff(starts) > 1):
        own, near = slice(starts[k], starts[k + 1]), slice(firsts[k], firsts[k + 1])
        nearest = cdist(draws[near], fitted[own], "sqeuclidean").argmin(axis=1)
        counted = np.bincount(nearest, weights[near], own.stop - own.start) / masses[k]
        shares[own] = counted + 1e-3 * np.exp(-(fitted[own] ** 2).sum(axis=1) / 2) + 1e-12
    targets = weights @ features
    sds = np.sqrt(weights @ (features - targets) ** 2) + 1e-300
    return calibrated(shares, (own_features - targets) / sds, 1e-4, nodes, masses)


def matched(first: Array, second: Array) -> Indices:
    """An order of the second (n, s) points that puts each near its row of the first.

    Both sets are cut at the same rank along their longest axis, and so on within each part. The
    first has few distinct rows, and a part that holds only one of them is not cut.
    """
    order, scales = np.empty(len(first), dtype=np.intp), second.std(axis=0) + 1e-300
    first, second = first / scales, second / scales
    parts = [(np.arange(len(first)), np.arange(len(first)))]
    while parts:
        ours, theirs = parts.pop()
        own = first[ours]
        if not np.ptp(own, axis=0).any():
            order[ours] = theirs
            continue
        axis = np.argmax(np.where(np.ptp(own, axis=0) > 0, own.var(axis=0), -1))
        values = np.unique(own[:, axis])
        is_low = own[:, axis] < np.clip(own[:, axis].mean(), values[1], values[-1])
        low, high = np.split(theirs[np.argsort(second[theirs, axis])], [is_low.sum()])
        parts += [(ours[is_low], low), (ours[~is_low], high)]
    return order
