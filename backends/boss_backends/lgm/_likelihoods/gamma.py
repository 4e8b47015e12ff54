"""Positive responses whose SD is in proportion to their mean."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from boss_asktell._base.types import Array

from .._checks import refuse
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .correctable import Expected, Rows, Separable
from .law import Law
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class Gamma(Rowwise, Separable):
    """y is gamma with mean mu = exp(eta) and SD sd * mu. Its shape is 1 / sd^2."""

    sd: SDPrior

    def __init__(
        self, y: ArrayLike, sd: SDPrior = DEFAULT_SD, *, allow_missing: bool = False
    ) -> None:
        values = read_response(y, allow_missing)
        refuse(values <= 0, values, "y", "A gamma response must be positive.")
        self.__attrs_init__(values, sd_or_prior(sd))
        self._note_rows(y=y)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    @cached_property
    def _logs(self) -> Array:
        return np.log(np.nan_to_num(self.y, nan=1.0))

    def _log_constant(self, **hyperparameters: float) -> float:
        shape = hyperparameters["sd"] ** -2
        if shape < 1e4:
            each = shape * (math.log(shape) - 1) - math.lgamma(shape)
        else:  # Stirling's series, as those would cancel
            each = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
        return float(self._seen.sum() * each - self._seen @ self._logs)

    def _averaged(self, eta: Array, variances: Array | float, rows: Rows, sd: float) -> Expected:
        shape, gap = self._seen[rows] / sd**2, self._logs[rows] - eta
        excess = np.expm1(np.minimum(gap + variances / 2, 300))
        return shape * (gap - excess), shape * excess, shape * (1 + excess)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        return self._averaged(eta, 0.0, rows, hyperparameters["sd"])

    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        return self._averaged(eta, variances, slice(None), hyperparameters["sd"])

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        shape = hyperparameters["sd"] ** -2
        return Law(stats.gamma, shape, scale=np.exp(eta) / shape)

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def _first_guess(self) -> Array:
        return self._logs
