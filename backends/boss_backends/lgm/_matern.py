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
from scipy.spatial import Delaunay, QhullError

from boss_asktell._common import Array, Indices, positive

from ._checks import Matrix, coordinates, refuse, require_memory
from ._ordering import band_log_determinant
from ._priors import DEFAULT_SD, RangePrior, SDPrior, sd_or_prior
from ._terms import Linked, Term

# A lattice's squares have two Delaunay triangulations. A slight shear picks the same for all.
_SHEAR = np.array([[1.0, 0.0], [1e-4, 1.0]])


def _vertices(value: ArrayLike) -> Array:
    return coordinates(value, "vertices")


@attrs.frozen(eq=False, slots=False)
class Mesh:
    """The Delaunay triangulation of (p, 2) `vertices`."""

    vertices: Array = attrs.field(converter=_vertices)

    def __attrs_post_init__(self) -> None:
        if len(np.unique(self.triangles)) < len(self.vertices):
            raise ValueError("vertices has repeated or nearly repeated rows. Drop them.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.vertices,)

    @classmethod
    def lattice(cls, points: ArrayLike, *, spacing: float, margin: float) -> Mesh:
        """A square lattice over (n, 2) points and a margin round them.

        Keep the spacing under a third of the range. The field's variance is inflated within
        about one range of the mesh's edge, so make the margin that wide.
        """
        covered, spacing = coordinates(points, "points"), positive(spacing, "spacing")
        margin = 0.0 if margin == 0 else positive(margin, "margin")
        counts = np.maximum(np.ceil((np.ptp(covered, axis=0) + 2 * margin) / spacing - 1e-9), 1) + 1
        size = counts.prod()
        require_memory(
            6 * size * counts.min(), f"A mesh of {size:,.0f} vertices", "Raise the spacing."
        )
        centre = (covered.min(axis=0) + covered.max(axis=0)) / 2
        axes = [
            c + spacing * (np.arange(n) - (n - 1) / 2) for c, n in zip(centre, counts, strict=True)
        ]
        return cls(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))

    def _sheared(self, points: Array) -> Array:
        return np.asarray((points - self.vertices.mean(axis=0)) @ _SHEAR)

    @functools.cached_property
    def _delaunay(self) -> Delaunay:
        try:
            return Delaunay(self._sheared(self.vertices))
        except (QhullError, ValueError):
            raise ValueError("vertices must hold three or more points that span an area.") from None

    def _edges_and_areas(self, triangles: Indices) -> tuple[Array, Array]:
        corners = self.vertices[triangles]
        edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)  # opposite each corner
        return edges, np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2

    @functools.cached_property
    def triangles(self) -> Indices:
        """(t, 3) rows of `vertices`."""
        edges, areas = self._edges_and_areas(self._delaunay.simplices)
        return np.asarray(self._delaunay.simplices[areas > 1e-8 * (edges**2).sum(axis=(1, 2))])

    def _finite_elements(self) -> tuple[Array, Matrix]:
        """The lumped mass (p,) and the stiffness matrix (p, p) of the hat functions."""
        triangles, p = self.triangles, len(self.vertices)
        edges, areas = self._edges_and_areas(triangles)
        local = edges @ edges.transpose(0, 2, 1) / (4 * areas[:, None, None])
        rows, columns = np.repeat(triangles, 3, axis=1), np.tile(triangles, 3)
        stiffness = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(p, p))
        stiffness.data[np.abs(stiffness.data) < 1e-11] = 0  # across a right angle
        stiffness.eliminate_zeros()
        return np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), p).astype(float), stiffness

    def _interpolation(self, points: Array, name: str) -> Matrix:
        sheared, n = self._sheared(points), len(points)
        # Each search walks from the last, so visit the points strip by strip.
        strips = np.floor(sheared[:, 1] / np.ptp(self.vertices[:, 1]) * np.sqrt(len(self.vertices)))
        order, found = np.lexsort((sheared[:, 0], strips)), np.empty(n, dtype=np.intp)
        found[order] = self._delaunay.find_simplex(sheared[order], tol=1e-9)
        refuse(
            (found < 0)[:, None] & [True, False],
            points,
            name,
            "It lies outside the mesh: widen that.",
        )
        transform = self._delaunay.transform[found]
        weights = np.einsum("nij,nj->ni", transform[:, :2], sheared - transform[:, 2])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        corners = self._delaunay.simplices[found].ravel()
        return sparse.csr_array(
            (weights.ravel(), corners, 3 * np.arange(n + 1)), shape=(n, len(self.vertices))
        )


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
