"""Gaussian responses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.types import Array

from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class Gaussian(Rowwise):
    """y ~ N(eta, sd^2). With `allow_missing=True`, a NaN in y is predicted."""

    sd: SDPrior

    def __init__(
        self, y: ArrayLike, sd: SDPrior = DEFAULT_SD, *, allow_missing: bool = False
    ) -> None:
        self.__attrs_init__(read_response(y, allow_missing), sd_or_prior(sd))
        self._note_rows(y=y)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        sd = hyperparameters["sd"]
        squares = self._seen @ (self._filled - eta) ** 2 / sd**2
        return float(-squares / 2 - self._seen.sum() * math.log(math.sqrt(2 * math.pi) * sd))

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        precision = self._seen / hyperparameters["sd"] ** 2
        return precision * (self._filled - eta), precision

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def _predictor_scale(self) -> float:
        return float(np.nanstd(self.y)) or 1.0
