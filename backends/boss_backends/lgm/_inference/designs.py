"""Rules for integrating against a standard Gaussian in s dimensions."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from boss_asktell._base.checks import read_only
from boss_asktell._base.gauss import gauss_hermite
from boss_asktell._base.types import Array

MAX_PRODUCT_NODES = 1024
_AFFORDABLE = 3e9  # nanoseconds for all the nodes, by the engine's rough estimate


def choose_design(design: str, k: int, s: int, cost: float, *, is_thrifty: bool = False) -> str:
    if design == "auto":
        affordable = k**s <= MAX_PRODUCT_NODES and k**s * cost <= _AFFORDABLE
        fewer = s > 2 and len(standard_rule("ccd", k, s)[0]) < k**s
        return "ccd" if fewer and (is_thrifty or not affordable) else "product"
    if design == "product" and k**s > 10**6:
        raise ValueError(f"k={k} with {s} hyperparameters makes {k**s:,} nodes. Use design='ccd'.")
    return design


def _resolution_five(s: int) -> Array:
    """A two-level design whose columns are orthogonal to all products of up to three others."""
    columns: list[int] = []
    aliased: list[set[int]] = [{0}, {0}, {0}, {0}]  # products of at most 0, 1, 2 and 3 columns
    for candidate in itertools.count(1):
        if len(columns) == s:
            break
        if candidate not in aliased[3]:
            columns.append(candidate)
            for order in (3, 2, 1):
                aliased[order] |= {candidate ^ other for other in aliased[order - 1]}
    runs = range(2 ** columns[-1].bit_length())
    return np.array([[(-1.0) ** (run & column).bit_count() for column in columns] for run in runs])


@functools.lru_cache(maxsize=16)
def standard_rule(design: str, k: int, s: int) -> tuple[Array, Array]:
    """Nodes (m, s) and log weights (m,) for the integral over R^s, exact for exp(-|z|^2 / 2).

    "ccd" is a central composite design on the sphere of radius sqrt(s + 2). Its weights are
    positive and match every Gaussian moment up to the fourth.
    """
    if design == "product" or s == 0:
        return gauss_hermite(k, s)
    corners, axes = _resolution_five(s) / np.sqrt(s), np.vstack([np.eye(s), -np.eye(s)])
    nodes = np.sqrt(s + 2) * np.vstack([np.zeros(s), axes, corners])
    shares = [2 / (s + 2), 1 / (s + 2) ** 2, (s / (s + 2)) ** 2 / len(corners)]
    weights = np.repeat(shares, [1, len(axes), len(corners)])
    if s == 1:  # the corners lie on the axis
        nodes, weights = nodes[:3], np.array([4, 1, 1]) / 6
    return read_only(nodes), read_only(
        np.log(weights) + (nodes**2).sum(axis=1) / 2 + s / 2 * np.log(2 * np.pi)
    )
