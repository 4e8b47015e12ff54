"""The protocol for a likelihood, and those in which each observation has one predictor."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from boss_asktell._common import Array, PicklesFields

from ._checks import per_row, refuse, vector, whole_counts
from ._priors import DEFAULT_SD, SDPrior, sd_or_prior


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

    def _first_guess(self) -> Array | None:
        """Predictors near the data, about which Newton's method takes its first step."""
        return None

    def _predictor_scale(self) -> float:
        return 1.0

    def _exposure(self) -> Array | None:
        return None


def _response(y: Any, allow_missing: bool) -> Array:
    values = vector(y, "y", allow_nan=True)
    missing = np.isnan(values)
    if not allow_missing:
        refuse(missing, values, "y", "Drop such rows, or pass allow_missing=True to predict them.")
    if missing.all():
        raise ValueError("y is missing in every row. Give at least one response.")
    return values


@attrs.frozen(eq=False, slots=False)
class _Rowwise(PicklesFields, Likelihood):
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


@attrs.frozen(eq=False, slots=False, init=False)
class Gaussian(_Rowwise):
    """y ~ N(eta, sd^2). With `allow_missing=True`, a NaN in y is predicted."""

    sd: SDPrior

    def __init__(
        self, y: ArrayLike, sd: SDPrior = DEFAULT_SD, *, allow_missing: bool = False
    ) -> None:
        self.__attrs_init__(_response(y, allow_missing), sd_or_prior(sd))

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


@attrs.frozen(eq=False, slots=False)
class _Counts(_Rowwise):
    exposure: Array

    @staticmethod
    def _read(y: Any, exposure: Any, allow_missing: bool) -> tuple[Array, Array]:
        counts = whole_counts(_response(y, allow_missing), "y")
        exposures = per_row(exposure, "exposure", len(counts))
        refuse(exposures < 0, exposures, "exposure", "It cannot be negative.")
        refuse(
            (exposures == 0) & (counts > 0), exposures, "exposure", "A count above 0 needs more."
        )
        return counts, exposures

    @cached_property
    def _constant(self) -> float:
        y = self._filled
        return float((special.xlogy(y, self.exposure) - special.gammaln(y + 1)).sum())

    @cached_property
    def _at_risk(self) -> Array:
        return self.exposure * self._seen

    def _mean(self, eta: Array) -> Array:
        return self._at_risk * np.exp(np.minimum(eta, 300))

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def _first_guess(self) -> Array:
        return np.log((self._filled + 0.5) / np.where(self._at_risk > 0, self._at_risk, 1))

    def _exposure(self) -> Array:
        return self.exposure


@attrs.frozen(eq=False, slots=False, init=False)
class Poisson(_Counts):
    """y ~ Poisson(exposure * exp(eta)). With `allow_missing=True`, a NaN in y is predicted."""

    def __init__(
        self, y: ArrayLike, exposure: ArrayLike = 1.0, *, allow_missing: bool = False
    ) -> None:
        self.__attrs_init__(*self._read(y, exposure, allow_missing))

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        return float(self._filled @ eta - self._mean(eta).sum() + self._constant)

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        mean = self._mean(eta)
        return self._filled - mean, mean


@attrs.frozen(eq=False, slots=False, init=False)
class NegativeBinomial(_Counts):
    """Counts of mean mu = exposure * exp(eta) and variance mu + (sd * mu)^2.

    `sd` is that of the gamma factor on a Poisson mean; R's `size` is 1 / sd^2.
    """

    sd: SDPrior

    def __init__(
        self,
        y: ArrayLike,
        exposure: ArrayLike = 1.0,
        *,
        sd: SDPrior = DEFAULT_SD,
        allow_missing: bool = False,
    ) -> None:
        self.__attrs_init__(*self._read(y, exposure, allow_missing), sd_or_prior(sd))

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        y, size = self._filled, hyperparameters["sd"] ** -2
        if size < 1e4:
            rising = special.gammaln(y + size) - special.gammaln(size) - y * math.log(size)
        else:  # Stirling's series, as the log gammas would cancel near the Poisson limit
            rising = (size + y - 0.5) * np.log1p(y / size) - y - y / (12 * size * (size + y))
        kernel = y @ eta - (y + size) @ np.log1p(self._mean(eta) / size)
        return float(kernel + rising.sum() + self._constant)

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        y, size, mean = self._filled, hyperparameters["sd"] ** -2, self._mean(eta)
        share = size / (size + mean)
        return (y - mean) * share, (y + size) * share * mean / (size + mean)


@attrs.frozen(eq=False, slots=False, init=False)
class Binomial(_Rowwise):
    """y ~ Binomial(trials, 1 / (1 + exp(-eta))). The mean response is the probability."""

    trials: Array

    def __init__(self, y: ArrayLike, trials: ArrayLike = 1, *, allow_missing: bool = False) -> None:
        successes = whole_counts(_response(y, allow_missing), "y")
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
