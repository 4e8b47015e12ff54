"""Gaussian responses that come with standard errors, as in a meta-analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from boss_asktell._base.types import Array

from .._checks import per_row, refuse
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .law import Law
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class MeasuredGaussian(Rowwise):
    """y ~ N(eta, errors^2 + sd^2 / weights): known `errors`, and a residual SD besides."""

    errors: Array
    sd: SDPrior
    weights: Array

    def __init__(
        self, y: ArrayLike, errors: ArrayLike, sd: SDPrior = DEFAULT_SD, *, weights: ArrayLike = 1.0
    ) -> None:
        values = read_response(y, False)
        known = per_row(errors, "errors", len(values))
        by_row = per_row(weights, "weights", len(values))
        refuse(known < 0, known, "errors", "It cannot be negative.")
        refuse(by_row <= 0, by_row, "weights", "It must be positive; drop a row to leave it out.")
        self.__attrs_init__(values, known, sd_or_prior(sd), by_row)
        self._note_rows(y=y, errors=errors, weights=weights)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def _variances(self, sd: Any) -> Array:
        return np.asarray(self.errors**2 + sd**2 / self.weights)

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        variances = self._variances(hyperparameters["sd"])
        each = (self.y - eta) ** 2 / variances + np.log(2 * np.pi * variances)
        return float(-self._seen @ each / 2)

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        precision = self._seen / self._variances(hyperparameters["sd"])
        return precision * (self.y - eta), precision

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def _predictor_scale(self) -> float:
        return self._response_sd()

    def _noise_scale(self) -> float:
        return self._predictor_scale() * float(np.exp(np.log(self.weights).mean() / 2))

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(stats.norm, eta, np.sqrt(self._variances(hyperparameters["sd"])))
