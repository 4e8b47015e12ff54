"""A triangulation of the plane, and its finite elements."""

from __future__ import annotations

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import Delaunay, QhullError

from boss_asktell._base.checks import positive
from boss_asktell._base.memory import require_memory
from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, coordinates, refuse

# A lattice's squares have two Delaunay triangulations. A slight shear picks the same for all.
_SHEAR = np.array([[1.0, 0.0], [1e-4, 1.0]])


def _vertices(value: ArrayLike) -> Array:
    return coordinates(value, "vertices")


@attrs.frozen(eq=False, slots=False)
class Mesh(Saved):
    """The Delaunay triangulation of (p, 2) `vertices`."""

    vertices: Array = attrs.field(converter=_vertices)

    def __attrs_post_init__(self) -> None:
        if len(np.unique(self.triangles)) < len(self.vertices):
            raise ValueError("vertices has repeated or nearly repeated rows. Drop them.")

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
