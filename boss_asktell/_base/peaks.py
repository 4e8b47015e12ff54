"""Local maxima of a log density on the cube, with a Gaussian fitted at each."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from .types import Array, Indices, LogDensity

_WIDEST = 0.3  # the SD of a flat direction, about that of the uniform distribution


@attrs.frozen(eq=False)
class Peak:
    point: Array  # (d,)
    height: float
    root: Array  # (d, d), with covariance root @ root.T


def differences(function: LogDensity, point: Array, steps: Array) -> tuple[Array, Array]:
    """Gradient and Hessian along the columns of `steps`, by central differences in one call."""
    d = len(point)
    i, j = np.triu_indices(d, 1)
    moves = np.vstack([steps.T, steps.T[i] + steps.T[j]])
    values = function(point + np.vstack([np.zeros(d), moves, -moves]))
    if not np.isfinite(values).all():
        return np.full(d, np.nan), np.full((d, d), np.nan)
    ahead, behind = values[1:].reshape(2, -1) - values[0]
    second = ahead + behind
    hessian = np.diag(second[:d])
    hessian[i, j] = hessian[j, i] = (second[d:] - second[i] - second[j]) / 2
    return (ahead - behind)[:d] / 2, hessian


def climb(
    function: LogDensity, start: Array, tolerance: float = 1e-2, root: Array | None = None
) -> Peak:
    """Newton's method within the cube. `function` must extend a little beyond it.

    `root` is a guess at the peak's.
    """
    d = len(start)
    point, height = start, float(function(start[None])[0])
    root = 1e-2 * np.eye(d) if root is None else root
    lengths = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 0.001])[:, None]
    for iteration in range(40):
        steps = 0.02 * root
        gradient, hessian = differences(function, point, steps)
        if np.isnan(gradient).any():  # at the edge of the support: the best that is known
            break
        to_axes = np.linalg.inv(steps)
        gradient = gradient @ to_axes
        curvatures, axes = np.linalg.eigh(-to_axes.T @ hessian @ to_axes)
        precision = (axes * np.clip(np.abs(curvatures), _WIDEST**-2, 1e18)) @ axes.T
        held = ((point <= 0) & (gradient < 0)) | ((point >= 1) & (gradient > 0))
        # Against a bound the slope sets the width.
        curvatures, axes = np.linalg.eigh(precision + np.diag(held * gradient**2))
        root = axes / np.sqrt(np.maximum(curvatures, _WIDEST**-2))
        move = np.zeros(d)
        move[~held] = np.linalg.lstsq(precision[~held][:, ~held], gradient[~held], rcond=None)[0]
        trials = np.clip(point + lengths * move, 0, 1)
        heights = function(trials)
        gain = heights.max() - height
        if gain > 0:
            point, height = trials[np.argmax(heights)], float(heights.max())
        if not gain > tolerance and iteration:
            break
    return Peak(point, height, root)


def joined(function: LogDensity, a: Peak, b: Peak) -> bool:
    """Whether the density stays above half the lower peak on the line between two peaks."""
    line = a.point + np.linspace(0, 1, 17)[1:-1, None] * (b.point - a.point)
    return bool(function(line).min() > min(a.height, b.height) - np.log(2))


def _tops(heights: Array) -> Indices:
    """The peaks that are twice as high as the valley on each side, before any higher ground."""
    slopes = np.diff(heights, prepend=-np.inf, append=-np.inf) > 0
    turns = np.flatnonzero(slopes[1:] != slopes[:-1])
    tops, extreme, is_rising = [], int(turns[0]), True
    for i, height in zip(turns.tolist(), heights[turns].tolist(), strict=True):
        if (change := (height - heights[extreme]) * (1 if is_rising else -1)) > 0:
            extreme = i
        elif change < -np.log(2):
            tops += [extreme] * is_rising
            extreme, is_rising = i, not is_rising
    return np.array(tops + [extreme] * is_rising)


def valleys(heights: Array) -> list[int]:
    """Where to cut a log density on a line into its lobes."""
    return [
        a + int(np.argmin(heights[a:b])) for a, b in itertools.pairwise(_tops(heights).tolist())
    ]
