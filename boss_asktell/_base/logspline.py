"""A smooth density from a weighted sample: a logspline, after Kooperberg and Stone (1991).

The log density is a quadratic spline, fitted by maximum likelihood, so it keeps the sample's mean
and variance. A knot is added wherever its distribution function strays from the sample's by over
twice the Monte Carlo error there. So a normal stays a bell, and a narrow mode or an empty valley
gets all the knots that it needs.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from .types import Array, Indices


def _cell_edges(x: Array, reached: Array, n: int = 256) -> Array:
    """Fine where the mass is, where the points are, and across the range; and round each gap."""
    levels = (1 - np.cos(np.linspace(0, np.pi, n))) / 2
    by_mass = np.interp(levels, reached, x)
    by_count = np.interp(levels * (len(x) - 1), np.arange(len(x)), x)
    spacings = np.diff(x) * np.minimum(reached[1:], 1 - reached[:-1])
    gaps = np.argsort(-spacings)[: n // 4]
    even = np.linspace(x[0], x[-1], n)
    edges = np.unique(np.concatenate([by_mass, by_count, x[gaps], x[gaps + 1], even]))
    kept = np.diff(edges, prepend=-np.inf) > 1e-12 * np.abs(edges).max()
    return np.append(edges[kept][:-1], x[-1])


def _fitted(edges: Array, masses: Array, knots: Indices, start: Array) -> Array:
    """The log density in each cell, by Newton's method from the spline nearest to `start`."""
    padded = np.pad(edges[knots], 2, mode="edge")
    design = BSpline.design_matrix((edges[1:] + edges[:-1]) / 2, padded, 2)
    basis = design.data.reshape(-1, 3)
    columns = design.indices.reshape(-1, 3)
    size = design.shape[1]
    log_widths = np.log(np.diff(edges))

    def solved(precisions: Array, residuals: Array) -> Array:
        bands = np.zeros((3, size))
        for lag in range(3):
            products = basis[:, lag:] * basis[:, : 3 - lag] * precisions[:, None]
            bands[lag] = np.bincount(columns[:, : 3 - lag].ravel(), products.ravel(), size)
        bands[0] = bands[0] * (1 + 1e-9) + 1e-14
        right = np.bincount(columns.ravel(), (basis * residuals[:, None]).ravel(), size)
        coefficients = linalg.solveh_banded(bands, right, lower=True, check_finite=False)
        return np.asarray((basis * coefficients[columns]).sum(axis=1))

    def score(heights: Array) -> float:
        return float(masses @ heights - np.exp(np.minimum(heights + log_widths, 50)).sum())

    precisions = np.exp(start + log_widths) + 1e-3 / len(masses)
    heights = solved(precisions, precisions * start)
    heights -= special.logsumexp(heights + log_widths)
    for _ in range(50):
        expected, before = np.exp(heights + log_widths), score(heights)
        step = solved(expected, masses - expected)
        trials = (heights + length * step for length in 0.5 ** np.arange(30))
        heights = next((trial for trial in trials if score(trial) >= before), heights)
        if step @ (masses - expected) < 1e-6:
            break
    return np.asarray(heights - special.logsumexp(heights + log_widths))


def smoothed(values: Array, weights: Array, negligible: float = 1e-4) -> tuple[Array, Array]:
    """The edges (m + 1,) and masses (m,) of fine cells. A smaller mass may be misplaced."""
    order = np.argsort(values)
    x, weights = values[order], weights[order] / weights.sum()
    total = np.cumsum(weights)
    kept = slice(np.searchsorted(total, 1e-7), np.searchsorted(total, 1 - 1e-7) + 1)
    x, weights, reached = x[kept], weights[kept], (total - weights / 2)[kept]
    if np.ptp(x) <= 1e-9 * np.abs(x).max():
        return x[[0, -1]], np.ones(1)
    edges = _cell_edges(x, reached)
    origin, span = edges[0], edges[-1] - edges[0]
    unit, m = (edges - origin) / span, len(edges) - 1
    cells = np.searchsorted(edges[1:-1], x)
    masses = np.bincount(cells, weights, m) / weights.sum()
    variances = np.bincount(cells, weights**2, m)
    # The first knots hold the tails apart from the bulk, whose error would hide theirs.
    first = np.searchsorted(np.cumsum(masses), special.ndtr([-2.4, -1.6, -0.6, 0.6, 1.6, 2.4]))
    knots, heights = np.unique([0, *first, m]), np.zeros(m)
    while True:
        heights = _fitted(unit, masses, knots, heights)
        fitted = np.exp(heights) * np.diff(unit)
        strayed = np.append(0, np.cumsum(fitted - masses))
        within = np.abs(strayed[1:] - np.repeat(strayed[knots[:-1]], np.diff(knots)))
        allowed = 2 * np.sqrt(np.add.reduceat(variances, knots[:-1])) + negligible
        is_split = (np.maximum.reduceat(within, knots[:-1]) > allowed) & (np.diff(knots) > 1)
        if not is_split.any():
            return edges, fitted
        knots = np.union1d(knots, ((knots[1:] + knots[:-1]) // 2)[is_split])
