"""What smooths of one covariate share: a basis whose coefficients are independent a priori."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import positive
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, refuse, vector
from .._priors import DEFAULT_VARIANCE, SDPrior, sd_or_prior
from .protocol import Independent, Term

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
class Smooth(Term):
    x: Array
    sd: SDPrior
    domain: Domain
    boundary_variance: float
    _is_default: bool = attrs.field(default=False, init=False, repr=False)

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

    def _note(self, x: Any, boundary_variance: float) -> None:
        self._note_rows(x=x)
        object.__setattr__(self, "_is_default", boundary_variance is DEFAULT_VARIANCE)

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
        return getattr(self.sd, "horizon", None)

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

    def _table(self) -> tuple[Matrix, Indices]:
        distinct, codes = np.unique(self.x, return_inverse=True)
        return self._design(distinct), codes

    def _prior(self) -> Independent:
        width, others = self._shape[1], self._sizes[1]
        scaled = np.arange(width) >= width - others
        unit = 1.0 if self._horizon is None else self._predictive_sd(self._horizon) ** 2
        return Independent(
            np.where(scaled, unit, 1 / (self.boundary_variance or 1)),
            scaled.astype(float),
            self._is_default,
        )
