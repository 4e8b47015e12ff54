"""Times whose log is the predictor plus noise: the accelerated failure time models."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.types import Array

from .._checks import refuse
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .correctable import Expected, Rows, Separable
from .law import Law
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class Lifetime(Rowwise, Separable):
    sd: SDPrior

    def __init__(self, y: ArrayLike, sd: SDPrior = DEFAULT_SD) -> None:
        values = read_response(y, False)
        refuse(values <= 0, values, "y", "A time must be positive, as its log is modelled.")
        self.__attrs_init__(values, sd_or_prior(sd))
        self._note_rows(y=y)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    @cached_property
    def _logs(self) -> Array:
        return np.log(self.y)

    def _log_constant(self, **hyperparameters: float) -> float:
        return float(-self._seen @ (self._logs + math.log(hyperparameters["sd"])))

    def _width(self, **hyperparameters: Any) -> Any:
        return hyperparameters["sd"]

    def _bend_width(self, **hyperparameters: float) -> float:
        return hyperparameters["sd"] / 2

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def _first_guess(self) -> Array:
        return self._logs


@attrs.frozen(eq=False, slots=False, init=False)
class Weibull(Lifetime):
    """log y = eta + sd * G, for G of Gumbel's law of minima, as in R's survreg.

    So the shape is 1 / sd, and the scale is exp(eta). Wrap it in `Censored` for censored times.
    """

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        sd, seen = hyperparameters["sd"], self._seen[rows]
        hazard = np.exp(np.minimum(z := (self._logs[rows] - eta) / sd, 300))
        return seen * (z - hazard), seen * (hazard - 1) / sd, seen * hazard / sd**2

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(stats.weibull_min, 1 / hyperparameters["sd"], scale=np.exp(eta))

    def _mean_shift(self, **hyperparameters: float) -> Any:
        return special.gammaln(1 + hyperparameters["sd"])


@attrs.frozen(eq=False, slots=False, init=False)
class LogNormal(Lifetime):
    """log y ~ N(eta, sd^2), with the density of y itself. Wrap it in `Censored` if need be."""

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        sd, seen = hyperparameters["sd"], self._seen[rows]
        z = (self._logs[rows] - eta) / sd
        return -seen * (z**2 + math.log(2 * math.pi)) / 2, seen * z / sd, seen / sd**2 + 0 * z

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(stats.lognorm, hyperparameters["sd"], scale=np.exp(eta))

    def _mean_shift(self, **hyperparameters: float) -> Any:
        return hyperparameters["sd"] ** 2 / 2
