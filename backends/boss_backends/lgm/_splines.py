"""Smooth functions of one covariate: integrated Wiener processes and seasonal GPs.

Both are held in a basis whose coefficients are independent a priori.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from boss_asktell._common import Array, positive, read_only, whole_number

from ._checks import Matrix, refuse, vector
from ._priors import DEFAULT_SD, PCPrior, SDPrior, sd_or_prior
from ._terms import Independent, Term

Domain = tuple[float, float]


def _within(x: Array, domain: Domain, name: str) -> Array:
    # Beyond its knots a basis gains no variance, so a forecast would be falsely sure.
    slack = 1e-9 * (domain[1] - domain[0])
    refuse(
        (x < domain[0] - slack) | (x > domain[1] + slack),
        x,
        name,
        f"The term covers [{domain[0]:g}, {domain[1]:g}]; build it with a wider domain=(low, "
        "high).",
    )
    return x


@attrs.frozen(eq=False, slots=False)
class _Smooth(Term):
    x: Array
    sd: SDPrior
    domain: Domain
    boundary_variance: float

    @staticmethod
    def _read(
        x: Any, sd: Any, domain: Any, boundary_variance: float
    ) -> tuple[Array, SDPrior, Domain, float]:
        values = vector(x, "x")
        ends = vector((values.min(), values.max()) if domain is None else domain, "domain")
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(f"domain must be (low, high); got {domain!r:.80}.")
        span = (float(ends[0]), float(ends[1]))
        variance = (
            0.0 if boundary_variance == 0 else positive(boundary_variance, "boundary_variance")
        )
        return _within(values, span, "x"), sd_or_prior(sd, allow_horizon=True), span, variance

    @property
    @abc.abstractmethod
    def _sizes(self) -> tuple[int, int]:
        """How many boundary functions there are, and how many others."""

    @abc.abstractmethod
    def _bases(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The boundary functions, and those whose coefficients have variance sigma^2."""

    @abc.abstractmethod
    def _predictive_sd(self, horizon: float) -> float:
        """When sigma is 1."""

    @property
    def _horizon(self) -> float | None:
        return self.sd.horizon if isinstance(self.sd, PCPrior) else None

    @property
    def _shape(self) -> tuple[int, int]:
        boundary, others = self._sizes
        return len(self.x), boundary * bool(self.boundary_variance) + others

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd" if self._horizon is None else "predictive_sd": self.sd}

    def _design(self, at: Any = None) -> Matrix:
        x = self.x if at is None else _within(vector(at, "at"), self.domain, "at")
        boundary, others = self._bases(x)
        return np.hstack(boundary + others if self.boundary_variance else others)

    def _prior(self) -> Independent:
        width, others = self._shape[1], self._sizes[1]
        scaled = np.arange(width) >= width - others
        unit = 1.0 if self._horizon is None else self._predictive_sd(self._horizon) ** 2
        return Independent(
            np.where(scaled, unit, 1 / (self.boundary_variance or 1)), scaled.astype(float)
        )


@attrs.frozen(eq=False, slots=False, init=False)
class IWP(_Smooth):
    """An integrated Wiener process: the `order`-th derivative is sd times white noise.

    It is 0 at `origin`, by default the low end of `domain`, which is by default the range of x.
    Its polynomial part there (a slope, for order 2) has N(0, boundary_variance) coefficients; 0
    leaves it out. The basis is O-splines on `knots` equally spaced knots and the origin:
    ((x - s_i)_+^p - (x - s_i+1)_+^p) / p!, built outwards from the origin.
    """

    order: int
    knots: int
    origin: float

    def __init__(
        self,
        x: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        order: int = 2,
        knots: int = 30,
        origin: float | None = None,
        domain: Domain | None = None,
        boundary_variance: float = 1000.0,
    ) -> None:
        values, sd, (low, high), variance = self._read(x, sd, domain, boundary_variance)
        start = low if origin is None else float(vector(origin, "origin")[0])
        span = (min(low, start), max(high, start))
        sizes = whole_number(order, "order"), whole_number(knots, "knots", 2)
        self.__attrs_init__(values, sd, span, variance, *sizes, start)

    @functools.cached_property
    def _sides(self) -> list[tuple[int, Array]]:
        """For each direction from the origin, the distances of the knots."""
        offsets = np.linspace(*self.domain, self.knots) - self.origin
        least = 1e-9 * (self.domain[1] - self.domain[0])
        return [(s, np.append(0, np.sort(s * offsets[s * offsets > least]))) for s in (1, -1)]

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.order - 1, sum(len(knots) - 1 for _, knots in self._sides)

    def _bases(self, x: Array) -> tuple[list[Array], list[Array]]:
        offset, sides = (x - self.origin)[:, None], []
        for sign, knots in self._sides:
            powers = sign * offset - knots
            np.maximum(powers, 0, out=powers)
            powers **= self.order
            scale = 1 / (math.factorial(self.order) * np.sqrt(np.diff(knots)))
            sides.append((powers[:, :-1] - powers[:, 1:]) * scale)
        return [offset**power for power in range(1, self.order)], sides

    def _predictive_sd(self, horizon: float) -> float:
        power = 2 * self.order - 1
        return math.sqrt(horizon**power / power) / math.factorial(self.order - 1)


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
class Seasonal(_Smooth):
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
        boundary_variance: float = 1000.0,
    ) -> None:
        common = self._read(x, sd, domain, boundary_variance)
        sizes = whole_number(harmonics, "harmonics"), whole_number(splines, "splines", 4)
        self.__attrs_init__(*common, positive(period, "period"), *sizes)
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
