"""Successes out of trials."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from boss_asktell._base.types import Array

from .._checks import per_row, refuse, whole_counts
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class Binomial(Rowwise):
    """y ~ Binomial(trials, 1 / (1 + exp(-eta))). The mean response is the probability."""

    trials: Array

    def __init__(self, y: ArrayLike, trials: ArrayLike = 1, *, allow_missing: bool = False) -> None:
        successes = whole_counts(read_response(y, allow_missing), "y")
        attempts = whole_counts(per_row(trials, "trials", len(successes)), "trials")
        refuse(successes > attempts, successes, "y", "Successes cannot exceed trials.")
        self.__attrs_init__(successes, attempts)

    @cached_property
    def _constant(self) -> float:
        y, n = self._filled, self.trials
        return float(-(np.log1p(n) + special.betaln(y + 1, n - y + 1)).sum())

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        kernel = self._filled @ eta - (self.trials * self._seen) @ np.logaddexp(0, eta)
        return float(kernel + self._constant)

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        mean = self.trials * self._seen * special.expit(eta)
        return self._filled - mean, mean * special.expit(-eta)

    def inverse_link(self, eta: Array) -> Array:
        return np.asarray(special.expit(eta))

    def _first_guess(self) -> Array:
        return np.asarray(special.logit((self._filled + 0.5) / (self.trials + 1)))
