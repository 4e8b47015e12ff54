"""What each structure of H = Q + A' W A provides: A is the design, and W the curvature."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from boss_asktell._base.types import Array, Indices

from .._checks import Matrix
from .layout import Precision


class Factor(Protocol):
    """H, factorised. Its inverse is the covariance of the latent vector."""

    log_det: float

    def solve(self, right: Array) -> Array:
        """inv(H) right, for (p,) or (p, k)."""

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        """Entries of inv(H) on its diagonal, or where Q has entries."""

    def variances(self, rows: Matrix) -> Array:
        """Of each of (m, p) linear combinations."""

    def predictor_variances(self) -> Array:
        """Of A u."""

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """(p, n), with mean 0."""


class System(Protocol):
    cost: float  # of a factorisation with its variances, very roughly in nanoseconds

    def times(self, u: Array) -> Array:
        """A u."""

    def transposed(self, r: Array) -> Array:
        """A' r."""

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        """Raises LinAlgError if H is not positive definite."""


class SparseFactor(Protocol):
    """B = L L', for a sparse B."""

    log_det: float

    def half_solve(self, right: Array, *, transpose: bool = False) -> Array:
        """inv(L) right, or inv(L') right, for (p, k)."""

    @property
    def inverse(self) -> Array:
        """The entries of inv(B) where L has them, in the places that B's had."""


class SparseSolver(Protocol):
    """A plan for factorising matrices of one pattern, whose entries are held in one vector."""

    order: Indices  # the nodes that it takes, as it numbers them; the rest go to the border
    n_values: int
    cost: float

    def index(self, rows: Indices, columns: Indices) -> Indices:
        """The place in the vector of each entry, of either triangle; -1 if it has none."""

    def factor(self, values: Array) -> SparseFactor:
        """It overwrites the values."""


class Pattern(Protocol):
    """Of the prior precision: its size, and where its linked entries are."""

    size: int
    rows: Indices
    columns: Indices


def is_diagonal(curvature: Any) -> bool:
    return len(curvature.shape) == 1
