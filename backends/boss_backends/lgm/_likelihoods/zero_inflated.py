"""Counts with more zeros than a Poisson has."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.types import Array

from .._priors import ANY_PROPORTION, ProportionPrior, proportion_or_prior
from .correctable import Expected, Rows
from .counts import Counts


@attrs.frozen(eq=False)
class _ZeroInflatedLaw:
    """The part of scipy.stats' interface that results use."""

    rate: Array
    zeros: Any

    def logpmf(self, y: Array) -> Array:
        counted = np.log1p(-self.zeros) + stats.poisson.logpmf(y, self.rate)
        return np.where(y == 0, np.logaddexp(np.log(self.zeros), counted), counted)

    def cdf(self, y: Array) -> Array:
        return np.asarray(
            (y >= 0) * self.zeros + (1 - self.zeros) * stats.poisson.cdf(y, self.rate)
        )

    def sf(self, y: Array) -> Array:
        return np.asarray((y < 0) * self.zeros + (1 - self.zeros) * stats.poisson.sf(y, self.rate))

    def logcdf(self, y: Array) -> Array:
        return np.log(self.cdf(y))

    def logsf(self, y: Array) -> Array:
        return np.log(self.sf(y))

    def var(self) -> Array:
        return np.asarray((1 - self.zeros) * self.rate * (1 + self.zeros * self.rate))

    def rvs(self, random_state: np.random.Generator) -> Array:
        kept = random_state.random(self.rate.shape) >= self.zeros
        return np.asarray(kept * random_state.poisson(self.rate))


@attrs.frozen(eq=False, slots=False, init=False)
class ZeroInflatedPoisson(Counts):
    """y is 0 with probability `zeros`, and otherwise Poisson(exposure * exp(eta)).

    The mean response counts those zeros: it is (1 - zeros) * exposure * exp(eta).
    """

    zeros: ProportionPrior | float
    _log_concave: ClassVar[bool] = False

    def __init__(
        self,
        y: ArrayLike,
        exposure: ArrayLike = 1.0,
        *,
        zeros: ProportionPrior | float = ANY_PROPORTION,
        allow_missing: bool = False,
    ) -> None:
        share = proportion_or_prior(zeros, "zeros")
        self.__attrs_init__(*self._read(y, exposure, allow_missing), share)
        self._note_rows(y=y, exposure=exposure)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"zeros": self.zeros}

    def _mean_shift(self, **hyperparameters: float) -> float:
        return math.log(max(1 - hyperparameters["zeros"], 1e-300))

    def _log_constant(self, **hyperparameters: float) -> float:
        return self._constant + self._seen.sum() * self._mean_shift(**hyperparameters)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        y, mean = self._filled[rows], self._mean(eta, rows)
        log_odds = math.log(hyperparameters["zeros"]) - self._mean_shift(**hyperparameters)
        log_odds_by_row = np.where(self.y[rows] == 0, log_odds, -np.inf)
        counted = special.expit(-mean - log_odds_by_row)  # the chance that y came from the Poisson
        expected = counted * mean
        seen, kernel = self._seen[rows], y * eta + np.logaddexp(-mean, log_odds_by_row)
        return seen * kernel, seen * (y - expected), seen * expected * (1 - mean * (1 - counted))

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return _ZeroInflatedLaw(self.exposure * np.exp(eta), hyperparameters["zeros"])
