"""Priors on hyperparameters. Each is a density in theta, the scale on which they are integrated.

theta = -2 log(x) for a positive quantity x, and log((1 + x) / (1 - x)) for a correlation.
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._common import fraction, positive, validator


class Prior:
    def _log_density(self, theta: float) -> float:
        raise NotImplementedError

    def _mode(self) -> float:
        """Of the density in theta."""
        raise NotImplementedError

    def _natural(self, theta: Any) -> Any:
        return np.exp(-theta / 2)


@attrs.frozen
class PCPrior(Prior):
    """The exponential (penalised-complexity) prior on an SD, with P(SD > upper) = probability.

    With `horizon=h`, the SD is that of an `IWP` or `Seasonal` term predicted h units ahead.
    """

    upper: float = attrs.field(validator=validator(positive))
    probability: float = attrs.field(validator=validator(fraction))
    horizon: float | None = attrs.field(
        default=None,
        kw_only=True,
        validator=validator(positive),
    )

    def _mode(self) -> float:
        return 2 * math.log(-math.log(self.probability) / self.upper)

    def _log_density(self, theta: float) -> float:
        log_scaled = (self._mode() - theta) / 2
        return log_scaled - math.exp(log_scaled) - math.log(2)


@attrs.frozen
class InverseGamma(Prior):
    """A prior on the *variance* v, with density proportional to v^(-shape - 1) exp(-scale / v)."""

    shape: float = attrs.field(validator=validator(positive))
    scale: float = attrs.field(validator=validator(positive))

    def _mode(self) -> float:
        return math.log(self.shape / self.scale)

    def _log_density(self, theta: float) -> float:
        log_scaled = theta + math.log(self.scale)
        return self.shape * log_scaled - math.exp(log_scaled) - math.lgamma(self.shape)


@attrs.frozen
class RangePrior(Prior):
    """The penalised-complexity prior on a range in the plane, with P(range < lower) = probability.

    1 / range is exponential. With a `PCPrior` on the SD, this is the joint prior of Fuglstad,
    Simpson, Lindgren and Rue (2019).
    """

    lower: float = attrs.field(validator=validator(positive))
    probability: float = attrs.field(validator=validator(fraction))

    def _mode(self) -> float:
        return -2 * math.log(-math.log(self.probability) * self.lower)

    def _log_density(self, theta: float) -> float:
        log_scaled = (theta - self._mode()) / 2
        return log_scaled - math.exp(log_scaled) - math.log(2)


@attrs.frozen
class CorrelationPrior(Prior):
    """(1 + correlation) / 2 is Beta(a, b). The default is uniform on (-1, 1)."""

    a: float = attrs.field(default=1.0, validator=validator(positive))
    b: float = attrs.field(default=1.0, validator=validator(positive))

    def _mode(self) -> float:
        return math.log(self.a / self.b)

    def _log_density(self, theta: float) -> float:
        kernel = self.a * theta - (self.a + self.b) * np.logaddexp(0, theta)
        return float(kernel - special.betaln(self.a, self.b))

    def _natural(self, theta: Any) -> Any:
        return np.tanh(theta / 2)


SDPrior = PCPrior | InverseGamma | float
DEFAULT_SD = PCPrior(1, 0.5)


def sd_or_prior(value: Any, name: str = "sd", *, allow_horizon: bool = False) -> SDPrior:
    if isinstance(value, PCPrior) and value.horizon is not None and not allow_horizon:
        raise ValueError(
            f"{name} has a horizon, which only IWP and Seasonal terms take. Leave it out."
        )
    if isinstance(value, PCPrior | InverseGamma):
        return value
    return positive(value, f"{name}, if it is not a PCPrior or an InverseGamma,")
