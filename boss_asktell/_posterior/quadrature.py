"""Small rules with positive weights that stand in for a whole posterior."""

from __future__ import annotations

import itertools
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, special

from .._base.checks import as_floats, read_only
from .._base.cube import equal_parts
from .._base.labels import warn_of_indexes
from .._base.peaks import Peak, valleys
from .._base.pickling import Saved
from .._base.tables import table
from .._base.types import Array, Indices
from .._base.weights import calibrated, resample

MIN_MODE_MASS = 0.005  # a lighter mode shares the rule of a neighbour
REST = -1  # the label of all those together, if they are too many for that
_NOTABLE_REST = 0.02


def _points(value: Any) -> Array:
    points = as_floats(value, "points")
    return read_only(points[:, None] if points.ndim == 1 else points)


def _weights(value: Any) -> Array:
    return read_only(as_floats(value, "weights"))


@attrs.frozen(eq=False, slots=False, init=False, repr=False)
class QuadratureRule(Saved):
    """E f(alpha) is about weights @ f(points). `points` is (m, d); `weights` (m,) sum to 1."""

    points: Array = attrs.field(converter=_points)
    weights: Array = attrs.field(converter=_weights)

    def __init__(self, points: ArrayLike, weights: ArrayLike) -> None:
        warn_of_indexes(points=points, weights=weights)
        self.__attrs_init__(points, weights)

    def __attrs_post_init__(self) -> None:
        if (
            self.points.ndim != 2
            or self.weights.shape != self.points.shape[:1]
            or not np.isfinite(self.points).all()
        ):
            raise ValueError(
                f"points must be finite and (m, d), and weights (m,); got {self.points.shape} and "
                f"{self.weights.shape}."
            )
        if not ((self.weights > 0).all() and abs(self.weights.sum() - 1) < 1e-8):
            raise ValueError(
                "weights must be positive and sum to 1. Drop any zeros, and divide by their sum."
            )

    def __repr__(self) -> str:
        rows = [
            [f"{w:.4f}", *(f"{x:.7g}" for x in p)]
            for w, p in zip(self.weights[:20], self.points, strict=False)
        ]
        return (
            f"QuadratureRule of {len(self.weights)} nodes (weight, then alpha)\n{table(rows)}"
            + "\n..." * (len(self.weights) > 20)
        )


def basins_on_line(log_density: Array, weights: Array) -> Indices:
    """Label the cells of a grid by mode, cutting at valleys under half the height of both sides."""
    heights = np.maximum(log_density, log_density.max() - 700)
    cuts = valleys(heights)
    masses = np.add.reduceat(weights, [0, *cuts])
    lobes = np.searchsorted(cuts, np.arange(len(weights)), side="right")
    heavy = masses >= min(MIN_MODE_MASS, masses.max())
    if masses[~heavy].sum() >= _NOTABLE_REST:
        return np.where(heavy, np.cumsum(heavy) - 1, REST)[lobes]
    # A light lobe joins the heavy one on its side of the deepest valley between two.
    kept = [
        min(cuts[a:b], key=heights.__getitem__)
        for a, b in itertools.pairwise(np.flatnonzero(heavy))
    ]
    return np.searchsorted(kept, np.arange(len(weights)), side="right")


def basins_around(peaks: list[Peak], points: Array, weights: Array) -> Indices:
    """Label points by the peak whose Gaussian is highest there."""
    scores = np.array(
        [
            p.height - (np.linalg.solve(p.root, (points - p.point).T) ** 2).sum(axis=0) / 2
            for p in peaks
        ]
    )
    heavy = np.bincount(scores.argmax(axis=0), weights, len(peaks)) >= MIN_MODE_MASS
    return np.asarray(scores[heavy].argmax(axis=0))


def _degree(k: int, d: int) -> int:
    degree = {1: 2 * k - 1, 2: k}.get(d, max(k - 1, 2))
    max_moments = 300
    while degree > 2 and math.comb(d + degree, d) > max_moments:
        degree -= 1
    return degree


def moment_rule(
    points: Array, weights: Array, k: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A subset of the points, reweighted to keep every moment up to a degree.

    Non-negative least squares keeps at most one point a moment (Tchakaloff's theorem).
    """
    d, mean = points.shape[1], weights @ points
    if k == 1:
        return mean[None], np.ones(1)
    scaled = (points - mean) / np.sqrt(weights @ (points - mean) ** 2 + 1e-300)
    root = np.linalg.cholesky((scaled.T * weights) @ scaled + 1e-12 * np.eye(d))
    z, degree = linalg.solve_triangular(root, scaled.T, lower=True), _degree(k, d)
    powers = [
        list(p)
        for n in range(degree + 1)
        for p in itertools.combinations_with_replacement(range(d), n)
    ]
    target = np.array([z[power].prod(axis=0) @ weights for power in powers])
    # Far, light points may carry much of a moment, so some must be among the candidates.
    radius = 1 + (z**2).sum(axis=0)
    chosen = np.unique(
        [
            resample(weights * radius**p, 4 * len(powers) + 200, rng)
            for p in (0, 1, degree / 2 + 0.5)
        ]
    )
    moments = np.array([z[:, chosen][power].prod(axis=0) for power in powers])
    priority = np.array([100.0 if len(power) <= 2 else 1.0 for power in powers]) / np.sqrt(
        (moments**2).mean(axis=1) + 1e-30
    )
    moments *= priority[:, None]
    norms = np.linalg.norm(moments, axis=0)
    solved = optimize.nnls(moments / norms, target * priority, maxiter=50 * len(chosen))[0] / norms
    return points[chosen][solved > 0], solved[solved > 0] / solved.sum()


def spread_rule(
    points: Array, weights: Array, k: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """At most k of the points, spread like the mass, and tilted to its moments and tails."""
    heaviest = np.argsort(-weights, kind="stable")[:k]
    heaviest = heaviest[: np.searchsorted(np.cumsum(weights[heaviest]), 1 - 1e-4) + 1]
    if weights[heaviest].sum() > 0.999:  # as on a lattice
        return points[heaviest], weights[heaviest] / weights[heaviest].sum()
    offsets = points - weights @ points
    offsets /= np.sqrt(weights @ offsets**2) + 1e-300
    variances, axes = np.linalg.eigh(offsets.T * weights @ offsets)
    white = offsets @ axes[:, variances > 1e-12] / np.sqrt(variances[variances > 1e-12])
    # The tails get more points, and lighter ones, out to a mean square of 5.
    favour = (1 + np.minimum((white**2).mean(axis=1), 5)) ** 2
    cells = equal_parts(white, resample(weights * favour, 16 * k, rng), k)
    chosen = [c[np.argmin(((white[c] - white[c].mean(axis=0)) ** 2).sum(axis=1))] for c in cells]
    start = np.array([(1 / favour[cell]).sum() for cell in cells])
    z, (i, j) = white[chosen], np.triu_indices(white.shape[1])
    errors = [z, z[:, i] * z[:, j] - (i == j)]
    for x in offsets.T if k >= 16 * (points.shape[1] + 1) else ():  # then each tail has some points
        ends = np.quantile(x, [0.025, 0.975], weights=weights, method="inverted_cdf")
        below = special.expit((ends - x[:, None]) * 20)
        errors.append((below[chosen] - weights @ below) / 0.05)
    # A heavy tail would otherwise drag the weights far.
    tilted = calibrated(start, np.hstack(errors), stiffness=0.01)
    distinct, where = np.unique(chosen, return_inverse=True)
    return points[distinct], np.bincount(where, tilted).astype(float)
