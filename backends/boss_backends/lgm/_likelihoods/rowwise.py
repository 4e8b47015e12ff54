"""What the likelihoods share in which each observation has one predictor."""

from __future__ import annotations

import abc
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array

from .._checks import Indexed, refuse, vector
from ..likelihood import Likelihood


def read_response(y: Any, allow_missing: bool) -> Array:
    values = vector(y, "y", allow_nan=True)
    missing = np.isnan(values)
    if not allow_missing:
        refuse(missing, values, "y", "Drop such rows, or pass allow_missing=True to predict them.")
    if missing.all():
        raise ValueError("y is missing in every row. Give at least one response.")
    return values


@attrs.frozen(eq=False, slots=False)
class Rowwise(Saved, Indexed, Likelihood):
    y: Array
    _log_concave: ClassVar[bool] = True

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @cached_property
    def _seen(self) -> Array:
        return 1.0 - np.isnan(self.y)

    @cached_property
    def _filled(self) -> Array:
        return np.nan_to_num(self.y)

    @abc.abstractmethod
    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        """Of y, as scipy.stats gives one. `eta` is (..., n), and the rest broadcast against it."""

    def _log_densities(self, eta: Array, **hyperparameters: Any) -> Array:
        """Of each row."""
        law = self._distribution(eta, **hyperparameters)
        return np.asarray((law.logpmf if hasattr(law, "logpmf") else law.logpdf)(self.y))
