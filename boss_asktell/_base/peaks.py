"""Climb a log density on the cube to its peaks, and tell which of them stand on one hill.

Two places are on one hill if the density between them stays above half that at the lower.
"""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from .types import Array, Indices, LogDensity, Mask

VALLEY = float(np.log(2))  # in log density, below the lower of two peaks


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
    function: LogDensity,
    start: Array,
    tolerance: float = 1e-2,
    root: Array | None = None,
    grains: Array | None = None,
) -> Peak:
    """Newton's method within the cube. `function` must extend a little beyond it.

    `root` is a guess at the peak's. `grains` (d,) are the widths of any steps in the function.
    """
    d = len(start)
    point, height = start, float(function(start[None])[0])
    root = 1e-2 * np.eye(d) if root is None else root
    lengths = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 0.001])[:, None]
    widest = 0.3  # the SD of a flat direction, about that of the uniform distribution
    for iteration in range(40):
        steps = 0.02 * root
        if grains is not None and grains.any():
            steps = np.diag(np.maximum(np.linalg.norm(steps, axis=1), grains))
        gradient, hessian = differences(function, point, steps)
        if np.isnan(gradient).any():  # at the edge of the support: the best that is known
            break
        to_axes = np.linalg.inv(steps)
        gradient = gradient @ to_axes
        curvatures, axes = np.linalg.eigh(-to_axes.T @ hessian @ to_axes)
        precision = (axes * np.clip(np.abs(curvatures), widest**-2, 1e18)) @ axes.T
        held = ((point <= 0) & (gradient < 0)) | ((point >= 1) & (gradient > 0))
        # Against a bound the slope sets the width.
        curvatures, axes = np.linalg.eigh(precision + np.diag(held * gradient**2))
        root = axes / np.sqrt(np.maximum(curvatures, widest**-2))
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


def are_joined(
    function: LogDensity, starts: Array, ends: Array, levels: Array, bends: int = 0
) -> Mask:
    """(m,): whether a path from each of (m, d) starts to its end stays above its level.

    The path is straight, but a leg that dips may be bent uphill across its middle, `bends` times
    over. A GP strings false tops along a curved ridge, which that follows.
    """
    starts, ends = np.broadcast_arrays(np.atleast_2d(starts), np.atleast_2d(ends))
    legs = starts + np.linspace(0, 1, 17)[1:-1, None, None] * (ends - starts)
    heights = function(legs.reshape(-1, starts.shape[1])) if len(starts) else np.empty(0)
    found = np.asarray(heights.reshape(legs.shape[:2]).min(axis=0) >= levels)
    for i in np.flatnonzero(~found) if bends else ():
        (a, b), level = (starts[i], ends[i]), np.broadcast_to(levels, found.shape)[[i]]
        bend = _crest_between(function, a, b)
        found[i] = bend.height >= level[0] and all(
            are_joined(function, start, end, level, bends - 1)[0]
            for start, end in ((a, bend.point), (bend.point, b))
        )
    return found


def _crest_between(function: LogDensity, a: Array, b: Array) -> Peak:
    """The top of the plane that cuts the line between two points in half."""
    across = np.linalg.norm(b - a) * np.linalg.svd((b - a)[None])[2][1:]

    def placed(offsets: Array) -> Array:
        return np.asarray((a + b) / 2 + (offsets - 0.5) @ across).clip(0, 1)

    crest = climb(lambda offsets: function(placed(offsets)), np.full(len(across), 0.5), 0.1)
    return attrs.evolve(crest, point=placed(crest.point))


def distinct(function: LogDensity, peaks: list[Peak]) -> list[Peak]:
    """The highest of each hill, highest first."""
    found: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        higher = np.reshape([other.point for other in found], (-1, len(peak.point)))
        if not are_joined(function, higher, peak.point, np.array(peak.height - VALLEY)).any():
            found.append(peak)
    return found


def tops_on_line(heights: Array) -> Indices:
    """The highest of each hill, in order along a line of finite log densities."""
    slopes = np.diff(heights, prepend=-np.inf, append=-np.inf) > 0
    turns = np.flatnonzero(slopes[1:] != slopes[:-1])
    tops, extreme, is_rising = [], int(turns[0]), True
    for i, height in zip(turns.tolist(), heights[turns].tolist(), strict=True):
        if (change := (height - heights[extreme]) * (1 if is_rising else -1)) > 0:
            extreme = i
        elif change < -VALLEY:
            tops += [extreme] * is_rising
            extreme, is_rising = i, not is_rising
    return np.array(tops + [extreme] * is_rising)


def valleys(heights: Array) -> list[int]:
    """Where to cut a log density on a line into its lobes."""
    return [
        a + int(np.argmin(heights[a:b]))
        for a, b in itertools.pairwise(tops_on_line(heights).tolist())
    ]
