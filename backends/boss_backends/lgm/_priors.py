"""Priors on hyperparameters. Each is a density in theta, the scale on which they are integrated.

theta = -2 log(x) for a positive quantity x, log((1 + x) / (1 - x)) for a correlation, and
log(x / (1 - x)) for a proportion.
"""

from __future__ import annotations

import abc
import math
import numbers
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.checks import fraction, positive, validator
from boss_asktell._base.pickling import Saved


class Prior(Saved):
    @abc.abstractmethod
    def _log_density(self, theta: Any) -> Any: ...

    @abc.abstractmethod
    def _slopes(self, theta: float) -> tuple[float, float]:
        """The first and second derivatives of the log density."""

    @abc.abstractmethod
    def _mode(self) -> float:
        """Of the density in theta."""

    def _natural(self, theta: Any) -> Any:
        return np.exp(-theta / 2)


class _GammaPrior(Prior):
    """Under which rate * exp(power * theta) is Gamma(shape, 1)."""

    @cached_property
    @abc.abstractmethod
    def _gamma(self) -> tuple[float, float, float]:
        """The shape, the power and the log of the rate."""

    def _log_density(self, theta: Any) -> Any:
        shape, power, log_rate = self._gamma
        t = power * theta + log_rate
        return (
            shape * t
            - (math.exp(t) if isinstance(t, float) else np.exp(t))
            - math.lgamma(shape)
            + math.log(abs(power))
        )

    def _slopes(self, theta: float) -> tuple[float, float]:
        shape, power, log_rate = self._gamma
        value = math.exp(power * theta + log_rate)
        return power * (shape - value), -(power**2) * value

    def _mode(self) -> float:
        shape, power, log_rate = self._gamma
        return (math.log(shape) - log_rate) / power


@attrs.frozen(slots=False)
class PCPrior(_GammaPrior):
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
    _is_default: bool = attrs.field(default=False, init=False, eq=False, repr=False)

    @cached_property
    def _gamma(self) -> tuple[float, float, float]:
        return 1.0, -0.5, math.log(-math.log(self.probability) / self.upper)


@attrs.frozen(slots=False)
class HalfNormal(_GammaPrior):
    """The prior on an SD of |N(0, scale^2)|. `horizon` is as in `PCPrior`."""

    scale: float = attrs.field(validator=validator(positive))
    horizon: float | None = attrs.field(default=None, kw_only=True, validator=validator(positive))

    @cached_property
    def _gamma(self) -> tuple[float, float, float]:
        return 0.5, -1.0, -math.log(2) - 2 * math.log(self.scale)


@attrs.frozen(slots=False)
class InverseGamma(_GammaPrior):
    """A prior on the *variance* v, with density proportional to v^(-shape - 1) exp(-scale / v)."""

    shape: float = attrs.field(validator=validator(positive))
    scale: float = attrs.field(validator=validator(positive))

    @cached_property
    def _gamma(self) -> tuple[float, float, float]:
        return self.shape, 1.0, math.log(self.scale)


@attrs.frozen(slots=False)
class RangePrior(_GammaPrior):
    """The penalised-complexity prior on a range in the plane, with P(range < lower) = probability.

    1 / range is exponential. With a `PCPrior` on the SD, this is the joint prior of Fuglstad,
    Simpson, Lindgren and Rue (2019).
    """

    lower: float = attrs.field(validator=validator(positive))
    probability: float = attrs.field(validator=validator(fraction))

    @cached_property
    def _gamma(self) -> tuple[float, float, float]:
        return 1.0, 0.5, math.log(-math.log(self.probability) * self.lower)


@attrs.frozen(slots=False)
class DegreesPrior(_GammaPrior):
    """Gamma(shape, rate) on degrees of freedom. The default is Juárez and Steel's (2010)."""

    shape: float = attrs.field(default=2.0, validator=validator(positive))
    rate: float = attrs.field(default=0.1, validator=validator(positive))

    @cached_property
    def _gamma(self) -> tuple[float, float, float]:
        return self.shape, -0.5, math.log(self.rate)


@attrs.frozen(slots=False)
class _BetaPrior(Prior):
    """Under which expit(theta) is Beta(a, b)."""

    a: float = attrs.field(default=1.0, validator=validator(positive))
    b: float = attrs.field(default=1.0, validator=validator(positive))

    def _mode(self) -> float:
        return math.log(self.a / self.b)

    def _log_density(self, theta: Any) -> Any:
        kernel = self.a * theta - (self.a + self.b) * np.logaddexp(0, theta)
        return kernel - special.betaln(self.a, self.b)

    def _slopes(self, theta: float) -> tuple[float, float]:
        share, total = float(special.expit(theta)), self.a + self.b
        return self.a - total * share, -total * share * (1 - share)


@attrs.frozen(slots=False)
class CorrelationPrior(_BetaPrior):
    """(1 + correlation) / 2 is Beta(a, b). The default is uniform on (-1, 1)."""

    def _natural(self, theta: Any) -> Any:
        return np.tanh(theta / 2)


@attrs.frozen(slots=False)
class ProportionPrior(_BetaPrior):
    """A proportion is Beta(a, b). The default is uniform on (0, 1)."""

    def _natural(self, theta: Any) -> Any:
        return special.expit(theta)


def default_sd(median: float) -> PCPrior:
    """One that the user did not state, so that a fit warns if it sets the answer."""
    prior = PCPrior(median, 0.5)
    object.__setattr__(prior, "_is_default", True)
    return prior


SDPrior = PCPrior | HalfNormal | InverseGamma | float
DEFAULT_SD = default_sd(1)
ANY_CORRELATION, ANY_PROPORTION = CorrelationPrior(), ProportionPrior()


class _Unstated(float):
    """Tells a default from the same number stated outright, of which a fit does not warn."""


DEFAULT_VARIANCE = _Unstated(1000.0)


def sd_or_prior(value: Any, name: str = "sd", *, allow_horizon: bool = False) -> SDPrior:
    if getattr(value, "horizon", None) is not None and not allow_horizon:
        raise ValueError(
            f"{name} has a horizon, which only IWP and Seasonal terms take. Leave it out."
        )
    if isinstance(value, PCPrior | HalfNormal | InverseGamma):
        return value
    return positive(value, f"{name}, if it is not a PCPrior, a HalfNormal or an InverseGamma,")


def correlation_or_prior(value: Any) -> CorrelationPrior | float:
    if isinstance(value, CorrelationPrior):
        return value
    if isinstance(value, numbers.Real) and -1 < float(value) < 1:
        return float(value)
    raise ValueError(
        f"correlation must be a CorrelationPrior or lie strictly within (-1, 1); got {value!r}."
    )


def proportion_or_prior(value: Any, name: str) -> ProportionPrior | float:
    if isinstance(value, ProportionPrior):
        return value
    return fraction(value, f"{name}, if it is not a ProportionPrior,")
