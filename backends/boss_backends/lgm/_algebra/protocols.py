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
    def times(self, u: Array) -> Array:
        """A u."""

    def transposed(self, r: Array) -> Array:
        """A' r."""

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        """Raises LinAlgError if H is not positive definite."""


def is_diagonal(curvature: Any) -> bool:
    return len(curvature.shape) == 1
