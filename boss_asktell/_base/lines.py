"""Trace a cheap log density along [0, 1], through any number of lobes: our one adaptive grid."""

from __future__ import annotations

import numpy as np

from .sample import WeightedSample
from .types import Array, Indices, LogDensity, Mask

FIRST_KNOTS, MOST_KNOTS = 512, 2**20
# A knot must follow from its neighbours to so many log units; or to a share of their bend, which
# takes about eight knots a lobe; or to a share of its depth, where a solver's own error is large.
_FLAT, _OF_BEND, _OF_DEPTH = 0.02, 0.15, 1e-4


def local_maxima(values: Array) -> Indices:
    """Of values along a line, the highest first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    found = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return found[np.argsort(-values[found], kind="stable")]


def _is_rough(x: Array, y: Array) -> Mask:
    """For each cell: whether a knot near it is far from the cubic through its neighbours."""
    first = np.diff(y) / np.diff(x)
    second = np.diff(first) / (x[2:] - x[:-2])
    third = np.diff(second) / (x[3:] - x[:-3])
    fourth, at = np.diff(third) / (x[4:] - x[:-4]), x[2:-2]
    inner, outer = (at - x[1:-3]) * (x[3:-1] - at), (at - x[:-4]) * (x[4:] - at)
    bend = np.maximum(np.maximum(np.abs(second[:-2]), np.abs(second[2:])), np.abs(second[1:-1]))
    allowed = _FLAT + _OF_BEND * bend * inner - _OF_DEPTH * y[2:-2]
    return np.convolve(np.abs(fourth) * inner * outer > allowed, np.ones(4)) > 0


def _is_coarse(x: Array, y: Array, accuracy: float) -> Mask:
    """For each cell: whether it is too wide for its share of the mass, or of a flatter one's."""
    widths, changes, higher = np.diff(x), np.abs(np.diff(y)), np.maximum(y[1:], y[:-1])
    found = np.zeros(len(widths), dtype=bool)
    # A cell beside a local maximum may hold a higher one.
    near = np.maximum(changes, np.maximum(np.append(changes[1:], 0), np.append(0, changes[:-1])))
    for power, limit in ((1.0, accuracy), (0.3, 10 * accuracy)):
        masses = widths * np.exp(power * higher)
        found |= masses * np.minimum(power * near + 0.02, 2) > limit * masses.sum()
    return found


def _may_rise(y: Array, depth: float = 25.0) -> Mask:
    """For each cell: whether a lobe there could reach above that depth."""
    padded = np.pad(y, 2, mode="edge")
    around = [padded[i : i + len(y) - 1] for i in range(6)]
    return np.asarray(2 * np.max(around, axis=0) - np.min(around, axis=0) > -depth)


def trace(
    function: LogDensity,
    start: WeightedSample | Array | None,
    rng: np.random.Generator,
    *,
    accuracy: float = 2e-4,
    grain: float = 0.0,
    n_first: int = FIRST_KNOTS,
    n_most: int = MOST_KNOTS,
) -> WeightedSample:
    """The trapezoid rule, with cells split until every lobe is resolved and integrated.

    A `start` is a line already traced, or knots to add to `n_first` spread ones; it is taken to
    have a knot on every lobe. No cell's share of the mass, times its change in log density, is
    left above `accuracy`; the default puts 300 cells on a normal. `grain` is the width of a whole
    number. Knots are uneven, so that no period can hide between them. It gives up after adding
    `n_most`.
    """
    if isinstance(start, WeightedSample):
        x, table = start.points[:, 0], start.table
    else:
        spread = (np.arange(n_first) + rng.uniform(0.25, 0.75, n_first)) / n_first
        x = np.unique(np.concatenate([[0, 1], spread, [] if start is None else start]).clip(0, 1))
        table = np.atleast_2d(function(x[:, None]))
    most = len(x) + n_most
    while np.isfinite(y := table[0]).any() and len(x) < most:
        relative = np.maximum(y - y.max(), -1e6)  # so that differences are finite
        rough, finite = _is_rough(x, relative), np.convolve(np.isfinite(y), np.ones(4), "full")
        rough &= finite[2:-2] == 4  # the edge of the support is a matter of mass alone
        split = rough if start is None else rough & _may_rise(relative)
        split |= _is_coarse(x, relative, accuracy)
        if not len(cells := np.flatnonzero(split & (np.diff(x) > max(grain, 1e-13)))):
            break
        # With few cells left, a call costs more than its points do.
        parts = 4 if len(cells) < FIRST_KNOTS / 4 else 2
        shares = (np.arange(1, parts) + rng.uniform(-0.2, 0.2, (len(cells), parts - 1))) / parts
        new = (x[cells, None] + shares * (x[cells + 1] - x[cells])[:, None]).ravel()
        places = np.repeat(cells + 1, parts - 1)
        x = np.insert(x, places, new)
        table = np.insert(table, places, np.atleast_2d(function(new[:, None])), axis=1)
    widths = np.diff(x)
    return WeightedSample(
        x[:, None], np.log((np.append(widths, 0) + np.append(0, widths)) / 2), table
    )


def between_knots(line: WeightedSample) -> WeightedSample:
    """A traced line as a grid of cells, each with the mean of the values at its ends."""
    x, table = line.points, (line.table[:, 1:] + line.table[:, :-1]) / 2
    return WeightedSample((x[1:] + x[:-1]) / 2, np.log(np.diff(x[:, 0])), table, (x[:, 0],))
