"""Seasonal Gaussian processes."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from boss_asktell._base.checks import positive, read_only, whole_number
from boss_asktell._base.types import Array

from .._priors import DEFAULT_SD, DEFAULT_VARIANCE, SDPrior
from .smooth import Domain, Smooth


def _b_splines(size: int) -> BSpline:
    """Cubic, on [0, 1], less the first two so that value and slope are 0 at the start."""
    knots = np.concatenate([np.zeros(3), np.linspace(0, 1, size - 2), np.ones(3)])
    return BSpline(knots, np.eye(size)[:, 2:], 3)


@functools.lru_cache(maxsize=32)
def _whitener(frequency: float, size: int) -> Array:
    """T making {B cos, B sin, B} T orthonormal in the integral of (g'' + a^2 g)^2 on [0, 1]."""
    intervals, a = size - 3, frequency
    # Products oscillate at up to 2a. Gauss-Legendre on panels of 3 radians is exact to rounding.
    panels = intervals * math.ceil(a / intervals / 6)
    nodes, weights = np.polynomial.legendre.leggauss(16 if a / intervals > 1 else 10)
    x = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    splines, cos, sin = _b_splines(size), np.cos(a * x)[:, None], np.sin(a * x)[:, None]
    value, slope, bend = (splines(x, nu) for nu in range(3))
    operated = np.hstack(
        [bend * cos - 2 * a * slope * sin, bend * sin + 2 * a * slope * cos, bend + a * a * value]
    )
    operated *= np.sqrt(np.tile(weights, panels) / (2 * panels))[:, None]
    norms = np.linalg.norm(operated, axis=0)
    operated /= norms
    factor, failed = lapack.dpotrf(operated.T @ operated, clean=1)
    if not failed and np.abs(inverse := lapack.dtrtri(factor)[0]).max() < 3e3:
        return read_only(inverse / norms[:, None])
    # A long period makes the basis nearly collinear: use the root, and drop what rounding hides.
    _, singular, axes = np.linalg.svd(np.linalg.qr(operated, mode="r"))
    scales = np.where(singular > 1e-9 * singular[0], 1 / np.maximum(singular, 1e-300), 0)
    return read_only(axes.T * scales / norms[:, None])


@attrs.frozen(eq=False, slots=False, init=False)
class Seasonal(Smooth):
    """A seasonal GP: g'' + a^2 g is sd times white noise, with a = 2 pi / period.

    `harmonics` independent copies, at a, 2a, ..., share the SD, and their predictive SDs are
    added. Each starts at the low end of `domain` as cos and sin with N(0, boundary_variance)
    coefficients; 0 leaves those out. The basis is `splines` cubic B-splines times cos, sin and 1.
    """

    period: float
    harmonics: int
    splines: int

    def __init__(
        self,
        x: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        period: float,
        harmonics: int = 1,
        splines: int = 30,
        domain: Domain | None = None,
        boundary_variance: float = DEFAULT_VARIANCE,
    ) -> None:
        common = self._read(x, sd, domain, boundary_variance)
        sizes = whole_number(harmonics, "harmonics"), whole_number(splines, "splines", 4)
        self.__attrs_init__(*common, positive(period, "period"), *sizes)
        self._note(x, boundary_variance)
        cycles = (self.domain[1] - self.domain[0]) * self.harmonics / self.period
        if cycles > 2e4:
            raise ValueError(
                f"period gives {cycles:,.0f} cycles over x. Give it in the units of x."
            )

    @property
    def _frequencies(self) -> Array:
        return 2 * np.pi / self.period * np.arange(1.0, self.harmonics + 1)

    @property
    def _sizes(self) -> tuple[int, int]:
        return 2 * self.harmonics, 3 * (self.splines - 2) * self.harmonics

    def _bases(self, x: Array) -> tuple[list[Array], list[Array]]:
        offset, length = x - self.domain[0], self.domain[1] - self.domain[0] or self.period
        splines, waves, others = _b_splines(self.splines)(offset / length), [], []
        for a in self._frequencies:
            cos, sin = np.cos(a * offset)[:, None], np.sin(a * offset)[:, None]
            waves += [cos, sin]
            whitener = _whitener(float(a * length), self.splines) * length**1.5
            modulated = np.hstack([cos, sin, np.ones_like(cos)])[:, :, None] * splines[:, None]
            others.append(modulated.reshape(len(x), -1) @ whitener)
        return waves, others

    def _predictive_sd(self, horizon: float) -> float:
        a = self._frequencies
        return float((np.sqrt(horizon / 2 - np.sin(2 * a * horizon) / (4 * a)) / a).sum())
