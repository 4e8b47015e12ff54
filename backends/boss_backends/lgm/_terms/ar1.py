"""A first-order autoregression."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import whole_number
from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, refuse, vector
from .._priors import (
    ANY_CORRELATION,
    DEFAULT_SD,
    CorrelationPrior,
    SDPrior,
    correlation_or_prior,
    sd_or_prior,
)
from .protocol import Linked, Term, indicators


def whole_steps(value: Any, name: str) -> Array:
    steps = vector(value, name)
    refuse(steps % 1 > 0, steps, name, "Time steps must be whole numbers.")
    return steps


def autoregression(size: int, before: Indices, after: Indices, gaps: Any) -> Linked:
    """The prior of `size` values, where each of those `after` follows one `before` by its gap."""

    def evaluate(sd: float, correlation: float) -> tuple[Array, float]:
        carried = np.broadcast_to(correlation**gaps, before.shape)
        innovation = np.maximum(1 - carried**2, 1e-300)
        extra, linked = carried**2 / innovation, -carried / innovation
        diagonal = 1 + np.bincount(before, extra, size) + np.bincount(after, extra, size)
        log_det = -2 * size * math.log(sd) - float(np.log(innovation).sum())
        return np.concatenate([diagonal, linked, linked]) / sd**2, log_det

    own = np.arange(size)
    return Linked(np.r_[own, before, after], np.r_[own, after, before], evaluate)


@attrs.frozen(eq=False, slots=False, init=False)
class AR1(Term):
    """A stationary AR(1) process over whole-numbered time steps, with marginal SD `sd`.

    Steps may repeat or be skipped. `ahead` more steps after the last can be predicted.
    """

    time: Array
    sd: SDPrior
    correlation: CorrelationPrior | float
    ahead: int

    def __init__(
        self,
        time: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        correlation: CorrelationPrior | float = ANY_CORRELATION,
        ahead: int = 0,
    ) -> None:
        self.__attrs_init__(
            whole_steps(time, "time"),
            sd_or_prior(sd),
            correlation_or_prior(correlation),
            whole_number(ahead, "ahead", 0),
        )
        self._note_rows(time=time)
        size = self._shape[1]
        require_memory(100 * size, f"An AR1 over {size:,} steps", "Give time in steps of 1.")

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.time), int(np.ptp(self.time)) + 1 + self.ahead

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd, "correlation": self.correlation}

    def _design(self, at: Any = None) -> Matrix:
        time, size = self.time if at is None else whole_steps(at, "at"), self._shape[1]
        position = time - self.time.min()
        refuse(
            (position < 0) | (position >= size),
            time,
            "at",
            "To forecast, pass AR1(..., ahead=...).",
        )
        return indicators(position.astype(np.intp), size)

    def _prior(self) -> Linked:
        steps = np.arange(size := self._shape[1])
        return autoregression(size, steps[:-1], steps[1:], 1)
