"""Trace a cheap log density along [0, 1], through any number of lobes."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from .types import Array, Indices, Mask

Curve = Callable[[Array], Array]  # (m,) -> (m,)

FIRST_KNOTS, MOST_KNOTS = 512, 2**20
_NARROWEST = 1e-13
# A knot must follow from its neighbours to so many log units; or to a share of their bend, which
# takes about eight knots a lobe; or to a share of its depth, where a solver's own error is large.
_FLAT, _OF_BEND, _OF_DEPTH = 0.02, 0.15, 1e-4
_PROMISING = 25.0  # the depth above which knots that were said to suffice are checked all the same
# For each power of the density: the most that a cell's share of the mass, times its change in log
# density, may be. The first puts 300 cells on a normal; the second serves a guide that is too
# sharp.
_POWERS = ((1.0, 2e-4), (0.3, 2e-3))
_FLOOR = 1e6  # below the top, where -inf is put so that differences are finite


@attrs.frozen(eq=False)
class Line:
    knots: Array  # (m,), increasing from 0 to 1
    values: Array
    is_resolved: bool = True

    @property
    def log_volumes(self) -> Array:
        """The trapezoid rule's."""
        widths = np.diff(self.knots)
        return np.log((np.append(widths, 0) + np.append(0, widths)) / 2)

    @property
    def tops(self) -> Indices:
        """The local maxima, highest first."""
        padded = np.concatenate([[-np.inf], self.values, [-np.inf]])
        found = np.flatnonzero((self.values > padded[:-2]) & (self.values >= padded[2:]))
        return found[np.argsort(-self.values[found], kind="stable")]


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


def _is_coarse(x: Array, y: Array) -> Mask:
    """For each cell: whether it is too wide for its share of the mass."""
    widths, changes, higher = np.diff(x), np.abs(np.diff(y)), np.maximum(y[1:], y[:-1])
    found = np.zeros(len(widths), dtype=bool)
    # A cell beside a local maximum may hold a higher one.
    near = np.maximum(changes, np.maximum(np.append(changes[1:], 0), np.append(0, changes[:-1])))
    for power, limit in _POWERS:
        masses = widths * np.exp(power * higher)
        found |= masses * np.minimum(power * near + 0.02, 2) > limit * masses.sum()
    return found


def _may_rise(y: Array, depth: float) -> Mask:
    """For each cell: whether a lobe there could reach above that depth."""
    padded = np.pad(y, 2, mode="edge")
    around = [padded[i : i + len(y) - 1] for i in range(6)]
    return np.asarray(2 * np.max(around, axis=0) - np.min(around, axis=0) > -depth)


def trace(
    curve: Curve,
    start: Line | Array | None,
    rng: np.random.Generator,
    *,
    for_mass: bool = True,
    grain: float = 0.0,
) -> Line:
    """Split cells until every lobe is resolved; and, `for_mass`, until they integrate it.

    A `start` is taken to have a knot on every lobe. `grain` is the width of a whole number.
    Knots are uneven, so that no period can hide between them.
    """
    if isinstance(start, Line):
        x, y = start.knots, start.values
    else:
        spread = (np.arange(FIRST_KNOTS) + rng.uniform(0.25, 0.75, FIRST_KNOTS)) / FIRST_KNOTS
        x = np.unique(np.concatenate([[0, 1], spread, [] if start is None else start]).clip(0, 1))
        y = curve(x)
    most = len(x) + MOST_KNOTS
    while np.isfinite(y).any():
        relative = np.maximum(y - y.max(), -_FLOOR)
        rough, finite = _is_rough(x, relative), np.convolve(np.isfinite(y), np.ones(4), "full")
        rough &= finite[2:-2] == 4  # the edge of the support is a matter of mass alone
        split = rough if start is None else rough & _may_rise(relative, _PROMISING)
        split = (split | _is_coarse(x, relative)) if for_mass else split
        cells = np.flatnonzero(split & (np.diff(x) > max(grain, _NARROWEST)))
        if not len(cells):
            break
        if len(x) + len(cells) > most:
            return Line(x, y, is_resolved=False)
        # With few cells left, a call costs more than its points do.
        parts = 4 if len(cells) < FIRST_KNOTS / 4 else 2
        shares = (np.arange(1, parts) + rng.uniform(-0.2, 0.2, (len(cells), parts - 1))) / parts
        new = (x[cells, None] + shares * (x[cells + 1] - x[cells])[:, None]).ravel()
        places = np.repeat(cells + 1, parts - 1)
        x, y = np.insert(x, places, new), np.insert(y, places, curve(new))
    return Line(x, y)
