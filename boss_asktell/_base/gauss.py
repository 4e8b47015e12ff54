"""Gauss quadrature rules."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from scipy import linalg, special

from .checks import read_only
from .types import Array


@functools.lru_cache(maxsize=16)
def gauss_hermite(k: int, dimension: int) -> tuple[Array, Array]:
    """Nodes (k^d, d) and log weights (k^d,) to integrate over R^d, exact for exp(-|z|^2 / 2)."""
    nodes, weights = special.roots_hermitenorm(k)
    index = np.array(list(itertools.product(range(k), repeat=dimension)), dtype=np.intp)
    return read_only(nodes[index]), read_only((np.log(weights) + nodes**2 / 2)[index].sum(axis=1))


def gauss_rule(x: Array, weights: Array, k: int) -> tuple[Array, Array]:
    """A discrete distribution's k-point Gauss rule: exact to degree 2k - 1, and in its range."""
    mean = weights @ x
    scale = np.sqrt(weights @ (x - mean) ** 2) or 1.0
    z, vectors = (x - mean) / scale, [np.sqrt(weights)]
    diagonal, beside = [0.0], []
    for _ in range(k - 1):  # Lanczos
        basis, new = np.array(vectors), z * vectors[-1]
        for _ in range(2):
            new = new - (basis @ new) @ basis
        if (norm := np.linalg.norm(new)) < 1e-10:
            break
        vectors.append(new / norm)
        beside.append(norm)
        diagonal.append(z @ vectors[-1] ** 2)
    nodes, axes = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside))
    return (mean + scale * nodes)[:, None], axes[0] ** 2
