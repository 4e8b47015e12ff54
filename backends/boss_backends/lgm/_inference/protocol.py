"""What an engine provides: the fit at one theta, and its slopes."""

from __future__ import annotations

from typing import Protocol

import attrs

from boss_asktell._base.types import Array

from .._algebra.layout import Layout, Precision
from .._algebra.protocols import Factor


@attrs.frozen(eq=False)
class Conditional:
    """The Gaussian approximation to the latent vector at one theta."""

    theta: Array
    log_joint: float
    mode: Array
    factor: Factor
    precision: Precision
    converged: bool = True


@attrs.frozen(eq=False)
class Slopes:
    gradient: Array  # (s,), of log_joint
    curvature: Array  # (s, s), minus its Hessian if `exact`, or else a guess
    exact: bool
    drift: Array | None = None  # (p, s), d mode / d theta
    variances: Array | None = None  # (n,), of the predictors


class Engine(Protocol):
    layout: Layout

    def condition(
        self, theta: Array, start: Array | None = None, variances: Array | None = None
    ) -> Conditional:
        """Raises LinAlgError if H cannot be factorised.

        `start` is a guess at the latent mode. The predictors' `variances` at a nearby theta may
        save the last factorisation, in which case only the value and the mode are to be used.
        """

    def log_joints(self, thetas: Array) -> Array:
        """At (m, s) thetas together, if that is quicker; NaN wherever `condition` is needed."""

    def slopes(self, at: Conditional) -> Slopes: ...
