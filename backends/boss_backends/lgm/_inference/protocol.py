"""What an engine provides: the fit at one theta, and its slopes."""

from __future__ import annotations

from typing import Protocol

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._algebra.layout import Layout, Precision
from .._algebra.protocols import Factor


class Skew(Protocol):
    """How the effects of one term depart from the Gaussian, given the other latent values."""

    @property
    def place(self) -> slice: ...

    @property
    def thirds(self) -> Array:
        """Their third cumulants."""

    def bend(self, draws: Array) -> Array:
        """Give that skew to (p, n) Gaussian draws about the mean."""


@attrs.frozen(eq=False)
class Conditional:
    """The approximation to the latent vector at one theta: Gaussian, but for any `skew`."""

    theta: Array
    log_joint: float
    mode: Array  # its centre
    factor: Factor
    precision: Precision
    converged: bool = True
    variances: Array | None = None  # (n,), which a fit at a nearby theta can start from
    skew: Skew | None = None
    is_rough: bool = False  # whether the engine's gradient is only near that of its value

    def covariance(self, places: list[int]) -> Array:
        """Of a few latent values."""
        columns = np.zeros((len(self.mode), len(places)))
        columns[places, range(len(places))] = 1
        return self.factor.solve(columns)[places] if places else np.empty((0, 0))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """(p, n) latent vectors."""
        draws = self.factor.draw(n, rng)
        return self.mode[:, None] + (draws if self.skew is None else self.skew.bend(draws))


@attrs.frozen(eq=False)
class Derivatives:
    gradient: Array  # (s,), of log_joint
    curvature: Array  # (s, s), minus its Hessian if `exact`, or else a guess
    exact: bool
    drift: Array | None = None  # (p, s), d mode / d theta
    variances: Array | None = None  # (n,), of the predictors


class LogJoint(Protocol):
    """log p(y, theta), as a search sees it."""

    layout: Layout

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        """Raises LinAlgError if H cannot be factorised.

        `start` and `variances` are from a nearby theta. `slack` is the error allowed in the value.
        It may save a factorisation, and the factor is then right only to a few per cent.
        """

    def slopes(self, at: Conditional) -> Derivatives: ...


class Engine(LogJoint, Protocol):
    cost: float  # of one fit, very roughly in nanoseconds

    @property
    def pilot(self) -> Engine:
        """A cheaper one whose modes in theta are near its own; or itself."""

    def log_joints(self, thetas: Array, starts: Array) -> Array:
        """At (m, s) thetas together, if that is quicker; NaN wherever `condition` is needed.

        `starts` (m, p) are guesses at the latent modes.
        """

    def doubts(self, at: Conditional) -> tuple[Doubt, ...]:
        """Why the approximation cannot be trusted there."""
