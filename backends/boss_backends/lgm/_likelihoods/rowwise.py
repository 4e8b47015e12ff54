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


# Five points give two derivatives to the fourth order, so the step can be long enough not to round.
STENCIL = 0.03 * np.arange(-2.0, 3.0)
_WEIGHTS = np.array([[1, -8, 0, 8, -1], [1, -16, 30, -16, 1]]) / (12 * STENCIL[3] ** np.c_[1:3])


def differences(values: Array, width: Any) -> tuple[Array, Array]:
    """From (5, ...) values at `width * STENCIL`: the slope, and minus the second derivative."""
    slope, bend = np.tensordot(_WEIGHTS, values - values[2], 1)
    return slope / width, bend / width**2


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

    def _width(self, **hyperparameters: Any) -> Any:
        """In eta, over which a row's log density is nearly quadratic."""
        if (noise := self._noise_scale()) is None:
            return 0.5
        return hyperparameters["sd"] * self._predictor_scale() / noise

    def _together(self, eta: Array, **hyperparameters: Any) -> tuple[Array, Array, Array]:
        """At (m, n) predictors, with (m, 1) hyperparameters: the (m,) log densities, and the (m, n)
        slopes and minus the second derivatives.
        """
        values = self._log_densities(eta, **hyperparameters) @ self._seen
        return values, *self.derivatives(eta, **hyperparameters)

    def _with_own_sds(self, eta: Array, **hyperparameters: Any) -> tuple[Any, Array, Array]:
        """Where `sd` has a value for each of (..., n) rows: the (...) log densities; their
        (2, ..., n) slopes in eta and in log(sd); and minus their (2, 2, ..., n) second derivatives.
        """
        width = self._width(**hyperparameters)
        along, across = np.kron([[1, 0, 1], [0, 1, 1]], STENCIL).reshape(2, -1, *[1] * eta.ndim)
        moved = hyperparameters | {"sd": hyperparameters["sd"] * np.exp(across)}
        values = self._seen * self._log_densities(eta + width * along, **moved)
        slopes, bends = differences(values.reshape(3, len(STENCIL), *eta.shape).swapaxes(0, 1), 1)
        cross = (bends[2] - bends[0] - bends[1]) / (2 * width)
        matrices = np.array([[bends[0] / width**2, cross], [cross, bends[1]]])
        return values[2].sum(axis=-1), np.array([slopes[0] / width, slopes[1]]), matrices
