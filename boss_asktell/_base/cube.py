"""Points and distances in the unit cube."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .types import Array, Indices

MIN_SEPARATION = 1e-9  # between two asks


def sobol(n: int, dimension: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc  # slow to import, and workers never need it

    engine = qmc.Sobol(dimension, seed=int(rng.integers(2**63)))
    return np.asarray(engine.random_base2(max(n - 1, 1).bit_length())[:n])


def nearest_distance(points: Array, others: Array) -> Array:
    """From each of (n, d) points to the nearest of (m, d) others; inf if there are none."""
    if not len(others):
        return np.full(len(points), np.inf)
    return np.asarray(cdist(points, others).min(axis=1))


def empty_diameters(centres: Array, taken: Array) -> Array:
    """Of the ball at each with no point taken. It may overhang only so far, to keep off corners."""
    overhang = 2 * centres.shape[1] * np.minimum(centres, 1 - centres).min(axis=1)
    return np.asarray(2 * np.minimum(nearest_distance(centres, taken), overhang))


def widest_gap(taken: Array, rng: np.random.Generator) -> Array:
    """The centre of the widest empty ball in the cube, for when nothing is known."""
    candidates = sobol(1024, taken.shape[1], rng)
    return np.asarray(candidates[np.argmax(empty_diameters(candidates, taken))])


def lattice(cells: Array) -> Array:
    """The centres of a grid with these numbers of cells along the axes."""
    axes = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in cells], indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(cells))


def equal_parts(points: Array, members: Indices, k: int) -> list[Indices]:
    """Halve the members along their longest axis until there are k parts."""
    if k == 1:
        return [members]
    offsets = points[members] - points[members].mean(axis=0)
    order = members[np.argsort(offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1])]
    first, second = np.split(order, [len(members) // k * (k // 2)])
    return equal_parts(points, first, k // 2) + equal_parts(points, second, k - k // 2)
