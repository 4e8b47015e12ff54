"""Leave-one-out by Pareto-smoothed importance sampling (Vehtari and others, 2024)."""

from __future__ import annotations

import numpy as np
from scipy import special

from boss_asktell._base.types import Array

TRUSTED_SHAPE = 0.7
_ROWS_AT_ONCE = 500


def _pareto(excesses: Array) -> tuple[Array, Array]:
    """The shape and scale of each sorted row (n, m), by Zhang and Stephens' posterior mean."""
    m = excesses.shape[1]
    candidates = 40  # for the Pareto fit
    spacing = 1 - np.sqrt(candidates / (np.arange(candidates) + 0.5))
    rates = 1 / excesses[:, -1:] + spacing / (3 * excesses[:, [int(m / 4 + 0.5) - 1]])
    shapes = np.log1p(-rates[..., None] * excesses[:, None]).mean(axis=2)
    profile = m * (np.log(-rates / shapes) - shapes - 1)
    rate = (special.softmax(profile, axis=1) * rates).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excesses).mean(axis=1)
    return (m * shape + 5) / (m + 10), -shape / rate  # a weak prior draws the shape towards 0.5


def _smoothed(log_densities: Array) -> tuple[Array, Array]:
    n_draws = log_densities.shape[1]
    m = int(min(n_draws / 5, 3 * np.sqrt(n_draws)))
    falling = -np.sort(-log_densities, axis=1)
    log_weights = falling[:, -1:] - falling
    cutoff = np.exp(log_weights[:, -m - 1, None])
    excesses = np.exp(log_weights[:, -m:]) - cutoff
    varies, shapes = excesses[:, m // 8] > 1e-12 * excesses[:, -1], np.zeros(len(falling))
    shapes[~varies & (log_weights[:, -m - 1] < -1)] = np.inf  # a few draws dwarf the rest
    shapes[varies], scales = _pareto(excesses[varies])
    levels = -np.log1p(-(np.arange(m) + 0.5) / m)
    tail = scales[:, None] * levels * special.exprel(np.minimum(shapes[varies, None] * levels, 500))
    log_weights[varies, -m:] = np.minimum(np.log(cutoff[varies] + tail), 0)
    return special.logsumexp(special.log_softmax(log_weights, axis=1) + falling, axis=1), shapes


def left_out(log_densities: Array) -> tuple[Array, Array]:
    """From (draws, rows): each row's log density given the others, and its Pareto shape."""
    starts = range(0, log_densities.shape[1], _ROWS_AT_ONCE)
    parts = [_smoothed(log_densities[:, i : i + _ROWS_AT_ONCE].T) for i in starts]
    values, shapes = np.concatenate(parts, axis=1)
    return values, shapes
