"""Counts with a log link and an exposure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.types import Array, Indices

from .._checks import per_row, refuse, whole_counts
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .correctable import Expected, Rows, Separable
from .law import Law
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False)
class Counts(Rowwise, Separable):
    exposure: Array

    @staticmethod
    def _read(y: Any, exposure: Any, allow_missing: bool) -> tuple[Array, Array]:
        counts = whole_counts(read_response(y, allow_missing), "y")
        exposures = per_row(exposure, "exposure", len(counts))
        refuse(exposures < 0, exposures, "exposure", "It cannot be negative.")
        refuse(
            (exposures == 0) & (counts > 0), exposures, "exposure", "A count above 0 needs more."
        )
        return counts, exposures

    @cached_property
    def _constant(self) -> float:
        y = self._filled
        return float(self._seen @ (special.xlogy(y, self.exposure) - special.gammaln(y + 1)))

    def _mean(self, eta: Array, rows: Rows = slice(None)) -> Array:
        """Of one observation."""
        return self.exposure[rows] * np.exp(np.minimum(eta, 300))

    def _log_constant(self, **hyperparameters: float) -> float:
        return self._constant

    def _events(self, groups: Indices) -> Array:
        return np.bincount(groups, self._totals).astype(float)

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def _first_guess(self) -> Array:
        return np.log(
            (self._filled + 0.5) / np.where(self.exposure * self._seen > 0, self.exposure, 1)
        )

    def _exposure(self) -> Array:
        return self.exposure


@attrs.frozen(eq=False, slots=False, init=False)
class Poisson(Counts):
    """y ~ Poisson(exposure * exp(eta)). With `allow_missing=True`, a NaN in y is predicted."""

    def __init__(
        self, y: ArrayLike, exposure: ArrayLike = 1.0, *, allow_missing: bool = False
    ) -> None:
        self.__attrs_init__(*self._read(y, exposure, allow_missing))
        self._note_rows(y=y, exposure=exposure)

    @cached_property
    def _at_risk(self) -> Array:
        return self.exposure * self._seen

    def _mean(self, eta: Array, rows: Rows = slice(None)) -> Array:
        """Of a row's total."""
        return self._at_risk[rows] * np.exp(np.minimum(eta, 300))

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        return float(self._totals @ eta - self._mean(eta).sum() + self._constant)

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        mean = self._mean(eta)
        return self._totals - mean, mean

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        y, mean = self._totals[rows], self._mean(eta, rows)
        return y * eta - mean, y - mean, mean

    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        mean = self._mean(eta + variances / 2)
        return self._totals * eta - mean, self._totals - mean, mean

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(stats.poisson, self.exposure * np.exp(eta))


@attrs.frozen(eq=False, slots=False, init=False)
class NegativeBinomial(Counts):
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
        self._note_rows(y=y, exposure=exposure)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def _log_constant(self, **hyperparameters: float) -> float:
        y, size = self._filled, hyperparameters["sd"] ** -2
        if size < 1e4:
            rising = special.gammaln(y + size) - special.gammaln(size) - y * math.log(size)
        else:  # Stirling's series, as the log gammas would cancel near the Poisson limit
            rising = (size + y - 0.5) * np.log1p(y / size) - y - y / (12 * size * (size + y))
        return float(self._seen @ rising + self._constant)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        y, size, mean = self._filled[rows], hyperparameters["sd"] ** -2, self._mean(eta, rows)
        seen, share = self._seen[rows], size / (size + mean)
        power = seen * (y + size)
        kernel = seen * y * eta - power * np.log1p(mean / size)
        return kernel, seen * (y - mean) * share, power * share * mean / (size + mean)

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        size = np.minimum(hyperparameters["sd"] ** -2, 1e9)
        return Law(stats.nbinom, size, size / (size + self.exposure * np.exp(eta)))
