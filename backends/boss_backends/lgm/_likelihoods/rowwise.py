"""What the likelihoods share in which each observation has one predictor."""

from __future__ import annotations

import abc
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from boss_asktell._base.types import Array

from .._checks import refuse, vector
from .repeatable import Repeatable


def read_response(y: Any, allow_missing: bool) -> Array:
    values = vector(y, "y", allow_nan=True)
    missing = np.isnan(values)
    if not allow_missing:
        refuse(missing, values, "y", "Drop such rows, or pass allow_missing=True to predict them.")
    if missing.all():
        raise ValueError("y is missing in every row. Give at least one response.")
    return values


@attrs.frozen(eq=False, slots=False)
class Rowwise(Repeatable):
    y: Array
    _log_concave: ClassVar[bool] = True

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @cached_property
    def _seen(self) -> Array:
        """How often each row was."""
        return self._times * ~np.isnan(self.y)

    @cached_property
    def _filled(self) -> Array:
        return np.nan_to_num(self.y)

    @cached_property
    def _totals(self) -> Array:
        return self._seen * self._filled

    def _response_sd(self) -> float:
        weights = self._seen / self._seen.sum()
        return float(np.sqrt(weights @ (self._filled - weights @ self._filled) ** 2)) or 1.0

    @abc.abstractmethod
    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        """Of y, as scipy.stats gives one. `eta` is (..., n), and the rest broadcast against it."""

    def _log_densities(self, eta: Array, **hyperparameters: Any) -> Array:
        """Of one observation in each row."""
        law = self._distribution(eta, **hyperparameters)
        return np.asarray((law.logpmf if hasattr(law, "logpmf") else law.logpdf)(self.y))
