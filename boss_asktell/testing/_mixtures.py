"""Posteriors with skew, ridges and several modes, whose evidence and moments are known."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._base.checks import as_floats
from .._base.pickling import Saved
from .._base.types import Array

SHAPES = ("skewed", "ridge", "multimodal")
_REACH = 6.0  # in SDs. The box holds so much of each part, and cuts off under 1e-8 of the mass.


@attrs.frozen(eq=False, slots=False)
class KnownMixture(Saved):
    """A mixture of the parts `centres[c] + roots[c] @ z`. Call it for `logpost`.

    z is standard normal, but its first element is skew-normal with that `slant`; or else its last
    has `bend * (z[0]^2 - 1)` added, which curves a ridge.
    """

    bounds: list[tuple[float, float]]
    weights: Array  # (c,), the mass of each mode
    centres: Array  # (c, d)
    roots: Array  # (c, d, d)
    log_evidence: float
    slant: float = 0.0
    bend: float = 0.0

    @classmethod
    def _drawn(cls, shape: str, bounds: list[tuple[float, float]], seed: int) -> KnownMixture:
        rng, (low, high), d = np.random.default_rng(seed), np.transpose(bounds), len(bounds)
        n = int(rng.integers(2, 4)) if shape == "multimodal" else 1
        slant = rng.choice([-1, 1]) * rng.uniform(2, 6) * (shape == "skewed")
        bend = rng.uniform(0.1, 0.4) * (shape == "ridge" and d > 1)
        thinness = 10 ** rng.uniform(-1.5, -0.5, d) if shape == "ridge" else np.ones(d)
        reach = np.full(d, _REACH)
        thinness[0], reach[-1] = 1, _REACH + bend * _REACH**2
        roots = np.linalg.qr(rng.standard_normal((n, d, d)))[0] * thinness
        extents = np.abs(roots) @ reach if bend else _REACH * np.linalg.norm(roots, axis=2)
        half_widths = rng.uniform(0.3, 0.45, (n, d))
        half_widths[:, 0] /= n  # each mode has its own stretch of the first axis
        roots *= (half_widths / extents * (high - low))[..., None]
        places = rng.uniform(half_widths, 1 - half_widths)
        places[:, 0] = (np.arange(n) + 0.5) / n if n > 1 else places[:, 0]
        weights, centres = rng.dirichlet(np.full(n, 6.0)), low + places * (high - low)
        return cls(bounds, weights, centres, roots, rng.uniform(-1e4, 1e4), slant, bend)

    @property
    def options(self) -> dict[str, Any]:
        """For the sampler, as a `KnownPosterior` has: none."""
        return {}

    @property
    def _shift(self) -> float:
        """The mean of z[0]."""
        return float(np.sqrt(2 / np.pi) * self.slant / np.hypot(1, self.slant))

    @property
    def _means(self) -> Array:
        return self.centres + self._shift * self.roots[..., 0]

    @property
    def mean(self) -> Array:
        """(d,)"""
        return self.weights @ self._means

    @property
    def sd(self) -> Array:
        """(d,)"""
        variances = np.ones(len(self.bounds))
        variances[0] -= self._shift**2
        variances[-1] += 2 * self.bend**2
        return np.sqrt(self.weights @ (self.roots**2 @ variances + (self._means - self.mean) ** 2))

    def __call__(self, alpha: ArrayLike) -> float:
        offsets = np.atleast_1d(as_floats(alpha, "alpha")) - self.centres
        z = np.linalg.solve(self.roots, offsets[..., None])[..., 0]
        z[:, -1] -= self.bend * (z[:, 0] ** 2 - 1)
        parts = (
            np.log(2) + special.log_ndtr(self.slant * z[:, 0]) - np.linalg.slogdet(self.roots)[1]
        )
        parts -= (z**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        return float(self.log_evidence + special.logsumexp(parts, b=self.weights))
