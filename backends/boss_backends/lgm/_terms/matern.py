"""A Matern field in the plane by the SPDE method (Lindgren, Rue and Lindstrom, 2011)."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.checks import positive
from boss_asktell._base.types import Array

from .._bands import band_log_determinant
from .._checks import Matrix, coordinates
from .._priors import DEFAULT_SD, RangePrior, SDPrior, sd_or_prior
from .mesh import Mesh
from .protocol import Linked, Term


@attrs.frozen(eq=False, slots=False, init=False)
class Matern(Term):
    """A Matern field with smoothness 1 at (n, 2) `locations`, linear on each triangle of `mesh`.

    `sd` is its marginal SD; at the distance `range` the correlation is 0.14. With
    kappa = sqrt(8) / range, the precision is K inv(C) K / (4 pi kappa^2 sd^2), K = kappa^2 C + G.
    """

    locations: Array
    mesh: Mesh
    sd: SDPrior
    range: RangePrior | float

    def __init__(
        self,
        locations: ArrayLike,
        mesh: Mesh,
        sd: SDPrior = DEFAULT_SD,
        *,
        range: RangePrior | float,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(
                "mesh must be a Mesh, such as Mesh.lattice(locations, spacing=1, margin=5)."
            )
        if not isinstance(range, RangePrior):
            range = positive(range, "range, if it is not a RangePrior,")
        self.__attrs_init__(coordinates(locations, "locations"), mesh, sd_or_prior(sd), range)
        self._note_rows(locations=locations)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.locations), len(self.mesh.vertices)

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"range": self.range, "sd": self.sd}

    def _design(self, at: Any = None) -> Matrix:
        if at is None:
            return self.mesh._interpolation(self.locations, "locations")
        return self.mesh._interpolation(coordinates(at, "at"), "at")

    def _prior(self) -> Linked:
        mass, stiffness = self.mesh._finite_elements()
        squared = stiffness @ sparse.diags_array(1 / mass) @ stiffness
        pattern = sparse.coo_array(abs(squared) + abs(stiffness))
        rows, columns = pattern.row.astype(np.intp), pattern.col.astype(np.intp)
        parts = np.array(
            [mass[rows] * (rows == columns), 2 * stiffness[rows, columns], squared[rows, columns]]
        )
        log_det_plus_diagonal = band_log_determinant(stiffness)

        @functools.lru_cache(maxsize=8)
        def log_det_at(kappa_squared: float) -> float:
            return 2 * log_det_plus_diagonal(kappa_squared * mass) - float(np.log(mass).sum())

        def evaluate(distance: float, sd: float) -> tuple[Array, float]:
            kappa_squared = 8 / distance**2
            scale = 1 / (4 * math.pi * kappa_squared * sd**2)
            entries = scale * np.array([kappa_squared**2, kappa_squared, 1]) @ parts
            return entries, len(mass) * math.log(scale) + log_det_at(kappa_squared)

        return Linked(rows, columns, evaluate)
