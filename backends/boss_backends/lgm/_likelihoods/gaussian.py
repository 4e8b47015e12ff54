"""Gaussian responses."""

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

from .._checks import per_row, refuse
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .law import Law
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class Gaussian(Rowwise):
    """y ~ N(eta, sd^2 / weights). With `allow_missing=True`, a NaN in y is predicted.

    For known SDs, give `sd` one number a row. They are kept as weights, and `sd` is then 1.
    """

    sd: SDPrior
    weights: Array | None = None

    def __init__(
        self,
        y: ArrayLike,
        sd: SDPrior | ArrayLike = DEFAULT_SD,
        *,
        allow_missing: bool = False,
        weights: ArrayLike | None = None,
    ) -> None:
        values, by_row, known = read_response(y, allow_missing), None, np.asarray(sd).ndim > 0
        for name, given, power in (
            ("weights", weights, 1),
            ("sd", sd if known else None, -2),
        ):
            if given is not None:
                each = per_row(given, name, len(values))
                refuse(each <= 0, each, name, "It must be positive; drop a row to leave it out.")
                by_row = each**power * (1 if by_row is None else by_row)
        self.__attrs_init__(values, 1.0 if known else sd_or_prior(sd), by_row)
        self._note_rows(y=y, sd=sd, weights=weights)

    @cached_property
    def _precisions(self) -> Array:
        return self._seen * (1 if self.weights is None else self.weights)

    @cached_property
    def _log_weight(self) -> float:
        return 0.0 if self.weights is None else float(self._seen @ np.log(self.weights))

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        sd = hyperparameters["sd"]
        squares = self._precisions @ (self._filled - eta) ** 2 / sd**2 - self._log_weight
        return float(-squares / 2 - self._seen.sum() * math.log(math.sqrt(2 * math.pi) * sd))

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        precision = self._precisions / hyperparameters["sd"] ** 2
        return precision * (self._filled - eta), precision

    def _log_densities(self, eta: Array, **hyperparameters: Any) -> Array:
        sds = hyperparameters["sd"] / (1 if self.weights is None else self.weights) ** 0.5
        return np.asarray(-0.5 * ((self.y - eta) / sds) ** 2 - np.log(math.sqrt(2 * math.pi) * sds))

    def _together(self, eta: Array, **hyperparameters: Any) -> tuple[Array, Array, Array]:
        slopes, precisions = self.derivatives(eta, **hyperparameters)
        squares = np.einsum("mn,mn->m", slopes, self._filled - eta) - self._log_weight
        logs = np.log(math.sqrt(2 * math.pi) * np.ravel(hyperparameters["sd"]))
        return (
            -squares / 2 - self._seen.sum() * logs,
            slopes,
            np.broadcast_to(precisions, eta.shape),
        )

    def _with_own_sds(self, eta: Array, **hyperparameters: Any) -> tuple[Any, Array, Array]:
        sds, residuals = hyperparameters["sd"], self._filled - eta
        precisions = self._precisions / sds**2
        squares, logs = precisions * residuals**2, np.log(math.sqrt(2 * math.pi) * sds)
        value = (self._log_weight - squares.sum(axis=-1)) / 2 - logs @ self._seen
        slopes = np.array([precisions * residuals, squares - self._seen])
        return value, slopes, np.array([[precisions, 2 * slopes[0]], [2 * slopes[0], 2 * squares]])

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def _predictor_scale(self) -> float:
        return self._response_sd()

    def _noise_scale(self) -> float:
        return self._predictor_scale() * math.exp(self._log_weight / self._seen.sum() / 2)

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(
            stats.norm,
            eta,
            hyperparameters["sd"] / (1 if self.weights is None else self.weights) ** 0.5,
        )
