"""What a likelihood provides.

This path is kept for good: cloudpickle names it when it saves a user's own likelihood.
"""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

from boss_asktell._base.types import Array


class Likelihood(abc.ABC):
    """Subclass this for your own log p(y | eta), where eta holds `n_rows` linear predictors.

    An observation may depend on any number of them. The values of `hyperparameters` reach both
    methods as keyword arguments.
    """

    _log_concave: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def n_rows(self) -> int:
        """The length of eta."""

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        """By name: a prior such as `PCPrior`, or a fixed number."""
        return {}

    @abc.abstractmethod
    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        """log p(y | eta), with every constant that could change with alpha."""

    @abc.abstractmethod
    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        """The gradient of `log_density`, (n,), and *minus* its Hessian.

        The latter is (n,) if diagonal; otherwise an (n, n) array, sparse array or LinearOperator.
        """

    def inverse_link(self, eta: Array) -> Array:
        """The mean response, elementwise and increasing. Only `fit.response()` needs it."""
        raise NotImplementedError(
            f"{type(self).__name__} defines no inverse_link, so it has no mean response. "
            "Use fit.predictor(), or define one."
        )

    @property
    def _n_observed(self) -> float:
        return self.n_rows

    def _rough_values(self) -> Mapping[str, tuple[float, float]]:
        """For any hyperparameters that the response alone tells of: theta, and its precision."""
        return {}

    def _first_guess(self) -> Array | None:
        """Predictors near the data, about which Newton's method takes its first step."""
        return None

    def _predictor_scale(self) -> float:
        return 1.0

    def _noise_scale(self) -> float | None:
        """If y is eta plus noise: the `sd` at which that noise alone explains the data."""
        return None

    def _mean_shift(self, **hyperparameters: float) -> float:
        """The mean response is the inverse link of eta plus this."""
        return 0.0

    def _mean_response(self, eta: Array, **hyperparameters: float) -> Array:
        return self.inverse_link(eta + self._mean_shift(**hyperparameters))

    def _exposure(self) -> Array | None:
        return None
